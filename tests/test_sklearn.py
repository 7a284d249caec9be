"""Every estimator is a citizen of scikit-learn."""

import pickle

import numpy as np
import pytest
import sklearn
from estimators import KINDS, linear_predictor, quick, table
from sklearn.base import is_classifier
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info

from vanish_lib import SailClassifier, VanishClassifier, VanishRegressor

each_estimator = pytest.mark.parametrize("kind", KINDS)


DEFAULTS = [VanishRegressor(verbose=0), VanishClassifier(verbose=0)]


@parametrize_with_checks([quick(kind, n_lambdas=5, cv=2) for kind in KINDS] + DEFAULTS)
def test_scikit_learn_checks(estimator, check):
    shuffles = "sample_weight_equivalence" in check.func.__name__
    if shuffles and isinstance(estimator, SailClassifier) and sklearn.__version__.startswith("1.6"):
        pytest.skip("before 1.7, this check gives its two fits different binary classes")
    check(estimator)


@each_estimator
def test_integer_weights_equal_repeated_rows(kind):
    X, y = table(kind)
    copies, fold = np.random.default_rng(0).integers(4, size=len(X)), np.arange(len(X)) % 3
    rows = np.repeat(np.arange(len(X)), copies)

    def splits(fold):
        return [(np.flatnonzero(fold != f), np.flatnonzero(fold == f)) for f in range(3)]

    weighted = quick(kind, cv=splits(fold)).fit(X, y, copies)
    repeated = quick(kind, cv=splits(fold[rows])).fit(X.iloc[rows], y.iloc[rows])
    assert weighted.terms_ == repeated.terms_
    np.testing.assert_allclose(*(linear_predictor(m, X) for m in (weighted, repeated)), atol=1e-4)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not is_classifier(kind())])
def test_zero_penalty_factors_give_least_squares(kind):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 3)) + rng.normal(size=(60, 1))
    y = X @ [1, -2, 0.1] + X[:, 0] * X[:, 1] + rng.normal(size=60)
    factors, A = {0: 0, 1: 0, 2: 0}, X
    if "Spam" not in kind.__name__:
        factors |= {(0, 1): 0, (0, 2): np.inf} | (
            {} if "Sail" in kind.__name__ else {(1, 2): np.inf}
        )
        A = np.column_stack([X, X[:, 0] * X[:, 1]])
    model = kind(basis="linear", penalty_factor=factors, relax=0, verbose=0).fit(X, y)
    np.testing.assert_allclose(model.predict(X), LinearRegression().fit(A, y).predict(A), atol=1e-5)


@each_estimator
def test_n_jobs_and_pickling_change_nothing(kind):
    X, y = table(kind)
    pools = threadpool_info()
    serial, parallel = (quick(kind, n_jobs=jobs).fit(X, y) for jobs in (None, 2))
    assert threadpool_info() == pools
    assert serial.cv_results_.equals(parallel.cv_results_)
    restored = pickle.loads(pickle.dumps(parallel))
    np.testing.assert_array_equal(linear_predictor(restored, X), linear_predictor(serial, X))


@each_estimator
def test_pipelines_searches_and_splitters(kind):
    X, y = table(kind)
    scale = make_column_transformer((StandardScaler(), ["dose"]), remainder="passthrough")
    pipeline = make_pipeline(
        scale.set_output(transform="pandas"), quick(kind, cv=TimeSeriesSplit(2))
    )
    search = GridSearchCV(pipeline, {f"{kind.__name__.lower()}__relax": [0, 1]}, cv=2)
    assert search.fit(X, y).score(X, y) > (0.75 if is_classifier(kind()) else 0.5)

    groups = np.arange(len(X)) // 6
    by_number = quick(kind).fit(X, y, groups=groups)
    by_splitter = quick(kind, cv=GroupKFold(3)).fit(X, y, groups=groups)
    assert by_number.cv_results_.equals(by_splitter.cv_results_)


def test_blas_has_one_thread_inside_parallel_folds():
    seen = set()

    def basis(u):
        if len(u) != 101:  # the call that measures the basis comes before any fold
            seen.update(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")
        return u[:, None]

    X, y = table(VanishRegressor)
    quick(VanishRegressor, basis=basis, n_jobs=2, relax=0).fit(X[["dose"]], y)
    assert min(seen) == 1
