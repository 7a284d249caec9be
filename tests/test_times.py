"""Dates, times and durations as they come; and columns that are excluded."""

import warnings

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from estimators import KINDS, linear_predictor, quick, table

import vanish_lib as vl

YEAR, WEEKDAY, DAY = "sold (time of year)", "sold (weekday)", "sold (time of day)"


def sales(n=1200, zone="Europe/Paris", seed=0):
    rng = np.random.default_rng(seed)
    minutes = pd.to_timedelta(rng.integers(4 * 525_600, size=n), "min")
    X = pd.DataFrame({"sold": (pd.Timestamp("2019", tz="UTC") + minutes).tz_convert(zone)})
    X["wait"], t = pd.to_timedelta(rng.integers(900, size=n), "min"), X["sold"].dt
    truth = minutes.days / 700 + np.cos(t.day_of_year / 58.1) + X["wait"].dt.seconds / 30_000
    truth += (1 + (t.day_of_week > 4)) * (1 + np.sin((t.hour + t.minute / 60) * np.pi / 12))
    return X, truth + rng.normal(size=n) / 4, truth


@pytest.fixture(scope="module")
def model():
    return vl.VanishRegressor(verbose=0).fit(*sales()[:2])


def test_the_trend_and_the_cycles_are_terms(model):
    assert model.main_effects_ == ["sold", "wait", YEAR, WEEKDAY, DAY]
    assert model.interactions_ == [(WEEKDAY, DAY)]
    X, _, truth = sales(seed=1)
    assert np.mean((model.predict(X) - truth) ** 2) < 0.01
    assert model.feature_names_in_.tolist() == ["sold", "wait"] and model.n_features_in_ == 2
    assert len(model.feature_importances_) == 2


def test_later_the_trend_is_flat_and_the_cycles_go_on(model):
    X = sales()[0][:200]
    local = X["sold"].dt.tz_localize(None) + pd.DateOffset(years=28)  # the calendar has come round
    later = X.assign(
        sold=local.dt.tz_localize("Europe/Paris", ambiguous=np.ones(200, bool), nonexistent="NaT")
    )
    with warnings.catch_warnings(action="error"):
        then, now = model.predict_terms(later), model.predict_terms(X)
    assert np.ptp(then["sold"]) == 0 and then["sold"][0] > now["sold"].quantile(0.9)
    np.testing.assert_allclose(
        then.drop(columns=["sold", "(others)"], errors="ignore"),
        now.drop(columns=["sold", "(others)"], errors="ignore"),
        atol=1e-9,
    )


FORMS = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "arrow in pandas": lambda X: pa.Table.from_pandas(X).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": lambda X: X.astype(object),
    "nanoseconds": lambda X: X.assign(sold=X["sold"].dt.as_unit("ns")),
}


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("form", FORMS)
def test_each_library_gives_the_same_model(form, zone):
    X, y, _ = sales(200, zone)
    X = X.mask(np.random.default_rng(0).random(X.shape) < 0.03)
    usual, other = (vl.SpamRegressor().fit(own, y) for own in (X, FORMS[form](X)))
    assert other._fit.schema.times == usual._fit.schema.times
    np.testing.assert_allclose(other.predict(FORMS[form](X)), usual.predict(X), atol=1e-9)


@pytest.mark.parametrize(
    "column, names",
    [
        (pd.date_range("2020", periods=60).date, ["c", "c (weekday)"]),
        (pd.period_range("2000", periods=60, freq="M"), ["c", "c (time of year)", "c (weekday)"]),
        (pd.date_range("2020", periods=60, freq="20min").time, ["c"]),
        (pd.to_datetime([None] * 60), ["c"]),
    ],
)
def test_only_the_cycles_that_can_show_are_offered(column, names):
    X = pd.DataFrame({"c": column})
    model = vl.SpamRegressor().fit(X, np.sqrt(np.arange(60.0)) + np.sin(np.arange(60) ** 2) / 5)
    assert model._fit.schema.names == names and np.isfinite(model.predict(X)).all()


def test_another_zone_is_converted_and_a_missing_one_refused(model):
    X = sales()[0]
    np.testing.assert_allclose(
        model.predict(X.assign(sold=X["sold"].dt.tz_convert("Asia/Tokyo"))), model.predict(X)
    )
    for wrong, message in [
        (X.assign(sold=X["sold"].dt.tz_localize(None)), "'sold' had the zone Europe/Paris"),
        (X.assign(sold=X["sold"].astype(str)), "'sold' held dates.*to_datetime"),
        (X.assign(wait=3.0), "'wait' held durations.*to_timedelta"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(wrong)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%Y/%m/%d %H:%M", "%b %d, %Y"]
)
def test_text_that_looks_like_dates_is_refused(form):
    X, y, _ = sales(100)
    with pytest.raises(ValueError, match="'sold' holds dates.*pandas.to_datetime"):
        vl.SpamRegressor().fit(X.assign(sold=X["sold"].dt.strftime(form)), y)


def test_effects_and_contrasts_speak_in_dates(model, tmp_path):
    X = sales()[0][:5]
    model.save(tmp_path / "model")
    model = vl.load(tmp_path / "model")
    for term in "sold", "wait", YEAR, WEEKDAY, f"{WEEKDAY}:{DAY}":
        np.testing.assert_allclose(model.effect(term, at=X)["effect"], model.predict_terms(X)[term])
        grid = model.effect(term)
        np.testing.assert_allclose(model.effect(term, at=grid)["effect"], grid["effect"])
    assert str(model.effect("sold")["sold"].dt.tz) == "Europe/Paris"
    found = model.contrast(X.iloc[0], X.iloc[1])["estimate"]
    assert np.isclose(found, -np.diff(model.predict(X[:2]))[0])
    assert abs(model.contrast({WEEKDAY: "Sunday"}, {WEEKDAY: "Monday"})["estimate"] - 1) < 0.15


def test_figures_have_date_axes(model):
    axes = model.plot_terms(["sold", YEAR, DAY, "wait"])
    ticks = [[label.get_text() for label in ax.get_xticklabels()] for ax in axes]
    assert "2021" in ticks[0] and "1 Jul" in ticks[1] and "12:00" in ticks[2]
    assert "hours" in axes[3].get_xlabel()
    assert "sold = 20" in " ".join(
        t.get_text() for t in model.plot_prediction(sales()[0][:1]).get_yticklabels()
    )
    plt.close("all")


def test_a_date_in_monotone():
    X, y, _ = sales(300)
    with pytest.raises(ValueError, match=r"'sold' cannot be in monotone.*'sold \(trend\)'"):
        vl.SpamRegressor(monotone={"sold": 1}).fit(X, y)
    model = vl.SpamRegressor(monotone={"sold (trend)": 1, "wait": 1}).fit(X, y)
    assert np.diff(model.effect("sold")["effect"]).min() > 0


@pytest.mark.parametrize("kind", KINDS)
def test_an_excluded_column_is_never_read(kind, tmp_path):
    X, y = table(kind)
    X["sold"] = sales(90)[0]["sold"]
    more = X.assign(leak=y, cells=[[1, 2]] * 90)[["leak", *X, "cells"]]
    options = dict(exposure="dose") if "Sail" in kind.__name__ else {}
    model = quick(
        kind, exclude=["leak", 7], penalty_factor=[9, 1, 1, 2, 1, 1, 1, 9], **options
    ).fit(more, y)
    plain = quick(kind, penalty_factor={"other": 2}, **options).fit(X, y)
    model.save(tmp_path / "model")
    for own, rows in (model, more), (model, X), (vl.load(tmp_path / "model"), X.iloc[:, ::-1]):
        np.testing.assert_allclose(linear_predictor(own, rows), linear_predictor(plain, X))
    assert model.n_features_in_ == 8 and not model.feature_importances_[[0, 7]].any()


def test_exclude_by_position_and_its_errors():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 4))
    y, X[:, 1] = X[:, 2] + X[:, 3] + rng.normal(size=100), np.inf
    model = vl.SpamRegressor(exclude=[1], offset_column=3, monotone={2: 1}).fit(X, y)
    assert model.terms_ == [("x2",)]
    np.testing.assert_array_equal(model.predict(X), model.predict(np.delete(X, 1, axis=1)))
    for options, message in [
        (dict(exclude=["x9"]), "exclude refers to 'x9'"),
        (dict(exclude=[1], fixed=[1]), "which is in exclude"),
        (dict(exclude=[1], offset_column=1), "take it out of exclude"),
    ]:
        with pytest.raises(ValueError, match=message):
            vl.SpamRegressor(**options).fit(X, y)


def test_dask_and_stability_selection():
    X, y, _ = sales(3000)
    X["id"] = np.char.add("row ", np.arange(3000).astype(str))
    model = vl.SpamRegressor(exclude=["id"], monotone={"wait": 1}, family="huber", verbose=0)
    here = model.fit(X, y).predict(X)
    there = model.fit(dd.from_pandas(X, 3), dd.from_pandas(y, 3)).predict(X)
    assert np.std(there - here) < 0.05 and np.diff(model.effect("wait")["effect"]).min() > 0
    found = vl.stability_selection(model, X[:400], y[:400], n_splits=2, max_terms=5)
    assert (DAY,) in found.terms
