"""A wild response, and new rows that are unlike the training rows."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, linear_predictor, quick, table

from vanish_lib import SpamClassifier, SpamRegressor, VanishRegressor, load

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sheet(n=250, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(50, 150, (n, 3)), columns=["weight", "pulse", "age"])
    X.index = [f"p{i}" for i in range(n)]
    return X, (X["weight"] / 20 + X["pulse"] / 50 + 0.3 * rng.normal(size=n)).rename("cost")


@pytest.mark.parametrize("kind", [own for own in KINDS if own.__name__.endswith("or")])
@pytest.mark.parametrize("rows", [["p17"], [f"p{i}" for i in range(17, 30)]])
def test_a_code_in_the_response_is_named(kind, rows):
    X, y = sheet()
    y[rows] = -9999
    with pytest.warns(UserWarning, match="cost is far.*row 'p17'.*-9999.*drop or correct"):
        quick(kind).fit(X, y)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma", "tweedie"])
def test_a_row_of_totals_is_named(family):
    X, y = sheet()
    X.loc["Total"], y["Total"] = X.sum(), y.sum()
    with pytest.warns(UserWarning, match="row 'Total'"):
        SpamRegressor(family=family).fit(X, y)


def test_long_tails_and_rare_events_are_not_wild():
    X, rng = sheet()[0], np.random.default_rng(0)
    for family, y in [
        ("gaussian", rng.lognormal(size=250)),
        ("gaussian", rng.standard_t(4, 250)),
        ("gaussian", np.arange(250) % 100 == 0),
        ("poisson", np.arange(250) % 100 == 0),
        ("gamma", rng.lognormal(sigma=1.5, size=250)),
    ]:
        assert np.isfinite(SpamRegressor(family=family).fit(X, y).intercept_)


@pytest.mark.parametrize("kind", KINDS)
def test_a_column_that_is_lost_or_in_other_units(kind):
    X, y = table(kind)
    model = quick(kind).fit(X, y)
    for dose, words in [(np.nan, "is missing in 100%"), (X["dose"] * 9 + 30, "is outside")]:
        with pytest.warns(UserWarning, match=f"Column 'dose' {words}") as heard:
            model.predict(X.assign(dose=dose))
        assert len(heard) == 1
    odd = X[:12].assign(dose=[np.nan, 500, *X["dose"][2:12]])
    assert len(model.predict(odd)) == 12 and len(model.predict(odd[:2])) == 2


def test_the_warning_survives_saving_and_spares_a_wide_table(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(60, 300))
    y = np.log(X[:, :40]).sum(axis=1) + 5 * np.log(X[:, 0])
    SpamRegressor().fit(X[:40], y[:40]).save(tmp_path / "model", rows=False)
    model = load(tmp_path / "model")
    assert np.isfinite(model.predict(X[40:])).all()
    with pytest.warns(UserWarning, match="outside its training range"):
        model.predict(1000 * X[40:])


@pytest.mark.parametrize("low, high", [(1, 30), (1, 5), (0.05, 1)])
def test_an_exposure_in_place_of_its_logarithm(low, high):
    rng = np.random.default_rng(0)
    X, exposure = rng.uniform(size=(2000, 2)), rng.uniform(low, high, 2000)
    y = rng.poisson(exposure * np.exp(X[:, 0]))
    model = SpamRegressor(family="poisson").fit(X, y, offset=np.log(exposure))
    for fair in 0, np.log(exposure), np.log(200 * exposure), np.log(200 * high):
        assert model.predict(X, offset=fair).min() > 0
    with pytest.warns(UserWarning, match=r"np.log\(exposure\)"):
        model.predict(X, offset=exposure)
    with pytest.warns(UserWarning, match=r"np.log\(exposure\)"):
        model.fit(X, y, offset=exposure)


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.parametrize("family", ["poisson", "two classes", "three classes"])
def test_an_unknown_level_predicts_the_average(family, smooth):
    warnings.filterwarnings("ignore", "Column 'ward' has levels not seen")
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"ward": np.tile(list("abc"), 200), "age": rng.normal(size=600)})
    y = rng.poisson(3.0 * (X["ward"] != "a"))
    new = pd.DataFrame({"ward": ["a", "b", "c", None, "d"], "age": 0.0})
    if family == "poisson":
        found = (model := SpamRegressor(family=family, smooth=smooth).fit(X, y)).predict(new)
        assert abs(found[3] - 2) < 0.15
        summed = model.predict_terms(new).sum(axis=1) + model.intercept_
        np.testing.assert_allclose(summed, np.log(found))
    else:
        y = np.digitize(y, [1] if family == "two classes" else [1, 3])
        found = SpamClassifier(smooth=smooth).fit(X, y).predict_proba(new)
    np.testing.assert_allclose(found[3:], [found[:3].mean(axis=0)] * 2)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_intervals_for_new_levels_hold_their_spread(family):
    rng = np.random.default_rng(0)

    def draw(names, rows):
        level = np.repeat(np.arange(len(names)), rows)
        X = pd.DataFrame({"shop": np.array(names)[level], "x": rng.uniform(size=len(level))})
        eta = 3 + X["x"] + 0.7 * rng.normal(size=len(names))[level]
        return X, {
            "gaussian": rng.normal(eta, 0.15),
            "poisson": rng.poisson(np.exp(eta)),
            "gamma": rng.gamma(30, np.exp(eta) / 30),
        }[family]

    model = VanishRegressor(family=family).fit(*draw([f"old {i}" for i in range(60)], 20))
    X, y = draw([f"new {i}" for i in range(2000)], 1)
    with pytest.warns(UserWarning, match="levels not seen"):
        lower, upper = model.predict_interval(X).T
    assert 0.82 < np.mean((lower <= y) & (y <= upper)) < 0.96


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.parametrize("levels", [False, True])
def test_two_holes_or_a_level_of_two_rows_are_shrunk(seed, slope, levels):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(1500, 4)), columns=list("abcd"))
    y = (rng.random(1500) < 1 / (1 + np.exp(2.8 - slope * X["a"]))) | (X.index < 2)
    own = np.sign(X["a"]).map({-1: "low", 1: "high"}) if levels else X["a"]
    X["a"] = own.mask(X.index < 2, "rare" if levels else np.nan)
    assert SpamClassifier().fit(X, y).predict_proba(X[:2])[:, 1].max() < 0.4


def test_a_few_holes_with_a_large_effect_keep_it():
    X, y = sheet()
    X.iloc[:3, 0], y.iloc[:3] = np.nan, y.iloc[:3] + 10
    assert np.abs(SpamRegressor().fit(X, y).predict(X[:2]) - y[:2]).max() < 2.5


def test_a_count_at_a_far_longer_exposure():
    rng = np.random.default_rng(0)
    X, exposure = rng.uniform(size=(5000, 2)), rng.uniform(0.1, 1, 5000)
    model = SpamRegressor(family="poisson")
    model.fit(X, rng.poisson(0.22 * exposure), offset=np.log(exposure))
    mean, ends = (
        own(X[:1], offset=np.log(200))[0] for own in (model.predict, model.predict_interval)
    )
    np.testing.assert_allclose(ends, mean + 1.645 * np.sqrt(mean) * np.array([-1, 1]), atol=2.5)


@pytest.mark.parametrize("trained", [0, 24])
def test_a_spike_comes_round_again(trained):
    rng = np.random.default_rng(0)
    hour = np.where(rng.random(1500) < 0.1, trained, rng.uniform(0, 24, 1500))
    y = np.sin(hour * np.pi / 12) + 3 * (hour == trained) + 0.3 * rng.normal(size=1500)
    model = SpamRegressor(cyclic={"hour": 24}).fit(pd.DataFrame({"hour": hour}), y)
    np.testing.assert_allclose(model.predict(pd.DataFrame({"hour": [0, 24, 48, -24]})), 3, atol=0.1)


DAYS = pd.Series(pd.to_datetime(["2024-03-01", "2024-03-02", "2024-03-04"]))


@pytest.mark.parametrize(
    "old, new",
    [
        ([0.1, 0.15, 0.3], np.float32([0.1, 0.15, 0.3])),
        (np.float32([0.1, 0.15, 0.3]), [0.1, 0.15, 0.3]),
        (DAYS, DAYS.dt.date),
        (DAYS.dt.date, DAYS.astype("datetime64[s]")),
        (DAYS, DAYS.dt.strftime("%Y-%m-%d")),
        (DAYS, DAYS.dt.tz_localize("Asia/Tokyo")),
        (DAYS.dt.tz_localize("UTC"), DAYS.dt.tz_localize("UTC").dt.tz_convert("America/Lima")),
        (DAYS.dt.tz_localize(datetime.UTC), DAYS),
    ],
)
def test_a_level_is_found_in_another_form(old, new):
    old, new = (pd.DataFrame({"level": own}) for own in (old, new))
    y = np.tile([1, 2, 4], 20) + np.random.default_rng(0).normal(0, 0.1, 60)
    model = SpamRegressor(categorical=["level"]).fit(pd.concat([old] * 20), y)
    np.testing.assert_array_equal(linear_predictor(model, new), linear_predictor(model, old))


def test_a_stray_stop_is_a_spelling_but_a_sign_is_not():
    X, y = sheet()
    assert SpamRegressor().fit(X.assign(grade=np.resize(["A", "A+", "A-"], 250)), y).terms_
    with pytest.warns(UserWarning, match=r"'Leeds', 'Leeds\.'"):
        SpamRegressor().fit(X.assign(town=np.resize(["Leeds", "Leeds.", "York"], 250)), y)
