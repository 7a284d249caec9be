"""Third-order VANISH: the minimum, what it finds, and all that follows a fit."""

import pickle
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from oracle import explicit_blocks, minimum, objective

import vanish_lib
from vanish_lib import BacktrackingRegressor, VanishClassifier, VanishRegressor, stability_selection
from vanish_lib.families.losses import SquaredError
from vanish_lib.path.penalty import Penalty, penalty_value
from vanish_lib.path.smooth_solver import SmoothSolver
from vanish_lib.terms.axes import Column
from vanish_lib.terms.smooth_design import SmoothDesign
from vanish_lib.vanish import triples
from vanish_lib.vanish.third_order import ThirdOrder

PLANTED = ("x0", "x1", "x2")
UNTUNED = dict(scale="minmax", criterion=None, relax=0, n_lambdas=10, lambda_min_ratio=0.02)


def small(seed, n=70, p=5, rho=0.0, parents=1):
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - rho) * rng.normal(size=(n, p)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    a, b, c = X.T[:3]
    return X, parents * (a + np.sin(2 * c) + a * b) + 2 * a * b * c + rng.normal(size=n) / 2


def planted(seed, truth, n=800, p=30):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, p))
    a, b, c, d, e = X.T[:5]
    mains, triple = np.sin(3 * a) + b + 2 * c**2 + d, 2 * np.sin(2 * a) * b * np.cos(3 * c)
    f = {
        "with its pairs": mains + a * b + b * c + a * c + triple,
        "with its mains": mains + triple,
        "alone": triple,
        "pairs only": mains + 2 * a * b + np.sin(3 * b) * c + a * c + d * e,
        "a triangle of pairs": a + b + c + a * b + b * c + a * c,
    }[truth]
    return X, f + rng.normal(size=n) / 2


def triples_of(model):
    return [term for term in model.terms_ if len(term) == 3]


def assert_heredity(model):
    for lam in model.path_.lambdas:
        for relax in (0, 1):
            terms = set(model.at(lam, relax).terms_)
            assert {u for t in terms if len(t) > 1 for u in combinations(t, len(t) - 1)} <= terms


@pytest.mark.parametrize(
    "shape, basis, size, ratio",
    [
        ({}, "poly", 2, 1.0),
        ({"rho": 0.9}, "cosine", 2, 0.3),
        ({"parents": 0}, "linear", 1, 2.5),
        ({"n": 20, "p": 8}, "linear", 1, 0.5),
    ],
)
def test_the_minimum_on_a_basis(shape, basis, size, ratio):
    X, y = small(0, **shape)
    options = dict(basis=basis, n_basis=size, n_basis_pair=size, pair_ratio=ratio, **UNTUNED)
    model = VanishRegressor(max_order=3, **options).fit(X, y)
    blocks, lambdas = explicit_blocks(X, basis, size, size, max_order=3), model.path_.lambdas
    assert model.path_.gaps.max() <= model.tol and triples_of(model)
    for lam in lambdas[[0, 1, 4, 9]]:
        best = minimum(blocks, y, lam, ratio)
        assert objective(model.at(lam), X, y, ratio) == pytest.approx(best, rel=1e-6)
    assert not model.at(lambdas[0]).terms_
    assert model.set_params(lambdas=[0.999 * lambdas[0]], lambda_min_ratio=None).fit(X, y).terms_
    assert_heredity(model)


@pytest.mark.parametrize("parents, levels", [(1, 0), (0, 0), (1, 15)])
def test_the_minimum_in_the_smooth_norm(parents, levels):
    X, y = small(1, n=120, p=4, rho=0.3, parents=parents)
    X[:, 3] = np.arange(120) % levels if levels else X[:, 3]
    design = SmoothDesign(X, np.full(120, 1 / 120), [Column()] * 3 + [Column(levels)])
    inner = SmoothSolver(design, SquaredError(y[:, None], design.w), Penalty(4, 0.5))
    solver, work = ThirdOrder(inner, None), inner.work
    terms = [term for order in (1, 2, 3) for term in combinations(range(4), order)]
    blocks = {term: design.block(term)[0].toarray().T for term in terms}
    for step in solver.solve(solver.lambda_max() * np.array([0.7, 0.1])):
        ours = work.value + penalty_value(work.lengths(work.coef), work.weights.at(step.lam))
        assert step.converged
        assert ours == pytest.approx(minimum(blocks, y, step.lam, 0.5), rel=1e-6)
    assert (0, 1, 2) in solver.blocks.chosen(step.active)


@pytest.mark.parametrize("classes", [2, 3])
def test_classifiers_reach_the_minimum(classes):
    X, y = small(2, n=90, p=4)
    y = np.argsort(np.argsort(y)) * classes // len(y)
    model = VanishClassifier(max_order=3, basis="linear", **UNTUNED).fit(X, y)
    best = minimum(explicit_blocks(X, max_order=3), y, model.lambda_, classes=True)
    assert triples_of(model) and objective(model, X, y) == pytest.approx(best, rel=1e-6)


def test_factors_and_listed_pairs_reach_the_minimum():
    X, y = small(3)
    pairs = [pair for pair in combinations(range(5), 2) if pair != (3, 4)]
    factors = {(0,): 2.0, (0, 1): 0.4, (1, 2): 3.0, (0, 1, 2): 1.5, (0, 2, 3): 0.2}
    options = dict(basis="linear", pairs=pairs, penalty_factor=factors, **UNTUNED)
    model = VanishRegressor(max_order=3, **options).fit(X, y)
    for lam in model.path_.lambdas[[3, 9]]:
        best = minimum(explicit_blocks(X, pairs=pairs, max_order=3), y, lam, factors=factors)
        assert objective(model.at(lam), X, y, factors=factors) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("norm", [{}, {"basis": "linear", "criterion": "bic"}])
def test_factors_keep_a_triple_in_or_out(norm):
    X, y = small(4, n=200)

    def fit(**options):
        return VanishRegressor(max_order=3, **norm, **options).fit(X, y)

    assert PLANTED in fit().terms_
    for barred in ["x0", "x0:x2", "x0:x1:x2"]:
        assert PLANTED not in fit(penalty_factor={barred: np.inf}).terms_
    assert PLANTED not in fit(pairs=[(0, 1), (1, 2), (2, 3), (1, 3)]).terms_
    kept = fit(penalty_factor={"x2:x3:x4": 0})
    assert {("x2", "x3", "x4"), ("x3", "x4"), ("x4",)} <= set(kept.at(kept.path_.lambdas[0]).terms_)
    assert_heredity(kept)


@pytest.mark.parametrize("truth", ["with its pairs", "with its mains", "alone"])
def test_the_default_finds_a_planted_triple(truth):
    model = VanishRegressor(max_order=3).fit(*planted(0, truth))
    assert triples_of(model) == [PLANTED] and model.path_.gaps.max() <= model.tol
    assert_heredity(model)


@pytest.mark.parametrize("truth", ["pairs only", "a triangle of pairs"])
def test_the_default_invents_no_triple(truth):
    model = VanishRegressor(max_order=3).fit(*planted(0, truth))
    assert not triples_of(model) and ("x0", "x1") in model.terms_


def test_past_the_limit_it_says_so_and_scans_the_first_columns(monkeypatch):
    monkeypatch.setattr(triples, "MOST_TRIPLES", 120)  # ten columns, to be quick
    X, y = planted(0, "with its mains", n=400, p=51)
    with pytest.warns(UserWarning, match="20,825 triples.*columns that enter first"):
        model = VanishRegressor(max_order=3).fit(X[:, ::-1], y)
    assert triples_of(model) == [("x48", "x49", "x50")]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"max_order": 4}, "2 or 3"),
        ({"solver": "paper"}, "solver='exact'"),
        ({"smoother": "spline"}, "smoother=None"),
        ({"pair_ratio": [0, 1]}, "positive pair_ratio"),
        ({"penalty_factor": {"x0:x1:x2": 0, "x1:x2": np.inf}}, "heredity forbids"),
        ({"penalty_factor": {"x0:x1:x2": 2}, "pairs": [(0, 1), (1, 2)]}, "not a candidate"),
        ({"penalty_factor": {"x0:x1:x2": 2}, "max_order": 2}, "not a candidate"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        VanishRegressor(**{"max_order": 3, **options}).fit(*small(0))


@pytest.mark.parametrize("norm", [{}, {"n_basis": 3, "n_basis_pair": 3}])
def test_the_scan_counts_towards_the_memory_limit(norm):
    X, y = small(0, n=30, p=50)
    model = VanishRegressor(memory_limit=0.03, lambdas=[1.0], criterion=None, **norm).fit(X, y)
    with pytest.raises(MemoryError, match="memory_limit"):
        model.set_params(max_order=3).fit(X, y)


def test_a_triple_is_predicted_banded_drawn_and_saved(tmp_path):
    X, y = planted(0, "with its pairs", n=500, p=6)
    new, y_new = planted(1, "with its pairs", n=500, p=6)
    model = VanishRegressor(max_order=3).fit(X, y)
    assert np.mean((y_new - model.predict(new)) ** 2) < 1.3 * 0.25
    parts = model.predict_terms(new)
    np.testing.assert_allclose(parts.sum(axis=1) + model.intercept_, model.predict(new))

    band = model.effect(PLANTED, at=new)
    truth = 2 * np.sin(2 * new[:, 0]) * new[:, 1] * (np.cos(3 * new[:, 2]) - np.sin(3) / 3)
    np.testing.assert_allclose(band["effect"], parts["x0:x1:x2"])
    assert pd.Series(truth).between(band["lower"], band["upper"]).mean() > 0.85

    low, middle, high = (
        ax.collections[0].get_array()[75, 75] for ax in model.plot_terms([PLANTED], slices=True)
    )
    assert max(low, high) < -0.3 and middle > 0.3  # as cos(3 x2) has it, where x0 = x1 = 0.5
    assert model.plot_terms([PLANTED])[0].get_title().startswith("x0:x1:x2\nat x2 = ")
    plt.close("all")
    model.save(tmp_path / "model")
    for copy in vanish_lib.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert copy.max_order == 3
        np.testing.assert_array_equal(copy.predict(new), model.predict(new))


def test_the_triple_is_stable():
    X, y = planted(0, "with its pairs", n=500, p=6)
    found = stability_selection(VanishRegressor(max_order=3), X, y, n_splits=2)
    assert [term for term in found.terms if len(term) == 3] == [PLANTED]


@pytest.mark.parametrize("parents", ["all", "any"])
def test_backtrackings_vanish_base_reaches_the_minimum(parents):
    X, y = small(5, p=4)
    options = dict(basis="linear", parents=parents, **UNTUNED)
    model = BacktrackingRegressor(base="vanish", max_order=3, **options).fit(X, y)
    every = explicit_blocks(X, max_order=3)
    added = {tuple(int(name[1:]) for name in t) for step in model.candidates_ for t in step}
    blocks = {term: Q for term, Q in every.items() if len(term) == 1 or term in added}
    assert PLANTED in model.terms_
    for lam in model.path_.lambdas[[2, 5, 9]]:
        assert objective(model.at(lam), X, y) == pytest.approx(minimum(blocks, y, lam), rel=1e-6)
    assert_heredity(model)
