"""A Dask table gives the fit that it gives in memory, and its rows stay on the workers."""

import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from estimators import linear_predictor
from sklearn.base import clone

import vanish_lib
from vanish_lib import (
    SailRegressor,
    SpamClassifier,
    SpamRegressor,
    SpinRegressor,
    VanishClassifier,
    VanishRegressor,
)
from vanish_lib.table import split


def table(n):
    "Sorted by a column, so that no partition is like the whole."
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": np.sort(rng.normal(size=n)), "b": rng.random(n), "c": rng.random(n)})
    shop = rng.integers(15, size=n)
    f = X["a"] * (1 + 2 * X["b"]) + np.sin(6 * X["b"]) + shop % 3 / 2
    X.loc[: n // 10 : 7, "b"] = np.nan
    return X.assign(shop=[f"shop {s}" for s in shop]), f + (1 + X["c"]) * rng.normal(size=n) / 2


def assert_alike(ours, whole, X, atol):
    assert ours.terms_ == whole.terms_ and ours.path_.gaps.max() <= ours.tol
    zero = {"offset": 0} if whole._fit.has_offset else {}
    predict = "decision_function" if hasattr(whole, "classes_") else "predict"
    a, b = (getattr(model, predict)(X, **zero) for model in (ours, whole))
    assert np.sqrt(np.mean((a - b) ** 2)) < atol


@pytest.fixture
def in_turn():
    with dask.config.set(scheduler="synchronous"):
        yield


def test_a_cluster_gives_the_same_fit_even_if_a_worker_stops(monkeypatch, tmp_path):
    X, y = table(24_000)
    whole = VanishRegressor(verbose=0).fit(X, y)
    X.assign(y=y).to_parquet(tmp_path / "table.parquet", row_group_size=4000)
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        rows = dd.read_parquet(tmp_path / "table.parquet", split_row_groups=True)
        passes, tasks, stopped = [], split._tasks, []

        def stop_a_worker(value):
            passes.append(None)
            if len(passes) == 150:
                stopped.append(sum(map(bool, client.has_what().values())))
                client.sync(next(iter(cluster.workers.values())).kill)
            return tasks(value)

        monkeypatch.setattr(split, "_tasks", stop_a_worker)
        ours = VanishRegressor(verbose=0).fit(rows[list(X)], rows["y"])
        assert stopped == [2] and len(passes) > 200
        lazy = ours.predict(rows)
        assert isinstance(lazy, da.Array)
        np.testing.assert_allclose(lazy.compute(), ours.predict(X), atol=1e-10)
    assert_alike(ours, whole, X, atol=0.005)  # the error of either is about 0.03
    widths = [np.diff(model.predict_interval(X)).mean() for model in (ours, whole)]
    assert widths[0] == pytest.approx(widths[1], rel=0.05)
    ours.save(tmp_path / "model")
    bands = [m.effect("a", [-1, 0, 1]) for m in (vanish_lib.load(tmp_path / "model"), whole)]
    np.testing.assert_allclose(*(band["upper"] - band["lower"] for band in bands), rtol=0.15)


@pytest.mark.parametrize("case", ["weights", "two classes", "three", "poisson", "validation", "cp"])
def test_other_losses_and_arguments(case, in_turn):
    X, y = table(2400)
    rng, given = np.random.default_rng(1), {}
    model = {
        "weights": SpinRegressor(penalty_factor={"c": 0}),
        "two classes": VanishClassifier(),
        "three": SpamClassifier(),
        "poisson": SpamRegressor(family="poisson"),
        "validation": SpamRegressor(),
        "cp": SpamRegressor(criterion="cp"),
    }[case].set_params(verbose=0)
    if case == "weights":
        given = {"sample_weight": rng.exponential(size=2400) * (X.index >= 1200)}
    elif case == "poisson":
        given = {"offset": X["c"]}
        y = pd.Series(rng.poisson(np.exp(y / 4 + X["c"])))
    elif case == "validation":
        given = {"X_val": X[::5], "y_val": y[::5] + rng.normal(size=480)}
    elif case != "cp":
        y = pd.qcut(y, 3 if case == "three" else 2, labels=False).map("class {}".format)
    ours = clone(model).fit(dd.from_pandas(X, 4), dd.from_pandas(y, 3), **given)
    assert_alike(ours, model.fit(X, y, **given), X, atol=1e-4)


def test_few_rows_reach_the_client(in_turn, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.random((100_000, 3))
    y = np.sin(5 * X[:, 0]) + rng.normal(size=len(X))
    compute, rows = dask.compute, []

    def longest(value):
        if isinstance(value, list | tuple | dict):
            return max(
                map(longest, value.values() if isinstance(value, dict) else value), default=0
            )
        if isinstance(value, np.ndarray):
            return max(value.shape, default=0)
        return longest(getattr(value, "__dict__", ()))

    def counting(*tasks, **options):
        rows.append(sum(map(longest, results := compute(*tasks, **options))))
        return results

    monkeypatch.setattr(dask, "compute", counting)
    model = SpamRegressor(verbose=0).fit(da.from_array(X, (25_000, 2)), y)
    assert ("x0",) in model.terms_ and 0 < max(rows) < len(X) / 4


def test_every_prediction_is_lazy(in_turn):
    X, y = table(600)
    rows, model = dd.from_pandas(X, 3), SpamClassifier(verbose=0).fit(X, np.where(y > 0, "a", "b"))
    np.testing.assert_array_equal(model.predict(rows).compute(), model.predict(X))
    np.testing.assert_allclose(model.predict_proba(rows).compute(), model.predict_proba(X))
    model = SpamRegressor(verbose=0).fit(X, y, offset=X["c"])
    lazy = model.predict_interval(rows, 0.8, offset=rows["c"])
    np.testing.assert_allclose(lazy.compute(), model.predict_interval(X, 0.8, offset=X["c"]))
    assert model.score(rows, y, offset=1) == pytest.approx(model.score(X, y, offset=1))
    with pytest.raises(ValueError, match="lacks columns.*'b'"):
        model.predict(rows.drop(columns="b"), offset=0)


@pytest.mark.parametrize(
    "model, reason",
    [
        (SpamRegressor(family="cox"), "cox"),
        (SpamRegressor(n_basis=3), "not smooth"),
        (SpamRegressor(cv=2), "Cross-validation"),
        (SailRegressor(exposure="c"), "SailRegressor"),
        (VanishRegressor(max_order=3), "max_order=3"),
    ],
)
def test_what_cannot_be_split_says_so(model, reason, in_turn):
    X, y = table(200)
    y = np.column_stack([np.exp(-y / 4), y > -1]) if reason == "cox" else y
    model, rows = clone(model).set_params(verbose=0), dd.from_pandas(X, 2)
    with pytest.warns(UserWarning, match=f"{reason}.*cannot be split.*gathered"):
        ours = clone(model).fit(rows, y)
    np.testing.assert_allclose(linear_predictor(ours, X), linear_predictor(model.fit(X, y), X))
    with pytest.raises(MemoryError, match=f"{reason}.*cannot be split.*memory_limit"):
        model.set_params(memory_limit=1e-6).fit(rows, y)


def test_a_slip_in_any_partition_is_reported(in_turn):
    X, y = table(30_000)
    model, last = SpamRegressor(verbose=0), X.index == 29_998

    def fit(X=X, y=y, **given):
        model.fit(dd.from_pandas(X, 4), dd.from_pandas(y, 4), **given)

    with pytest.raises(ValueError, match="Column 'c' holds infinity"):
        fit(X.assign(c=np.where(last, np.inf, X["c"])))
    with pytest.raises(ValueError, match="y contains NaN"):
        fit(y=y.mask(last))
    with pytest.raises(ValueError, match="sample_weight is negative"):
        fit(sample_weight=1 - 2.0 * last)
    with pytest.raises(ValueError, match="'id'.*like an identifier"):
        fit(X.assign(id=[f"row {chr(65 + i % 26)}{i}" for i in X.index]))
    with pytest.raises(ValueError, match="y has 29999 values but its table has 30000"):
        fit(y=y[1:])
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="another order"):
        warnings.simplefilter("error")
        model.fit(dd.from_pandas(X, 2), dd.from_pandas(y, 2).map_partitions(lambda own: own[::-1]))


def two_lines(n):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((n, 5)), columns=list("abcde"))
    return X, X["a"] + X["b"] + rng.normal(size=n) / 2, rng.integers(1, 6, n)


def test_copies_in_other_partitions_draw_a_warning_and_add_no_terms(in_turn):
    X, y, times = two_lines(6000)
    rows = np.random.default_rng(1).permutation(np.repeat(X.index, times))
    X, y = (dd.from_pandas(v.loc[rows].reset_index(drop=True), 4) for v in (X, y))
    with pytest.warns(UserWarning, match=r"About 6\d% of the rows are exact repeats"):
        assert SpamRegressor(verbose=0).fit(X, y).terms_ == [("a",), ("b",)]


@pytest.mark.parametrize("n", [400, 6000])
@pytest.mark.parametrize("how", ["weights", "a frequency table"])
def test_whole_weights_count_as_they_do_in_memory(how, n, in_turn):
    X, y, times = two_lines(n)
    if how == "weights":
        given = {"sample_weight": times}
    else:  # new observations, although no partition has two that disagree
        cells = X[["a", "b", "c"]].mul(3).round().assign(y=1.0 * (y > 1))
        counts = cells.value_counts().reset_index().sort_values("y", ignore_index=True)
        X, y, given = counts[["a", "b", "c"]], counts["y"], {"sample_weight": counts["count"]}
    model = SpamRegressor(weight_kind="counts", verbose=0)
    ours = clone(model).fit(dd.from_pandas(X, 4), dd.from_pandas(y, 4), **given)
    assert_alike(ours, model.fit(X, y, **given), X, atol=0.01)
    assert ours.summary()["edf"].sum() == pytest.approx(model.summary()["edf"].sum(), abs=1)


def test_what_gathers_a_table_keeps_its_categories(in_turn):
    X, y = table(200)
    X["shop"] = pd.Categorical(X["shop"].str[5:].astype(int))
    model, rows = SpamRegressor(verbose=0), dd.from_pandas(X, 2)
    with pytest.warns(UserWarning, match="stability_selection cannot be split"):
        ours = vanish_lib.stability_selection(model, rows, y, n_splits=2)
    assert ours.table.equals(vanish_lib.stability_selection(model, X, y, n_splits=2).table)
    assert model.fit(X, y).predict_terms(rows).equals(model.predict_terms(X))
