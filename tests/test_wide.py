"""Thousands of columns, and many classes: the quick ways give the answers of the plain."""

import sqlite3
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import vanish_lib
from vanish_lib import SpamRegressor, SpinRegressor, VanishClassifier, VanishRegressor
from vanish_lib.table.schema import learn_schema
from vanish_lib.tuning.memory import Budget
from vanish_lib.tuning.workers import progress_bar


def panel(n, p, seed=0):
    "The last column acts only through its pair with the first."
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("g")
    f = 2 * X["g0"] + np.sin(2 * X["g1"]) + 1.5 * X["g0"] * X.iloc[:, -1]
    return X, (f + rng.normal(size=n) / 2).to_numpy()


@pytest.fixture
def narrow(monkeypatch):
    "Twenty columns count as very many."
    for module in "axes", "smooth_design", "smooth_scan":
        monkeypatch.setattr(f"vanish_lib.terms.{module}.MANY_COLUMNS", 20)
    monkeypatch.setattr("vanish_lib.terms.similar.MOST_AT_ONCE", 20)
    monkeypatch.setattr("vanish_lib.terms.smooth_scan.STRIP", 16)
    monkeypatch.setattr("vanish_lib.models.settings.MOST_SCANNED", 20)


def test_a_gene_panel_finds_a_pair_and_a_stand_in_within_its_estimated_memory():
    X, y = panel(150, 2100)
    X["g7"] = X["g1"] + 0.02 * X["g7"]
    VanishRegressor(verbose=0).fit(X.iloc[:, :5], y)  # compiles
    tracemalloc.start()
    model = VanishRegressor(verbose=0).fit(X, y)
    used = tracemalloc.get_traced_memory()[1] / 1e9
    tracemalloc.stop()
    assert model.best_params_["pairs"] == "entered" and model.path_.gaps.max() <= 1e-7
    assert model.interactions_ == [("g0", "g2099")]
    assert model.inclusion_["g1"] + model.inclusion_["g7"] > 0.95
    assert "g7" in model.stand_ins("g1")
    assert 0.5 < Budget(1, 150, learn_schema(X), None).need(model.best_params_) / used < 2


@pytest.mark.parametrize("estimator", [VanishRegressor, SpinRegressor])
def test_the_path_is_the_minimum_over_the_pairs_of_the_columns_that_have_entered(estimator, narrow):
    X, y = panel(120, 40)
    X["site"] = np.random.default_rng(1).choice(list("abcdefghijklmno"), len(X))
    y = y + (X["site"] < "g") * 2
    options = dict(smooth=True, relax=0, criterion=None, verbose=0)
    lambdas = [1.2, 0.8, 0.5, 0.3, 0.2]
    model = estimator(pairs="entered", lambdas=lambdas, **options).fit(X, y)
    entered = {name for lam in lambdas[:-1] for term in model.at(lam).terms_ for name in term}
    pairs = [(a, b) for a in entered for b in X if a != b]
    listed = estimator(pairs=pairs, lambdas=lambdas[-1:], **options).fit(X, y)
    assert 0 < len(entered) < 20 and model.interactions_ == listed.interactions_ != []
    np.testing.assert_allclose(model.predict(X), listed.predict(X), atol=1e-3)


def test_only_the_full_scan_finds_a_pair_of_two_silent_columns(narrow):
    X, y = panel(300, 60)
    y = y + 2 * X["g20"] * X["g30"]
    model = VanishRegressor(pairs="all", verbose=0).fit(X, y)
    assert ("g20", "g30") in model.interactions_ and model.best_params_.get("pairs") != "entered"
    assert SpinRegressor(verbose=0).fit(X, y).best_params_["pairs"] == "all"


def test_a_rare_class_and_the_same_fit_again(narrow):
    X, y = panel(400, 500)
    rare = y > np.quantile(y, 0.93)
    model = VanishClassifier(verbose=0).fit(X, rare)
    assert ("g0",) in model.terms_ and set(sum(model.terms_, ())) <= {"g0", "g1", "g499"}
    again = VanishClassifier(verbose=0, **model.best_params_).fit(X, rare)
    np.testing.assert_allclose(again.predict_proba(X), model.predict_proba(X), atol=1e-6)


def test_a_short_axis_keeps_fine_detail_through_a_file_and_sql(narrow, tmp_path):
    rng = np.random.default_rng(0)
    X, new = (pd.DataFrame(rng.random((n, 30))).add_prefix("g") for n in (600, 200))
    f, wanted = (
        np.sin(50 * own["g0"]) + own["g0"] + np.cos(2 * np.pi * own["g1"]) for own in (X, new)
    )
    model = SpamRegressor(cyclic={"g1": 1}, verbose=0).fit(X, f + rng.normal(size=600) / 5)
    assert len(model.path_.features.axes[0].variance) == 8
    assert np.std(model.predict(new) - wanted) < 0.1
    model.save(tmp_path / "model")
    np.testing.assert_array_equal(
        vanish_lib.load(tmp_path / "model").predict(new), model.predict(new)
    )
    with sqlite3.connect(":memory:") as database:
        new.to_sql("rows", database)
        scored = pd.read_sql(model.to_sql("rows", dialect="sqlite"), database)
    np.testing.assert_allclose(scored["prediction"], model.predict(new), atol=1e-9)


def test_a_scan_that_cannot_fit_or_will_be_slow_says_so_at_once():
    X, y = panel(30, 60_000)
    with pytest.raises(MemoryError, match="use pairs='entered'"):
        VanishRegressor(pairs="all", memory_limit=8).fit(X, y)
    with pytest.raises(MemoryError, match="60000 columns needs about") as caught:
        VanishRegressor(memory_limit=0.5).fit(X, y)
    assert "entered" not in str(caught.value)
    with pytest.warns(UserWarning, match="1,799,970,000 pairs.*use pairs='entered'"):
        Budget(100, 30, learn_schema(X), None).check({"smooth": True})
    with pytest.raises(ValueError, match="pairs='entered' needs a smooth fit"):
        VanishRegressor(pairs="entered", smooth=False).fit(X.iloc[:, :4], y)


def test_the_bar_shows_during_a_long_step(monkeypatch, capsys):
    monkeypatch.setattr("vanish_lib.tuning.workers.HEARTBEAT", 0.01)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    with progress_bar(1) as bar:
        capsys.readouterr()
        while not (shown := capsys.readouterr().err) and bar.format_dict["elapsed"] < 60:
            time.sleep(0.05)
    assert "fitting:   0%" in shown


def test_classes_in_factored_form_reach_the_minimum_of_the_formed_hessian(monkeypatch):
    X, y = panel(500, 4)
    X["site"] = np.random.default_rng(1).choice(list("abcdefghijklmno"), len(X))
    classes = np.digitize(y + 2 * (X["site"] < "g"), [-2, 0, 1, 3, 8])  # the last is rare
    options = dict(smooth=True, relax=0, criterion=None, lambdas=[0.1, 0.05, 0.03], verbose=0)
    found = []
    for most in 0, 10**6:
        monkeypatch.setattr("vanish_lib.path.smooth_solver.FEW_FORMED", most)
        model = VanishClassifier(**options).fit(X, classes)
        assert ("site",) in model.terms_ and model.path_.gaps.max() <= 1e-7
        found.append(model.predict_proba(X))
    np.testing.assert_allclose(*found, atol=1e-4)
