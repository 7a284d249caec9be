"""Figures show the model's own numbers, on the axes given, for awkward tables too."""

from dataclasses import replace
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, quick, table
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgb
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.text import Text

from vanish_lib import (
    BacktrackingRegressor,
    SailClassifier,
    SailRegressor,
    SpamClassifier,
    SpamRegressor,
    VanishRegressor,
    load,
)
from vanish_lib.models.stability import Stability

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


def band(ax, x, c=0):
    """The lower and upper edges of the `c`th shaded band, at the points `x` of its curve."""
    shaded = [own for own in ax.collections if not isinstance(own, LineCollection)]
    corners = np.concatenate([path.vertices for path in shaded[c].get_paths()])
    return pd.Series(corners[:, 1]).groupby(corners[:, 0]).agg(["min", "max"]).loc[x].to_numpy()


def bars(ax, c=0):
    own = [own for own in ax.collections if isinstance(own, LineCollection)][c]
    return np.array(own.get_segments())[:, :, 1]


def curve(ax, c=0):
    """The points of the `c`th curve, without the gap and the dot for missing cells."""
    points = ax.lines[c].get_xydata()[:-2]
    return points[~np.isnan(points[:, 1])].T


def steps(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def end(ax):
    return ax.lines[0].get_xdata()[-1]


def footnotes(ax):
    return " ".join(" ".join(texts(ax.figure)).split())


@pytest.fixture(scope="module")
def smooth():
    X, y = table(VanishRegressor, n=200)
    y = y + 2 * X["dose"] * (X["ward"] == "west")
    return X, y, VanishRegressor(verbose=0).fit(X, y)


@pytest.fixture(scope="module")
def families():
    """By family: a model of `dose`, and the offset of each row."""
    X, rng = table(SpamRegressor, n=200)[0][["dose"]], np.random.default_rng(0)
    mean, offset = np.exp(X["dose"].to_numpy()), rng.normal(size=200)
    times = rng.exponential(1 / mean)
    responses = {
        "poisson": rng.poisson(mean * np.exp(offset)),
        "gamma": rng.gamma(2, mean),
        "binomial": rng.binomial(9, mean / (1 + mean)) / 9,
        "cox": np.column_stack([np.minimum(times, 2), times < 2]),
    }
    found = {}
    for family, y in responses.items():
        own = offset if family == "poisson" else None
        found[family] = SpamRegressor(family=family, verbose=0).fit(X, y, offset=own), own
    return X, found


@pytest.mark.parametrize("kind", KINDS)
def test_axes_go_in_and_come_out_and_nothing_global_changes(kind):
    X, y = table(kind)
    model, settings = quick(kind).fit(X, y), dict(plt.rcParams)
    axes = Figure().subplots(1, 6)
    for ax, name in zip(axes, SINGLE):
        assert getattr(model, name)(ax=ax) is ax
    assert list(model.plot_terms(model.terms_[:2], ax=axes[3:])) == list(axes[3:5])
    assert model.plot_prediction(X.iloc[0], axes[5]) is axes[5]
    assert all(ax.has_data() for ax in axes)
    assert not plt.get_fignums() and dict(plt.rcParams) == settings


@pytest.mark.parametrize("lambdas", [[100.0], [100.0, 0.1]])
def test_an_empty_model_says_so(lambdas):
    model = quick(VanishRegressor, lambdas=lambdas).fit(*table(VanishRegressor)).at(100)
    for ax in [model.plot_graph(), *model.plot_terms()]:
        assert "No terms: the model is a constant" in texts(ax)
    assert texts(model.plot_path()) and "λ" in texts(model.plot_cv())
    ax = model.plot_prediction(table(VanishRegressor)[0].iloc[0])
    assert steps(ax) == ["intercept", "prediction"] and end(ax) == model.intercept_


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
def test_a_surface_is_the_prediction_and_is_hidden_away_from_the_rows(with_mains):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((300, 1)) + rng.random((300, 2)) / 4, columns=["a", "b"])
    model = VanishRegressor(lambdas=[1e-4], criterion=None).fit(X, X["a"] * (1 + 3 * X["b"]))
    (ax,) = model.plot_terms(("b", "a"), with_mains=with_mains)
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    centres = ((corners[:-1, :-1] + corners[1:, 1:]) / 2).reshape(-1, 2)
    terms = model.predict_terms(pd.DataFrame(centres, columns=["a", "b"]))
    expected = terms.sum(axis=1) if with_mains else terms["a:b"]
    drawn = mesh.get_array().ravel()
    np.testing.assert_allclose(drawn.compressed(), expected[~drawn.mask], atol=1e-8)
    apart = (centres[:, None] - X.to_numpy()) / np.ptp(X.to_numpy(), axis=0)
    assert np.array_equal(drawn.mask, np.linalg.norm(apart, axis=2).min(axis=1) > 0.1)
    assert mesh.get_alpha() is None and "few or\nno data" in texts(ax)
    (contours,) = ax.findobj(ContourSet)
    for level, path in zip(contours.levels, contours.get_paths()):
        terms = model.predict_terms(pd.DataFrame(path.vertices, columns=["a", "b"]))
        along = terms.sum(axis=1) if with_mains else terms["a:b"]
        np.testing.assert_allclose(along, level, atol=0.01 * np.ptp(drawn.compressed()))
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


def test_bands_are_those_of_effect(smooth):
    X, _, model = smooth
    age, ward, pair = model.plot_terms(["age", "ward", "dose:ward"], level=0.8)
    ends, x = ["lower", "upper"], curve(age)[0]
    np.testing.assert_allclose(band(age, x), model.effect("age", x, 0.8)[ends])
    np.testing.assert_allclose(bars(age), model.effect("age", [np.nan], 0.8)[ends])
    np.testing.assert_allclose(bars(ward), model.effect("ward", level=0.8)[ends])
    for c, name in enumerate(pair.get_legend().get_texts()):
        x, drawn = curve(pair, c)
        expected = model.effect("dose:ward", {"dose": x, "ward": name.get_text()}, 0.8)
        np.testing.assert_allclose(np.c_[drawn, band(pair, x, c)], expected[["effect", *ends]])
        seen, reach = X["dose"][X["ward"] == name.get_text()], 0.1 * np.ptp(X["dose"])
        assert seen.min() - reach <= x.min() and x.max() <= seen.max() + reach
    assert c == 2 and "Bands: 80%" in footnotes(age)


def test_a_fit_with_no_sound_band_shows_none_and_says_why(smooth):
    model = smooth[2]
    for ax in (None, Figure().subplots()):
        (ax,) = model.at(model.lambda_, relax=0).plot_terms("age", ax)
        assert not ax.collections and "No bands: they belong to the refit" in footnotes(ax)
    (ax,) = model.plot_terms("age", level=None)
    assert not ax.collections and "ands" not in footnotes(ax)


def test_partial_residuals_are_the_effect_plus_the_residual(smooth):
    X, y, model = smooth
    for shown in (model, model.at(model.lambda_, relax=0)):
        (ax,) = shown.plot_terms("dose", residuals=True)
        dots, *edges = (c.get_offsets() for c in ax.collections if isinstance(c, PathCollection))
        expected = (shown.predict_terms(X)["dose"] + y - shown.predict(X)).set_axis(X["dose"])
        np.testing.assert_allclose(dots[:, 1], expected[dots[:, 0].data])
        assert len(dots) + sum(map(len, edges)) == len(X) and len(dots) >= 0.97 * len(X)


def test_a_huge_residual_does_not_flatten_the_curve(families):
    model = families[1]["cox"][0]
    plain, dotted = (model.plot_terms(residuals=shown)[0] for shown in (False, True))
    assert np.ptp(model._fit.working) > 2 * np.ptp(dotted.get_ylim())
    assert np.ptp(dotted.get_ylim()) < 2.5 * np.ptp(plain.get_ylim())


@pytest.mark.parametrize(
    "family, logarithm, ratio, error",
    [
        ("poisson", "log rate of y", "rate ratio of y", "mean deviance"),
        ("gamma", "log mean of y", "ratio of means of y", "mean deviance"),
        ("binomial", "log-odds of y", "odds ratio of y", "mean deviance"),
        ("cox", "log hazard", "hazard ratio", "mean partial deviance"),
    ],
)
def test_each_family_names_its_scale_and_shows_ratios(families, family, logarithm, ratio, error):
    X, (model, offset) = families[0], families[1][family]
    (logs,), (ratios,) = model.plot_terms(), model.plot_terms(ratio=True)
    assert (logs.get_ylabel(), ratios.get_ylabel()) == (f"effect on {logarithm}", ratio)
    x, drawn = curve(ratios)
    expected = np.exp(model.effect("dose", x)[["effect", "lower", "upper"]])
    np.testing.assert_allclose(np.c_[drawn, band(ratios, x)], expected)
    assert ratios.get_yscale() == "log"
    assert model.plot_cv().get_ylabel() == f"Cp estimate of\n{error}"

    offset = None if offset is None else offset[3]
    predicted = model.predict(X[3:4], offset=offset).item()
    product = {"cox": np.exp(predicted), "binomial": predicted / (1 - predicted)}
    ax = model.plot_prediction(X.iloc[3], offset=offset, ratio=True)
    assert end(ax) == pytest.approx(product.get(family, predicted)) and ax.get_xscale() == "log"
    assert ("offset" in steps(ax)) == (offset is not None)


def test_bad_options_are_refused_by_name_before_a_figure_is_made(smooth, families):
    (X, _, model), counts = smooth, families[1]["poisson"][0]
    for draw, words in [
        (lambda: model.plot_terms(ratio=True), "ratio=True .* this family has none"),
        (lambda: model.plot_prediction(X[:1], ratio=True), "ratio=True .* this family has none"),
        (lambda: model.plot_terms(level=95), "level must be"),
        (lambda: model.plot_prediction(X[:2]), "row must be one row"),
        (lambda: model.plot_prediction(X[:1], most=0), "most must be"),
        (lambda: model.plot_prediction(X[:1], for_class=1), "for_class is for classifiers"),
        (lambda: model.plot_prediction({"dose": 1}), "lacks columns"),
        (lambda: counts.plot_prediction({"dose": 1}), "fitted with an offset"),
    ]:
        with pytest.raises(ValueError, match=words):
            draw()
    assert not plt.get_fignums()


def test_any_kind_of_row_gives_its_terms_even_with_no_rows_saved(smooth, tmp_path):
    X, _, model = smooth
    model.save(tmp_path / "model", rows=False)
    loaded, terms = load(tmp_path / "model"), model.predict_terms(X[:1]).iloc[0]
    axes = [loaded.plot_prediction(row) for row in (X[:1], X.iloc[0], X.iloc[0].to_dict())]
    with pytest.warns(UserWarning, match="matched by position"):
        axes.append(loaded.plot_prediction(X.to_numpy()[0]))
    for ax in axes:
        widths = [bar.get_width() for bar in ax.patches]
        np.testing.assert_allclose(widths, terms.sort_values(key=abs, ascending=False))
        assert end(ax) == pytest.approx(model.predict(X[:1]).item())
        assert {"age is missing", f"ward = {X['ward'][0]}"} <= set(steps(ax))
    short = model.plot_prediction(X[:1], most=2)
    assert steps(short)[3:] == [f"{len(terms) - 2} other terms", "prediction"]
    assert end(short) == pytest.approx(end(ax))


@pytest.mark.parametrize("count", [2, 4])
def test_classes_have_bands_and_each_has_its_prediction(count):
    X, y = table(SpamRegressor, n=200)
    model = SpamClassifier(verbose=0).fit(X, pd.qcut(y, count, labels=False))
    (ax,) = model.plot_terms("dose", residuals=True)
    x = curve(ax)[0]
    expected = model.effect("dose", x)[["lower", "upper"]].to_numpy().reshape(len(x), -1, 2)
    for c in range(expected.shape[1]):
        np.testing.assert_allclose(band(ax, x, c), expected[:, c])
    for label, chance in zip(model.classes_, model.predict_proba(X[1:2])[0]):
        title = model.plot_prediction(X[1:2], for_class=label).get_title()
        assert title == f"probability of {label}: {chance:.3g}"
    usual = 1 if count == 2 else model.predict(X[1:2]).item()
    assert model.plot_prediction(X[1:2]).get_title().startswith(f"probability of {usual}:")
    assert model.plot_cv().get_ylabel().endswith("log loss")


def test_many_levels_are_sorted_or_picked_out():
    rng, n = np.random.default_rng(0), 1200
    shop, (own, slope) = rng.integers(0, 100, n), rng.normal(size=(2, 100))
    X = pd.DataFrame({"shop": [f"s{i}" for i in shop], "price": rng.normal(size=n)})
    X["sale"] = rng.random(n) < 0.5
    y = own[shop] + slope[shop] * (X["price"] + 2 * X["sale"]) + X["price"] + X["sale"]
    model = VanishRegressor(verbose=0).fit(X, y + rng.normal(size=n) / 4)
    alone, curves, cells = model.plot_terms(["shop", "shop:price", "shop:sale"])
    expected = model.effect("shop").sort_values("effect")
    np.testing.assert_allclose(alone.lines[0].get_ydata(), expected["effect"])
    for place, name in zip(alone.get_xticks(), alone.get_xticklabels()):
        assert expected["shop"].iloc[place] == name.get_text()
    assert len(alone.get_xticks()) == 12 and "100 levels" in alone.get_xlabel()
    *names, rest = (text.get_text() for text in curves.get_legend().get_texts())
    x, drawn = curves.lines[0].get_data()
    expected = model.effect("shop:price", {"price": x, "shop": names[0]})["effect"]
    np.testing.assert_allclose(drawn, expected)
    assert rest == "96 others"
    names = [name.get_text() for name in cells.get_xticklabels()]
    expected = model.effect("shop:sale", {"shop": names, "sale": True})["effect"]
    np.testing.assert_allclose(cells.lines[1].get_ydata(), expected)
    assert np.abs(expected).min() > np.abs(model.effect("shop:sale")["effect"]).median()


def test_a_table_of_many_levels_hides_the_cells_that_were_not_fitted():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 35, (1000, 2))
    y = rng.normal(size=(35, 35))[*codes.T] + rng.normal(size=1000) / 4
    model = VanishRegressor(categorical=[0, 1], penalty_factor={(0, 1): 0}, n_lambdas=3, verbose=0)
    (ax,) = model.fit(codes, y).plot_terms("x0:x1")
    x, y = ([int(t.get_text()) for t in axis.get_ticklabels()] for axis in (ax.xaxis, ax.yaxis))
    empty = pd.crosstab(*codes.T).loc[x, y].T < 2  # a cell needs two rows to get a coefficient
    assert np.array_equal(ax.collections[0].get_array().mask, empty) and empty.shape == (16, 16)


@pytest.mark.parametrize("kind", [SailRegressor, SailClassifier])
def test_the_curves_of_an_exposure_have_bands(kind):
    X, y = table(kind, n=300)
    model, ratio = kind(exposure="dose", n_lambdas=15, verbose=0).fit(X, y), kind is SailClassifier
    ax = model.plot_effect("age", [-1, 1], level=0.9, ratio=ratio)
    for c, dose in enumerate([-1, 1]):
        x, drawn = curve(ax, c)
        expected = model.effect("dose:age", {"dose": dose, "age": x}, 0.9, with_mains=True)
        expected = expected[["effect", "lower", "upper"]]
        shown = np.c_[drawn, band(ax, x, c)]
        np.testing.assert_allclose(np.log(shown) if ratio else shown, expected, atol=1e-12)


def test_a_sum_with_no_band_of_its_own_gets_a_wider_one(smooth):
    model = smooth[2]
    other = model.at(model.lambda_)
    spread = other._fit.spreads[other._fit.index]
    alone = replace(spread, roots={k: v for k, v in spread.roots.items() if len(k) == 1})
    other._fit.spreads = [alone] * len(other._fit.spreads)
    exact, wide = (m.plot_terms("dose:ward", with_mains=True)[0] for m in (model, other))
    x = curve(exact)[0]
    assert (np.diff(band(wide, x)) >= np.diff(band(exact, x))).all()
    assert "at least 95%" in footnotes(wide) and "at least" not in footnotes(exact)


def test_a_dark_style_gives_dark_figures_with_nothing_black_on_them(smooth):
    X, y, model = smooth
    tree, sail = (quick(kind).fit(X, y) for kind in (BacktrackingRegressor, SailRegressor))
    counts = pd.DataFrame({"term": ["a", "b"], "frequency": [0.9, 0.4], "stable": [True, False]})
    with plt.style.context("dark_background"):
        drawn = [model.plot_terms(["age", "dose:age"], residuals=True), model.plot_path()]
        drawn += [tree.plot_cv(), model.plot_graph(), model.plot_prediction(X[:1])]
        drawn += [tree.plot_tree([1, 2]), sail.plot_path(split=True), sail.plot_effect("age")]
        drawn += [Stability(counts, [("a",)], threshold=0.75, bound=0.3).plot()]
    for figure in (np.ravel(axes)[0].figure for axes in drawn):
        figure.canvas.draw()
        assert (np.asarray(figure.canvas.buffer_rgba())[..., :3].min(axis=2) > 200).mean() < 0.05
        marks = [mark for ax in figure.axes for mark in [*ax.lines, *ax.texts]]
        assert all(max(to_rgb(mark.get_color())) > 0.25 for mark in marks)
