"""sail, judged from its public output by code that shares nothing with the solver."""

import tracemalloc
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom
from sklearn.exceptions import ConvergenceWarning

from vanish_lib import SailClassifier, SailRegressor, load
from vanish_lib.sail.recipe import SailRecipe
from vanish_lib.simulate import sail_scenario, sail_toy

UNTUNED = dict(criterion=None, n_lambdas=25, lambda_min_ratio=0.01)
PAPER = dict(standardize=False, **UNTUNED)
KINDS = pytest.mark.parametrize("kind", [SailRegressor, SailClassifier])
HEREDITIES = pytest.mark.parametrize("heredity", ["strong", "weak"])


def sample(kind=SailRegressor, n=120, p=12, scenario="1a", seed=0):
    X, y = sail_scenario(scenario, p=p, random_state=seed).sample(n)
    return X, y if kind is SailRegressor else 1 * (y > np.median(y))


def splines(X):
    """B-splines of degree 5 with no inner knots are binomial probabilities."""
    U = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    return {(j,): binom.pmf(np.arange(1, 6), 5, U[:, [j]]) for j in range(1, X.shape[1])}


def violation(model, X, y, bases, factor=None):
    """The largest violation of the subgradient conditions of the published objective."""
    factor, lam, alpha = factor or {}, model.lambda_, model.alpha
    E, effects, strong = (
        X[:, 0] - X[:, 0].mean(),
        model.predict_terms(X),
        model.heredity == "strong",
    )
    eta = model.intercept_ + effects.sum(axis=1).to_numpy()
    r = (y - (eta if isinstance(model, SailRegressor) else expit(eta))) / len(y)

    def coefficients(Z, labels):
        f = effects.reindex(columns=labels, fill_value=0.0).sum(axis=1).to_numpy(float)
        c = np.linalg.lstsq(Z - Z.mean(axis=0), f)[0]
        assert np.allclose((Z - Z.mean(axis=0)) @ c, f, atol=1e-8)
        return c

    def off(g, z, t):
        g, size = np.atleast_1d(g), np.linalg.norm(z)
        return np.linalg.norm(g - t * z / size) if size else np.linalg.norm(g) - t

    (beta,), worst, x_beta = coefficients(E[:, None], ["x0"]), [abs(r.sum())], E.copy()
    for columns, psi in bases.items():
        psi, name = psi - psi.mean(axis=0), f"x{columns[0]}"
        theta = coefficients(psi, [f"x{j}" for j in columns])
        tau = coefficients(E[:, None] * psi, [f"x0:x{j}" for j in columns])
        shape = beta * theta if strong else beta + theta
        gamma = tau @ shape / (shape @ shape) if tau.any() else 0.0
        assert np.allclose(tau, gamma * shape, atol=1e-7)
        x_beta += gamma * E * (psi @ theta if strong else psi.sum(axis=1))
        x_theta = psi * (1 + gamma * (beta if strong else 1) * E)[:, None]
        worst.append(off(r @ x_theta, theta, lam * (1 - alpha) * factor.get(name, 1)))
        worst.append(off(r @ (E * (psi @ shape)), gamma, lam * alpha * factor.get(f"x0:{name}", 1)))
    return max(*worst, off(r @ x_beta, beta, lam * (1 - alpha) * factor.get("x0", 1)))


def along(model):
    return [model.at(lam) for lam in model.path_.lambdas]


@KINDS
@HEREDITIES
@pytest.mark.parametrize("n, p", [(150, 8), (50, 60)])
def test_the_whole_path_is_stationary_and_hereditary(kind, heredity, n, p):
    X, y = sample(kind, n, p)
    model, bases = kind(heredity=heredity, alpha=0.2, **PAPER).fit(X, y), splines(X)
    assert model.interactions_ and model.path_.gaps.max() <= model.tol
    for fit in along(model)[::3]:
        assert violation(fit, X, y, bases) < 1e-6
    for fit in along(model):
        for pair in fit.interactions_:
            assert (all if heredity == "strong" else any)(c in fit.main_effects_ for c in pair)


def test_gaps_measure_what_an_early_stop_leaves():
    X, y = sample()
    model = SailRegressor(tol=1e-2, **PAPER).fit(X, y)
    seen = np.array([violation(fit, X, y, splines(X)) for fit in along(model)])
    assert seen.max() > 1e-4 and (model.path_.gaps[seen > 1e-4] > 1e-6).all()


def test_weak_heredity_admits_an_interaction_without_its_column():
    X, y = sample(n=300, scenario="1b")
    fits = along(SailRegressor(heredity="weak", **UNTUNED).fit(X, y))
    assert any(c not in fit.main_effects_ for fit in fits for _, c in fit.interactions_)


@KINDS
@pytest.mark.parametrize("sign", [-1, 1])
def test_lambda_max_for_either_sign_of_the_exposure(kind, sign):
    X, y = sample()
    y = y + 30 * sign * X[:, 0]
    y = y if kind is SailRegressor else 1 * (y > np.median(y))
    settings = dict(alpha=0.3, penalty_factor={"x0": 2}, **PAPER)
    top = kind(**settings).fit(X, y).path_.lambdas[0]
    assert top == pytest.approx(abs(np.cov(X[:, 0], y, bias=True)[0, 1]) / (0.7 * 2))
    near = kind(lambdas=[top, 0.999 * top], **settings).fit(X, y)
    assert [fit.terms_ for fit in along(near)] == [[], [("x0",)]]


@KINDS
@HEREDITIES
def test_penalty_factors(kind, heredity):
    X, y = sample(kind, n=200)
    factor = {"x0": 0, "x7": 0, "x1": np.inf, "x0:x4": np.inf, "x3": 0.5, "x0:x3": 0.1}
    model = kind(heredity=heredity, penalty_factor=factor, **PAPER).fit(X, y)
    fits = along(model)
    assert fits[0].terms_ == [("x0",), ("x7",)] != fits[1].terms_
    for fit in fits[::4]:
        assert violation(fit, X, y, splines(X), factor) < 1e-6
        assert {("x0",), ("x7",)} <= set(fit.terms_)
        assert not {("x1",), ("x0", "x4")} & set(fit.terms_)


@HEREDITIES
@pytest.mark.parametrize("seed", [1, 2, 39, 42])  # in these, a γ is close to its pole
def test_no_penalty_is_least_squares(heredity, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 4))
    y = X @ rng.normal(size=4) + X[:, 0] * (X[:, 1:] @ rng.normal(size=3)) + rng.normal(size=80)
    free = {("x0", f"x{j}"): 0 for j in (1, 2, 3)}
    model = SailRegressor(basis="linear", heredity=heredity, penalty_factor=free, **UNTUNED)
    Z = np.column_stack([np.ones(80), X, X[:, [0]] * X[:, 1:]])
    assert np.allclose(model.fit(X, y).predict(X), Z @ np.linalg.lstsq(Z, y)[0], atol=1e-5)


@HEREDITIES
def test_linear_sail_and_groups_work_in_the_units_given(heredity):
    X, y = sample(scenario="2", p=6)
    X = X * [3, 1, 5, 2, 0.5, 1, 10] + 7
    linear = SailRegressor(basis="linear", heredity=heredity, **PAPER).fit(X, y)
    assert violation(linear, X, y, {(j,): X[:, [j]] for j in range(1, 7)}) < 1e-6
    own = SailRegressor(column_groups=list("eababcc"), heredity=heredity, **PAPER).fit(X, y)
    assert violation(own, X, y, {g: X[:, g] for g in [(1, 3), (2, 4), (5, 6)]}) < 1e-6
    assert linear.interactions_ and own.interactions_
    assert all(("x1" in fit.main_effects_) == ("x3" in fit.main_effects_) for fit in along(own))


def test_the_splines_as_an_own_design_give_the_same_model():
    X, y = sample(p=5)
    Z = np.column_stack([X[:, 0], *splines(X).values()])
    groups = {j: range(5 * j + 1, 5 * j + 6) for j in range(5)}
    own = SailRegressor(column_groups=groups, **PAPER).fit(Z, y)
    assert np.allclose(own.predict(Z), SailRegressor(**PAPER).fit(X, y).predict(X), atol=1e-5)


@HEREDITIES
@pytest.mark.parametrize("settings", [{}, {"adaptive": True}, {"basis": "linear"}])
def test_units_do_not_matter(heredity, settings):
    X, y = sample(n=200, scenario="2" if "basis" in settings else "1a")
    model = SailRegressor(
        heredity=heredity, n_basis=5, scale="minmax", cv=3, n_lambdas=25, **settings
    )
    terms, predicted = model.fit(X, y).terms_, model.predict(X)
    assert model.interactions_
    for unit in (1e-12, 1e12):
        other = (X + 3) * np.where(np.arange(13) % 2, unit, 1 / unit)
        assert model.fit(other, y * unit).terms_ == terms
        assert np.allclose(model.predict(other) / unit, predicted, atol=1e-4)


@KINDS
def test_weights_are_repeats(kind):
    X, y = sample(kind)
    weight = np.random.default_rng(0).integers(4, size=len(y))
    weighted = kind(**UNTUNED).fit(X, y, weight)
    repeated = kind(**UNTUNED).fit(X.repeat(weight, axis=0), y.repeat(weight))
    pd.testing.assert_frame_equal(weighted.predict_terms(X), repeated.predict_terms(X), atol=1e-4)


def test_one_lambda_gives_the_fit_on_the_path():
    X, y = sample(n=200)
    on_path = along(SailRegressor(**UNTUNED).fit(X, y))[12]
    alone = SailRegressor(lambdas=on_path.lambda_, criterion=None).fit(X, y)
    assert np.allclose(alone.predict(X), on_path.predict(X), atol=1e-5)


def test_adaptive_is_a_second_fit_with_factors_from_the_first():
    (X, y), (X_val, y_val) = sample(n=200), sample(n=200, seed=1)
    settings, held = dict(standardize=False, relax=0), dict(X_val=X_val, y_val=y_val)
    effects = SailRegressor(**settings).fit(X, y, **held).predict_terms(X)
    E, factor = X[:, [0]] - X[:, 0].mean(), {}
    designs = {"x0": E}
    for (j,), psi in splines(X).items():
        designs |= {f"x{j}": psi, f"x0:x{j}": E * (psi - psi.mean(axis=0))}
    for label, Z in designs.items():
        factor[label] = np.inf
        if label in effects:
            factor[label] = 1 / np.linalg.norm(
                np.linalg.lstsq(Z - Z.mean(axis=0), effects[label])[0]
            )
    adaptive = SailRegressor(adaptive=True, **settings).fit(X, y, **held)
    assert adaptive.interactions_ and violation(adaptive, X, y, splines(X), factor) < 1e-6


def test_a_list_of_alphas_is_tuned():
    X, y = sample(n=200)
    settings = dict(n_basis=5, scale="minmax", cv=3, n_lambdas=25)
    alone = {a: SailRegressor(alpha=a, **settings).fit(X, y) for a in (0.1, 0.9, 0.5)}
    best = min(alone.values(), key=lambda model: model.cv_results_.error.min())
    model = SailRegressor(alpha=list(alone), **settings).fit(X, y)
    assert model.best_params_ == best.best_params_ and model.cv_results_.alpha.nunique() == 3
    assert np.allclose(model.predict(X), best.predict(X))


def test_scenario_1a():
    ratios = []
    for seed in range(10):
        truth = sail_scenario("1a", random_state=seed)
        (X, y), (X_val, y_val) = truth.sample(), truth.sample()
        model = SailRegressor(n_basis=5, scale="minmax", n_lambdas=50).fit(
            X, y, X_val=X_val, y_val=y_val
        )
        ratios.append(1 + truth.score(model, 800)["mse"] / truth.sigma**2)
    assert np.mean(ratios) <= 1.6


@HEREDITIES
def test_a_wide_table_stores_its_functions_once(heredity):
    X, y = sample(n=200, p=10_000)
    model = SailRegressor(heredity=heredity, criterion=None, n_lambdas=10, lambda_min_ratio=0.4)
    model.fit(X[:, :9], y)
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "x4" in model.main_effects_ and peak < 1.7 * 5 * X.nbytes


def messy(kind):
    rows, y = sail_toy(p=4, random_state=0).sample(200)
    X = pd.DataFrame(rows[:, 1:], columns=["a", "b$", "c", "d"])
    X.insert(2, "arm", np.where(rows[:, 0], "treated", "control"))
    X = X.assign(site=np.resize(list("uvw"), 200), same=0.1, twin=X.a, empty=np.nan)
    X.loc[::9, "b$"], X.loc[::31, "arm"] = np.nan, None
    return X, y if kind is SailRegressor else np.where(y > np.median(y), "high", "low")


@KINDS
@HEREDITIES
def test_a_messy_table_fits_draws_and_saves(kind, heredity, tmp_path):
    X, y = messy(kind)
    model = kind(exposure="arm", heredity=heredity, n_basis=3, cv=3, n_lambdas=25).fit(X, y)
    assert {"arm", "b$"} <= set(model.main_effects_)
    assert not {"same", "empty"} & {c for fit in along(model) for term in fit.terms_ for c in term}
    assert np.allclose(model.predict_terms(X).mean(), 0, atol=1e-8)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    pd.testing.assert_frame_equal(loaded.predict_terms(X), model.predict_terms(X))
    legend = loaded.plot_effect("b$").get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["control", "treated"]
    assert len(loaded.plot_path(split=True)) == 2
    with pytest.raises(ValueError, match="levels must be among"):
        model.plot_effect("b$", levels="placebo")
    plt.close("all")


def test_a_text_exposure_is_its_indicator():
    X, y = sail_toy(random_state=0).sample()
    text = pd.DataFrame(X).add_prefix("x").assign(x0=np.where(X[:, 0], "yes", "no"))
    fits = [SailRegressor(**PAPER).fit(table, y).predict(table) for table in (X, text)]
    assert np.allclose(*fits, atol=1e-6)


def test_an_unfinished_first_fit_of_adaptive_sail_warns(monkeypatch):
    trace = SailRecipe.__call__

    def first_fails(recipe, data, grid):
        path = trace(recipe, data, grid)
        return replace(path, converged=path.converged & (recipe.pilot is not None))

    monkeypatch.setattr(SailRecipe, "__call__", first_fails)
    with pytest.warns(ConvergenceWarning, match="paths that tuning compared"):
        SailRegressor(adaptive=True, n_basis=3, n_lambdas=10, criterion="bic").fit(*sample())


def test_degenerate_tables():
    X, y = sample()
    assert SailRegressor().fit(X, np.full(len(y), 0.1)).terms_ == []
    assert SailRegressor().fit(X[:, :1], y).terms_ == [("x0",)]
    X[:, 0] = 0.1
    with pytest.warns(UserWarning, match="'x0' does not vary") as caught:
        model = SailRegressor(**UNTUNED).fit(X, y)
    assert caught[0].filename == __file__
    assert model.main_effects_ and not any("x0" in term for term in model.terms_)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"exposure": "dose"}, "exposure"),
        ({"alpha": 1}, "alpha must be"),
        ({"heredity": "none"}, "heredity must be"),
        ({"adaptive": True, "criterion": None}, "adaptive=True tunes"),
        ({"penalty_factor": {"c:d": 2}}, "only interactions"),
        ({"penalty_factor": {"a:c": 0, "c": np.inf}}, "keeps the interaction of 'c'"),
        ({"column_groups": [1, 2]}, "a label for each"),
        ({"column_groups": {1: ["a", "c"]}}, "joins the exposure"),
        ({"column_groups": {1: ["c"], 2: ["c"]}}, "'c' twice"),
        ({"column_groups": {1: ["c", "d"]}, "penalty_factor": {"c": 2, "d": 3}}, "one factor"),
    ],
)
def test_bad_arguments_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        SailRegressor(**settings).fit(*messy(SailRegressor))


def test_three_classes_are_refused():
    X, _ = sample()
    with pytest.raises(ValueError, match="Only binary"):
        SailClassifier().fit(X, np.arange(len(X)) % 3)
