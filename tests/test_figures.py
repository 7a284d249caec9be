"""Figures show the model's own numbers, on the axes given, for awkward tables too."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, quick, table
from matplotlib.figure import Figure
from matplotlib.text import Text

from vanish_lib import SpamClassifier, SpamRegressor, VanishRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # a collapsed layout, a lost glyph
LONG = "median household income of the census tract, in thousands"
SINGLE = ["plot_path", "plot_cv", "plot_graph"]


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def messy():
    rng, n = np.random.default_rng(0), 400
    a, b = rng.normal(size=(2, n))
    X = pd.DataFrame({LONG: np.exp(10 + 1.5 * a), r"$\cost$": a + b / 3, "_â<g:e": rng.random(n)})
    X["place"] = rng.choice(["Île", "$5^ to $10", "_none"], n)
    X["state"] = rng.choice([f"state {i}" for i in range(20)], n)
    c, island, odd = X["_â<g:e"], X["place"] == "Île", X["state"].str[6:].astype(int) % 2
    y = a + a * (a + b / 3) + b + 3 * c + island + 4 * island * c + odd + 4 * odd * c
    X.loc[::10, "_â<g:e"], X.loc[::13, "place"] = np.nan, None
    model = VanishRegressor(lambdas=[1, 0.1, 0.01], n_basis=3, n_basis_pair=1, criterion=None)
    return X, model.fit(X, y.rename("$ per m$"))


def texts(ax):
    ax.figure.draw_without_rendering()
    return [t.get_text() for t in ax.findobj(Text) if t.get_text()]


@pytest.mark.parametrize("kind", KINDS)
def test_axes_go_in_and_come_out_and_nothing_global_changes(kind):
    model, settings = quick(kind).fit(*table(kind)), dict(plt.rcParams)
    axes = Figure().subplots(1, 5)
    for ax, name in zip(axes, SINGLE):
        assert getattr(model, name)(ax=ax) is ax
    assert list(model.plot_terms(model.terms_[:2], ax=axes[3:])) == list(axes[3:])
    assert all(ax.has_data() for ax in axes)
    assert not plt.get_fignums() and dict(plt.rcParams) == settings


@pytest.mark.parametrize("lambdas", [[100.0], [100.0, 0.1]])
def test_an_empty_model_says_so(lambdas):
    model = quick(VanishRegressor, lambdas=lambdas).fit(*table(VanishRegressor)).at(100)
    for ax in [model.plot_graph(), *model.plot_terms()]:
        assert "No terms: the model is a constant" in texts(ax)
    assert texts(model.plot_path()) and "λ" in texts(model.plot_cv())


def test_awkward_names_are_drawn_as_text_and_panels_do_not_collide(messy):
    _, model = messy
    axes = model.plot_terms()
    assert len(axes) == len(model.terms_) > 9
    axes[0].figure.draw_without_rendering()  # as mathematics, these names would not parse
    boxes = [ax.get_tightbbox().padded(-1) for ax in axes]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert len(model.plot_path().get_legend().get_texts()) == 7
    assert r"\$\cost\$" in texts(model.plot_graph())
    assert LONG in model.plot_terms(LONG)[0].get_xlabel().replace("\n", " ")
    assert model.plot_terms("_â<g:e:place")[0].get_title().endswith("_â<g:e × place")


def test_levels_and_missing_cells_have_their_predicted_effects(messy):
    X, model = messy
    levels, numbers, skewed = model.plot_terms(["place", "_â<g:e", LONG])
    values = ["$5^ to $10", "_none", "Île", None]
    expected = model.predict_terms(X.iloc[[1] * 4].assign(place=values))["place"]
    np.testing.assert_allclose(levels.lines[0].get_ydata(), expected)
    assert [t.get_text() for t in levels.get_xticklabels()][2:] == ["Île", "missing"]
    x, curve = numbers.lines[0].get_data()
    assert curve[-1] == pytest.approx(model.predict_terms(X[:1])["_â<g:e"].item())
    assert x[-1] > X["_â<g:e"].max() and "missing" in texts(numbers)
    assert (numbers.get_xscale(), skewed.get_xscale()) == ("linear", "symlog")
    np.testing.assert_array_equal(skewed.lines[1].get_xdata()[:5], X[LONG][:5])  # the rug


@pytest.mark.parametrize("with_mains", [False, True])
def test_a_surface_is_the_prediction_and_fades_away_from_the_rows(with_mains):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((300, 1)) + rng.random((300, 2)) / 4, columns=["a", "b"])
    model = VanishRegressor(lambdas=[1e-4], criterion=None).fit(X, X["a"] * (1 + 3 * X["b"]))
    (ax,) = model.plot_terms(("b", "a"), with_mains=with_mains)
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    centres = ((corners[:-1, :-1] + corners[1:, 1:]) / 2).reshape(-1, 2)
    terms = model.predict_terms(pd.DataFrame(centres, columns=["a", "b"]))
    expected = terms.sum(axis=1) if with_mains else terms["a:b"]
    np.testing.assert_allclose(mesh.get_array().ravel(), expected, atol=1e-8)
    apart, alpha = np.abs(centres[:, 0] - centres[:, 1]), mesh.get_alpha().ravel()
    assert alpha[apart > 0.6].max() < 0.1 and np.median(alpha[apart < 0.1]) == 1
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


def test_each_class_has_its_curve():
    X, y = table(SpamRegressor)
    model = quick(SpamClassifier).fit(X, pd.qcut(y, 3, labels=["_low", "$mid$", "top"]).astype(str))
    (ax,) = model.plot_terms("dose")
    x = ax.lines[0].get_xdata()
    expected = model.predict_terms(X.iloc[[1] * len(x)].assign(dose=x))["dose"]
    np.testing.assert_allclose(np.transpose([l.get_ydata() for l in ax.lines[:3]]), expected)
    assert len(ax.get_legend().get_texts()) == 3


def test_a_smoothers_curve_is_its_prediction():
    X, y = table(SpamRegressor)
    model = SpamRegressor(smoother="local_linear", lambdas=[0.1], criterion=None).fit(X, y)
    x, curve = model.plot_terms("dose")[0].lines[0].get_data()
    np.testing.assert_allclose(
        curve, model.predict_terms(X.iloc[[1] * len(x)].assign(dose=x))["dose"]
    )


def test_fifty_terms_each_get_a_panel_and_a_name_inside_the_graph():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 50))).add_prefix(
        "a long name, no. "
    )
    model = SpamRegressor(basis="linear", lambdas=[0.05], criterion=None).fit(X, X.sum(axis=1))
    assert [ax.get_xlabel() for ax in model.plot_terms()] == model.summary()["term"].tolist()
    graph = model.plot_graph()
    assert len(set(texts(graph)) & set(X)) == 50
    for name in graph.texts:
        assert graph.figure.bbox.count_contains(name.get_window_extent().corners()) == 4


def test_bad_terms_and_too_few_axes_are_refused(messy):
    _, model = messy
    with pytest.raises(ValueError, match="not in the model"):
        model.at(1).plot_terms(("place", "state"))
    with pytest.raises(ValueError, match="pass more axes"):
        model.plot_terms(ax=Figure().subplots())
