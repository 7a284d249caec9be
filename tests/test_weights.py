"""How many observations there are: relative weights, counts and repeated rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, linear_predictor, quick, table

from vanish_lib import (
    SpamClassifier,
    SpamRegressor,
    VanishClassifier,
    VanishRegressor,
    load,
    stability_selection,
)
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


@pytest.mark.parametrize("kind", [VanishRegressor, VanishClassifier])
@pytest.mark.parametrize("seed", range(3))
def test_chance_repeats_of_a_rare_event_are_not_merged(kind, seed):
    rng = np.random.default_rng(seed)
    sizes = {"promo": 2, "region": 10, "day": 7}
    X = pd.DataFrame({name: rng.integers(k, size=20_000) for name, k in sizes.items()})
    y = rng.poisson(0.0008 * np.exp(1.8 * X["promo"]))
    model = kind().fit(X, y > 0) if kind is VanishClassifier else kind(family="poisson").fit(X, y)
    assert model.terms_ == [("promo",)]


def half_width(model, term="x0"):
    band = model.effect(term)
    return np.mean(band["upper"] - band["effect"])


def test_counts_are_taken_at_their_word():
    X, y, _ = survey()
    model = SpamRegressor(weight_kind="counts", n_basis=1, smooth=True)
    widths = [half_width(model.fit(X[:, :2], y, np.full(500, k))) * k**0.5 for k in (1, 16, 100)]
    np.testing.assert_allclose(widths, widths[0], rtol=0.1)


def test_whole_weights_that_cannot_be_counts_draw_a_warning():
    X, y, _ = survey()
    with pytest.warns(UserWarning, match="500 rows each count once.*weight_kind='counts'"):
        model = SpamRegressor().fit(X, y, np.full(500, 16))
    np.testing.assert_allclose(model.predict(X), SpamRegressor().fit(X, y).predict(X), atol=1e-6)


@pytest.mark.parametrize("family", ["classes", "cox"])
@pytest.mark.parametrize("seed", range(3))
def test_a_case_control_sample_keeps_a_clear_effect(family, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(20_000, 8))
    time = rng.exponential(size=20_000) / np.exp(0.5 * X[:, 0])
    case = time < (end := np.sort(time)[400])
    rows, y = case | (rng.random(20_000) < 0.02), np.column_stack([np.minimum(time, end), case])
    model, y = (VanishRegressor(family="cox"), y) if family == "cox" else (VanishClassifier(), case)
    model.set_params(weight_kind="relative").fit(X[rows], y[rows], np.where(case, 1, 50)[rows])
    assert model.terms_ == [("x0",)]
    # The slope's robust standard error is 0.08. A band also allows for a bend, but is far from the
    # 0.55 that it would be if the controls' weights multiplied their expected noise.
    low, high = model.effect("x0", at=[-1, 1]).eval("upper - effect") / 1.96
    assert 0.07 < (low + high) / 2 < 0.25


def test_balanced_class_weights_find_nothing_in_noise():
    y, found = np.arange(450) < 13, 0
    for seed in range(6):
        X = np.random.default_rng(seed).normal(size=(450, 10))
        found += len(VanishClassifier().fit(X, y, np.where(y, 450 / 26, 450 / 874)).terms_)
    assert found <= 2


def means_of_k(n, seed):
    rng = np.random.default_rng(seed)
    X, k = rng.uniform(size=(n, 3)), rng.choice([1, 10], n)
    return X, np.sin(5 * X[:, 0]) + rng.normal(size=n) / np.sqrt(k), k


def covered(ends, y):
    return (ends[:, 0] <= y) & (y <= ends[:, 1])


@pytest.mark.parametrize("weight_kind", ["auto", "relative"])
@pytest.mark.parametrize("smooth", [True, False])
def test_intervals_follow_precision_weights(weight_kind, smooth, tmp_path):
    warnings.filterwarnings("ignore", "sample_weight holds whole numbers")
    model = SpamRegressor(weight_kind=weight_kind, smooth=smooth).fit(*means_of_k(1500, 0))
    X, y, k = means_of_k(10_000, 1)
    inside = covered(ends := model.predict_interval(X, sample_weight=k), y)
    assert abs(inside[k == 1].mean() - 0.9) < 0.035 and abs(inside[k == 10].mean() - 0.9) < 0.035
    with pytest.warns(UserWarning, match="Without sample_weight"):
        assert abs(covered(model.predict_interval(X), y).mean() - 0.9) < 0.03
    model.save(tmp_path / "model")
    assert (load(tmp_path / "model").predict_interval(X, sample_weight=k) == ends).all()
    with pytest.raises(ValueError, match="positive weight"):
        model.predict_interval(X, sample_weight=0)


def test_sampling_weights_do_not_narrow_an_interval():
    X, y, w = survey()
    model = SpamRegressor().fit(X, y, w**3)
    light, heavy = (np.ptp(model.predict_interval(X, sample_weight=k), axis=1) for k in (0.2, 8))
    np.testing.assert_allclose(light, heavy)


def test_a_model_without_weights_gives_the_interval_of_a_mean():
    X, y, _ = survey()
    model = SpamRegressor().fit(X, y)
    one, nine = (np.ptp(model.predict_interval(X, sample_weight=k), axis=1) for k in (1, 9))
    np.testing.assert_allclose(one, np.ptp(model.predict_interval(X), axis=1))
    assert 2.6 < one.mean() / nine.mean() < 3


def test_rates_get_intervals_by_exposure():
    rng = np.random.default_rng(0)
    X, years = rng.uniform(size=(8000, 2)), rng.choice([2.0, 40.0], 8000)
    rate = rng.poisson(years * np.exp(1 + X[:, 0])) / years
    model = SpamRegressor(family="poisson").fit(X[:2000], rate[:2000], years[:2000])
    inside = covered(model.predict_interval(X, sample_weight=years), rate)[2000:]
    assert all(abs(inside[years[2000:] == k].mean() - 0.9) < 0.035 for k in (2, 40))


@pytest.mark.parametrize("smooth", [True, False])
def test_cox_takes_rows_of_almost_no_weight(smooth):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 3))
    y = np.column_stack([rng.exponential(size=400) / np.exp(X[:, 0]), rng.random(400) < 0.8])
    model = SpamRegressor(family="cox", smooth=smooth, n_basis=2)
    found = model.fit(X, y, np.tile([1, 1e-10], 200)).predict(X[::2])
    assert np.std(found - model.fit(X[::2], y[::2]).predict(X[::2])) < 0.2
