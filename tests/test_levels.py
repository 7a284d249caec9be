"""Columns with many levels: their price, and their cost."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from vanish_lib import (
    BacktrackingRegressor,
    SailRegressor,
    SpamRegressor,
    SpinRegressor,
    VanishRegressor,
    load,
)
from vanish_lib.terms.bases import Basis
from vanish_lib.terms.blocks import Design
from vanish_lib.terms.scan import Scan


def table(n, **levels):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    y = X["a"] + 0.6 * X["b"] * X["c"] + rng.normal(size=n)
    for name, count in levels.items():
        codes = rng.integers(count, size=n)
        X[name], y = pd.Categorical(codes), y + rng.normal(size=count)[codes] / 2
    return X, y


@pytest.mark.parametrize("kind", [VanishRegressor, SpinRegressor])
def test_a_chance_pair_of_many_levels_does_not_hide_a_real_pair(kind, tmp_path):
    X, y = table(1500, shop=20, month=12)
    model = kind(verbose=0).fit(X, y)
    assert ("b", "c") in model.terms_ and ("shop", "month") not in model.terms_
    again = kind(**model.best_params_, lambdas=[model.lambda_], criterion=None).fit(X, y)
    np.testing.assert_allclose(again.predict(X), model.predict(X), atol=1e-4)
    model.save(tmp_path / "model.vanish")
    assert load(tmp_path / "model.vanish").best_params_ == model.best_params_


@pytest.mark.parametrize("kind", [VanishRegressor, SpinRegressor, SpamRegressor])
def test_levels_is_the_documented_dict_of_factors(kind):
    X, y = table(200, shop=7, month=4)
    size = {"shop": 6, "month": 3}
    factors = {name: max((size.get(name, 2) ** 0.5 + 3) / (2**0.5 + 3), 1) for name in X}
    fixed = dict(n_basis=2, lambdas=[0.3, 0.04], criterion=None, verbose=0)
    if kind is not SpamRegressor:
        fixed["n_basis_pair"] = 1
        for j, k in combinations(X, 2):
            factors[j, k] = ((size.get(j, 1) * size.get(k, 1)) ** 0.5 + 3) / 4
    named, spelt, plain = (
        kind(penalty_factor=f, **fixed).fit(X, y).predict(X) for f in ("levels", factors, None)
    )
    np.testing.assert_allclose(named, spelt, atol=1e-5)
    assert np.abs(named - plain).max() > 0.01


@pytest.mark.parametrize(
    "model", [SailRegressor(), BacktrackingRegressor(), SpamRegressor(smoother="spline")]
)
def test_other_methods_refuse_levels(model):
    with pytest.raises(ValueError, match="penalty_factor='levels' is for VANISH"):
        model.set_params(penalty_factor="levels").fit(*table(60, shop=4))


def test_the_scan_scores_every_pair_of_large_columns_once():
    rng, counts = np.random.default_rng(0), [19, 19, 3, 25]
    X, r = np.column_stack([rng.integers(c, size=900) for c in counts]), rng.normal(size=(900, 1))
    r -= r.mean()
    design = Design(1.0 * X, np.full(900, 1 / 900), "minmax", [Basis("levels", c) for c in counts])
    scan = Scan(design)
    terms, g = scan.pair_scores(r, 0)
    assert sorted(map(tuple, terms.tolist())) == list(combinations(range(4), 2))
    assert all(tile.left is not tile.right for tile in scan.tiles)  # it would hold no pair
    for (j, k), bound in zip(terms, g):
        a, b = (np.eye(counts[c])[X[:, c]] for c in (j, k))
        A = ((a - a.mean(axis=0))[:, :, None] * (b - b.mean(axis=0))[:, None]).reshape(900, -1)
        A -= A.mean(axis=0)
        exact = np.sqrt(np.mean((A @ np.linalg.lstsq(A, r, rcond=1e-8)[0]) ** 2))
        assert -1e-9 < bound - exact < 0.01
