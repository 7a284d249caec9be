"""Beside other libraries: scorers, explainers, offsets in a table, and progress bars."""

import configparser
import copy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, linear_predictor, quick, table
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import cross_val_predict, cross_val_score

import vanish_lib
from vanish_lib import SpamClassifier, SpamRegressor, VanishRegressor, load, stability_selection

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X, y = table(SpamRegressor)


@pytest.mark.parametrize(
    "labels",
    [pd.qcut(y, 2), pd.qcut(y, 3), (y > 0).astype(int).astype(object), (y > 0) + 0.5],
    ids=["qcut", "three", "objects", "halves"],
)
def test_score_takes_the_labels_that_fit_takes(labels):
    model = quick(SpamClassifier).fit(X, labels)
    assert model.score(X, labels) == np.mean(model.predict(X) == np.asarray(labels)) > 0.6
    assert cross_val_score(model, X, labels, cv=2, error_score="raise").min() > 0.4
    with pytest.raises(ValueError, match="other labels than the classes"):
        model.score(X, np.asarray(labels).astype(str))


def test_feature_names_can_be_set_as_shap_does():
    model = quick(SpamRegressor).fit(X, y)
    bare = copy.deepcopy(model.predict)
    bare.__self__.feature_names_in_ = None
    np.testing.assert_array_equal(bare(X.to_numpy()), expected := model.predict(X))
    model.feature_names_in_ = X.columns.str.upper()
    np.testing.assert_array_equal(model.predict(X.rename(columns=str.upper)), expected)
    with pytest.raises(ValueError, match="5 different names"):
        model.feature_names_in_ = ["one"]


def test_integer_labels_are_no_feature_names():
    numbered = X[["dose", "other"]].set_axis([3, 7], axis=1)
    selector = SelectFromModel(quick(SpamRegressor)).fit(numbered, y)
    assert not hasattr(selector.estimator_, "feature_names_in_")
    np.testing.assert_array_equal(selector.transform(numbered), numbered[[3]])


@pytest.mark.parametrize("kind", KINDS)
def test_an_offset_column_is_the_offset(kind, tmp_path):
    X, y = table(kind)
    offset = np.random.default_rng(1).normal(size=len(X)) / 3
    both = pd.concat([pd.Series(offset, name="known"), X], axis=1)
    more = {"exposure": "dose"} if "Sail" in kind.__name__ else {}
    apart = quick(kind, **more).fit(X, y, offset=offset)
    model = quick(kind, offset_column="known", **more).fit(both, y)
    model.save(tmp_path / "model")
    expected = getattr(apart, "decision_function", apart.predict)(X, offset=offset)
    for own in model, load(tmp_path / "model"):
        np.testing.assert_allclose(linear_predictor(own, both[both.columns[::-1]]), expected)
        assert own.terms_ == apart.terms_ and own.score(both, y) == apart.score(X, y, offset=offset)
    assert list(model.feature_names_in_) == list(both) and model.n_features_in_ == 6
    np.testing.assert_allclose(model.feature_importances_, [0, *apart.feature_importances_])
    with pytest.raises(ValueError, match="cannot be passed apart"):
        model.predict(both, offset=0)


def test_an_offset_column_works_everywhere():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(400, 4))
    X[:, 1] = np.log(rng.uniform(1, 50, 400))
    y = rng.poisson(mean := np.exp(X[:, 1] + X[:, 2] + X[:, 2] * X[:, 3]))
    model = VanishRegressor(family="poisson", offset_column=1, pairs=[(2, 3)])
    assert np.std(np.log(cross_val_predict(model, X, y, cv=2) / mean)) < 0.06
    assert cross_val_score(model, X, y, cv=2, scoring="neg_mean_poisson_deviance").min() > -1.4
    model.fit(X[:300], y[:300], X_val=X[300:], y_val=y[300:])
    assert model.interactions_ == [("x2", "x3")]
    lower, upper = model.predict_interval(X).T
    assert 0.85 < np.mean((lower <= y) & (y <= upper)) < 0.95
    np.testing.assert_allclose(model.effect("x2", at=X)["effect"], model.predict_terms(X)["x2"])
    assert "offset" in [own.get_text() for own in model.plot_prediction(X[0]).get_yticklabels()]
    assert ("x2",) in stability_selection(model, X, y, n_splits=1, max_terms=3).terms
    with pytest.raises(ValueError, match="which is the offset"):
        model.set_params(pairs=[(1, 2)]).fit(X, y)


@pytest.mark.parametrize("zone", ["dateutil/Europe/London", "dateutil/UTC", "+05:30", "UTC"])
def test_times_in_any_zone_are_saved(zone, tmp_path):
    days = pd.Series(pd.to_datetime(["2024-01-01", "2024-07-01"])).dt.tz_localize(zone)
    model = quick(SpamClassifier).fit(X, days[(y > 0).astype(int)].to_numpy())
    model.save(tmp_path / "model")
    assert list(map(str, load(tmp_path / "model").predict(X))) == list(map(str, model.predict(X)))


def test_save_writes_nothing_that_load_refuses(tmp_path, monkeypatch):
    monkeypatch.setattr("vanish_lib.fitted.storage.zone_name", lambda time: "Nowhere/Known")
    model = quick(SpamClassifier).fit(X, np.where(y > 0, pd.Timestamp(0), pd.Timestamp(10**18)))
    with pytest.raises(ValueError, match="could not be loaded again"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("disable, shown", [("1", False), ("", True)])
def test_tqdm_disable_hides_the_bar(disable, shown, monkeypatch, capsys):
    monkeypatch.setenv("TQDM_DISABLE", disable)
    quick(SpamRegressor, verbose=1).fit(X, y)
    stability_selection(quick(SpamRegressor), X, y, n_splits=1, verbose=1)
    printed = capsys.readouterr().err
    assert ("fitting" in printed, "half-samples" in printed) == (shown, shown)


def test_the_version_is_that_of_the_settings():
    settings = configparser.ConfigParser()
    settings.read(Path(__file__).parents[1] / "settings.ini")
    assert vanish_lib.__version__ == settings["DEFAULT"]["version"]
