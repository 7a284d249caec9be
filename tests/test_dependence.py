"""Rows that come in clusters or in series."""

import warnings

import numpy as np
import pandas as pd
import pytest

from vanish_lib import (
    BacktrackingRegressor,
    SailRegressor,
    SpamRegressor,
    VanishClassifier,
    VanishRegressor,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def clusters(seed, count=40, size=15, columns=4):
    """Columns that describe clusters, one that describes rows, and noise with a cluster effect."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(count), size))
    X = np.column_stack([rng.normal(size=(count, columns))[group], rng.normal(size=len(group))])
    return X, rng.normal(size=count)[group] + 0.5 * rng.normal(size=len(group)), group


@pytest.mark.parametrize("criterion", ["auto", "gcv", "bic", "aic", "cp", None])
def test_groups_are_a_random_intercept_under_every_criterion(criterion):
    false = 0
    for seed in range(3):
        X, y, group = clusters(seed)
        model = VanishRegressor(criterion=criterion, relax=1).fit(X, y + X[:, 4] / 4, groups=group)
        assert ("x4",) in model.terms_
        false += len(model.terms_) - 1
    assert false <= 1


@pytest.mark.parametrize(
    "model, response",
    [
        (SailRegressor(exposure=4), lambda eta, rng: eta),
        (BacktrackingRegressor(base="vanish"), lambda eta, rng: eta),
        (VanishRegressor(family="poisson"), lambda eta, rng: rng.poisson(np.exp(eta))),
        (VanishClassifier(), lambda eta, rng: eta > 0),
        (VanishClassifier(), lambda eta, rng: np.digitize(eta, [-1, 1])),
        (VanishRegressor(family="cox"), lambda eta, rng: np.c_[np.exp(-eta), np.ones(600)]),
    ],
)
def test_true_effects_of_clusters_and_of_rows_are_kept(model, response):
    X, noise, group = clusters(0)
    y = response(X[:, 0] + X[:, 4] / 2 + 0.7 * noise, np.random.default_rng(0))
    assert model.set_params(criterion="cp").fit(X, y, groups=group).terms_ == [("x0",), ("x4",)]


def test_groups_on_a_wide_table():
    X, y, group = clusters(0, count=30, size=4, columns=200)
    assert VanishRegressor(criterion="gcv").fit(X, y + X[:, -1], groups=group).terms_ == [("x200",)]


def test_predictions_and_intervals_hold_for_new_groups():
    (X, y, group), (new, fresh, _) = clusters(0, 100, 8), clusters(1, 4000, 1)
    model = VanishRegressor(criterion="gcv").fit(X, y, groups=group)
    lower, upper = model.predict_interval(new).T
    assert 0.84 < np.mean((lower <= fresh) & (fresh <= upper)) < 0.96

    model = VanishClassifier(criterion="cp").fit(X, y + X[:, 4] > 0, groups=group)
    truth = fresh + new[:, 4] > 0
    chance = model.predict_proba(new)[:, 1]
    assert abs(np.mean((chance > 0.5) == truth) - np.maximum(chance, 1 - chance).mean()) < 0.04


def test_a_column_that_is_the_groups_keeps_its_effects():
    X, y, group = clusters(0)
    X = pd.DataFrame(X).add_prefix("x").assign(school=pd.Categorical(group))
    model = VanishRegressor(criterion="gcv").fit(X, y, groups=group)
    assert model.terms_ == [("school",)] and model.score(X, y) > 0.6


MODELS = [VanishRegressor(), SpamRegressor(smooth=False), VanishClassifier()]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_clusters_draw_a_warning(model, seed):
    X, y, _ = clusters(seed)
    warnings.filterwarnings("ignore", "The chains")
    with pytest.warns(UserWarning, match="look like clusters.*groups="):
        model.fit(X, y > 0 if isinstance(model, VanishClassifier) else y)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("seed", range(3))
def test_wandering_series_draw_a_warning(model, seed):
    warnings.filterwarnings("ignore", "The chains")
    steps = pd.DataFrame(np.random.default_rng(seed).normal(size=(600, 6)))
    y, *X = steps.ewm(alpha=0.05).mean().to_numpy()[100:].T
    with pytest.warns(UserWarning, match="Neighbouring rows.*groups="):
        model.fit(np.transpose(X), y > np.median(y) if isinstance(model, VanishClassifier) else y)


@pytest.mark.parametrize("smooth", [True, False])
def test_sorted_tables_and_derived_columns_draw_none(smooth):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.integers(20, 70, 600), "dose": rng.normal(size=600)})
    X = X.assign(decade=X["age"] // 10, squared=X["age"] ** 2)
    y = np.sin(X["age"] / 8) + X["dose"] + rng.normal(size=600)
    for order in np.argsort(y), np.argsort(X["age"]), np.arange(600):
        assert SpamRegressor(smooth=smooth).fit(X.iloc[order], y.iloc[order]).score(X, y) > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_is_nearly_always_zero_describes_no_clusters(seed):
    X, y, group = clusters(seed, count=150, size=2, columns=1)
    X = np.column_stack([X, group == 0])
    warnings.filterwarnings("ignore", "The chains")
    assert ("x1",) in VanishRegressor().fit(X, y + X[:, 1]).terms_
