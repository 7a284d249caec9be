"""Slips in the input give the right answer or a warning; ordinary input gives no warning."""

import itertools
import subprocess
import sys
import unicodedata
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from estimators import KINDS, linear_predictor, quick, table
from sklearn.base import clone, is_classifier
from sklearn.feature_selection import RFE, SelectFromModel

from vanish_lib import (
    BacktrackingClassifier,
    BacktrackingRegressor,
    SailClassifier,
    SailRegressor,
    SpamClassifier,
    SpamRegressor,
    VanishRegressor,
    stability_selection,
)
from vanish_lib.table.schema import learn_schema, read_numbers
from vanish_lib.terms.scaling import wild_cells

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
each_estimator = pytest.mark.parametrize("kind", KINDS)


def numbers(kind, n=200):
    "Four uniform columns labelled 0 to 3, of which the first two matter and interact."
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(n, 4)))
    y = 2 * X[0] + X[1] + 6 * (X[0] - 0.5) * (X[1] - 0.5) + rng.normal(size=n) / 5
    return X, y > y.median() if is_classifier(kind()) else y


def assert_same(one, X, other, Z):
    np.testing.assert_allclose(linear_predictor(one, X), linear_predictor(other, Z), atol=1e-8)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if "pairs" in kind().get_params()])
def test_an_iterator_of_pairs_serves_every_fit_and_copy(kind):
    X, y = numbers(kind)
    listed = quick(kind, pairs=list(itertools.combinations(X, 2))).fit(X, y)
    assert ("x0", "x1") in listed.interactions_
    model = quick(kind, pairs=itertools.combinations(X, 2))
    for fitted in (model.fit(X, y), model.fit(X, y), clone(model).fit(X, y)):
        assert_same(fitted, X, listed, X)


@pytest.mark.parametrize(
    "form",
    [iter, tuple, pd.Index, pd.array, pl.Series, pa.array, lambda v: dict(enumerate(v)).values()],
)
@pytest.mark.parametrize(
    "kind, name, items",
    [
        (SpamRegressor, "categorical", ["age band"]),
        (SpamRegressor, "penalty_factor", [1.0, 2.0, 0.0, 1.0, 3.0]),
        (SpamRegressor, "lambdas", [0.3, 0.1]),
        (SpamRegressor, "relax", [0.0, 0.5]),
        (VanishRegressor, "pairs", ["0:1", "2:3"]),
        (VanishRegressor, "pair_ratio", [0.5, 2.0]),
        (SailRegressor, "alpha", [0.2, 0.5]),
        (SailRegressor, "column_groups", ["e", "a", "b", "b", "c"]),
    ],
)
def test_any_collection_does_for_a_list(kind, name, items, form):
    X, y = numbers(kind)
    X["age band"] = (3 * X[0]).round()
    model = quick(kind).set_params(**{name: form(items)}).fit(X, y)
    assert_same(clone(model).fit(X, y), X, quick(kind, **{name: items}).fit(X, y), X)


def test_column_groups_in_other_forms():
    X, y = numbers(SailRegressor)
    X.columns = list("eabc")
    expected = quick(SailRegressor, column_groups=["e", "g", "g", "c"]).fit(X, y)
    by_name = pd.Series({"c": "c", "b": "g", "e": "e", "a": "g"})
    for groups in [by_name, {"g": iter("ab"), "c": {"c"}}]:
        model = quick(SailRegressor, column_groups=groups)
        assert_same(model.fit(X, y).fit(X, y), X, expected, X)


def test_a_used_iterator_and_an_unordered_list_are_not_silent():
    pairs = itertools.combinations("abc", 2)
    VanishRegressor(pairs=pairs)
    with pytest.warns(UserWarning, match="pairs is an empty iterator"):
        VanishRegressor(pairs=pairs)
    with pytest.raises(ValueError, match="penalty_factor.*in order"):
        quick(SpamRegressor, penalty_factor={4, 3, 2, 1}).fit(*numbers(SpamRegressor))


@each_estimator
def test_integer_labels_are_matched(kind):
    X, y = numbers(kind)
    shuffled = X[[0, 3, 1, 2]]
    for training in (X, shuffled):
        model = quick(kind).fit(training, y)
        assert_same(model, X, model, shuffled)
        assert_same(model, X, model, shuffled.assign(extra=1))


def test_names_on_one_side_only_go_by_position_with_a_warning():
    X, y = numbers(SpamRegressor)
    backwards = X[[3, 2, 1, 0]]
    on_array, on_names = (quick(SpamRegressor).fit(Z, y) for Z in (backwards.values, backwards))
    expected = on_array.predict(backwards.values)
    with pytest.warns(UserWarning, match="X has feature names, but SpamRegressor was") as caught:
        np.testing.assert_allclose(on_array.predict(backwards), expected)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="X does not have valid feature names"):
        np.testing.assert_allclose(on_names.predict(backwards.values), expected)
    unnamed = quick(SpamRegressor).fit(X, y)
    assert_same(unnamed, X, unnamed, X.to_numpy())


def test_a_number_is_a_position_and_says_so_when_it_is_also_a_label():
    X, y = numbers(SpamRegressor)
    X = (3 * X).round().set_axis([1, 2, 3, 4], axis=1)
    with pytest.warns(UserWarning, match="number 2 is a position.*labelled '3'.*write '2'"):
        assert list(learn_schema(X, [2]).levels) == [2]
    assert list(learn_schema(X, ["2"]).levels) == [1]
    with pytest.raises(ValueError, match="write '4', in quotes"):
        learn_schema(X, [4])
    model = quick(SpamRegressor, categorical=["2"], penalty_factor=[1, 1, 2, 2])
    assert ("1",) in stability_selection(model, X, y, n_splits=2, max_terms=2).terms


@each_estimator
def test_an_index_in_another_order_is_named(kind):
    X, y = table(kind)
    weight, groups = pd.Series(1.0, X.index), pd.Series(X.index // 3)
    rows = X.sort_values("dose").index
    right = {"y": y[rows], "sample_weight": weight[rows], "groups": groups[rows]}
    model = quick(kind).fit(X.loc[rows], **right)
    for name, value in right.items():
        with pytest.warns(UserWarning, match=f"^{name} has the index of X in another order"):
            quick(kind).fit(X.loc[rows], **right | {name: value.sort_index()})
    with pytest.warns(UserWarning, match="y_val has the index of X_val"):
        quick(kind).fit(X, y, X_val=X.loc[rows], y_val=y)
    with pytest.warns(UserWarning, match="y has the index of X"):
        model.score(X.loc[rows], y)
    assert model.score(X.set_axis(X.index + 1), y) == model.score(X, y)


def test_stability_selection_warns_once():
    X, y = table(SpamRegressor)
    X = X.replace({"ward": {"north": "East"}})[::-1]
    with pytest.warns(UserWarning) as caught:
        stability_selection(quick(SpamRegressor), X, y, n_splits=2, max_terms=2)
    first, second = (str(warning.message) for warning in caught)
    assert "['East', 'east']" in first and "another order" in second


@pytest.mark.parametrize("value", [1e6, -999])
@pytest.mark.parametrize(
    "kind, arguments",
    [
        (SailRegressor, {}),
        (SailClassifier, {}),
        (BacktrackingRegressor, {}),
        (BacktrackingClassifier, {}),
        (VanishRegressor, {"basis": "linear"}),
        (SpamRegressor, {"scale": "minmax"}),
        (SpamRegressor, {"scale": "minmax", "smoother": "spline", "n_basis": "auto"}),
    ],
)
def test_a_wild_cell_on_a_straight_scale_is_named(kind, arguments, value):
    X, y = numbers(kind)
    X.iloc[5, 0], X.iloc[::7, 0] = value, np.nan
    with pytest.warns(UserWarning, match="Far from all its other values, column 'x0' holds"):
        quick(kind, **arguments).fit(X, y)


@pytest.mark.parametrize("kind", [VanishRegressor, SpamRegressor, SailRegressor])
def test_a_curve_on_the_default_scale_resists_a_wild_cell(kind):
    X, y = numbers(kind)
    wild = X.copy()
    wild.iloc[5, 1] = 1e6
    clean, hit = (quick(kind, n_basis=5).fit(Z, y).score(X, y) for Z in (X, wild))
    assert hit > clean - 0.03


def test_long_tails_and_rare_events_are_not_wild():
    rng, n = np.random.default_rng(0), 2000
    rare = rng.random((n, 20)) < 0.02
    X = np.column_stack([rng.lognormal(size=(n, 20)), rare, rare * rng.exponential(size=(n, 20))])
    assert wild_cells(np.column_stack([X, np.full(n, np.nan)]), list(range(61))) == {}
    X[:40, 3] = -999
    assert wild_cells(X, list(range(60))) == {3: -999}


@pytest.mark.parametrize("other", ["north", "North ", "ＮＯＲＴＨ"])
def test_two_spellings_of_a_level_are_named(other):
    with pytest.warns(UserWarning, match="Column 'region' has levels that differ.*'North'"):
        learn_schema(pd.DataFrame({"region": ["North", other, "South"]}))


def test_two_forms_of_an_accent_are_shown_apart():
    forms = [unicodedata.normalize(form, "café") for form in ("NFC", "NFD")]
    with pytest.warns(UserWarning, match=r"cafe\\u0301.*caf\\xe9"):
        learn_schema(pd.DataFrame({"place": forms}))


@each_estimator
def test_booleans_and_zeros_and_ones_are_the_same_levels(kind):
    X, y = numbers(kind)
    X = X.assign(flag=X[1] > 0.5).drop(columns=1)
    coded = X.astype(float)
    for training in (X, coded):
        model = quick(kind, categorical=["flag"]).fit(training, y)
        assert any("flag" in term for term in model.terms_)
        assert_same(model, X, model, coded)


def test_proportions_are_not_silently_classes():
    X, _ = numbers(SpamClassifier)
    for y in (X[0].round(1), X[0].round(1).astype(object)):
        with pytest.warns(UserWarning, match="y looks continuous.*11 unrelated classes"):
            quick(SpamClassifier).fit(X, y)
    assert len(quick(SpamClassifier).fit(X, (2 * X[0]).round()).classes_) == 3


@each_estimator
def test_a_masked_cell_is_missing(kind):
    X, y = numbers(kind)
    X, mask = (100 * X.to_numpy()).astype(int), np.random.default_rng(1).random(X.shape) < 0.1
    masked, holes = np.ma.array(np.where(mask, -999, X), mask=mask), np.where(mask, np.nan, X)
    model = quick(kind).fit(masked, y)
    assert_same(model, masked, quick(kind).fit(holes, y), holes)
    with pytest.raises(ValueError, match="y contains NaN"):
        quick(kind).fit(X, np.ma.array(y, mask=mask[:, 0]))
    with pytest.raises(ValueError, match="y contains NaN"):
        model.score(X, np.ma.array(y, mask=mask[:, 0]))


@each_estimator
def test_a_pyarrow_table_gives_the_same_fit(kind):
    X, y = table(kind)
    arrow = pa.Table.from_pandas(X.astype({"ward": "category"}))
    expected = quick(kind).fit(X, y)
    for form in (arrow, arrow.to_batches()[0], arrow.to_pandas(types_mapper=pd.ArrowDtype)):
        assert_same(quick(kind).fit(form, pa.chunked_array([y])), form, expected, X)


@pytest.mark.parametrize("ordered", [True, False])
@pytest.mark.parametrize("library", ["polars", "pyarrow", "pandas on Arrow"])
def test_declared_levels_keep_their_order_and_may_look_like_numbers(library, ordered):
    levels = ["3", "1", "2"] if ordered else ["1", "2", "3"]
    codes = pa.array([2, None, 0, 1])
    X = pa.table({"grade": pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered)})
    if library == "polars":
        dtype = pl.Enum(levels) if ordered else pl.Categorical
        X = pl.DataFrame({"grade": pl.Series(X["grade"].to_pylist(), dtype=dtype)})
    elif library == "pandas on Arrow":
        X = X.to_pandas(types_mapper=pd.ArrowDtype)
    schema = learn_schema(X)
    assert schema.levels == {0: levels} and schema.ordered == (0,) * ordered
    np.testing.assert_array_equal(schema.encode(X)[:, 0], [2, np.nan, 0, 1])
    assert library != "pandas on Arrow" or isinstance(X.dtypes["grade"], pd.ArrowDtype)


def on_pandas(array):
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def tables(cells, kind):
    "Every table that can hold a column 'c' of this Arrow or polars type, beside the numbers 'x'."
    x = np.arange(len(cells)) / 2
    if not isinstance(kind, pa.DataType):
        return [pl.DataFrame({"x": x, "c": pl.Series(cells, dtype=kind)})]
    column = pa.array(cells, kind)
    arrow = pa.table({"x": x, "c": pa.chunked_array([column[:1], column[1:]])})
    return [
        arrow,
        pa.record_batch({"x": x, "c": column}),
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
    ]


TEXT, WHOLE, HALVES = ["b", None, "a", "b"], [3, None, 1, 3], [0.5, None, 2.0, 0.5]
FLAGS, BYTES = [True, None, False, True], [b"b", None, b"a", b"b"]
DECIMALS = [Decimal("0.1"), None, Decimal("2.5"), Decimal("0.1")]


@pytest.mark.parametrize("categorical", [None, "c"])
@pytest.mark.parametrize(
    "cells, kinds",
    [
        (TEXT, [pa.string(), pa.large_string(), pa.string_view(), pl.String, pl.Categorical]),
        (BYTES, [pa.binary(), pa.binary_view(), pl.Binary]),
        (WHOLE, [pa.int8(), pa.uint64(), pl.UInt64, pl.Int128, pl.UInt128]),
        ([2**100, None, -1, 2**100], [pl.Int128]),
        (HALVES, [pa.float16(), pa.float32(), pl.Float16]),
        (DECIMALS, [pa.decimal32(3, 1), pa.decimal128(3, 1), pl.Decimal(3, 1)]),
        (FLAGS, [pa.bool_(), pl.Boolean]),
        ([None] * 4, [pa.null(), pl.Null]),
    ],
)
def test_every_plain_type_reads_as_its_python_values(cells, kinds, categorical):
    plain = pd.DataFrame({"x": np.arange(4) / 2, "c": pd.Series(cells, dtype=object)})
    expected = learn_schema(plain, categorical)
    for X in (X for kind in kinds for X in tables(cells, kind)):
        assert learn_schema(X, categorical) == expected
        np.testing.assert_array_equal(expected.encode(X), expected.encode(plain))


@pytest.mark.parametrize(
    "cells, kinds",
    [
        ([{"a": 1}, None, {"a": 2}], [pa.struct({"a": pa.int8()}), pl.Struct({"a": pl.Int128})]),
        ([[1], [], [2, 3]], [pa.list_(pa.int8()), pa.list_view(pa.int8()), pl.List(pl.Int128)]),
        ([[1, 2], [3, 4], [5, 6]], [pa.list_(pa.int8(), 2), pl.Array(pl.Int8, 2)]),
        ([["a"], ["b"], []], [pa.list_(pa.string_view())]),
        ([[("a", 1)], [], [("b", 2)]], [pa.map_(pa.string(), pa.int8())]),
    ],
)
def test_a_nested_column_is_refused_by_name_unless_it_is_not_read(cells, kinds):
    numeric, text = (learn_schema(pd.DataFrame({"x": [0], "c": [cell]})) for cell in (1, "a"))
    for X in (X for kind in kinds for X in tables(cells, kind)):
        for read in (
            learn_schema,
            lambda X: learn_schema(X, "c").encode(X),
            numeric.encode,
            text.encode,
        ):
            with pytest.raises(TypeError, match="'c' holds containers.*or drop the column"):
                read(X)
        assert learn_schema(pd.DataFrame({"x": [0]})).encode(X).tolist() == [[0], [0.5], [1]]


def test_dates_are_read_and_lazy_frames_are_refused():
    days = [date(2020, 1, day) for day in (1, 2, 3)]
    for X in *tables(days, pa.date32()), *tables(days, pl.Date):
        assert learn_schema(X).encode(X)[:, -1].tolist() == [18262, 18263, 18264]
    with pytest.raises(TypeError, match=r"X.collect\(\)"):
        learn_schema(pl.LazyFrame({"x": [1, 2]}))


def test_chunks_may_have_different_dictionaries():
    chunks = [
        pa.DictionaryArray.from_arrays([1, 0], levels, ordered=True)
        for levels in (["low", "mid"], ["mid", "high"])
    ]
    arrow = pa.table({"c": pa.chunked_array(chunks)})
    for X in arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype):
        schema = learn_schema(X)
        assert schema.levels == {0: ["low", "mid", "high"]} and schema.ordered == (0,)
        assert schema.encode(X)[:, 0].tolist() == [1, 0, 2, 1]


def test_a_stored_index_is_no_column_even_beside_one_that_arrow_cannot_convert():
    arrow = pa.Table.from_pandas(pd.DataFrame({"x": [1.0, 2, 3]}, index=[7, 2, 4]))
    with_null_level = pa.array(["a", None, "b"]).dictionary_encode(null_encoding="encode")
    schema = learn_schema(arrow.append_column("c", with_null_level))
    assert schema.names == ["x", "c"] and schema.levels == {1: ["a", "b"]}


def test_responses_and_weights_may_be_wide_integers_or_views():
    X, y = numbers(SpamClassifier)
    weight, words = 1 + np.arange(len(y)) % 3, np.where(y, "yes", "no")
    wide = pl.Series(weight.tolist(), dtype=pl.Int128)
    expected = quick(SpamClassifier).fit(X, words, sample_weight=weight)
    views = pa.array(words.tolist(), pa.string_view())
    for labels in views, on_pandas(views), pl.Series((1 * y).tolist(), dtype=pl.Int128):
        assert_same(quick(SpamClassifier).fit(X, labels, sample_weight=wide), X, expected, X)
    np.testing.assert_array_equal(read_numbers(wide.to_frame(), len(y), "y"), weight)
    with pytest.raises(ValueError, match="y contains NaN"):
        read_numbers(pl.Series([1, None], dtype=pl.Int128), 2, "y")
    for nested in pa.array([{"a": int(v)} for v in y]), pl.Series([[int(v), 1] for v in y]):
        for kind in SpamClassifier, SpamRegressor:
            with pytest.raises(ValueError, match="^y "):
                quick(kind).fit(X, nested)


@pytest.mark.parametrize(
    "make", [list, pa.array, pl.Series, lambda cells: pl.Series(cells, dtype=pl.List(pl.Int128))]
)
@pytest.mark.parametrize("kind", [SpamClassifier, SpamRegressor])
def test_lists_of_unequal_lengths_are_refused_by_their_argument(kind, make):
    X, y = numbers(kind)
    ragged = make([[1] * (1 + i % 3) for i in range(len(y))])
    for name in "y", "sample_weight", "offset":
        with pytest.raises(ValueError, match=f"^{name} should have one value per row"):
            quick(kind).fit(X, **{"y": y, name: ragged})


def test_any_table_with_columns_and_items_will_do():
    class Table:
        columns = ["x", "c"]

        def __getitem__(self, name):
            return {"x": [0.5, 2], "c": ["b", "a"]}[name]

    assert learn_schema(Table()).encode(Table()).tolist() == [[0.5, 1], [2, 0]]


def test_polars_needs_no_pyarrow():
    code = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from vanish_lib.table.schema import learn_schema, Schema
X = pl.DataFrame({"a": ["y", "x"], "b": ["y", "x"], "c": [1, 2], "d": [True, None]})
X = X.cast({"b": pl.Enum(["y", "x"]), "c": pl.Int128})
assert learn_schema(X).levels == {0: ["x", "y"], 1: ["y", "x"], 3: ["True"]}
assert learn_schema(X).encode(X)[0].tolist() == [1, 0, 1, 0]
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@each_estimator
def test_selectors_keep_the_columns_that_matter(kind):
    X, y = numbers(kind, 400)
    model = quick(kind).fit(X, y)
    expected = np.zeros(4)
    for term, size in model.summary()[["term", "importance"]].values:
        columns = [int(name[1:]) for name in term.split(":")]
        expected[columns] += size / len(columns)
    np.testing.assert_allclose(model.feature_importances_, expected / expected.sum())
    assert not model.at(model.path_.lambdas[0]).feature_importances_.any()
    for selector in (
        SelectFromModel(model, threshold="median"),
        RFE(model, n_features_to_select=2),
    ):
        assert selector.fit(X, y).get_support().tolist() == [True, True, False, False]
