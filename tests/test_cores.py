"""Threads and worker processes change how long a fit takes, and nothing else."""

import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from vanish_lib import VanishRegressor
from vanish_lib.runtime import own_cores, scratch, spread


def test_tiles_on_two_threads_give_the_bits_of_one():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, size=(700, 200))
    y = 3 * X[:, 3] * X[:, 190] + X[:, 7] + rng.normal(size=700)
    model = VanishRegressor(n_basis=3, n_basis_pair=2, n_lambdas=8, lambda_min_ratio=0.2)
    model.set_params(criterion=None, verbose=0)
    fits = []
    for threads in 1, 2:
        with threadpool_limits(threads):
            fits.append(np.append(model.fit(X, y).predict(X), model.path_.gaps))
    assert ("x3", "x190") in model.terms_
    np.testing.assert_array_equal(*fits)


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_error_in_either_thread_reaches_the_caller(in_caller):
    caller, meeting, arrays = threading.current_thread(), threading.Barrier(2, timeout=30), []

    def item(_):
        arrays.append(scratch("mine", (8,)))
        meeting.wait()
        if (threading.current_thread() is caller) == in_caller:
            raise KeyError

    with threadpool_limits(2), own_cores(), pytest.raises(KeyError):
        spread(item, range(2), work=1e9)
    assert not np.shares_memory(*arrays)


def test_a_callable_that_cannot_be_pickled_still_runs_in_parallel():
    lock, rng = threading.Lock(), np.random.default_rng(0)

    def basis(u):
        with lock:
            return np.column_stack([u, u**2])

    X, y = rng.normal(size=(60, 3)), rng.normal(size=60)
    serial, parallel = (
        VanishRegressor(basis={0: basis}, n_lambdas=5, n_jobs=jobs, verbose=0).fit(X, y)
        for jobs in (None, 2)
    )
    assert serial.cv_results_.equals(parallel.cv_results_)


def test_a_table_that_joblib_maps_read_only_gives_the_serial_result():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(140_000, 2))  # every array passes joblib's one megabyte
    y = X[:, 0] * X[:, 1] + rng.normal(size=len(X))
    model = VanishRegressor(n_basis=2, n_basis_pair=1, pair_ratio=[1, 2], n_lambdas=3, cv=2)
    serial, parallel = (
        model.set_params(n_jobs=jobs, verbose=0).fit(X, y).cv_results_ for jobs in (None, 2)
    )
    assert serial.equals(parallel)


def test_settings_take_turns_when_memory_allows_only_one():
    X = np.random.default_rng(0).normal(size=(200, 30))
    model = VanishRegressor(n_basis=3, n_basis_pair=1, pair_ratio=[1, 2], criterion="bic")
    model.set_params(lambdas=[0.5], n_jobs=2, memory_limit=5e-4, verbose=0)  # one needs 3.2e-4
    assert model.fit(X, X[:, 0]).terms_ == [("x0",)]


def test_a_warning_in_a_worker_reaches_the_user():
    X = np.random.default_rng(0).normal(size=(200, 30))
    model = VanishRegressor(n_basis=3, n_basis_pair=1, cv=2)
    with pytest.warns(UserWarning, match="outgrew memory_limit") as caught:
        model.set_params(n_jobs=2, memory_limit=1e-3, verbose=0).fit(X, X.sum(axis=1))
    assert sum("outgrew" in str(w.message) for w in caught) > 1  # the path here, and a fold
