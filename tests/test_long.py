"""On a long table the functions are looked up, and the fit is the one that keeps them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from estimators import linear_predictor

from vanish_lib import BacktrackingRegressor, SailRegressor, VanishClassifier, VanishRegressor


def table(n):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=n), "b": rng.lognormal(size=n), "c": rng.random(n)})
    shop = rng.integers(15, size=n)
    f = X["a"] * (1 + np.tanh(X["b"]) + shop % 2) + np.sin(120 * X["c"]) + shop % 3 / 2
    X.loc[::17, "b"], X.loc[5, "a"] = np.nan, 40
    return X.assign(shop=[f"shop {s}" for s in shop]), (f + rng.normal(size=n) / 2).to_numpy()


@pytest.mark.parametrize("case", ["numbers", "two classes", "three", "cox", "sail", "tree"])
def test_looking_up_changes_nothing(case, monkeypatch):
    X, y = table(5000 if case == "numbers" else 700)  # the first has more values than codes
    model = {
        "numbers": VanishRegressor(),
        "cox": VanishRegressor(family="cox"),
        "sail": SailRegressor(),
        "tree": BacktrackingRegressor(base="vanish", max_steps=3),
    }.get(case, VanishClassifier())
    if case == "cox":
        time = np.random.default_rng(1).exponential(np.exp(-y / 3))
        y = np.column_stack([np.minimum(time, 2), time < 2])
    elif case in ("two classes", "three"):
        y = pd.qcut(y, 3 if case == "three" else 2, labels=False)

    def results():
        model.set_params(verbose=0).fit(X, y)
        bands = [model.effect(term, X)["upper"] for term in model.terms_]
        return model.terms_, linear_predictor(model, X), np.concatenate(bands)

    kept = results()
    limits = dict(LONG=300, MOST_ROWS=2000, FEWEST_ROWS=300, MOST_BUILT=1, FEWEST_ENTRIES=1)
    for name, value in limits.items():
        monkeypatch.setattr(f"vanish_lib.terms.mixed.{name}", value)
    monkeypatch.setattr("vanish_lib.terms.smooth_scan.FEWEST_ROWS", 300)
    monkeypatch.setattr("vanish_lib.path.smooth_solver.LONG", 300)
    looked_up = results()
    assert kept[0] == looked_up[0]
    np.testing.assert_allclose(looked_up[1], kept[1], atol=1e-5)
    np.testing.assert_allclose(looked_up[2], kept[2], atol=1e-3)


def test_a_long_fit_holds_far_less_than_its_functions():
    rng = np.random.default_rng(0)
    X = rng.random((200_000, 8))
    y = np.sin(6 * X).sum(axis=1) + 4 * X[:, 0] * X[:, 1] + rng.normal(size=len(X))
    VanishRegressor(verbose=0).fit(X[:300], y[:300])  # compiles
    tracemalloc.start()
    model = VanishRegressor(verbose=0).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ("x0", "x1") in model.interactions_ and peak < 8 * len(X) * model.path_.start[-1] / 2
