"""The loaders, on made-up files and a stand-in for OpenML."""

import os
from types import SimpleNamespace
from urllib.error import URLError

import numpy as np
import pandas as pd
import pytest

from vanish_lib.datasets import load_crime, load_isolet, load_motor, load_spam, load_support2


@pytest.fixture(autouse=True)
def openml(monkeypatch):
    """What the stand-in serves, by name. Anything else fails as it would offline."""
    served = {}

    def fetch(name, *, version, as_frame):
        if name not in served:
            raise URLError("offline")
        return SimpleNamespace(data=served[name][0], target=served[name][1])

    monkeypatch.setattr("sklearn.datasets.fetch_openml", fetch)
    return served


def as_text(values):
    return pd.Series(values, name="class").astype(str).astype("category")


SPAM = pd.DataFrame({"char_freq_semicolon": [0.5, 0.0], "total": [3, 4], "spam": [1, 0]})
CRIME = pd.DataFrame(
    {"state": [1, 2], "communityname": ["a", "b"], "police": [np.nan, 0.2]}
    | {"ViolentCrimesPerPop": [0.1, 0.3]}
)
LETTERS = pd.DataFrame({"f1": np.arange(140) / 4, "letter": np.tile([1, 2], 70)})


@pytest.mark.parametrize(
    "load, file, table, name, remote, columns",
    [
        (
            load_spam,
            "spambase.csv",
            SPAM,
            "spambase",
            (SPAM.iloc[:, :2].set_axis(["char_freq_%3B", "total"], axis=1), as_text(SPAM.spam)),
            ["char_freq_semicolon", "total"],
        ),
        (
            load_crime,
            "communities_crime.csv.gz",
            CRIME,
            "us_crime",
            (CRIME.iloc[:, :3], CRIME.iloc[:, 3]),
            ["police"],
        ),
        (
            load_isolet,
            "isolet_1560.csv.gz",
            LETTERS[:120],
            "isolet",
            (LETTERS[["f1"]], as_text(LETTERS.letter)),
            ["f1"],
        ),
    ],
    ids=["spam", "crime", "isolet"],
)
def test_both_sources_agree(
    load, file, table, name, remote, columns, openml, tmp_path, monkeypatch
):
    monkeypatch.setenv("VANISH_DATA", str(tmp_path))
    table.to_csv(tmp_path / file, index=False)
    X, y = load()
    assert list(X) == columns and y.equals(table.iloc[:, -1])
    (tmp_path / file).unlink()
    openml[name] = remote
    pd.testing.assert_frame_equal(load()[0], X)
    pd.testing.assert_series_equal(load()[1], y)


@pytest.mark.parametrize("load", [load_spam, load_crime, load_isolet, load_support2, load_motor])
def test_missing_data_says_how_to_get_it(load, monkeypatch):
    monkeypatch.delenv("VANISH_DATA", raising=False)
    with pytest.raises(FileNotFoundError, match="Get .* save it as .* VANISH_DATA"):
        load()


def test_a_file_without_its_response_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("VANISH_DATA", str(tmp_path))
    SPAM.drop(columns="spam").to_csv(tmp_path / "spambase.csv", index=False)
    with pytest.raises(ValueError, match="spambase.csv has no column 'spam'"):
        load_spam()


@pytest.mark.skipif(not os.environ.get("VANISH_DATA"), reason="VANISH_DATA is not set")
@pytest.mark.parametrize(
    "load, shape, mean",
    [
        (load_spam, (4601, 57), 1813 / 4601),
        (load_crime, (1994, 122), 0.238),
        (load_isolet, (1560, 617), 13.5),
        (load_support2, (9105, 32), 2360 / 9105),
        (load_motor, (677_991, 10), 26_444 / 677_991),
    ],
)
def test_the_real_data(load, shape, mean):
    X, y = load()
    assert X.shape == shape and y.mean() == pytest.approx(mean, abs=1e-4)
