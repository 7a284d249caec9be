"""Grids, refits and the choice of λ, against direct computations."""

import numpy as np
import pytest
from oracle import explicit_blocks
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold

from vanish_lib import VanishClassifier, VanishRegressor
from vanish_lib.path.exact import WorkingSet
from vanish_lib.simulate import vanish_nonlinear

FIXED = dict(n_basis=3, n_basis_pair=2, scale="minmax", verbose=0)
GRID = np.geomspace(1.5, 0.06, 12)


def table(n=120, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, size=(n, 6))
    return X, 2 * X[:, 0] ** 2 + X[:, 1] * (1 + 2 * X[:, 2]) + rng.normal(size=n) / 2


def columns_of(model, X):
    blocks = explicit_blocks(X, "poly", 3, 2)
    chosen = [blocks[tuple(int(name[1:]) for name in term)] for term in model.terms_]
    return np.hstack([np.ones((len(X), 1)), *chosen])


def test_a_given_grid_is_fitted_whole():
    grid = [0.3, 5.0, 1e-3, 0.05]
    model = VanishRegressor(lambdas=grid, **FIXED).fit(*table(40))
    assert model.path_.lambdas.tolist() == sorted(grid, reverse=True)
    assert len(model.cv_results_["lambda"].unique()) == 4


@pytest.mark.parametrize("n, duplicate", [(120, False), (120, True), (25, False)])
def test_the_refit_is_the_shortest_least_squares_fit(n, duplicate):
    X, y = table(n)
    X[:, 5] = X[:, 0] if duplicate else X[:, 5]
    model = VanishRegressor(lambdas=[0.02], criterion=None, relax=1, **FIXED).fit(X, y)
    A = columns_of(model, X)
    assert (np.linalg.matrix_rank(A) < A.shape[1]) == (duplicate or n == 25)
    coef = np.linalg.lstsq(A, y, rcond=1e-9)[0]
    np.testing.assert_allclose(model.predict(X), A @ coef, atol=1e-7)
    if duplicate:  # the shortest solution treats the two copies alike
        swapped = X[:, [5, 1, 2, 3, 4, 0]] * [1, 1, 1, 1, 1, 0.5], X * [0.5, 1, 1, 1, 1, 1]
        np.testing.assert_allclose(*map(model.predict, swapped), atol=1e-6)
    ends = [model.at(0.02, relax).predict(X / 2) for relax in (0, 1)]
    np.testing.assert_allclose(model.at(0.02, 0.3).predict(X / 2), 0.7 * ends[0] + 0.3 * ends[1])


def test_refitted_interactions_hand_their_additive_part_to_the_main_effects():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 1)) + 0.3 * rng.normal(size=(300, 2))
    y = X[:, 0] ** 2 + rng.normal(size=300)
    free = {(0,): 0, (1,): 0, (0, 1): 0}
    model = VanishRegressor(penalty_factor=free, relax=1, **FIXED).fit(X, y)
    A, effects = columns_of(model, X), model.predict_terms(X)
    additive, whole = (B @ np.linalg.lstsq(B, y, rcond=None)[0] for B in (A[:, :7], A))
    np.testing.assert_allclose(effects["x0:x1"], whole - additive, atol=1e-7)
    np.testing.assert_allclose(model.predict(X), whole, atol=1e-7)


def test_the_logistic_refit_is_maximum_likelihood():
    X, y = table(400)
    model = VanishClassifier(lambdas=[0.06], criterion=None, relax=1, **FIXED).fit(X, y > 0.6)
    A = columns_of(model, X)[:, 1:]
    reference = LogisticRegression(C=1e12, tol=1e-10, max_iter=5000).fit(A, y > 0.6)
    np.testing.assert_allclose(model.predict_proba(X), reference.predict_proba(A), atol=1e-5)


@pytest.mark.parametrize("kind", [VanishRegressor, VanishClassifier])
@pytest.mark.parametrize("n", [25, 300])
def test_a_refit_does_not_depend_on_those_before_it(kind, n):
    X, y = table(n)
    X[:, 5], y = X[:, 0], y > 0.6 if kind is VanishClassifier else y
    grid = np.geomspace(0.3, 0.004 if n == 25 else 0.03, 12)
    warm, cold = (
        kind(lambdas=lambdas, criterion=None, relax=1, **FIXED).fit(X, y)
        for lambdas in (grid, grid[-1:])
    )
    assert warm.terms_ == cold.terms_
    np.testing.assert_allclose(warm.predict_terms(X), cold.predict_terms(X), atol=1e-5)


def test_cross_validation_equals_separate_fits_to_each_fold():
    X, y = table()
    X[:, 0] = np.exp(3 * X[:, 0])  # so that scaling learnt outside the fold would show
    options = {**FIXED, "scale": "blend", "lambdas": GRID, "relax": 0.5}
    errors = []
    for train, test in KFold(4).split(X):
        fold = VanishRegressor(criterion=None, **options).fit(X[train], y[train])
        errors.append([np.mean((y[test] - fold.at(lam).predict(X[test])) ** 2) for lam in GRID])
    mean, se = np.mean(errors, axis=0), np.std(errors, axis=0, ddof=1) / 2

    model = VanishRegressor(cv=KFold(4), **options).fit(X, y)
    np.testing.assert_allclose(model.cv_results_[["error", "se"]].T, [mean, se])
    assert model.lambda_ == GRID[mean.argmin()]
    simpler = clone(model).set_params(one_se=True).fit(X, y)
    assert simpler.lambda_ == GRID[mean <= mean.min() + se[mean.argmin()]].max()


def test_a_validation_set_replaces_the_folds():
    (X, y), (X_val, y_val) = table(), table(seed=1)
    model = VanishRegressor(relax=1, **FIXED).fit(X, y, X_val=X_val, y_val=y_val)
    errors = [np.mean((y_val - model.at(lam).predict(X_val)) ** 2) for lam in model.path_.lambdas]
    assert np.mean((y_val - model.predict(X_val)) ** 2) == pytest.approx(min(errors))


@pytest.mark.parametrize("criterion", ["bic", "aic", "gcv", "cp"])
def test_information_criteria(criterion):
    X, y = table(300)
    model = VanishRegressor(lambdas=GRID, criterion=criterion, **FIXED).fit(X, y)
    E = np.array([np.mean((y - model.at(lam).predict(X)) ** 2) for lam in GRID])
    df = np.array([columns_of(model.at(lam), X).shape[1] for lam in GRID])
    found = model.cv_results_["error"].to_numpy()
    if criterion == "cp":
        variance = (found - E) * 300 / (2 * df)
        np.testing.assert_allclose(variance, variance[0])
        assert variance[0] == pytest.approx(0.25, rel=3 * np.sqrt(2 / 300))
    else:
        charge = {"bic": np.log(300), "aic": 2}.get(criterion)
        expected = 300 * np.log(E) + charge * df if charge else E / (1 - df / 300) ** 2
        np.testing.assert_allclose(found, expected)
    assert model.lambda_ == GRID[np.isclose(found, found.min(), rtol=1e-9)].max()


def test_best_params_reproduce_the_tuned_model():
    X, y = table()
    model = VanishRegressor(pair_ratio=[0.5, 2], verbose=0).fit(X, y)
    assert set(model.cv_results_["pair_ratio"]) == {0.5, 2}
    again = VanishRegressor(**model.best_params_, lambdas=[model.lambda_], criterion=None)
    np.testing.assert_allclose(again.fit(X, y).predict(X), model.predict(X), atol=1e-5)


def test_stopping_early_does_not_cost_accuracy_on_many_weak_effects():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 80))
    y = X.sum(axis=1) / 6 + rng.normal(size=300)
    early = VanishRegressor(basis="linear", pairs=[], verbose=0).fit(X, y)
    whole = clone(early).set_params(lambda_min_ratio=1e-3).fit(X, y)
    best = whole.cv_results_.sort_values("error").iloc[0]
    assert early.cv_results_["error"].min() <= best["error"] + best["se"] / 2


def test_many_weak_curves_are_not_lost_to_chance_pairs():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(2400, 30))
    f = np.sin(3 * X).sum(axis=1) / 15**0.5
    y = f + rng.normal(size=2400) / 2
    model = VanishRegressor(verbose=0).fit(X[:400], y[:400])
    lines = np.linalg.lstsq(X, f, rcond=None)[1][0] / len(X)  # the least error of straight lines
    assert np.mean((model.predict(X[400:]) - f[400:]) ** 2) < 0.75 * lines
    assert len(model.main_effects_) == 30 and not model.interactions_


def test_a_path_goes_on_after_one_step_triples_the_model():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(800, 60))
    y = (X[:, :-1] * X[:, 1:]).sum(axis=1) * 0.39 + X.sum(axis=1) / 15 + rng.normal(size=800) / 2
    found = set(VanishRegressor(verbose=0).fit(X, y).interactions_)
    assert sum((f"x{j}", f"x{j + 1}") in found for j in range(59)) >= 53


def test_correlated_columns_do_not_draw_the_path_into_hundreds_of_terms():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(1500, 4))
    X = Z @ rng.normal(size=(4, 60)) + 0.7 * rng.normal(size=(1500, 60))
    y = Z[:, 0] * (1 + 0.3 * Z[:, 1]) + 0.3 * Z[:, 2] ** 2 + 0.7 * rng.normal(size=1500)
    model = VanishRegressor(verbose=0).fit(X, y)
    assert len(model.terms_) < 200 and model.cv_results_["error"].min() < 1.3 * 0.7**2


def test_non_convergence_warns():
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        VanishRegressor(tol=1e-300, lambdas=GRID, criterion=None, **FIXED).fit(*table())


@pytest.mark.parametrize("verbose, shown", [(1, True), (0, False)])
def test_progress_bar(verbose, shown, capsys):
    VanishRegressor(**{**FIXED, "verbose": verbose}).fit(*table())
    assert ("fitting" in capsys.readouterr().err) == shown


def test_lambda_max_builds_few_of_the_pairs_that_enter_together(monkeypatch):
    """On these 75 rows, thousands of chance pairs of 16 functions decide λ_max between them."""
    X, y = vanish_nonlinear(5, random_state=[5, 89]).sample()
    admit, built = WorkingSet.admit, []
    monkeypatch.setattr(
        WorkingSet, "admit", lambda w, terms: built.extend(terms) or admit(w, terms)
    )
    options = dict(basis="fourier", n_basis=6, n_basis_pair=4, scale=None, criterion=None)
    model = VanishRegressor(n_lambdas=2, lambda_min_ratio=0.9999999, **options).fit(X, y)
    assert len(built) < 100 and not model.path_.active[0].any()
    assert model.set_params(lambda_min_ratio=0.99).fit(X, y).terms_
