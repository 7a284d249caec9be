"""The rows of a Dask table stay with their responses, and with their predictions."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from vanish_lib import SailRegressor, SpamRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COLUMNS = ["a", "b"]


def frame(n=4000):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"a": rng.normal(size=n), "b": rng.random(n), "k": rng.integers(50, size=n)}
    )
    return rows.assign(y=2 * rows["a"] + rows["b"] + 0.1 * rng.normal(size=n))


@pytest.fixture(scope="module")
def model():
    return SpamRegressor(verbose=0).fit(frame()[COLUMNS], frame()["y"])


@pytest.fixture(params=["threads", "cluster"])
def scheduler(request):
    if request.param == "threads":
        yield
        return
    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster):
        yield


def merged():
    other = dd.from_pandas(pd.DataFrame({"k": range(50), "z": 1.0}), 5)
    return dd.from_pandas(frame(), 8).merge(other, on="k", broadcast=False)


@pytest.mark.parametrize("table", [merged, lambda: dd.from_pandas(frame(), 8).shuffle("k")])
def test_a_shuffle_is_run_once_for_all_arguments(table, model, scheduler):
    rows, whole = table(), frame()
    found = SpamRegressor(verbose=0).fit(rows[COLUMNS], rows["y"])
    assert found.score(whole[COLUMNS], whole["y"]) > 0.99
    assert model.score(rows[COLUMNS], rows["y"]) > 0.99
    with pytest.warns(UserWarning, match="gathered in memory"):
        found = SailRegressor(verbose=0).fit(rows[COLUMNS], rows["y"])
    assert found.score(whole[COLUMNS], whole["y"]) > 0.99


def test_rows_that_cannot_be_lined_up_draw_a_warning(model):
    with pytest.warns(UserWarning, match=r"shuffle.*persist\(\)"):
        model.predict(merged()[COLUMNS])
    with pytest.warns(UserWarning, match=r"shuffle.*persist\(\)"):
        model.score(merged()[COLUMNS], merged()["y"].compute().to_numpy())
    kept = merged().persist()
    assert (kept.assign(p=model.predict(kept)).eval("p - y").abs() < 0.5).all().compute()


def test_from_pandas_sorts_and_leaves_y_behind():
    rows = frame().sample(3000, random_state=0)
    with pytest.warns(UserWarning, match="y has the index of X in another order.*sort=False"):
        SpamRegressor(verbose=0).fit(dd.from_pandas(rows[COLUMNS], 4), rows["y"])
    found = SpamRegressor(verbose=0).fit(dd.from_pandas(rows[COLUMNS], 4, sort=False), rows["y"])
    assert found.score(rows[COLUMNS], rows["y"]) > 0.99


def test_a_lazy_prediction_keeps_its_model():
    X, y = frame()[COLUMNS], frame()["y"]
    model = SpamRegressor(verbose=0).fit(X, y)
    expected, lazy = model.predict(X), model.predict(dd.from_pandas(X, 4))
    model.fit(X, -y)
    np.testing.assert_allclose(lazy.compute(), expected)


def test_a_prediction_can_be_assigned_beside_empty_partitions(model):
    rows = dd.from_pandas(frame().assign(i=range(4000)), 8).query("i < 400 or i > 2700")
    found = rows.assign(p=model.predict(rows)).compute()
    np.testing.assert_allclose(found["p"], model.predict(found))


def test_a_column_that_is_nearly_empty_keeps_its_levels():
    rows = frame().assign(note=pd.Series(list("uvwuvw"), index=range(3001, 3007), dtype=object))
    table = dd.from_pandas(rows, 4)
    found = SpamRegressor(verbose=0).fit(table[["a", "note"]], table["y"])
    assert found._fit.schema.levels == {1: ["u", "v", "w"]}


def test_offsets_as_a_lazy_number_or_a_column(model):
    table, rows = dd.from_pandas(frame(), 4), frame()
    with dask.config.set(delayed_pure=True):
        found = SpamRegressor(verbose=0).fit(table[COLUMNS], table["y"], offset=table["y"].mean())
        lazy = found.predict(table, offset=table["y"].mean())
        np.testing.assert_allclose(lazy.compute(), model.predict(rows), atol=0.01)
    found = SpamRegressor(offset_column="b", verbose=0).fit(table[COLUMNS], table["y"])
    assert found.terms_ == [("a",)] and found.score(table, table["y"]) > 0.99


def test_weights_copies_and_wild_values_are_read_as_in_memory():
    rows = frame().assign(k=lambda own: 1 + 9 * (own["k"] % 2))
    rows["y"] += np.random.default_rng(1).normal(size=4000) / np.sqrt(rows["k"])
    table = dd.from_pandas(rows, 4)
    with pytest.warns(UserWarning, match="each count once"):
        found = SpamRegressor(verbose=0).fit(table[COLUMNS], table["y"], table["k"])
    lower, upper = found.predict_interval(table, sample_weight=table["k"]).compute().T
    assert (abs(rows["y"].between(lower, upper).groupby(rows["k"]).mean() - 0.9) < 0.04).all()

    thrice = dd.from_pandas(pd.concat([rows] * 3, ignore_index=True), 4)
    with pytest.warns(UserWarning, match="exact repeats.*drop_duplicates"):
        SpamRegressor(verbose=0).fit(thrice[COLUMNS], thrice["y"])
    with pytest.warns(UserWarning, match="far from its other values in row 2500"):
        SpamRegressor(verbose=0).fit(table[COLUMNS], rows["y"].mask(rows.index == 2500, -9999))
