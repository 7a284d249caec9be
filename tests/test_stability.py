"""Stability selection where its bound can fail: mixed columns, pure noise, a small `max_terms`."""

import numpy as np
import pandas as pd
import pytest
from estimators import KINDS
from sklearn.base import is_classifier

from vanish_lib import (
    BacktrackingRegressor,
    SailRegressor,
    SpamRegressor,
    VanishRegressor,
    stability_selection,
)

TRUE = [("x0",), ("x1",), ("x2",)]


def mixed(seed, rows, numbers):
    "A table of numbers, a boolean, and columns of 5 and of 20 levels; and noise for each row."
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, size=(rows, numbers))).add_prefix("x")
    X["flag"] = rng.random(rows) < 0.4
    for name, levels in [("ward", "abcde"), ("town", "abcdefghijklmnopqrst")]:
        X[name] = rng.choice(list(levels), rows)
    return X, rng.normal(size=rows)


def short(kind, end, **arguments):
    "A model whose path ends early, as only its first terms are used."
    return kind(n_lambdas=15, lambda_min_ratio=end, **arguments)


@pytest.mark.parametrize("kind", KINDS)
def test_a_noise_column_of_many_levels_crowds_out_no_true_term(kind):
    X, noise = mixed(0, 500, 40)
    y = X["x0"] + X["x1"] + X["x2"] + noise
    y = y > 0 if is_classifier(kind()) else y
    result = stability_selection(short(kind, 0.25), X, y, n_splits=5, max_terms=8)
    assert [term for term in result.terms if len(term) == 1] == TRUE
    assert len(result.terms) - len(TRUE) <= result.bound  # heredity favours pairs of true columns


@pytest.mark.parametrize("seed", range(5))
def test_a_strong_column_of_many_levels_is_still_stable(seed):
    X, noise = mixed(seed, 400, 40)
    y = X["x0"] + 1.5 * (X["town"] < "k") + noise
    result = stability_selection(short(SpamRegressor, 0.3), X, y, n_splits=5, max_terms=2)
    assert result.terms == [("x0",), ("town",)]


@pytest.mark.parametrize("max_terms", [1, 3])
@pytest.mark.parametrize(
    "kind, arguments",
    [
        (SpamRegressor, {}),
        (VanishRegressor, {"basis": "linear"}),
        (SailRegressor, {}),
        (BacktrackingRegressor, {"max_steps": 2}),
    ],
)
def test_the_bound_holds_on_pure_noise(kind, arguments, max_terms):
    model, results = short(kind, 0.6, **arguments), []
    for seed in range(10):
        X, y = mixed(seed, 120, 30)
        results.append(stability_selection(model, X, y, n_splits=4, max_terms=max_terms))
    false, bound = sum(len(r.terms) for r in results), sum(r.bound for r in results)
    assert false <= np.ceil(bound) < len(results)  # a count, and a bound that says something
    chosen = pd.concat([r.table for r in results]).groupby("term")["frequency"].sum()
    assert chosen.get("town", 0) < chosen.sum() / 8  # its fair share is 1/33
