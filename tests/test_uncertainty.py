"""Bands and prediction intervals, against dense algebra, resampling and fresh rows."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from mapie.regression import SplitConformalRegressor
from scipy.special import expit

import vanish_lib
from vanish_lib import (
    BacktrackingRegressor,
    SailRegressor,
    SpamClassifier,
    SpamRegressor,
    SpinRegressor,
    VanishClassifier,
    VanishRegressor,
)
from vanish_lib.fitted import bands

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(n=900, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, size=(n, 3)), columns=["dose", "age", "other"])
    X["ward"], shop = rng.choice(["east", "west", "north"], n), rng.integers(20, size=n)
    X["shop"] = [f"shop {s}" for s in shop]
    f = np.sin(3 * X["age"]) + X["dose"] * (1 + 2 * X["age"] + shop % 2) + (X["ward"] == "east")
    X.loc[::10, "age"] = np.nan
    return X, f + shop % 3 / 2 + 0.4 * rng.normal(size=n)


@pytest.fixture(scope="module")
def fitted():
    return VanishRegressor(verbose=0).fit(*table())


def margins(model, *arguments, **options):
    band = model.effect(*arguments, **options)
    return (band["upper"] - band["effect"]).to_numpy()


def test_an_effect_needs_only_its_columns_and_agrees_with_predict_terms(fitted):
    X = table(40, seed=1)[0].set_index(np.arange(40) + 100)
    terms = fitted.predict_terms(X)
    assert {"age", "ward", "shop", "dose:age", "dose:shop"} <= set(terms)
    for name in terms:
        columns = name.split(":")
        band = fitted.effect(name, at=X[columns])
        assert list(band) == [*columns, "effect", "lower", "upper"]
        np.testing.assert_allclose(band["effect"], terms[name], atol=1e-12)
        assert band.index.equals(X.index) and (band["lower"] < band["upper"]).all()
        assert band.equals(fitted.effect(tuple(columns), at=X))
    whole = fitted.effect("dose:age", X, with_mains=True)["effect"]
    np.testing.assert_allclose(whole, terms[["dose", "age", "dose:age"]].sum(axis=1))
    expected = fitted.effect("dose:age", {"dose": 0.5, "age": [0.1, 0.2]})["effect"]
    assert fitted.effect(("age", "dose"), [[0.1, 0.5], [0.2, 0.5]])["effect"].equals(expected)


def test_the_usual_grid_has_every_level_and_missing(fitted):
    assert fitted.effect("ward")["ward"].tolist() == ["east", "north", "west"]
    age = fitted.effect("age")
    assert age["age"].isna().tolist() == [False] * 100 + [True] and age["upper"].notna().all()
    assert len(fitted.effect("dose:shop")) == 30 * 20
    assert (margins(fitted, "age", level=0.5) < margins(fitted, "age") / 2).all()
    with pytest.warns(UserWarning, match="not seen in training"):
        assert np.isnan(margins(fitted, "shop", ["shop 1", "new"])).tolist() == [False, True]
        assert np.isnan(margins(fitted, "ward", ["new", None])).all()
    assert np.isnan(margins(fitted, "dose", [np.nan])).all()


def test_an_array_has_the_columns_in_the_order_that_they_were_named():
    X, y = table(300)
    model = VanishRegressor().fit(X[["dose", "age"]], y)
    expected = model.effect("age:dose", {"age": 0.9, "dose": -0.5})
    assert model.effect("age:dose", [[0.9, -0.5]])["effect"].equals(expected["effect"])


@pytest.mark.parametrize(
    "term, options, message",
    [
        ("other:ward", {}, "not in the model"),
        ("nothing", {}, "not a column"),
        ("age", {"level": 95}, "level must be"),
        ("dose:age", {"at": {"dose": [1]}}, r"needs the columns \['dose', 'age'\]"),
    ],
)
def test_bad_requests_are_named(fitted, term, options, message):
    with pytest.raises(ValueError, match=message):
        fitted.effect(term, **options)


def test_stored_bands_are_the_dense_formula(monkeypatch):
    """With even noise, V is σ²C of the wider model plus d dᵀ, for curves, levels and sums."""
    X, y = table(500)
    seen = []
    monkeypatch.setattr("vanish_lib.path.path.Path.average_at", lambda *_: None)  # no doubt
    monkeypatch.setattr(
        "vanish_lib.fitted.finish._dispersion",
        lambda chosen, refits: seen.append(refits) or (None, 500 * refits.chosen.unit),
    )
    model = VanishRegressor(verbose=0, criterion=None, relax=1).fit(X, y).pruned()
    fit, (refits,) = model._fit, seen
    path, rows = fit.path, fit.schema.encode(X)
    prior = np.zeros(path.start[-1])
    prior[refits.used] = refits.wider[fit.index, 1:]
    phi = np.vstack([part.toarray() for part in path.features.expand(path.terms, rows.T)])
    phi, noise = (phi - path.centre[:, None])[prior > 0], 500 * path.unit[fit.index]
    C = np.linalg.inv(phi @ phi.T + np.diag(noise / prior[prior > 0]))
    d = C @ phi @ y - path.coef[1, fit.index, prior > 0, 0]
    V = noise * C + np.outer(d, d)
    owner = np.repeat([fit.label(t) for t in range(len(path.terms))], np.diff(path.start))
    sums = {name: [name] for name in model.summary()["term"]}
    for name, terms in [*sums.items(), ("dose:age", ["dose", "age", "dose:age"])]:
        own = phi * np.isin(owner[prior > 0], terms)[:, None]
        expected = 1.96 * np.sqrt(np.einsum("fi,fi->i", own, V @ own))
        found = margins(model, name, X, with_mains=len(terms) > 1)
        np.testing.assert_allclose(found, expected, rtol=0.01)


def test_random_signs_come_close_to_the_exact_root(fitted, monkeypatch):
    monkeypatch.setattr(bands, "MOST_EXACT", 0)
    rough = VanishRegressor(verbose=0).fit(*table())
    for term in fitted.terms_:
        np.testing.assert_allclose(margins(rough, term), margins(fitted, term), rtol=0.15)


@pytest.mark.parametrize("case", ["uneven", "groups", "weights", "two classes", "three classes"])
def test_bands_are_about_as_wide_as_the_errors(case):
    """Over many data sets, the errors at each end of a curve are about one standard error."""
    z, at = [], np.r_[np.linspace(-0.9, -0.5, 5), np.linspace(0.5, 0.9, 5)]
    for seed in range(30):
        rng, n, given = np.random.default_rng(seed), 600, {}
        x, noise, groups = rng.uniform(-1, 1, n), rng.normal(size=n), np.arange(n) // 15
        model = SpamClassifier() if "classes" in case else SpamRegressor()
        if case == "groups":
            x = 0.9 * rng.uniform(-1, 1, n)[groups] + 0.1 * x
            noise, given = rng.normal(size=n)[groups] + noise / 2, {"groups": groups}
            model.set_params(cv=2)
        elif case == "weights":
            given = {"sample_weight": rng.lognormal(size=n)}
        f = 2 * x + np.sin(3 * x)
        y = f + noise * (4**x if case == "uneven" else 1)
        if case == "two classes":
            y = rng.random(n) < expit(f)
        elif case == "three classes":
            y = np.argmax(np.outer(f, [1, 0, -1]) + rng.gumbel(size=(n, 3)), axis=1)
        band = model.set_params(verbose=0).fit(x[:, None], y, **given).effect("x0", at)
        band = band[band["class"] == 0] if "three" in case else band
        truth = 2 * at + np.sin(3 * at) - np.average(f, weights=given.get("sample_weight"))
        z.append(1.96 * (band["effect"] - truth) / (band["upper"] - band["effect"]))
    ends = np.sqrt(np.mean(np.reshape(np.square(z), (-1, 2, 5)), axis=(0, 2)))
    assert ends.min() > 0.55 and ends.max() < 1.3


@pytest.mark.parametrize(
    "model", [SpinRegressor(), SailRegressor(), BacktrackingRegressor(base="vanish", max_steps=3)]
)
def test_the_other_methods_have_bands(model):
    X, y = table(400)
    model.set_params(verbose=0).fit(X.drop(columns="shop"), y)
    assert np.isfinite(margins(model, "dose:age", with_mains=True)).all()
    assert model.summary()[["edf", "evidence"]].notna().all(axis=None)


def test_sails_exposure_stays_a_line():
    X, y = table(600)
    model = SailRegressor(exposure="dose", verbose=0).fit(X, y + 2 * X["dose"] ** 2)
    at = {"dose": np.linspace(-0.9, 0.9, 7), "age": 0.3}
    line = model.effect("dose:age", at, with_mains=True)["effect"]
    np.testing.assert_allclose(np.diff(line, 2), 0, atol=1e-9)
    assert all("dose" in pair for pair in model.interactions_)


def test_a_fit_with_no_sound_band_says_so(fitted):
    X, y = table(300)
    old = vanish_lib.load(Path(__file__).with_name("saved") / "vanish-1.vanish")
    basis = SpamRegressor(n_basis=3, criterion="bic").fit(X, y)
    for model, reason in [
        (basis, "only a smooth fit"),
        (fitted.at(fitted.lambda_, 0.5), "relax=0.5"),
        (old, "needs a new fit"),
    ]:
        with pytest.warns(UserWarning, match=f"no band.*{reason}"):
            band = model.effect(model.terms_[0])
        assert band["effect"].notna().all() and band[["lower", "upper"]].isna().all(axis=None)
    assert basis.summary()[["edf", "evidence"]].isna().all(axis=None)
    with pytest.raises(ValueError, match="needs a new fit"):
        old.predict_interval(X)
    earlier = fitted.at(fitted.path_.lambdas[3])
    assert np.isfinite(margins(earlier, earlier.terms_[0])).all()
    with pytest.raises(ValueError, match="not to one from at"):
        earlier.predict_interval(X)


def test_all_of_it_is_saved_in_a_modest_file(fitted, tmp_path):
    X = table(50, seed=1)[0]
    fitted.save(tmp_path / "whole")
    fitted.save(tmp_path / "bare", rows=False)
    assert (tmp_path / "whole").stat().st_size < 1e6
    whole, bare = (vanish_lib.load(tmp_path / name) for name in ["whole", "bare"])
    for copy in whole, bare, pickle.loads(pickle.dumps(fitted)):
        np.testing.assert_allclose(copy.predict_interval(X), fitted.predict_interval(X), rtol=1e-12)
        for term in fitted.terms_:
            pd.testing.assert_frame_equal(copy.effect(term, X), fitted.effect(term, X))
    assert bare._fit.working is None
    with pytest.raises(ValueError, match="rows=False.*at="):
        bare.effect("age")


def test_classes_have_a_row_each():
    X, y = table(400)
    model = VanishClassifier(verbose=0).fit(X[["dose", "age"]], pd.qcut(y, 3, labels=list("abc")))
    band = model.effect("dose", [-0.5, 0.5])
    assert band["class"].tolist() == list("abcabc")
    terms = model.predict_terms(pd.DataFrame({"dose": [-0.5, 0.5], "age": 0.0}))["dose"]
    np.testing.assert_allclose(band["effect"], terms.to_numpy().ravel())


def skewed(n, seed):
    """The noise is skewed, and grows with a column that has no effect on the mean."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, size=(n, 5))
    mean, sd = np.sin(3 * X[:, 0]) + X[:, 0] * X[:, 1] + X[:, 1], 0.5 * 3 ** X[:, 2]
    return X, mean + sd * (rng.exponential(size=n) - 1), sd


@pytest.mark.parametrize(
    "model",
    [
        VanishRegressor(),
        SailRegressor(),
        VanishRegressor(n_basis=4, cv=3, n_lambdas=20),
        BacktrackingRegressor(criterion="bic", max_steps=3),
    ],
    ids=repr,
)
def test_intervals_cover_and_follow_the_noise(model):
    model.set_params(verbose=0).fit(*skewed(2500, 0)[:2])
    X, y, sd = skewed(20_000, 1)
    lower, upper = model.predict_interval(X).T
    inside = (lower <= y) & (y <= upper)
    assert 0.88 < inside.mean() < 0.92
    assert all(0.85 < inside[part].mean() < 0.95 for part in np.array_split(np.argsort(sd), 3))
    assert 0.025 < np.mean(y < lower) < 0.075 and 0.025 < np.mean(y > upper) < 0.075


def test_intervals_for_new_groups_are_not_too_narrow():
    rng, covered = np.random.default_rng(0), []
    for _ in range(8):
        groups = np.arange(3000) // 10
        X = rng.normal(size=(300, 3))[groups] + 0.1 * rng.normal(size=(3000, 3))
        y = X[:, 0] + rng.normal(size=300)[groups] + 0.3 * rng.normal(size=3000)
        model = SpamRegressor(cv=3, verbose=0).fit(X[:500], y[:500], groups=groups[:500])
        lower, upper = model.predict_interval(X[500:]).T
        covered.append(np.mean((lower <= y[500:]) & (y[500:] <= upper)))
    assert 0.84 < np.mean(covered) < 0.95


def test_intervals_read_no_column_that_neither_the_mean_nor_the_noise_uses():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(1000, 30))).add_prefix("x")
    y = 3 * X["x0"] + np.exp(2 * X["x1"]) * rng.normal(size=1000) / 4
    model = SpamRegressor().fit(X, y)
    noise = model._fit.noise
    assert noise.columns == [1] and len(noise.scale.columns) > 1  # others were tried
    unused = set(X) - {"x1", *model.main_effects_}
    spoilt = X.assign(**dict.fromkeys(unused, np.inf))
    np.testing.assert_array_equal(model.predict_interval(spoilt), model.predict_interval(X))


def test_a_level_that_the_residuals_cannot_show_warns():
    X, y, _ = skewed(50, 0)
    with pytest.warns(UserWarning, match="50 residuals cannot show"):
        SpamRegressor().fit(X, y).predict_interval(X, 0.999)
    with pytest.raises(ValueError, match="untuned"):
        SpamRegressor(n_basis=2, criterion=None).fit(X, y).predict_interval(X)


def test_mapie_gives_its_guarantee_on_top():
    """With 99 rows to calibrate on, split conformal covers exactly 90% on average."""
    model = VanishRegressor(verbose=0).fit(*skewed(300, 0)[:2])
    X, y, _ = skewed(60 * 600, 1)
    covered = []
    for rows in np.arange(len(y)).reshape(60, -1):
        conformal = SplitConformalRegressor(model, confidence_level=0.9, prefit=True)
        ends = conformal.conformalize(X[rows[:99]], y[rows[:99]]).predict_interval(X[rows[99:]])[1]
        covered.append(np.mean((ends[:, 0, 0] <= y[rows[99:]]) & (y[rows[99:]] <= ends[:, 1, 0])))
    assert abs(np.mean(covered) - 0.9) < 0.01 + 3 * np.std(covered) / np.sqrt(60)


def test_partial_residuals_belong_to_the_rows_that_are_kept():
    """Backtracking's tree has columns that its chosen step lacks, and their extremes are kept."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 30))
    y = X[:, 0] * (1 + X[:, 1]) + X[:, 1] + rng.normal(size=700)
    fit = BacktrackingRegressor(criterion="bic", max_steps=4, max_active=10).fit(X, y)._fit
    rows = np.argmax(X[:, 0] == fit.sample[0][:, None], axis=1)
    np.testing.assert_allclose(fit.working[:, 0], y[rows])
