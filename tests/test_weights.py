"""How many observations there are: relative weights, counts and repeated rows."""

import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, linear_predictor, quick, table

from vanish_lib import SpamClassifier, SpamRegressor, VanishRegressor, stability_selection
from vanish_lib.table.weights import check_repeats

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
each_estimator = pytest.mark.parametrize("kind", KINDS)


def survey():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(500, 12))
    return X, X[:, 0] + X[:, 1] + 0.3 * rng.normal(size=500), rng.uniform(0.5, 2, 500)


@each_estimator
@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_the_scale_of_relative_weights_changes_nothing(kind, criterion):
    X, y = table(kind)
    whole = np.random.default_rng(0).integers(4, size=len(X))
    expected = quick(kind, criterion=criterion).fit(X, y, whole / 7)
    for weight, weight_kind in [
        (whole * 1e-9, "auto"),
        (whole * 2000.3, "auto"),
        (whole * 2000, "relative"),
    ]:
        model = quick(kind, criterion=criterion, weight_kind=weight_kind).fit(X, y, weight)
        assert model.terms_ == expected.terms_
        np.testing.assert_allclose(*(linear_predictor(m, X) for m in (model, expected)), atol=1e-4)


def test_survey_weights_choose_few_terms_and_counts_choose_more():
    X, y, w = survey()
    model = VanishRegressor(basis="linear", criterion="bic", verbose=0)
    assert model.fit(X, y, 2000 * w).terms_ == [("x0",), ("x1",)]
    with pytest.warns(UserWarning, match="500 rows count as 1,2.*weight_kind='relative'"):
        counted = model.fit(X, y, np.round(2000 * w)).terms_
    assert len(counted) > 20
    assert model.set_params(weight_kind="counts").fit(X, y, np.round(2000 * w)).terms_ == counted
    with pytest.raises(ValueError, match="weight_kind must be"):
        model.set_params(weight_kind="survey").fit(X, y)


def test_a_frequency_table_may_have_large_counts():
    cells = pd.MultiIndex.from_product([list("abc"), list("uv"), [False, True]]).to_frame()
    counts = np.where(cells[2] == (cells[0] == "a"), 900, 100)
    model = quick(SpamClassifier, criterion="bic").fit(cells[[0, 1]], cells[2], counts)
    assert model.terms_ == [("x0",)]
    people = cells.sample(300, replace=True, random_state=0)
    with pytest.warns(UserWarning, match="survey or population weights"):
        model.fit(people[[0, 1]], people[2], np.full(300, 2000))


def test_every_half_reads_the_weights_as_the_whole_table_does():
    X, y, w = survey()
    weight = np.append(np.round(2000 * w[1:]), 0.5)
    model = quick(SpamRegressor, basis="linear", criterion="bic", lambda_min_ratio=1e-3)
    result = stability_selection(model, X, y, weight, n_splits=4)
    assert result.terms == [("x0",), ("x1",)] and result.table["frequency"].sum() < 3.5


@each_estimator
def test_copied_rows_draw_a_warning_unless_grouped(kind):
    X, y = table(kind)
    rows = np.repeat(np.arange(len(X)), np.where(X["dose"] > 1, 10, 1))
    with pytest.warns(UserWarning, match="exact repeats.*sample_weight.*groups"):
        quick(kind).fit(X.iloc[rows], y.iloc[rows])
    assert quick(kind).fit(X.iloc[rows], y.iloc[rows], groups=rows).terms_
    with pytest.warns(UserWarning, match="exact repeats.*cross-validate with groups"):
        quick(kind, criterion="bic").fit(X.iloc[rows], y.iloc[rows], groups=rows)


@pytest.mark.parametrize("columns", ["measured", "rated", "one measured"])
@pytest.mark.parametrize("share, times", [(0.1, 10), (0.015, 10), (0.1, 2)])
def test_an_oversampled_class_is_noticed(columns, share, times):
    rng = np.random.default_rng(0)
    X = {
        "measured": rng.normal(size=(600, 8)),
        "rated": rng.integers(5, size=(600, 20)),
        "one measured": np.column_stack([rng.normal(size=600), rng.integers(2, size=(600, 5))]),
    }[columns]
    y = np.arange(600) < 600 * share
    rows = np.repeat(np.arange(600), np.where(y, times, 1))
    with pytest.warns(UserWarning, match=f"{len(rows) - 600} of the {len(rows)} rows"):
        check_repeats(X[rows], y[rows, None], y[rows])


@pytest.mark.parametrize("p, values", [(1, 200), (2, 30), (3, 10), (8, 2), (12, 2), (20, 3)])
@pytest.mark.parametrize("agreement", [0, 0.9])
def test_chance_repeats_draw_no_warning(p, values, agreement):
    rng = np.random.default_rng(0)
    X = rng.integers(values, size=(3000, p))
    X = np.where(rng.random(X.shape) < agreement, X[:, :1], X)
    y = X[:, 0] >= values / 2
    assert pd.DataFrame(X).duplicated().any() or (p, agreement) == (20, 0)
    assert ("x0",) in quick(SpamClassifier, lambda_min_ratio=0.5).fit(X, y).terms_


def test_many_rows_of_zeros_draw_no_warning():
    X, y, _ = survey()
    X[:250], y[:200], y[200:250] = 0, 0, 2
    assert ("x0",) in quick(SpamClassifier).fit(X, y > 1).terms_


def test_a_few_true_copies_draw_no_warning():
    X, y, _ = survey()
    rows = np.arange(550) % 500
    assert ("x0",) in quick(SpamRegressor).fit(X[rows], y[rows]).terms_
