"""A copy of a model predicts the same bits.

Saving and pickling lay arrays out by rows, and BLAS may round a product differently when a factor
is laid out by columns. Only some processors show it, so the layout is checked as well.
"""

import pickle

import numpy as np
import pytest
from estimators import KINDS, linear_predictor, quick, table

import vanish_lib


def arrays(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from arrays(item)
    elif isinstance(value, dict):
        yield from arrays(list(value.values()))
    elif type(value).__module__.startswith("vanish_lib"):
        yield from arrays(vars(value))


@pytest.mark.parametrize("kind", KINDS)
def test_copies_predict_the_same_bits(kind, tmp_path):
    X, y = table(kind, n=203)
    wide = {} if kind.__name__.startswith("Backtracking") else {"n_basis": 8}
    model = quick(kind, **wide).fit(X, y)
    assert {array.flags.c_contiguous for array in arrays(model.path_.features)} == {True}
    model.save(tmp_path / "model")
    for copy in vanish_lib.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        np.testing.assert_array_equal(linear_predictor(copy, X), linear_predictor(model, X))
