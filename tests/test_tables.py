"""Tables as they come, through every estimator."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from estimators import KINDS, linear_predictor, quick, table
from scipy.special import expit
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

from vanish_lib import VanishRegressor

each_estimator = pytest.mark.parametrize("kind", KINDS)


@each_estimator
def test_terms_sum_to_the_prediction_in_any_batch_and_column_order(kind):
    X, y = table(kind)
    original = X.copy()
    model = quick(kind).fit(X, y)
    pd.testing.assert_frame_equal(X, original)
    assert {"dose", "ward"} <= set(model.main_effects_)

    eta, effects = linear_predictor(model, X), model.predict_terms(X)
    assert list(effects.columns) == [":".join(term) for term in model.terms_]
    np.testing.assert_allclose(effects.sum(axis=1) + model.intercept_, eta, atol=1e-10)
    np.testing.assert_allclose(effects.mean(), 0, atol=1e-8)
    importance = model.summary().set_index("term")["importance"]
    np.testing.assert_allclose(effects.std(ddof=0)[importance.index], importance, atol=1e-8)
    assert importance.is_monotonic_decreasing

    np.testing.assert_allclose(linear_predictor(model, X[11:12]), eta[11:12])
    np.testing.assert_allclose(linear_predictor(model, X.iloc[:, ::-1].assign(id="a")), eta)
    far, farther = (linear_predictor(model, X.assign(dose=value)) for value in (1e3, 1e300))
    np.testing.assert_array_equal(far, farther)

    assert model.at(model.path_.lambdas[0]).terms_ == []
    np.testing.assert_array_equal(linear_predictor(model, X), eta)


@each_estimator
def test_an_unseen_level_is_the_average_level(kind):
    X, y = table(kind)
    model = quick(kind).fit(X, y)
    with pytest.warns(UserWarning, match="'ward' has levels not seen.*south"):
        effects = model.predict_terms(X.assign(ward="south"))
    found, shares = effects.sum(axis=1) + model.intercept_, X["ward"].value_counts(normalize=True)
    mean = expit if hasattr(model, "classes_") else np.asarray
    each = [mean(linear_predictor(model, X.assign(ward=ward))) for ward in shares.index]
    np.testing.assert_allclose(mean(found), shares @ np.array(each), atol=1e-10)


@each_estimator
def test_units_do_not_matter(kind):
    X, y = table(kind)
    factor = 1 if is_classifier(kind()) else 1e-12
    rescaled = X.assign(dose=X["dose"] * 1e12, age=X["age"] * 1e-12)
    one, other = quick(kind).fit(X, y), quick(kind).fit(rescaled, y if factor == 1 else y * factor)
    assert one.terms_ == other.terms_
    np.testing.assert_allclose(
        linear_predictor(one, X), linear_predictor(other, rescaled) / factor, atol=1e-4
    )


def test_containers_give_the_same_fit():
    X, y = table(VanishRegressor)
    X = X.astype({name: "float32" for name in ["dose", "age", "other"]})
    expected = quick(VanishRegressor).fit(X, y).predict(X)
    as_lists = X.astype(object).where(X.notna(), None).to_dict("list")
    for form in [
        X.convert_dtypes(),
        X.astype({"ward": "category"}),
        X.astype(object),
        X.to_numpy(),
        X.to_numpy().tolist(),
        pl.DataFrame(as_lists),
        pl.DataFrame(as_lists).with_columns(pl.col("ward").cast(pl.Categorical)),
    ]:
        found = quick(VanishRegressor).fit(form, y.tolist()).predict(form)
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_levels_interact_and_numbers_are_levels_only_when_declared():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"code": rng.integers(4, size=200), "x": rng.normal(size=200)})
    y = np.array([1, -1, 1, -1])[X["code"]] * (1 + X["x"]) + rng.normal(size=200) / 10
    plain = VanishRegressor(basis="linear", verbose=0).fit(X, y)
    declared = VanishRegressor(basis="linear", categorical=["code"], verbose=0).fit(X, y)
    assert ("code", "x") in declared.terms_
    assert plain.score(X, y) < 0.5 and declared.score(X.astype(float), y) > 0.98


def test_a_hole_can_be_informative():
    rng = np.random.default_rng(0)
    x, missing = rng.normal(size=200), rng.random(200) < 0.3
    X, y = np.where(missing, np.nan, x)[:, None], np.where(missing, 5, x)
    model = VanishRegressor(basis="linear", relax=1, verbose=0).fit(X, y)
    np.testing.assert_allclose(model.predict(X), y, atol=1e-8)
    complete = VanishRegressor(verbose=0).fit(x[:, None], x)
    assert complete.predict([[np.nan]]) == pytest.approx(x.mean())


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not is_classifier(kind())])
def test_a_constant_response_and_a_single_column(kind):
    X, y = table(kind)
    model = kind(verbose=0).fit(X, np.full(len(X), 0.1))
    assert model.terms_ == [] and model.summary().empty
    np.testing.assert_allclose(model.predict(X), 0.1)
    assert quick(kind).fit(X[["dose"]], y).terms_ == [("dose",)]


MESSES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "constant": lambda rng, n: np.full(n, 0.1),
    "all missing": lambda rng, n: np.full(n, np.nan),
    "one present": lambda rng, n: np.where(np.arange(n) == 0, 1.0, np.nan),
    "constant in a fold": lambda rng, n: 1.0 * (np.arange(n) == 1),
    "three values": lambda rng, n: rng.integers(3, size=n),
    "mostly zero": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.15),
    "outlier": lambda rng, n: np.append(rng.normal(size=n - 1), 1e9),
    "huge": lambda rng, n: 1e12 + rng.normal(size=n),
    "tiny": lambda rng, n: 1e-12 * rng.normal(size=n),
    "holes": lambda rng, n: np.where(rng.random(n) < 0.4, np.nan, rng.normal(size=n)),
    "levels": lambda rng, n: rng.choice(np.array(["a", "b", "$c$", None]), n),
    "rare level": lambda rng, n: np.where(np.arange(n) == 2, "rare", "common"),
    "no levels": lambda rng, n: pd.Categorical([None] * n),
    "nullable": lambda rng, n: pd.array(rng.choice([True, False, None], n), dtype="boolean"),
}


@pytest.mark.parametrize("seed", range(8))
@each_estimator
def test_messy_tables_give_a_finite_converged_fit(kind, seed):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = int(rng.choice([8, 25, 70]))
    names = ["normal", *rng.choice(list(MESSES), rng.integers(1, 6))]
    X = pd.DataFrame({f"{name} {j}": MESSES[name](rng, n) for j, name in enumerate(names)})
    X["copy"] = X.iloc[:, rng.integers(X.shape[1])]
    y = X.iloc[:, 0] + rng.normal(size=n) / 2
    y = y > y.median() if is_classifier(kind()) else y
    arguments = {"basis": rng.choice(["poly", "bspline", "cosine", "fourier"]), "n_basis": 4}
    arguments |= {"scale": rng.choice(["auto", "minmax", "quantile"])}
    if kind.__name__.startswith("Backtracking"):
        arguments = {"base": ["spam", "vanish"][seed % 2], **arguments} if seed % 3 else {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        model = quick(kind, **arguments).fit(X, y, rng.integers(1, 3, n) if seed % 2 else None)
    shuffled = X.apply(lambda column: column.sample(frac=1, random_state=rng.integers(99)).values)
    assert np.isfinite(linear_predictor(model, shuffled)).all()
    assert np.isfinite(model.summary()["importance"]).all()
    assert not any(name.startswith(("all missing", "no levels")) for name in model.main_effects_)
