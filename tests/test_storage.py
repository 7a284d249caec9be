"""Saved models open whole, now and in later releases."""

import json
import os
import pickle
import subprocess
import sys
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, linear_predictor, quick, table
from sklearn.model_selection import RepeatedKFold

import vanish_lib
from vanish_lib import VanishClassifier, VanishRegressor

# A set for each version of the format, with its expected results. Never rewrite one.
SAVED = Path(__file__).with_name("saved")


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, tmp_path):
    X, y = table(kind)
    options = dict(cv=RepeatedKFold(n_splits=2, n_repeats=1, random_state=1), relax=(0, 1))
    model = quick(kind, penalty_factor={"other": np.inf}, **options).fit(X, y)
    model.save(tmp_path / "model")
    loaded = vanish_lib.load(tmp_path / "model")
    assert repr(loaded) == repr(model) and loaded.best_params_ == model.best_params_
    assert loaded.summary().equals(model.summary()) and loaded.cv_results_.equals(model.cv_results_)
    np.testing.assert_array_equal(loaded.path_.gaps, model.path_.gaps)
    np.testing.assert_array_equal(loaded.predict(X), model.predict(X))
    for lam in model.path_.lambdas:
        np.testing.assert_array_equal(
            *(linear_predictor(m.at(lam, 0.5), X) for m in (loaded, model))
        )


@pytest.mark.parametrize(
    "labels",
    [
        ["é", "b", "c"],
        [True, False],
        [3, 1, 2],
        np.array([b"a", b"b"]),
        np.array(["2020", "2021"], "M8[ns]"),
    ],
    ids=str,
)
def test_class_labels_keep_their_type(labels, tmp_path):
    X, _ = table(VanishRegressor)
    model = quick(VanishClassifier).fit(X, np.resize(labels, len(X)))
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(
        vanish_lib.load(tmp_path / "model").classes_, model.classes_, strict=True
    )


@pytest.mark.parametrize("name", ["vanish", "spam", "spin", "sail", "backtracking", "smoother"])
@pytest.mark.parametrize("form", ["vanish", "pickle"])
def test_version_1_files_open(name, form):
    expected = json.loads((SAVED / "expected-1.json").read_text())
    X, expected = pd.DataFrame(expected["X"]), expected[name]
    path = SAVED / f"{name}-1.{form}"
    model = vanish_lib.load(path) if form == "vanish" else pickle.loads(path.read_bytes())
    assert model.summary()["term"].tolist() == expected["terms"]
    np.testing.assert_allclose(model.path_.lambdas, expected["lambdas"], rtol=1e-15)
    np.testing.assert_allclose(model.cv_results_["error"].min(), expected["error"], rtol=1e-15)
    np.testing.assert_allclose(linear_predictor(model, X), expected["chosen"], atol=1e-10)
    last = model.at(model.path_.lambdas[-1], 0.5)
    np.testing.assert_allclose(linear_predictor(last, X), expected["last"], atol=1e-10)


@pytest.mark.parametrize(
    "version, name",
    [(2, name) for name in ["vanish", "classes", "sail", "backtracking", "poisson", "cox"]]
    + [(3, name) for name in ["triples", "arms"]]
    + [(4, name) for name in ["average", "cox"]]
    + [(5, name) for name in ["weighted", "counts"]]
    + [(6, name) for name in ["trial", "visits"]]
    + [(7, name) for name in ["tariff", "delay"]],
)
@pytest.mark.parametrize("form", ["vanish", "pickle"])
def test_later_files_open(version, name, form):
    expected = json.loads((SAVED / f"expected-{version}.json").read_text())
    X, expected = pd.DataFrame(expected["X"]), expected[name]
    if "sold" in X:
        X["sold"] = pd.to_datetime(X["sold"], utc=True)
    path = SAVED / f"{name}-{version}.{form}"
    model = vanish_lib.load(path) if form == "vanish" else pickle.loads(path.read_bytes())
    found = results(model, X)
    assert found.pop("terms") == expected.pop("terms") and found.keys() == expected.keys()
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, atol=1e-9, err_msg=key)


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"))


def records(node):
    """The tag and the field names of each record in a document."""
    if isinstance(node, dict) and "record" in node:
        yield node["record"][0], sorted(node["record"][1])
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from records(child)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*-[2-9].vanish")), ids=lambda path: path.stem)
def test_a_model_is_saved_under_the_names_that_it_was_released_with(path, tmp_path):
    vanish_lib.load(path).save(tmp_path / "again")
    again, released = (sorted(records(document(own))) for own in (tmp_path / "again", path))
    again = [own for own in again if own[0] in dict(released)]  # an upgrade may add a record
    assert len(again) == len(released)
    for (tag, names), (old_tag, old_names) in zip(again, released):
        assert tag == old_tag and set(names) >= set(old_names)


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.pickle")), ids=lambda path: path.stem)
def test_an_old_pickle_has_every_field_and_can_be_saved(path, tmp_path):
    model = pickle.loads(path.read_bytes())
    for record in model._fit, model.path_, model._fit.schema:
        assert vars(record).keys() == {field.name for field in fields(record)}
    model.save(tmp_path / "again")
    assert vanish_lib.load(tmp_path / "again").summary().equals(model.summary())


def test_an_old_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read()).size)"
    basis = b"cvanish_lib.design.bases\nBasis\n(Vpoly\nI4\nI3\nt\x81."
    assert subprocess.check_output([sys.executable, "-c", code], input=basis).strip() == b"4"


@pytest.mark.parametrize("form", ["vanish", "pickle"])
def test_an_old_tree_can_be_walked(form):
    path = SAVED / f"backtracking-1.{form}"
    model = vanish_lib.load(path) if form == "vanish" else pickle.loads(path.read_bytes())
    assert len(model.candidates_) >= model.step_ > 1
    assert model.interactions_ and not model.at(model.lambda_, step=1).interactions_


def results(model, X):
    family, offset = getattr(model, "family", "classes"), np.linspace(-1, 1, len(X))
    given = {"offset": offset} if family == "poisson" and not model.offset_column else {}
    early = model.at(model.path_.lambdas[2], 1 if model.monotone else 0.5)
    summary = model.summary()
    found = {
        "chosen": model.predict_terms(X).to_numpy() + np.sum(model.intercept_),
        "early": early.predict_terms(X).to_numpy(),
        "evidence": summary["evidence"].to_numpy(),
        "upper": np.concatenate([model.effect(t, X)["upper"] for t in model.terms_]),
    }
    if hasattr(model, "inclusion_"):
        found["inclusion"] = model.inclusion_.to_numpy()
        needed = list({name.partition(" (")[0] for name in model.main_effects_})
        needed += [model.offset_column] * bool(model.offset_column)
        found["pruned"] = model.pruned().predict(X[needed], **given)
    if model.fixed:
        found["coefficients"] = model.coefficients()[["estimate", "se"]].to_numpy()
        found["tests"] = model.test_terms(X.columns)["p"].to_numpy()
    if model.weight_kind == "relative" and model._fit.seen:
        found["interval"] = model.predict_interval(X, sample_weight=1 + np.arange(len(X)))
    elif family == "cox":
        strata = X.index % 2 if model._fit.family.strata else None
        found["survival"] = model.predict_survival(X, [0.5, 2], strata=strata)
    elif family not in ("classes", "quantile"):
        found["interval"] = model.predict_interval(X, **given)
    return {"terms": summary["term"].tolist()} | {k: v.tolist() for k, v in found.items()}


@pytest.fixture
def file(tmp_path):
    quick(VanishRegressor).fit(*table(VanishRegressor)).save(tmp_path / "model")
    return tmp_path / "model"


def test_damaged_files_are_named(file):
    whole = file.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 0xFF
    for content in [b"", b"hello", whole[:-30], whole[: len(whole) // 2], bytes(flipped)]:
        file.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not a vanish_lib model"):
            vanish_lib.load(file)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"version": 8}, "version 8, newer.*Upgrade"),
        ({"estimator": "load"}, "which this release lacks"),
        ({"arguments": {"future": 1}}, "future.*Upgrade"),
        ({"fit": {"record": ["Popen", {}]}}, "damaged"),
        ({"fit": {"splitter": ["cross_validate", {"dict": []}]}}, "damaged"),
    ],
)
def test_foreign_content_is_refused(file, change, message):
    with zipfile.ZipFile(file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["model.json"] = json.dumps(json.loads(members["model.json"]) | change)
    with zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    with pytest.raises(ValueError, match=message):
        vanish_lib.load(file)


def test_a_failed_save_leaves_the_old_file(file, monkeypatch):
    before, (X, y) = file.read_bytes(), table(VanishRegressor)
    with pytest.raises(ValueError, match="argument basis.*stores no code"):
        quick(VanishRegressor, basis=lambda u: u[:, None]).fit(X, y).save(file)

    def full(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        quick(VanishRegressor, relax=0).fit(X, y).save(file)
    assert file.read_bytes() == before and os.listdir(file.parent) == ["model"]
