"""The default finds shapes that a small basis cannot, and stays safe, over several seeds."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

from vanish_lib import (
    BacktrackingRegressor,
    SpamRegressor,
    SpinRegressor,
    VanishClassifier,
    VanishRegressor,
    datasets,
    simulate,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
seeds = pytest.mark.parametrize("seed", range(3))


def shortfall(X, truth, sd, rng, model=None):
    """How far the held-out R² falls below that of the truth itself, and the model."""
    X, y = pd.DataFrame(X), truth + sd * rng.normal(size=len(truth))
    train = rng.random(len(y)) < 0.75
    model = (model or VanishRegressor()).set_params(verbose=0).fit(X[train], y[train])
    return r2_score(y[~train], truth[~train]) - model.score(X[~train], y[~train]), model


@seeds
@pytest.mark.parametrize("period", [365, 30])
def test_a_cycle_over_six_years(seed, period):
    d = np.arange(6 * 365)
    truth = 10 * np.sin(2 * np.pi * d / period)
    assert shortfall({"d": d}, truth, 1, np.random.default_rng(seed))[0] < 0.01


@pytest.mark.parametrize(
    "model", [SpamRegressor(), SpinRegressor(), BacktrackingRegressor(base="spam")]
)
def test_the_other_methods_are_smooth_too(model):
    rng, d = np.random.default_rng(0), np.arange(6 * 365)
    X = {"d": d, "other": rng.normal(size=len(d))}
    assert shortfall(X, 10 * np.sin(2 * np.pi * d / 365), 1, rng, model)[0] < 0.005


@seeds
def test_rush_hours_on_workdays(seed):
    rng = np.random.default_rng(seed)
    hour, workday = rng.integers(24, size=3000), rng.random(3000) < 5 / 7
    truth = 10 * workday * (np.exp(-((hour - 8) ** 2) / 2) + np.exp(-((hour - 17) ** 2) / 2))
    assert shortfall({"hour": hour, "workday": workday}, truth, 0.5, rng)[0] < 0.005


@seeds
def test_a_column_that_is_mostly_zero(seed):
    rng = np.random.default_rng(seed)
    x = (rng.random(4000) < 0.05) * rng.lognormal(5, 2, 4000)
    lost, model = shortfall({"x": x, "other": rng.normal(size=4000)}, np.log1p(x), 0.3, rng)
    assert lost < 0.01
    with pytest.warns(UserWarning, match="outside its training range"):
        far = model.predict(pd.DataFrame({"x": np.geomspace(1e-3, 1e9, 200), "other": 0.0}))
    assert far.min() > -1 and far.max() < np.log1p(x.max()) + 1


@seeds
def test_boston_with_its_columns_shuffled(seed):
    X, y = datasets.load_boston()
    rng = np.random.default_rng(seed)
    rows = rng.random(len(y)) < 0.9
    model = VanishRegressor(verbose=0).fit(X[rows], y[rows])
    predicted = model.predict(X.apply(lambda column: rng.permutation(column)))
    room = np.ptp(y) / 2
    assert y.min() - room < predicted.min() and predicted.max() < y.max() + room


@seeds
@pytest.mark.parametrize("text", [False, True])
def test_a_slope_that_turns_where_a_column_is_blank(seed, text):
    rng = np.random.default_rng(seed)
    a, blank = rng.normal(size=2000), rng.random(2000) < 0.3
    b = pd.Series(rng.choice(list("uvw"), 2000) if text else rng.normal(size=2000)).mask(blank)
    lost, model = shortfall({"a": a, "b": b}, np.where(blank, -3, 3) * a, 1, rng)
    assert lost < 0.005 and model.terms_ == [("a",), ("b",), ("a", "b")]


@seeds
def test_special_codes_in_a_score(seed):
    rng = np.random.default_rng(seed)
    score = np.where(
        rng.random(3000) < 0.06, rng.integers(-9, -6, 3000), rng.integers(101, size=3000)
    )
    truth = np.select([score == -9, score == -8, score == -7], [8, -4, 5], score / 20)
    assert shortfall({"score": score}, truth, 0.5, rng)[0] < 0.005


def ordered_error(seed):
    rng = np.random.default_rng(seed)
    names = rng.permutation([f"grade {i}" for i in range(25)])
    level, trend = rng.permutation(np.arange(200) % 25), 2 * np.sin(np.arange(25) / 8)

    def table(level):
        return pd.DataFrame({"grade": pd.Categorical(names[level], names, ordered=True)})

    model = VanishRegressor(verbose=0).fit(table(level), trend[level] + rng.normal(size=200))
    return np.sqrt(np.mean((model.predict(table(np.arange(25))) - trend) ** 2))


def test_an_ordered_category_uses_its_order():
    separate_means = np.sqrt(25 / 200)
    assert np.mean([ordered_error(seed) for seed in range(30)]) < 0.55 * separate_means


@pytest.mark.parametrize("response", ["normal", "uneven", "two classes", "three classes"])
def test_pure_noise_rarely_gives_a_term(response):
    empty = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(200, 20)), rng.normal(size=200)
        if "classes" in response:
            model = VanishClassifier(verbose=0).fit(
                X, rng.integers(2 + ("three" in response), size=200)
            )
        else:
            model = VanishRegressor(verbose=0).fit(
                X, y * np.exp(X[:, 0] / 2 * (response == "uneven"))
            )
        empty.append(not model.terms_)
    assert np.mean(empty) >= 0.8


@pytest.mark.parametrize("levels, n", [(300, 4000), (2500, 20000)])
def test_many_levels_undeclared_and_in_a_pair(levels, n):
    rng = np.random.default_rng(levels)
    shop, x = rng.permutation(np.arange(n) % levels), rng.normal(size=n)
    height, slope = rng.normal(size=(2, levels))
    X = pd.DataFrame({"shop": [f"shop {s}" for s in shop], "x": x, "other": rng.normal(size=n)})
    y = height[shop] + slope[shop] * x + 0.5 * rng.normal(size=n)
    model = VanishRegressor(verbose=0).fit(X, y)
    assert model.terms_ == [("shop",), ("x",), ("shop", "x")]

    # The best possible: each shop's own ridge regression, with the true variances.
    B, best = np.column_stack([np.ones(n), x]), np.empty(n)
    new = rng.normal(size=n)
    for rows in pd.Series(shop).groupby(shop).indices.values():
        b = np.linalg.solve(B[rows].T @ B[rows] + 0.25 * np.eye(2), B[rows].T @ y[rows])
        best[rows] = b[0] + b[1] * new[rows]
    truth = height[shop] + slope[shop] * new
    ours = np.mean((model.predict(X.assign(x=new)) - truth) ** 2)
    assert ours < np.mean((best - truth) ** 2) + 0.1 * 0.5**2


@seeds
def test_a_period_joins_the_ends_without_making_them_equal(seed):
    rng = np.random.default_rng(seed)
    month = rng.integers(1, 13, 600)
    y = 3 * np.sin(2 * np.pi * month / 12) + 0.5 * rng.normal(size=600)
    model = VanishRegressor(cyclic={"month": 12}).fit(pd.DataFrame({"month": month}), y)
    at = np.arange(-12, 25, 0.5)
    predicted = model.predict(pd.DataFrame({"month": at}))
    np.testing.assert_allclose(predicted, 3 * np.sin(2 * np.pi * at / 12), atol=0.25)
    np.testing.assert_allclose(predicted[24:], predicted[:-24], atol=1e-9)


def test_detail_beyond_the_finest_band_is_reported_and_the_remedy_works():
    rng, d = np.random.default_rng(0), np.arange(8 * 365)
    truth = 3 * np.sin(2 * np.pi * d / 365) + 2 * np.sin(2 * np.pi * d / 7)
    with pytest.warns(UserWarning, match="'d' has finer detail.*cyclic="):
        shortfall({"d": d}, truth, 1, rng)
    model = VanishRegressor(cyclic={"copy": 7})
    assert shortfall({"d": d, "copy": d}, truth, 1, rng, model)[0] < 0.01


def test_equal_effects_on_few_rows_do_not_hide_each_other():
    """Each of five lines is too small a part of y to pay for the search alone."""
    missed = false = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(75, 100))
        model = VanishRegressor().fit(X, X[:, :5].sum(axis=1) + rng.normal(size=75))
        true = {(f"x{j}",) for j in range(5)}
        missed, false = missed + len(true - {*model.terms_}), false + len({*model.terms_} - true)
    assert missed <= 2 and false <= 8


PAIRS = {("x0", "x1"), ("x2", "x3"), ("x4", "x5"), ("x0", "x2"), ("x1", "x4"), ("x3", "x5")}


def lines_and_pairs(seed):
    """Each pair scores under five standard errors, until the others have been fitted."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(200, 400))).add_prefix("x")
    signal = 2 * X.iloc[:, :6].sum(axis=1) + 0.7 * sum(X[a] * X[b] for a, b in sorted(PAIRS))
    return X, signal + 1.2 * rng.normal(size=200)


@pytest.mark.parametrize(
    "model", [VanishRegressor(), BacktrackingRegressor(base="vanish")], ids=repr
)
def test_clear_pairs_are_found_though_noise_stalls_the_path(model):
    found = [set(model.fit(*lines_and_pairs(seed)).interactions_) for seed in range(3)]
    assert sum(len(PAIRS - pairs) for pairs in found) <= 1
    assert sum(len(pairs - PAIRS) for pairs in found) <= 3


def test_an_overlooked_pair_is_taken_only_if_it_is_a_candidate():
    X, y = lines_and_pairs(0)
    listed, barred = sorted(PAIRS)[:3], sorted(PAIRS)[0]
    model = VanishRegressor(pairs=listed, penalty_factor={barred: np.inf}).fit(X, y)
    assert set(model.interactions_) == set(listed) - {barred}
    assert not BacktrackingRegressor(base="vanish", max_steps=1).fit(X, y).interactions_


def test_backtrackings_average_finds_pairs_that_no_path_took_up():
    truth = simulate.backtracking_linear(4, 3, random_state=[3, 4, 0])
    model = BacktrackingRegressor(base="vanish", verbose=0).fit(*truth.sample())
    assert set(model.interactions_) == {term for term in truth.terms if len(term) == 2}
    assert model.step_ == len(model.candidates_)
    assert not model.at(model.lambda_, step=1).interactions_
