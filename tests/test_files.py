"""Saving what users really have, where they really put it; and the limits on loading."""

import datetime
import io
import os
import stat
import zipfile

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from estimators import KINDS, linear_predictor, quick, table

from vanish_lib import SpamClassifier, SpamRegressor, VanishRegressor, load

X, y = table(SpamRegressor)
DAYS = pd.Series(pd.date_range("2020", periods=len(X), tz="Europe/Paris"))


@pytest.fixture(scope="module")
def model():
    return quick(SpamRegressor).fit(X, y)


@pytest.mark.parametrize(
    "labels",
    [
        pd.cut(y, 3),
        pd.cut(y, [-np.inf, 0, np.inf], right=False),
        pd.cut(X.index, [-1, 40, 100]),
        pd.cut(DAYS, 2),
        pd.cut(DAYS - DAYS[0], 2),
        [datetime.date(2020, 1, 1 + i % 2) for i in X.index],
    ],
    ids=["cut", "open ends", "whole numbers", "times", "durations", "dates"],
)
def test_classes_come_back_as_they_were(labels, tmp_path):
    model = quick(SpamClassifier).fit(X, labels)
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").predict(X).tolist() == model.predict(X).tolist()
    assert repr(load(tmp_path / "model").classes_) == repr(model.classes_)


@pytest.mark.parametrize(
    "form", [lambda v: pd.array(v, dtype="string"), np.array, pl.Series, iter, set, frozenset]
)
def test_any_collection_of_columns_is_saved(form, tmp_path):
    quick(VanishRegressor, categorical=form(["ward"]), pairs=[]).fit(X, y).save(tmp_path / "model")
    assert list(load(tmp_path / "model").categorical) == ["ward"]


def test_a_path_may_start_at_home(model, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    model.save("~/model")
    assert os.listdir(tmp_path) == ["model"] and load("~/model").terms_ == model.terms_


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, None])
def test_saving_keeps_a_files_permissions(model, mode, tmp_path):
    (tmp_path / "usual").touch()
    if mode:
        (tmp_path / "model").touch()
        (tmp_path / "model").chmod(mode)
    model.save(tmp_path / "model")
    found, usual = (stat.S_IMODE((tmp_path / name).stat().st_mode) for name in ("model", "usual"))
    assert found == (mode or usual)


@pytest.mark.parametrize("kind", KINDS)
def test_training_rows_can_be_left_out(kind, tmp_path):
    X, y = table(kind)
    model, found = quick(kind).fit(X, y), {}
    for rows in (False, True):
        model.save(tmp_path / str(rows), rows=rows)
        with zipfile.ZipFile(tmp_path / str(rows)) as archive:
            found[rows] = X["dose"].isin(np.load(archive.open("float64.npy"))).sum()
    assert found[True] == len(X) and found[False] <= 17  # the quantiles of the scale
    loaded = load(tmp_path / "False")
    np.testing.assert_array_equal(linear_predictor(loaded, X), linear_predictor(model, X))
    assert loaded.summary().equals(model.summary()) and loaded.plot_path().lines
    for draw in (loaded.plot_terms, loaded.explore):
        with pytest.raises(ValueError, match="saved with rows=False"):
            draw()
    plt.close("all")


def test_a_file_over_the_size_limit_is_refused_unread(model, tmp_path, monkeypatch):
    model.save(tmp_path / "model")
    with (
        zipfile.ZipFile(tmp_path / "model", "a", zipfile.ZIP_DEFLATED) as archive,
        archive.open("uint8.npy", "w") as member,
    ):
        np.save(member, np.zeros(20_000_000, dtype="uint8"))
    assert load(tmp_path / "model").terms_ == model.terms_
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(ValueError, match="unpacks to 0.02 GB, over size_limit=0.01"):
        load(tmp_path / "model", size_limit=0.01)


def test_an_array_is_no_larger_than_its_member(model, tmp_path):
    model.save(tmp_path / "model")
    header = io.BytesIO()
    claim = {"descr": "|u1", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "model", "a") as archive:
        archive.writestr("uint8.npy", header.getvalue())
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path / "model")
