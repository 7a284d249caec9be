"""Backtracking against from-scratch fits, and on what it was made to find."""

from itertools import chain

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import explicit_blocks, minimum, objective
from sklearn.linear_model import lasso_path
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from vanish_lib import BacktrackingClassifier, BacktrackingRegressor, load
from vanish_lib.simulate import backtracking_example, backtracking_linear


def sample(n=120, p=12, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + 0.5 * rng.normal(size=(n, 1))
    return X, X[:, :3] @ [2, -1.5, 1] + 1.5 * X[:, 0] * X[:, 1] + rng.normal(size=n)


def candidates(model, step):
    return [tuple(int(name[1:]) for name in t) for t in chain(*model.candidates_[:step])]


def design(X, terms):
    Z = X - X.mean(axis=0)
    A = np.column_stack([Z, *(Z[:, list(term)].prod(axis=1) for term in terms)])
    return (A - A.mean(axis=0)) / A.std(axis=0)


def steps(model):
    """Each step with its path."""
    top = model.path_.lambdas[0]
    return [(k, model.at(top, step=k).path_) for k in range(1, len(model.candidates_) + 1)]


def assert_every_path_is_the_lasso(model, X, y):
    for k, path in steps(model):
        A = design(X, candidates(model, k))
        beta = lasso_path(A, y - y.mean(), alphas=path.lambdas, tol=1e-11, max_iter=10**5)[1]
        np.testing.assert_allclose(
            path.predict_all(X)[0, :, :, 0], beta.T @ A.T + y.mean(), atol=1e-4
        )
        assert path.gaps.max() <= model.tol


@pytest.mark.parametrize("arguments", [{}, {"max_order": 3}, {"parents": "any"}, {"screen": 5}])
def test_every_path_is_the_lasso_on_its_candidates(arguments):
    X, y = sample(p=150)
    model = BacktrackingRegressor(criterion=None, max_active=25, tol=1e-10, **arguments).fit(X, y)
    assert len(model.candidates_) > 4
    assert_every_path_is_the_lasso(model, X, y)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-6, 1e-3])
def test_near_copies_and_more_candidates_than_rows(noise):
    X, y = sample(25, 30)
    X[:, 20:] = X[:, :10] + noise * np.random.default_rng(1).normal(size=(25, 10))
    X[:, 5] = X[:, 0] + X[:, 1]
    model = BacktrackingRegressor(criterion=None, n_lambdas=15, lambda_min_ratio=1e-5, tol=1e-10)
    for k, path in steps(model.fit(X, y)):
        A, (penalised, refit) = design(X, candidates(model, k)), path.predict_all(X)[..., 0]
        assert path.converged.all()
        np.testing.assert_allclose(
            np.abs((y - penalised) @ A / 25).max(axis=1), path.lambdas, rtol=1e-5
        )
        assert (((y - refit) ** 2).sum(axis=1) <= ((y - penalised) ** 2).sum(axis=1) + 1e-9).all()


def test_violations_need_not_be_monotone():
    """x0·x1 stands in for x2 + x3 at large λ, and stops doing so once x4 has entered."""
    rng, v = np.random.default_rng(0), np.array([0.62, 0.62, -0.45])
    X = rng.normal(size=(4000, 5))
    root = np.linalg.cholesky(np.eye(3) - np.outer(v, v))
    X[:, 2:] = np.outer(X[:, 0] * X[:, 1], v) + X[:, 2:] @ root.T
    y = X @ [0.2, 0.15, 3, 3, 0.8] + 0.1 * rng.normal(size=4000)
    model = BacktrackingRegressor(criterion=None, n_lambdas=40, tol=1e-10).fit(X, y)

    k = next(k for k, added in enumerate(model.candidates_) if ("x0", "x1") in added)
    before = steps(model)[k - 1][1]
    residuals = y - before.predict_all(X)[0, :, :, 0]
    scores = np.abs(residuals @ design(X, candidates(model, k + 1))).max(axis=1) / len(y)
    violated = (scores > 1.001 * before.lambdas)[: model._tree.called[k - 1] + 1]
    assert violated.any() and not violated[-1]
    assert_every_path_is_the_lasso(model, X, y)


@pytest.mark.parametrize(
    "base, basis, classes",
    [
        ("spam", "cosine", 0),
        ("vanish", "cosine", 0),
        ("vanish", "linear", 0),
        ("lasso", "linear", 2),
        ("lasso", "linear", 3),
        ("vanish", "cosine", 2),
    ],
)
def test_other_bases_reach_the_conic_minimum(base, basis, classes):
    X, y = sample(60, 5)
    if classes:
        y = np.digitize(y, np.quantile(y, np.arange(1, classes) / classes))
    size, pair = (1, 1) if basis == "linear" else (3, 2)
    model = (BacktrackingClassifier if classes else BacktrackingRegressor)(
        base=base, basis=basis, n_basis=size, n_basis_pair=pair, scale="minmax", criterion=None
    )
    model.set_params(n_lambdas=12, lambda_min_ratio=0.05, pair_ratio=0.7).fit(X, y)
    assert len(model.candidates_) > 2 and model.interactions_
    for k, path in steps(model):
        blocks = explicit_blocks(X, basis, size, pair, candidates(model, k))
        for lam in path.lambdas[[4, -1]]:
            best = minimum(blocks, y, lam, 0.7, base == "vanish", classes=bool(classes))
            found = objective(model.at(lam, step=k), X, y, 0.7, base == "vanish")
            assert found == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("base", ["lasso", "spam", "vanish"])
def test_negating_y_negates_the_fit(base):
    X, y = sample()
    arguments = dict(base=base, n_lambdas=20, max_active=10, cv=3, n_repeats=1, verbose=0)
    plus, minus = (BacktrackingRegressor(**arguments).fit(X, sign * y) for sign in (1, -1))
    assert plus.candidates_ == minus.candidates_ and plus.step_ == minus.step_
    np.testing.assert_allclose(minus.predict(X), -plus.predict(X), atol=1e-8)


def test_it_usually_finds_the_hidden_variable_that_the_lasso_misses():
    found, lasso = [], []
    for seed in range(8):
        truth = backtracking_example(random_state=seed)
        X, y = truth.sample()
        model = BacktrackingRegressor(n_repeats=1, max_active=50, verbose=0).fit(X, y)
        found.append({("x4",), *truth.terms[6:]} <= set(model.terms_))
        first = model.cv_results_.query("step == 1")
        lasso.append(("x4",) in model.at(first["lambda"][first.error.idxmin()], step=1).terms_)
    assert sum(found) >= 4 and sum(lasso) <= 1


def test_a_three_way_term_needs_max_order_three():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 100))
    y = (1 + X[:, :3]).prod(axis=1) + rng.normal(size=200)
    for order in (1, 2, 3):
        model = BacktrackingRegressor(max_order=order, criterion="bic", max_active=20).fit(X, y)
        assert max(map(len, model.terms_)) == order
    assert ("x0", "x1", "x2") in model.interactions_
    np.testing.assert_allclose(
        model.predict_terms(X).sum(axis=1) + model.intercept_, model.predict(X)
    )


@pytest.mark.parametrize(
    "arguments",
    [
        {"parents": "any"},
        {"screen": 3},
        {"pairs": [("x0", "x7")]},
        {"penalty_factor": {"x0:x7": 0}},
    ],
)
def test_ways_to_reach_a_pair_with_one_main_effect(arguments):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 300))
    X[:, 0] = np.resize([1, 1, -1, -1], 200)
    X[:, 7] = np.resize([1, -1], 200)  # balanced, so that x7 has no main effect even by chance
    y = 2 * X[:, 0] + X[:, 0] * X[:, 7] + 0.3 * rng.normal(size=200)
    model = BacktrackingRegressor(criterion="bic", max_active=8)
    assert ("x0", "x7") not in model.fit(X, y).terms_
    assert ("x0", "x7") in model.set_params(**arguments).fit(X, y).terms_


def test_caps():
    X, y = sample(p=60)
    model = BacktrackingRegressor(criterion=None, max_active=15, max_candidates=20).fit(X, y)
    assert sum(map(len, model.candidates_)) == 20
    assert max(path.active.sum(axis=1).max() for _, path in steps(model)) <= 15
    assert model.set_params(max_steps=3).fit(X, y).step_ == 3

    lambdas = np.geomspace(2, 0.002, 8)
    model = BacktrackingRegressor(criterion=None, lambdas=lambdas).fit(X, y)
    assert len(model.terms_) > 50
    assert all(np.array_equal(path.lambdas, lambdas) for _, path in steps(model))


def test_the_automatic_cap_grows_for_a_large_model():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 80))
    y = X[:, :60].sum(axis=1) + rng.normal(size=400)
    model = BacktrackingRegressor(max_steps=3, n_repeats=1, verbose=0).fit(X, y)
    assert {f"x{j}" for j in range(60)} <= set(model.main_effects_)


def test_cross_validation_by_hand_with_folds_that_stop_early():
    X, y = sample(60, 8, seed=1)
    X[20:, 2:] = 0  # the first fold trains on two columns that vary, so it has one pair to add
    folds = list(KFold(3).split(X))
    model = BacktrackingRegressor(cv=folds, relax=1, n_lambdas=25, max_active=10).fit(X, y)
    table = model.cv_results_
    grid, expected, fewer = np.unique(table["lambda"]), np.zeros(len(table)), False
    for train, test in folds:
        fold = BacktrackingRegressor(criterion=None, relax=1, lambdas=grid, max_active=10)
        paths = dict(steps(fold.fit(X[train], y[train])))
        fewer |= len(paths) < table.step.max()
        for i, (step, lam) in enumerate(zip(table.step, table["lambda"])):
            k = min(step, len(paths))
            shown = fold.at(max(lam, paths[k].lambdas[-1]), step=k)
            expected[i] += np.mean((shown.predict(X[test]) - y[test]) ** 2) / 3
    assert fewer
    np.testing.assert_allclose(table.error, expected, rtol=1e-6)
    assert table.step[table.error.idxmin()] == model.step_


def test_repeats_average_the_error_and_keep_its_standard_error():
    X, y = sample()
    once, five = (
        BacktrackingRegressor(n_repeats=r, max_active=8, verbose=0).fit(X, y).cv_results_
        for r in (1, 5)
    )
    assert not np.allclose(once.error, five.error)
    assert 0.7 < np.median(five.se / once.se) < 1.5


@pytest.mark.parametrize("base", ["lasso", "vanish"])
def test_whole_weights_are_repeated_rows(base):
    X, y = sample()
    counts = np.random.default_rng(0).integers(4, size=len(y))
    model = BacktrackingRegressor(
        base=base, criterion="bic", n_lambdas=20, max_active=10, tol=1e-10
    )
    weighted = model.fit(X, y, counts).predict(X)
    repeated = model.fit(X.repeat(counts, axis=0), y.repeat(counts)).predict(X)
    np.testing.assert_allclose(weighted, repeated, atol=1e-6)


def test_threads_do_not_change_the_fit():
    X, y = backtracking_linear(5, random_state=0).sample()
    fits = []
    for threads, n_jobs in [(1, None), (2, None), (2, 2)]:
        with threadpool_limits(threads):
            fits.append(BacktrackingRegressor(n_repeats=1, n_jobs=n_jobs, verbose=0).fit(X, y))
    for other in fits[1:]:
        pd.testing.assert_frame_equal(other.cv_results_, fits[0].cv_results_, check_exact=True)


@pytest.mark.parametrize("classes", [False, True])
def test_a_messy_table_saves_loads_and_draws(classes, tmp_path):
    X, y = sample(150, 5)
    table = pd.DataFrame(X, columns=list("abcde")).assign(same=1.0, copy=X[:, 0], empty=np.nan)
    table["kind"] = np.resize(["u", "v", "w"], 150)
    y = y + 3 * (table.kind == "u") * (1 + X[:, 0])
    table.loc[::9, "b"] = np.nan
    model = (BacktrackingClassifier if classes else BacktrackingRegressor)(
        n_lambdas=20, lambda_min_ratio=0.03, cv=3, verbose=0
    )
    model.fit(table, pd.qcut(y, 3, ["low", "mid", "high"]) if classes else y)
    assert classes or {("a", "kind"), ("copy", "kind")} & set(model.interactions_)

    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert loaded.candidates_ == model.candidates_ and loaded.step_ == model.step_
    for k, path in steps(model):
        a, b = (m.at(path.lambdas[-1], 0.5, k) for m in (model, loaded))
        assert a.step_ == k and np.array_equal(a.predict(table), b.predict(table))
    assert len(loaded.plot_tree([1, 2])) == 2 and loaded.at(loaded.lambda_, step=1).plot_cv().lines
    plt.close("all")


@pytest.mark.parametrize("base", ["lasso", "spam", "vanish"])
def test_nothing_to_find(base):
    X, y = sample(30, 3)
    model = BacktrackingRegressor(base=base, n_lambdas=5, verbose=0)
    assert model.fit(X, np.full(30, 2.5)).terms_ == [] and model.intercept_ == 2.5
    assert model.fit(np.ones_like(X), y).terms_ == []
    assert model.fit(X[:, :1], y).terms_ == [("x0",)] and model.step_ == 1


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"base": "ridge"}, "base must be"),
        ({"basis": "cosine"}, "base='spam'"),
        ({"n_basis": 4}, "base='spam'"),
        ({"base": "vanish", "max_order": 4}, "up to triples"),
        ({"max_order": 1, "screen": 4}, "max_order is 1"),
        ({"penalty_factor": {"x0:x1:x2": 2}}, "max_order is 2"),
        ({"pairs": "all"}, "starting pairs"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"cv": KFold(3), "n_repeats": 2}, "splitter that repeats"),
        ({"pair_ratio": [1, 2], "criterion": None}, "tunes nothing"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        BacktrackingRegressor(**arguments).fit(*sample(30, 3))


def test_candidates_and_screening_respect_the_memory_limit():
    X, y = sample(p=1000)
    model = BacktrackingRegressor(criterion=None, max_active=10, memory_limit=0.006).fit(X, y)
    with pytest.raises(MemoryError, match="max_candidates"):
        model.set_params(parents="any").fit(X, y)
    with pytest.raises(MemoryError, match="needs about"):
        model.set_params(parents="all", screen=5).fit(X, y)


def test_at_stays_within_the_tree():
    model = BacktrackingRegressor(criterion=None, max_steps=2, max_active=5).fit(*sample())
    (_, first), (_, second) = steps(model)
    assert model.at(second.lambdas[-1], step=1).lambda_ == first.lambdas[-1] > second.lambdas[-1]
    with pytest.raises(ValueError, match="outside the fitted path"):
        model.at(second.lambdas[-1] / 2, step=1)
    with pytest.raises(ValueError, match="from 1 to 2"):
        model.at(model.lambda_, step=3)
