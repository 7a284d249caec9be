"""The SQL, in real databases, and the rating tables give what `predict` gives."""

import warnings
from functools import cache, partial

import databases
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

import vanish_lib as vl

AGE, AREA = 'driver\'s "age"; --', "area\\%:é vanish_1"
LEVELS = ["it's", "x'); DROP TABLE t; --", "back\\slash", "", "NULL", "vanish_2", "日本", "1"]
pytestmark = pytest.mark.filterwarnings("ignore:.*(not seen in training|training range|missing in)")


def table(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({AGE: rng.integers(18, 70, n), AREA: rng.choice(LEVELS, n)})
    X["select"] = rng.lognormal(size=n) * (rng.random(n) < 0.7)
    X["holes"] = np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n))
    X["shop"] = np.char.add("s", rng.integers(20, size=n).astype(str))
    X["member"], X["hour"], X["code"] = (
        rng.random(n) < 0.5,
        rng.uniform(0, 24, n),
        rng.integers(3, size=n),
    )
    X["size"] = pd.Categorical.from_codes(rng.integers(4, size=n), ["S", "M", "L", "XL"], True)
    X["log years"] = rng.normal(size=n) / 5
    shop, age = X["shop"].str[1:].astype(int) % 3 - 1, (X[AGE] - 44) / 26
    eta = (
        age * (1 + X["holes"].fillna(1) / 2 + (X[AREA] == "it's"))
        + 0.7 * (X[AGE] == 40)
        + shop * (0.5 + age / 2)
    )
    eta += (
        0.6 * (X["select"] == 0)
        + np.tanh(X["select"])
        + np.sin(X["hour"] * np.pi / 12) * (0.3 + X["member"] / 2)
    )
    return X, eta + X["size"].cat.codes * age / 4 + X["code"] % 2 / 2, rng


def odd_rows():
    """New rows, with values out of range, new levels and missing cells in every column."""
    X, _, rng = table(300, 1)
    X["size"], X[AGE] = X["size"].astype(str), X[AGE] + rng.choice([0, 0, 0, -30, 30], 300)
    X.loc[::9, [AREA]], X.loc[::11, "shop"], X.loc[::13, "code"], X.loc[::17, "size"] = (
        "new",
        "s99",
        7,
        "XS",
    )
    X["hour"] += 24 * rng.integers(-2, 3, 300)
    X["member"] = X["member"].astype(object)
    holes = rng.random(X.shape) < 0.05
    holes[:, -1] = False
    return X.mask(holes).assign(id=np.arange(300))


COMMON = dict(cyclic={"hour": 24}, categorical=["code"], verbose=0)
CASES = {
    "short": (vl.VanishRegressor, 150, {}),
    "long": (vl.VanishRegressor, 5000, dict(linear=["holes"])),
    "poisson": (vl.VanishRegressor, 1500, dict(family="poisson", offset_column="log years")),
    "monotone": (vl.VanishRegressor, 5000, dict(family="gamma", monotone={AGE: 1, "select": 1})),
    "binary": (vl.VanishClassifier, 2000, {}),
    "classes": (vl.VanishClassifier, 1000, {}),
    "cox": (vl.SpamRegressor, 400, dict(family="cox")),
    "quantile": (vl.SpamRegressor, 400, dict(family="quantile", quantile=0.8)),
    "sail": (vl.SailRegressor, 400, dict(exposure=AGE)),
    "triple": (
        vl.BacktrackingRegressor,
        600,
        dict(base="spam", max_order=3, max_steps=3, fixed=[(AGE, "member", "holes")]),
    ),
}


@cache
def fitted(case):
    kind, n, options = CASES[case]
    X, eta, rng = table(n, 0)
    y = eta + rng.normal(size=n) / 4
    y = {
        "poisson": rng.poisson(np.exp(eta + X["log years"])),
        "monotone": np.exp(y),
        "binary": np.where(2 * eta + rng.logistic(size=n) > 2, "it's", "no"),
        "classes": np.digitize(y + rng.normal(size=n) / 2, [0.5, 1.5]),
        "cox": np.column_stack([rng.exponential(np.exp(-eta)), rng.random(n) < 0.8]),
    }.get(case, y)
    return kind(**COMMON, **options).fit(X, y)


@pytest.fixture(scope="module", params=["sqlite", "duckdb", "postgres"])
def score(request):
    def scored(run, model, X, **options):
        found = run(model.to_sql(databases.TABLE, dialect=request.param, **options), X)
        assert list(found) == [*X, "prediction"]
        return found["prediction"].to_numpy()

    scored.dialect = request.param
    if request.param == "postgres":
        with databases.postgres() as database:
            yield partial(scored, partial(databases.in_postgres, database))
    else:
        yield partial(scored, getattr(databases, f"in_{request.param}"))


@pytest.mark.parametrize("case", CASES)
def test_the_sql_is_predict(score, case):
    model, X = fitted(case), odd_rows()
    if hasattr(model, "classes_"):
        np.testing.assert_array_equal(score(model, X), model.predict(X))
        chance = score(model, X, for_class=model.classes_[-1])
        np.testing.assert_allclose(chance, model.predict_proba(X)[:, -1], atol=1e-9)
    else:
        np.testing.assert_allclose(score(model, X), model.predict(X), rtol=1e-9, atol=1e-9)


def test_the_cases_have_every_kind_of_part():
    assert "(others)" in fitted("short").predict_terms(odd_rows())
    fit = fitted("long")._fit
    components = [c for t in fit.chosen for c in fit.path.features.components[fit.path.terms[t]]]
    assert {(len(c.smooth), len(c.keyed)) for c in components} >= {(1, 0), (2, 0), (0, 1), (1, 1)}
    assert any(AGE in term for term in fitted("monotone").interactions_)


@cache
def dated(zone):
    rng, n = np.random.default_rng(0), 1500
    when = pd.Series(
        pd.Timestamp("1968", tz="UTC") + pd.to_timedelta(rng.integers(10**8, size=n), "s")
    )
    X = pd.DataFrame(
        {"when": when.dt.tz_convert(zone), "day": when.sample(n, random_state=0).dt.date.to_numpy()}
    )
    X["rate"], X["clock"] = (
        rng.choice([0.1, 1 / 3, 2.0], n),
        when.sample(n, random_state=1).dt.time.to_numpy(),
    )
    t = X["when"].dt
    y = (
        np.sin(t.day_of_year / 58)
        + (t.day_of_week > 4) * (1 + np.cos(t.hour / 4))
        + t.year / 3
        + X["rate"]
    )
    y += [own.month / 9 + clock.hour / 12 for own, clock in zip(X["day"], X["clock"])]
    model = vl.VanishRegressor(categorical=["rate"], verbose=0).fit(X, y + rng.normal(size=n) / 4)
    new = X[:200].assign(when=X["when"] + pd.Timedelta(days=700))
    return model, new.mask(rng.random(new.shape) < 0.05)


@pytest.mark.parametrize("zone", [None, "+05:30", "America/New_York"])
def test_dates_in_sql(score, zone):
    model, X = dated(zone)
    assert {"when", "when (weekday)", "when (time of day)", "clock"} <= set(model.main_effects_)
    if score.func.dialect == "sqlite" and zone == "America/New_York":
        with pytest.raises(ValueError, match="'when' has cycles in the zone"):
            score(model, X)
    else:
        np.testing.assert_allclose(score(model, X), model.predict(X), rtol=1e-9)


def test_durations_and_offsets_in_sql(score):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"wait": pd.to_timedelta(rng.integers(10**6, size=200), "s"), "o": rng.normal(size=200)}
    )
    y = rng.poisson(np.exp(X["wait"].dt.days / 5 + X["o"]))
    model = vl.SpamRegressor(family="poisson", exclude=["o"]).fit(X, y, offset=X["o"])
    with pytest.raises(ValueError, match="pass offset="):
        score(model, X)
    if score.func.dialect == "sqlite":
        with pytest.raises(ValueError, match="'wait' holds durations"):
            score(model, X, offset="o")
    else:
        np.testing.assert_allclose(score(model, X, offset="o"), model.predict(X, offset=X["o"]))


def test_what_cannot_be_exported_is_refused():
    X, y, _ = table(100, 0)
    with pytest.raises(ValueError, match="dialect must be"):
        fitted("short").to_sql("t", dialect="oracle")
    with pytest.raises(ValueError, match="'shop' and 'SHOP' would have one name"):
        fitted("short").to_sql("t", name="SHOP")
    papers = vl.SpamRegressor(n_basis=2, criterion="bic").fit(X, y)
    for export in papers.rating_table, partial(papers.to_sql, "t"):
        with pytest.raises(ValueError, match="needs a smooth fit"):
            export()


def look_up(rates, row, periods):
    """One row's effects in one table, by the rules in the manual."""
    columns = [k for k in rates if k not in ("effect", "multiplier", "exact", "class")]
    numbers = []
    for k in columns:
        if pd.isna(row[k]):
            rates = rates[rates[k].isna()]
        elif rates[k].dtype.kind != "f":
            level = str(int(row[k])) if isinstance(row[k], float) else str(row[k])
            rates = rates[rates[k] == (level if (rates[k] == level).any() else "(new level)")]
        else:
            numbers.append(k)
            rates = rates[rates[k].notna()]
    x = [row[k] % periods[k] if k in periods else row[k] for k in numbers]
    if "exact" in rates and numbers:
        if (hit := rates["exact"] & (rates[numbers[0]] == x[0])).any():
            return rates["effect"][hit].to_numpy()
        rates = rates[~rates["exact"]]
    if not numbers:
        return rates["effect"].to_numpy()
    sides = [np.unique(rates[k]) for k in numbers]
    values = rates["effect"].to_numpy().reshape(*map(len, sides), -1)
    return RegularGridInterpolator(sides, values)(
        [np.clip(v, s[0], s[-1]) for v, s in zip(x, sides)]
    )[0]


@pytest.mark.parametrize(
    "case, tolerance",
    [
        ("long", 0.01),
        ("long", 0.2),
        ("poisson", None),
        ("monotone", None),
        ("classes", 0.05),
        ("cox", 1e-3),
        ("short", 0.05),
    ],
)
def test_rating_tables_are_within_their_error(case, tolerance):
    model, X = fitted(case), odd_rows()[:40]
    with warnings.catch_warnings(action="error"):
        tables = model.rating_table(tolerance)
    assert 0 < tables.error <= (tolerance or 0.01)
    assert list(tables)[: len(model.terms_)] == [":".join(term) for term in model.terms_]
    eta = (
        model.predict_terms(X).to_numpy().reshape(len(X), -1, np.size(model.intercept_)).sum(axis=1)
    )
    found = np.array(
        [sum(look_up(own, row, {"hour": 24}) for own in tables.values()) for _, row in X.iterrows()]
    )
    error = np.abs(found + tables.intercept - eta - model.intercept_).max(axis=1)
    assert np.nanmax(error) <= 1.05 * tables.error and np.isfinite(error).sum() > 10
    odd = X[tables.referred].isna() | X[tables.referred].isin(["new", "s99", 7, "XS"])
    assert not np.isnan(error[~odd.any(axis=1)]).any()
    if case == "poisson":
        np.testing.assert_allclose(tables[AGE]["multiplier"], np.exp(tables[AGE]["effect"]))
        assert np.isclose(tables.base, np.exp(tables.intercept))


def test_a_tolerance_out_of_reach_warns():
    with pytest.warns(UserWarning, match="cannot reach tolerance"):
        assert fitted("quantile").rating_table(1e-12).error > 1e-12


def test_rating_tables_of_dates_have_dates():
    tables = dated("America/New_York")[0].pruned().rating_table()
    assert str(tables["when"]["when"].dt.tz) == "America/New_York"
    assert tables["when (time of year)"].iloc[:-1, 0].tolist() == list(range(1, 367))
