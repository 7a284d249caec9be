"""Bad input gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from vanish_lib import VanishRegressor

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(40, 3)), columns=["a", "b", "c"])
y = X["a"] + X["b"] + rng.normal(size=40) / 10


@pytest.mark.parametrize(
    "arguments",
    [
        {"basis": "wavelet"},
        {"basis": {"z": "poly"}},
        {"basis": lambda u: np.full((3, 2), np.nan)},
        {"n_basis": 0},
        {"n_basis": 2.5},
        {"n_basis_pair": -1},
        {"scale": "log"},
        {"scale": None},
        {"lambdas": [0.1, -1]},
        {"lambdas": []},
        {"lambdas": [np.nan]},
        {"n_lambdas": 0},
        {"lambda_min_ratio": 2},
        {"pair_ratio": -1},
        {"pair_ratio": [1, 2], "criterion": None},
        {"relax": 1.5},
        {"relax": [0, 1], "criterion": None},
        {"criterion": "mdl"},
        {"cv": 1},
        {"cv": 41},
        {"cv": "five"},
        {"one_se": "yes"},
        {"solver": "newton"},
        {"tol": 0},
        {"pairs": [("a", "a")]},
        {"pairs": [("a", "z")]},
        {"pairs": ["a"]},
        {"pairs": 3},
        {"penalty_factor": {"a": -1}},
        {"penalty_factor": [1, 1]},
        {"penalty_factor": {("a", "b"): 1}, "pairs": []},
        {"penalty_factor": {("a", "b"): 0, "a": np.inf}},
        {"categorical": ["z"]},
        {"n_jobs": 0},
        {"random_state": "seed"},
    ],
    ids=lambda arguments: "-".join(arguments),
)
def test_impossible_arguments(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        VanishRegressor(**arguments).fit(X, y)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"y": y.where(y.index != 3)}, "y contains NaN.*row 3"),
        ({"y": y.where(y.index != 3, np.inf)}, "y contains infinity.*row 3"),
        ({"y": y[:-1]}, "39 values.*40 rows"),
        ({"y": np.column_stack([y, y])}, "y should be a 1d array"),
        ({"y": ["high"] * 40}, "y must hold real numbers"),
        ({"X": X[:1], "y": y[:1]}, "Too few rows"),
        ({"X": X[:0], "y": y[:0]}, "Too few rows"),
        ({"X": X[:4], "y": y[:4]}, "Too few rows for cv=5"),
        ({"X": X["a"]}, "Reshape"),
        ({"X": X.assign(b=np.inf)}, "'b' holds infinity"),
        ({"X": X.set_axis(["a", "b", "a"], axis=1)}, "more than one column named 'a'"),
        ({"X": X.assign(b=["3,14", "2,7"] * 20)}, "'b' holds numbers stored as text"),
        ({"X": X.assign(b=["1 200", "900"] * 20)}, "'b' holds numbers stored as text"),
        ({"X": X.assign(b=[*X["b"][1:], "?"])}, r"'b' holds numbers.*'\?'"),
        ({"X": X.assign(b=[f"id-{i}" for i in range(40)])}, "'b'.*identifier"),
        ({"X": X.assign(b=pd.Categorical(range(40)))}, "'b'.*identifier"),
        ({"X": X.assign(b=["2020-01-02", "2020-01-03"] * 20)}, "'b' holds dates"),
        ({"X": sparse.csr_matrix(X)}, "sparse.*toarray"),
        ({"sample_weight": -np.ones(40)}, "sample_weight is negative"),
        ({"sample_weight": np.ones(3)}, "sample_weight has 3 values"),
        ({"groups": np.arange(40) % 2}, "Too few groups"),
        ({"X_val": X}, "X_val and y_val"),
        ({"X_val": X, "y_val": y[:5]}, "y_val has 5 values"),
        ({"X_val": X[["a"]], "y_val": y}, "lacks columns.*'b'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data_leaves_the_earlier_fit(change, message, fitted):
    before = fitted.predict(X)
    with pytest.raises((ValueError, TypeError), match=message):
        fitted.fit(**{"X": X, "y": y, **change})
    np.testing.assert_array_equal(fitted.predict(X), before)


@pytest.fixture(scope="module")
def fitted():
    return VanishRegressor(basis="linear", verbose=0).fit(X, y)


def test_bad_requests_of_a_fitted_model(fitted):
    for call, message in [
        (lambda: fitted.predict(X[["a", "c"]]), "lacks columns.*'b'"),
        (lambda: fitted.predict(X.to_numpy()[:, :2]), "2 features.*expecting 3"),
        (lambda: fitted.predict(X.assign(a=np.inf)), "'a' holds infinity"),
        (lambda: fitted.predict(X.assign(a="high")), "'a' held numbers"),
        (lambda: fitted.at(1e-9), "outside the fitted path"),
        (lambda: fitted.at(fitted.lambda_, relax=2), "relax"),
        (lambda: fitted.plot_terms(["z"]), "'z'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotFittedError):
        VanishRegressor().predict(X)
