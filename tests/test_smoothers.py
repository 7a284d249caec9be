"""Backfitting with smoothers, against dense matrices and on awkward tables."""

import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import explicit_blocks, minimum, objective
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression

import vanish_lib
from vanish_lib import SpamClassifier, SpamRegressor, VanishClassifier, VanishRegressor

KINDS = ["local_linear", "nadaraya_watson", "spline"]
SHORT = dict(criterion=None, n_lambdas=4, lambda_min_ratio=0.1)


def make(n=150, p=4, pair=0.0):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(n, p))
    signal = np.sin(6 * X[:, 0]) + 2 * X[:, 1] + pair * (X[:, 0] - 0.5) * (X[:, 1] - 0.5)
    return X, signal + 0.4 * rng.normal(size=n)


def dense(kind, x, at, h):
    """The smoother's matrix from the rows `x` to the points `at`, by least squares at each."""
    rows = []
    for point in at:
        root = np.exp(-(((x - point) / h) ** 2).sum(axis=1) / 4)
        design = np.column_stack([np.ones(len(x)), x - point])
        design = design if kind == "local_linear" else design[:, :1]
        rows.append(np.linalg.pinv(design * root[:, None])[0] * root)
    return np.array(rows)


def cubic(x, y, weight, x_new):
    return np.polyval(np.polyfit(x[:, 0], y, 3, w=np.sqrt(weight)), x_new[:, 0])


@pytest.mark.parametrize("kind", KINDS[:2])
def test_kernel_smoothers_equal_dense_backfitting(kind):
    (X, y), lam = make(), 0.15
    new = np.random.default_rng(1).uniform(0.03, 0.97, size=(40, 4))
    h = [float(f"{(4 / 3 / len(y)) ** 0.2 * x.std():.2g}") for x in X.T]
    S = [dense(kind, X[:, [j]], np.vstack([X, new])[:, [j]], h[j]) for j in range(4)]
    f = np.zeros((4, 190))
    for j in list(range(4)) * 50:
        P = S[j] @ (y - y.mean() - f.sum(axis=0)[:150] + f[j, :150])
        f[j] = max(1 - lam / P[:150].std(), 0) * (P - P[:150].mean())

    model = SpamRegressor(smoother=kind, scale=None, lambdas=[lam], criterion=None, tol=1e-16)
    model.fit(X, y)
    assert model.main_effects_ == [f"x{j}" for j in np.flatnonzero(f.any(axis=1))] == ["x0", "x1"]
    np.testing.assert_allclose(model.predict(np.vstack([X, new])), y.mean() + f.sum(0), atol=1e-6)
    dof = 1 + sum(np.trace(S[j]) - 1 for j in range(2))
    assert model.path_.dof[0] == pytest.approx(dof, rel=1e-6)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_vanish_is_a_fixed_point_of_the_dense_smoothers(kind):
    (X, y), lam, h = make(300, 2, pair=8), 0.08, 0.15
    options = dict(bandwidth=h, scale=None, lambdas=[lam], criterion=None, tol=1e-14)
    model = VanishRegressor(smoother=kind, **options).fit(X, y)
    f, r = model.predict_terms(X).to_numpy().T, y - model.predict(X)
    t = f.std(axis=1)
    N = np.hypot(t[:2], t[2])
    additive = np.hstack([np.vander(x, 6) for x in X.T])
    for own, columns, pull in zip(f, [[0], [1], [0, 1]], [*1 / N, 1 / t[2] + (1 / N).sum()]):
        P = dense(kind, X[:, columns], X[:, columns], h) @ (own + r)
        P -= P.mean() if len(columns) == 1 else additive @ np.linalg.lstsq(additive, P)[0]
        np.testing.assert_allclose(own * (1 + lam * pull), P, atol=1e-4)


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_a_projection_as_ones_own_smoother_reaches_the_minimum(classes):
    X, y = make(90)
    if classes:
        y = np.argsort(np.argsort(y)) * classes // len(y)
    kind = SpamClassifier if classes else SpamRegressor
    model = kind(smoother=cubic, scale="minmax", tol=1e-10, **SHORT).fit(X, y)
    blocks = explicit_blocks(X, "poly", 3, pairs=[])
    best = minimum(blocks, y, model.lambda_, heredity=False, classes=bool(classes))
    assert objective(model, X, y, heredity=False) == pytest.approx(best, rel=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_relax_refits_the_size_of_each_curve():
    X, y = make()
    model = SpamRegressor(smoother="spline", **SHORT).fit(X, y)
    curves = model.predict_terms(X)
    expected = LinearRegression().fit(curves, y).predict(curves)
    np.testing.assert_allclose(model.at(model.lambda_, relax=1).predict(X), expected)

    model = SpamClassifier(smoother="spline", **SHORT).fit(X, y > 1)
    curves = model.predict_terms(X).to_numpy()
    curves = curves / curves.std(axis=0)
    expected = LogisticRegression(C=2.5**2, tol=1e-10).fit(curves, y > 1).decision_function(curves)
    refitted = model.at(model.lambda_, relax=1)
    np.testing.assert_allclose(refitted.decision_function(X), expected, atol=1e-3)


def messy():
    X, y = make(160, 3, pair=6)
    rng = np.random.default_rng(2)
    table = pd.DataFrame(X, columns=["a", "b", "c"]).assign(
        group=rng.choice(["u", "v", "w", None], len(y)),
        flag=rng.integers(2, size=len(y)),
        constant=7.0,
        empty=np.nan,
    )
    table["c"] = np.where(X[:, 2] < 0.9, 0, X[:, 2] * 1e12)
    table.loc[::7, "a"] = np.nan
    return table, y + 2 * (table["group"] == "u") + 2 * table["a"].isna()


@pytest.mark.parametrize("kind", [SpamRegressor, VanishRegressor, SpamClassifier, VanishClassifier])
@pytest.mark.parametrize("smoother", KINDS)
def test_messy_tables_weights_and_files(kind, smoother, tmp_path):
    X, y = messy()
    y = y > y.median() if "Classifier" in kind.__name__ else y
    weight = np.random.default_rng(3).integers(3, size=len(y))
    model = kind(smoother=smoother, relax=0.5, tol=1e-11, **SHORT).fit(X, y, weight)
    assert {"a", "b", "group"} <= set(model.main_effects_)
    assert not {"constant", "empty"} & {name for term in model.terms_ for name in term}
    assert {name for pair in model.interactions_ for name in pair} <= set(model.main_effects_)

    effects, rows = model.predict_terms(X), np.repeat(np.arange(len(y)), weight)
    np.testing.assert_allclose(effects.iloc[rows].mean(), 0, atol=1e-8)
    sizes = model.summary().set_index("term")["importance"][effects.columns]
    np.testing.assert_allclose(effects.iloc[rows].std(ddof=0), sizes, rtol=1e-6)
    repeated = kind(**model.get_params()).fit(X.iloc[rows], y.iloc[rows])
    np.testing.assert_allclose(repeated.predict_terms(X), effects, atol=1e-3)

    model.save(tmp_path / "model")
    pd.testing.assert_frame_equal(vanish_lib.load(tmp_path / "model").predict_terms(X), effects)


def test_missing_cells_and_unseen_levels():
    X, y = messy()
    free = dict(smoother="local_linear", lambdas=[1e-9], criterion=None, tol=1e-14)
    for column in "a", "group":
        model, holes = SpamRegressor(**free).fit(X[[column]], y), X[column].isna()
        np.testing.assert_allclose(model.predict(X[holes]), y[holes].mean(), atol=0.02)
    with pytest.warns(UserWarning, match="not seen"):
        assert model.predict(pd.DataFrame({"group": ["z"]})) == pytest.approx(y.mean())
    model.fit(X[["group"]], y, sample_weight=X["group"] != "w")
    assert model.predict(pd.DataFrame({"group": ["w"]})) == pytest.approx(model.intercept_)
    assert model.fit(X[["b"]], y).predict([[np.nan]]) == pytest.approx(y.mean())


def test_tuning_and_plots():
    X, y = messy()
    model = VanishRegressor(
        smoother="local_linear", bandwidth=[0.1, 5], pairs=[("a", "b")], n_lambdas=15, cv=3
    ).fit(X, y)
    assert model.best_params_["bandwidth"] == 0.1 and ("a", "b") in model.terms_
    axes = Figure().subplots(1, 5)
    model.plot_terms(["a", "group", "a:b"], axes[:3])
    model.plot_path(axes[3]), model.plot_cv(axes[4])
    assert all(ax.has_data() for ax in axes)


@pytest.mark.parametrize("kind", [SpamRegressor, VanishRegressor])
def test_penalty_factors_and_the_first_lambda(kind):
    X, y = make()
    model = kind(smoother="local_linear", penalty_factor={0: np.inf, 3: 0}, **SHORT).fit(X, y)
    top = model.path_.lambdas[0]
    assert model.at(top).terms_ == [("x3",)] and not any("x0" in term for term in model.terms_)
    assert ("x1",) in model.set_params(lambdas=[0.99 * top]).fit(X, y).terms_
    assert kind(smoother="spline").fit(X, np.full(len(y), 3.0)).terms_ == []


@pytest.mark.parametrize("smoother", KINDS)
def test_memory_is_linear_in_the_rows(smoother):
    X, y = make(20_000, 2)
    SpamRegressor(smoother=smoother, **SHORT).fit(X[:50], y[:50])  # compiling takes memory too
    tracemalloc.start()
    SpamRegressor(smoother=smoother, **SHORT).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * X.size  # an n × n matrix would take 160,000 bytes a cell


@pytest.fixture
def traced():
    """Counts memory, with the cycle collector off so that only what is released counts as free."""
    VanishRegressor(smoother="spline", **SHORT).fit(*make(30, 2))  # compiling takes memory too
    gc.disable()
    tracemalloc.start()
    yield tracemalloc.get_traced_memory
    tracemalloc.stop()
    gc.enable()


@pytest.mark.parametrize("smoother", [*KINDS, cubic])
def test_a_finished_path_releases_its_smoothers(smoother, traced):
    X, y = make(5000, 10)
    SpamRegressor(smoother=smoother, bandwidth=0.2, **SHORT).fit(X, y)
    assert traced()[0] < 3 * X.nbytes  # the stencils alone take nine times the table


@pytest.mark.parametrize(
    "kind, smoother, bandwidth, n, p",
    [
        (SpamRegressor, "spline", 0.02, 100, 20),
        (SpamRegressor, "nadaraya_watson", "auto", 4000, 40),
        (VanishRegressor, "local_linear", 0.06, 100, 10),
        (VanishRegressor, "local_linear", "auto", 2000, 10),
    ],
)
def test_smoothers_are_refused_only_if_they_would_not_fit(kind, smoother, bandwidth, n, p, traced):
    model, (X, y) = kind(smoother=smoother, bandwidth=bandwidth, **SHORT), make(n, p)
    model.set_params(lambda_min_ratio=0.5).fit(X, y)
    peak = traced()[1]
    model.set_params(memory_limit=2 * peak / 1e9).fit(X, y)
    tracemalloc.reset_peak()
    with pytest.raises(MemoryError, match="smoothers need about .* memory_limit"):
        model.set_params(memory_limit=0.8 * peak / 1e9).fit(X, y)
    assert traced()[1] < peak / 2


def test_a_path_that_outgrows_the_memory_limit_says_so(traced):
    X, _ = make(2000, 40)
    y, limit = X @ 0.9 ** np.arange(40), 0.035
    model = SpamRegressor(smoother="local_linear", criterion="bic", n_lambdas=20, tol=1e-4)
    whole = model.fit(X, y).path_.lambdas
    tracemalloc.reset_peak()
    with pytest.warns(UserWarning, match="outgrew memory_limit"):
        part = model.set_params(memory_limit=limit).fit(X, y).path_.lambdas
    assert 1 < len(part) < len(whole) and np.array_equal(part, whole[: len(part)])
    assert traced()[1] < limit * 1e9
    with pytest.raises(MemoryError, match="At λ = .* outgrew memory_limit"):
        model.set_params(lambdas=whole[-1:]).fit(X, y)


def test_the_stored_fits_count_against_the_memory_limit():
    model = VanishRegressor(smoother="local_linear", bandwidth=0.06, memory_limit=0.025, **SHORT)
    model.fit(*make(60, 2, pair=20))
    with pytest.raises(MemoryError, match="At λ = .* outgrew memory_limit"):
        model.set_params(n_lambdas=400).fit(*make(60, 2, pair=20))


def test_diverging_sweeps_warn_and_stay_finite():
    X, y = make(60, 2)
    model = SpamRegressor(smoother=lambda *args: 50 * cubic(*args), **SHORT)
    with pytest.warns(ConvergenceWarning):
        model.fit(X[:, [0, 0, 1, 1]] + np.linspace(0, 0.1, 240).reshape(60, 4) ** 2, y)
    assert np.isfinite(model.path_.coef).all()


@pytest.mark.parametrize(
    "options, p, message",
    [
        (dict(smoother="loess"), 2, "smoother must be"),
        (dict(smoother="spline", bandwidth=0), 2, "bandwidth must be"),
        (dict(smoother="spline", n_basis=4), 2, "n_basis has no effect"),
        (dict(bandwidth=0.1), 2, "bandwidth has no effect"),
        (dict(smoother="spline"), 46, "1000 candidate pairs, and there are 1035"),
        (dict(smoother=lambda x, y, weight, x_new: y), 2, "a finite value for each row of x_new"),
    ],
)
def test_bad_arguments_are_named(options, p, message):
    with pytest.raises(ValueError, match=message):
        VanishRegressor(**options).fit(*make(50, p))
