"""Long and large jobs: interruption, the memory limit, stability selection and clusters."""

import _thread
import signal
import threading
import time

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import Client, LocalCluster
from estimators import KINDS, quick, table

from vanish_lib import SailRegressor, SpamRegressor, VanishRegressor, stability_selection


@pytest.fixture(autouse=True)
def listening():
    """A job that a shell starts in the background ignores Ctrl-C, and these tests must hear it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("n_jobs, backend", [(None, "loky"), (2, "loky"), (2, "threading")])
def test_an_interrupt_leaves_the_earlier_fit(n_jobs, backend):
    X, y = table(VanishRegressor)
    model = quick(VanishRegressor, n_jobs=n_jobs).fit(X, y)
    before, rng = model.predict(X), np.random.default_rng(0)
    model.set_params(n_lambdas=100_000, n_basis=3, lambda_min_ratio=0.5, pair_ratio=[1, 2])
    threads = set(threading.enumerate())
    timer = threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt), joblib.parallel_config(backend):
        model.fit(rng.normal(size=(300, 100)), rng.normal(size=300))
    np.testing.assert_array_equal(model.predict(X), before)
    for thread in set(threading.enumerate()) - threads:
        if "Monitor" not in type(thread).__name__:  # tqdm's lives on
            thread.join(60)
            assert not thread.is_alive()


def test_an_interrupt_inside_a_finaliser_is_not_lost():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def basis(u):
        Interrupted()
        for _ in range(500):
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt):
        SpamRegressor(basis=basis).fit(np.arange(20.0)[:, None], np.arange(20))


def test_an_interrupt_inside_a_kernel_is_still_an_interrupt(monkeypatch):
    def wrapped(*_):
        raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

    monkeypatch.setattr("vanish_lib.path.exact.dual_scale", wrapped)
    with pytest.raises(KeyboardInterrupt):
        quick(VanishRegressor).fit(*table(VanishRegressor))


@pytest.mark.parametrize("kind", KINDS)
def test_a_job_over_the_memory_limit_is_refused(kind):
    with pytest.raises(MemoryError, match=r"needs about \S+ GB, over memory_limit=1e-05"):
        quick(kind, memory_limit=1e-5).fit(*table(kind))


def test_too_many_pairs_are_refused_with_the_way_out():
    X = np.random.default_rng(0).normal(size=(20, 200_000))
    with pytest.raises(MemoryError, match="pairs=.*Backtracking.*smaller basis"):
        VanishRegressor(pairs="all", memory_limit=50).fit(X, X[:, 0])


def test_a_path_that_outgrows_the_limit_says_so():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 40))
    model = SpamRegressor(n_basis=3, memory_limit=6e-4, criterion="bic")
    with pytest.warns(UserWarning, match="outgrew memory_limit"):
        model.fit(X, X.sum(axis=1))
    with pytest.raises(MemoryError, match="At λ = .* outgrew memory_limit"):
        model.set_params(lambda_min_ratio=0.01).fit(X, X.sum(axis=1))


@pytest.mark.parametrize("kind", KINDS)
def test_stability_selection_runs_on_every_estimator(kind):
    X, y = table(kind, n=240)
    result = stability_selection(quick(kind), X, y, n_splits=3, max_terms=4)
    assert ("ward",) in result.terms and ("other",) not in result.terms
    assert result.table["frequency"].sum() <= 4 + 1e-9 and 0 < result.bound < np.inf


@pytest.mark.parametrize("name, value", [("adaptive", True), ("alpha", [0.2, 0.5])])
def test_max_terms_names_the_argument_that_it_cannot_tune(name, value):
    with pytest.raises(ValueError, match=f"{name}=.* needs tuning, which max_terms turns off"):
        stability_selection(SailRegressor(**{name: value}), *table(SailRegressor), max_terms=3)


def test_halves_are_complementary_and_frequencies_are_counts():
    halves, chosen = [], []

    class Spy(SpamRegressor):
        def fit(self, X, y, **keywords):
            halves.append(set(X.index))
            chosen.extend(super().fit(X, y, **keywords).main_effects_)
            return self

    X, y = table(SpamRegressor)
    result = stability_selection(quick(Spy), X, y, groups=np.arange(90) // 3, n_splits=4)
    for one, other in zip(halves[::2], halves[1::2]):
        assert not one & other and len(one) == len(other) == 45
        assert all(row // 3 * 3 in one for row in one)
    frequency = dict(zip(result.table["term"], result.table["frequency"]))
    assert frequency == {name: chosen.count(name) / 8 for name in chosen}
    q = len(chosen) / 8
    assert result.bound == pytest.approx(min(q**2 / (0.5 * 5), q / 0.75))


@pytest.mark.parametrize("kind", KINDS)
def test_the_multiprocessing_backend_gives_the_serial_results(kind):
    X, y = table(kind)

    def both(n_jobs):
        model = quick(kind, criterion="cv")
        stable = stability_selection(model, X, y, n_splits=2, max_terms=4, n_jobs=n_jobs)
        return stable.table, model.set_params(n_jobs=n_jobs).fit(X, y).cv_results_

    serial = both(None)
    with joblib.parallel_config("multiprocessing"):
        for expected, found in zip(serial, both(2)):
            pd.testing.assert_frame_equal(found, expected)


def test_a_dask_cluster_gives_the_serial_results_even_if_a_worker_stops():
    X, y = table(VanishRegressor)
    model = quick(VanishRegressor, cv=30)

    def both():
        return model.fit(X, y).cv_results_, stability_selection(
            model, X, y, n_splits=10, max_terms=3
        ).table

    serial = both()
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with (
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        assert all(a.equals(b) for a, b in zip(serial, both()))

        def stop_a_busy_worker():
            for _ in range(3000):
                for nanny in cluster.workers.values():
                    if client.processing().get(nanny.worker_address):
                        psutil.Process(nanny.pid).kill()
                        return stopped.set()
                time.sleep(0.005)

        stopped, saboteur = threading.Event(), threading.Thread(target=stop_a_busy_worker)
        saboteur.start()
        results = both()
        saboteur.join()
        assert stopped.is_set() and all(a.equals(b) for a, b in zip(serial, results))
