"""The smooth path against a conic solver, the refit against dense algebra, and the arguments."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from oracle import penalty
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

from vanish_lib import (
    BacktrackingClassifier,
    BacktrackingRegressor,
    SailRegressor,
    SpamRegressor,
    SpinClassifier,
    SpinRegressor,
    VanishClassifier,
    VanishRegressor,
)
from vanish_lib.families.losses import Logistic, SquaredError
from vanish_lib.posterior import ridge as ridge_module
from vanish_lib.posterior.ridge import Ridge, evidence
from vanish_lib.terms.axes import Column
from vanish_lib.terms.smooth_design import SmoothDesign

COLUMNS = [Column(), Column(), Column(3), Column(14)]


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, 2)), rng.integers([3, 14], size=(n, 2))])
    f = np.sin(2 * X[:, 0]) + X[:, 1] * (X[:, 2] - 0.5) + X[:, 3] % 2
    X[: n // 10, 0] = np.nan
    return X, f + 0.4 * rng.normal(size=n)


@pytest.mark.parametrize("heredity", [True, False])
@pytest.mark.parametrize("classes", [0, 2, 3])
def test_the_objective_is_a_conic_solvers(classes, heredity):
    X, y = table(90)
    n, K = len(y), classes if classes > 2 else 1
    y = pd.qcut(y, classes, labels=False) if classes else y
    kinds = [[SpinRegressor, SpinClassifier], [VanishRegressor, VanishClassifier]]
    model = kinds[heredity][bool(classes)](
        categorical=[2, 3], criterion=None, lambda_min_ratio=0.12, n_lambdas=5, pair_ratio=0.25
    ).fit(X, y)
    assert model.interactions_ and model.path_.gaps.max() <= 1e-7

    design = SmoothDesign(X, np.full(n, 1 / n), COLUMNS)
    terms = [*combinations(range(4), 1), *combinations(range(4), 2)]
    Q = {t: design.block(t)[0].toarray().T for t in terms}
    theta = {t: cp.Variable((Q[t].shape[1], K)) for t in terms}
    eta = sum(Q[t] @ theta[t] for t in terms) + np.ones((n, 1)) @ cp.Variable((1, K))
    if not classes:
        loss, ours = cp.sum_squares(y - eta[:, 0]) / 2, np.mean((y - model.predict(X)) ** 2) / 2
    else:
        ours = -np.log(model.predict_proba(X)[np.arange(n), y]).mean()
        own = cp.multiply(np.eye(K)[y] if K > 1 else y[:, None], eta)
        loss = cp.sum(cp.log_sum_exp(eta, axis=1) if K > 1 else cp.logistic(eta)) - cp.sum(own)

    def group(terms):
        return cp.norm(cp.vstack([theta[t] for t in terms]), "fro")

    total = penalty(lambda t: group([t]), group, terms, 0.5, heredity, {})
    least = cp.Problem(cp.Minimize(loss / n + model.lambda_ * total)).solve(
        solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9
    )

    path, size = model.path_, {}
    for t, term in enumerate(path.terms):
        lengths = design.on_path(term)[1]
        size[term] = np.linalg.norm(path.coef[0, -1, path.start[t] :][: len(lengths)].T / lengths)
    ours += model.lambda_ * penalty(
        size.get, lambda own: np.linalg.norm([size[t] for t in own]), size, 0.5, heredity, {}
    )
    assert abs(ours - least) < 1e-6 * least


def tuned(loss, X, y, weight):
    design = SmoothDesign(X, weight / weight.sum(), COLUMNS)
    components = [b for t in [(0,), (3,), (1, 2)] for b in design.components(t)[: 1 + (t == (0,))]]
    components.append(design.components((1, 3))[0])  # shares its cells with the main effect
    ridge = Ridge(design, loss(y[:, None], design.w), weight.sum())
    ridge.tau = dict.fromkeys(components, 1.0)
    assert ridge.tune(tol=1e-9)
    A = [design.matrix(component) for component in components]
    return ridge, components, [a if isinstance(a, np.ndarray) else a.toarray() for a in A]


def test_the_marginal_likelihood_and_its_optimum_are_the_dense_ones():
    X, y = table(100)
    weight = 1.0 + np.arange(100) % 2
    ridge, components, A = tuned(SquaredError, X, y, weight)
    rows = np.repeat(np.arange(100), weight.astype(int))
    kernels = np.array([(a.T * b.variance)[rows] @ a[:, rows] for a, b in zip(A, components)])
    contrasts = np.linalg.svd(np.ones((1, len(rows))))[2][1:]  # which the intercept cannot reach
    z, kernels = contrasts @ y[rows], contrasts @ kernels @ contrasts.T

    def dense(tau, noise):
        covariance = np.tensordot(tau, kernels, 1) + noise * np.eye(len(z))
        return -(z @ np.linalg.solve(covariance, z) + np.linalg.slogdet(covariance)[1]) / 2

    tau = np.array(list(ridge.tau.values()))
    ours = dense(tau, ridge.noise)
    for which in [[0], [1], [2], [3], [0, 1], [0, 1, 2, 3, 4]]:
        without = dense(tau * ~np.isin(range(5), which), ridge.noise)
        found = evidence(ridge, [components[b] for b in which])
        assert found == pytest.approx(ours - without, rel=1e-6, abs=1e-6)
    best = minimize(lambda s: -dense(np.exp(s[1:]), np.exp(s[0])), np.zeros(6), method="L-BFGS-B")
    assert ours >= -best.fun - 1e-5 and ours == pytest.approx(-best.fun, abs=1e-3)


def test_the_logistic_refit_is_the_mode_and_the_optimum_of_its_own_expansion():
    X, y = table(400)
    y = 1.0 * (y + np.random.default_rng(1).logistic(size=400) / 2 > 0.5)
    ridge, components, A = tuned(Logistic, X, y, np.ones(400))
    B, eta, h = np.vstack([np.ones(400), *A]), ridge.eta[:, 0], ridge.h[0]
    mu = expit(eta)

    def precision(tau):
        return np.concatenate([[0], *(1 / (t * b.variance) for t, b in zip(tau, components))])

    np.testing.assert_allclose(
        B @ (y - mu), precision(ridge.tau.values()) * ridge.coef[:, 0], atol=1e-4
    )
    np.testing.assert_allclose(h, mu * (1 - mu), atol=0.02)

    def expansion(tau):
        H, b = (B * h) @ B.T + np.diag(precision(tau)), B @ (h * eta + y - mu)
        volume = np.linalg.slogdet(H)[1] - np.log(precision(tau)[1:]).sum()
        return (b @ np.linalg.solve(H, b) - volume) / 2

    best = minimize(lambda s: -expansion(np.exp(s)), np.zeros(5), method="L-BFGS-B")
    assert expansion(ridge.tau.values()) == pytest.approx(-best.fun, abs=1e-3)


def pure_interaction(n=400, p=8, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, size=(n, p))
    return X, 3 * X[:, 0] * X[:, 1] + np.cos(4 * X[:, 2]) + 0.4 * rng.normal(size=n)


@pytest.mark.parametrize("seed", range(3))
def test_heredity_holds_at_every_lambda_and_only_in_vanish(seed):
    X, y = pure_interaction(seed=seed)
    model = VanishRegressor().fit(X, y)
    assert {("x0",), ("x1",), ("x2",), ("x0", "x1")} <= set(model.terms_)
    for lam in model.path_.lambdas:
        for relax in (0, 0.5, 1):
            at = model.at(lam, relax)
            assert {name for pair in at.interactions_ for name in pair} <= set(at.main_effects_)
            assert (at.summary()["importance"] > 0).all()
    spin = SpinRegressor().fit(X, y)
    assert ("x0", "x1") in spin.terms_ and not {"x0", "x1"} <= set(spin.main_effects_)


def test_the_default_uses_no_folds_and_reports_an_error_in_the_units_of_y(monkeypatch):
    monkeypatch.setattr(KFold, "split", None)
    X, y = pure_interaction()
    model = VanishRegressor().fit(X, y)
    results = model.cv_results_
    assert results["lambda"][results["error"].round(12).idxmin()] == model.lambda_
    assert results["error"].min() == pytest.approx(0.4**2, rel=0.2)
    again = VanishRegressor(**model.best_params_, lambdas=[model.lambda_], criterion=None).fit(X, y)
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=1e-9)


def test_folds_groups_and_a_validation_set_measure_held_out_error():
    X, y = pure_interaction(200, 4)
    groups = np.arange(200) % 10
    for model, cv in [
        (VanishRegressor(cv=KFold(3)).fit(X, y), KFold(3)),
        (VanishRegressor().fit(X, y, groups=groups), list(GroupKFold(5).split(X, y, groups))),
    ]:
        fixed = VanishRegressor(lambdas=model.path_.lambdas, relax=1, criterion=None)
        error = -cross_val_score(fixed, X, y, cv=cv, scoring="neg_mean_squared_error").mean()
        assert model.cv_results_["error"].iloc[-1] == pytest.approx(error, rel=5e-3)
    model = VanishRegressor().fit(X[:150], y[:150], X_val=X[150:], y_val=y[150:])
    error = np.mean((model.predict(X[150:]) - y[150:]) ** 2)
    assert model.cv_results_["error"].min() == pytest.approx(error)
    assert VanishRegressor(one_se=True).fit(X, y).lambda_ >= VanishRegressor(cv=5).fit(X, y).lambda_


def test_groups_keep_a_groups_own_noise_out_of_the_model():
    rng = np.random.default_rng(0)
    groups, x = np.arange(600) // 15, rng.normal(size=600)
    X = np.column_stack([x, rng.normal(size=(40, 4))[groups]])
    y = 2 * x + rng.normal(size=40)[groups] + 0.3 * rng.normal(size=600)
    new = rng.normal(size=(2000, 5))
    plain, grouped = (VanishRegressor(verbose=0).fit(X, y, groups=g) for g in (None, groups))
    errors = [np.mean((model.predict(new) - 2 * new[:, 0]) ** 2) for model in (plain, grouped)]
    assert errors[1] < 0.2 < errors[0]


def test_factors_keep_terms_in_and_out():
    X, y = pure_interaction()
    model = VanishRegressor(penalty_factor={"x2": np.inf, "x5": 0, ("x6", "x7"): 0}).fit(X, y)
    assert {("x5",), ("x6",), ("x7",), ("x6", "x7"), ("x0", "x1")} <= set(model.terms_)
    assert "x2" not in model.main_effects_
    assert VanishRegressor(pairs=[(0, 2)]).fit(X, y).interactions_ == []


def test_a_basis_size_is_the_papers_estimator_or_with_smooth_a_limit():
    X, y = pure_interaction(200, 3)
    given = dict(n_basis=4, n_basis_pair=2, criterion="bic")
    papers = VanishRegressor(**given).fit(X, y)
    assert "smooth" not in papers.best_params_ and papers.path_.dof[-1] % 1 == 0
    np.testing.assert_array_equal(
        papers.predict(X), VanishRegressor(smooth=False, **given).fit(X, y).predict(X)
    )
    lines = SpamRegressor(smooth=True, n_basis=1).fit(X, y + 2 * X[:, 2])
    effect = lines.predict_terms(X)["x2"]
    assert np.corrcoef(effect, X[:, 2])[0, 1] == pytest.approx(1)


@pytest.mark.parametrize(
    "model, message",
    [
        (VanishRegressor(smooth=True, basis="cosine"), "basis='cosine' has no smooth fit"),
        (VanishRegressor(smooth=True, solver="paper"), "solver='paper' has no smooth fit"),
        (
            VanishRegressor(cyclic={0: 12}, n_basis=4),
            "cyclic needs a smooth fit: leave out n_basis",
        ),
        (VanishRegressor(cyclic=[0]), "periods by column"),
        (VanishRegressor(cyclic={0: -1}), "period of 'x0' in cyclic must be a number above 0"),
        (VanishRegressor(cyclic={"month": 12}), "'month', which is not a column"),
        (VanishRegressor(smooth="yes"), "smooth must be"),
    ],
)
def test_arguments_that_conflict_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*pure_interaction(50, 3))


def test_a_refit_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr(ridge_module, "MOST_EXPANSIONS", 1)
    X, y = pure_interaction()
    with pytest.warns(ConvergenceWarning, match="smooth refit did not converge"):
        VanishClassifier().fit(X, y > 0)


def test_a_rare_flag_with_a_large_effect_is_found():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(1000) < 6, rng.normal(size=(1000, 10))])
    assert "x0" in VanishRegressor().fit(X, 8 * X[:, 0] + rng.normal(size=1000)).main_effects_


def test_a_stray_value_does_not_make_a_surface_wild():
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 2, size=(1000, 2))
    y = 10 * X[:, 0] * X[:, 1] + 0.3 * rng.normal(size=1000)
    X[0, 0] *= 100
    predicted = VanishRegressor().fit(X, y).predict([[60, 1], [60, 2], [1.5, 1.5]])
    assert (predicted > 0).all() and (predicted < 50).all() and abs(predicted[2] - 22.5) < 0.3


@pytest.mark.parametrize("base", ["spam", "vanish"])
def test_backtracking_finds_a_sharp_surface_without_folds(base):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(1500, 30))
    f = np.sin(12 * X[:, 0]) * 3 * X[:, 1] + 2 * X[:, 1]
    y = f + 0.3 * rng.normal(size=1500)
    model = BacktrackingRegressor(base=base, verbose=0).fit(X[:500], y[:500])
    assert model.best_params_["smooth"] and ("x0", "x1") in model.terms_
    assert np.mean((model.predict(X[500:]) - f[500:]) ** 2) < 0.3**2 / 3
    assert model.at(model.lambda_, step=1).interactions_ == []
    classifier = BacktrackingClassifier(base=base, verbose=0).fit(X[:500], y[:500] > 1)
    assert classifier.score(X[500:], f[500:] > 1) > 0.9


def test_backtracking_reaches_a_smooth_triple():
    rng = np.random.default_rng(0)
    a, b, c, *_ = X = rng.uniform(-1, 1, size=(10, 600))
    y = (1 + np.sin(3 * a)) * (1 + b) * (1 + c) + 0.2 * rng.normal(size=600)
    model = BacktrackingRegressor(base="spam", max_order=3, verbose=0).fit(X.T, y)
    assert ("x0", "x1", "x2") in model.terms_


@pytest.mark.parametrize("kind", [VanishRegressor, VanishClassifier])
@pytest.mark.filterwarnings("ignore:.*exact repeats")
def test_whole_weights_are_repeats_and_do_not_pass_for_a_lack_of_noise(kind):
    X, y = pure_interaction(300)
    y = y > 0 if kind is VanishClassifier else y
    counts = np.random.default_rng(0).integers(1, 6, size=300)
    weighted = kind().fit(X, y, counts)
    repeated = kind().fit(X.repeat(counts, axis=0), y.repeat(counts))
    np.testing.assert_allclose(weighted.predict_terms(X / 2), repeated.predict_terms(X / 2))
    assert {("x2",), ("x0", "x1")} <= set(weighted.terms_)
    # Copies that passed for new rows would buy many more degrees of freedom.
    assert weighted.path_.dof[-1] < 1.5 * kind().fit(X, y).path_.dof[-1]


def test_a_frequency_table_keeps_the_weight_of_its_counts():
    X = np.repeat(np.arange(20.0), 2)[:, None]
    y, chance = np.tile([0, 1], 20), expit(0.02 * (X[:, 0] - 10))
    counts = np.random.default_rng(0).poisson(5000 * np.where(y, chance, 1 - chance))
    model = VanishClassifier().fit(X, y, counts)
    np.testing.assert_allclose(model.predict_proba(X)[:, 1], chance, atol=0.01)


@pytest.mark.parametrize("kind", [VanishRegressor, SailRegressor])
def test_the_basis_sizes_of_a_smooth_fit_ask_for_it_again(kind):
    X, y = pure_interaction(200, 4)
    model = kind().fit(X, y)
    sizes = {name: v for name, v in model.best_params_.items() if name.startswith("n_basis")}
    np.testing.assert_array_equal(kind(**sizes).fit(X, y).predict(X), model.predict(X))
