"""The explorers, driven from Python. test_browser.py drives them with a mouse."""

import io
import subprocess
import sys
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimators import KINDS, linear_predictor, quick, table

from vanish_lib import BacktrackingRegressor, SailRegressor, SpamRegressor, VanishRegressor
from vanish_lib.classroom import simulation_lab, sweep_stepper, threshold_explorer
from vanish_lib.datasets import load_boston
from vanish_lib.view import explorer as module


def pictures(explorer):
    return [bytes(image.value) for image in explorer.children[1].children]


def note(explorer):
    return explorer.children[2].value


def press(explorer, label):
    next(b for b in explorer.children[0].children if b.description == label).click()


@pytest.mark.parametrize("kind", KINDS)
def test_the_controls_give_the_model_that_at_gives(kind, monkeypatch):
    X, y = table(kind)
    model = quick(kind).fit(X, y)
    before, settings, figures = model.summary(), dict(plt.rcParams), plt.get_fignums()
    monkeypatch.setattr(kind, "fit", None)  # a drag must not refit
    explorer = model.explore()
    pd.testing.assert_frame_equal(explorer.model.summary(), before)
    seen = set()
    for index, relax in [(0, 0.0), (4, 0.35), (9, 1.0)]:
        explorer.set(relax=relax).controls["lam"].index = index
        expected = model.at(model.path_.lambdas[index], relax)
        for shown in (explorer.model, eval(explorer.code, {"model": model})):
            assert (shown.lambda_, shown.relax_) == (expected.lambda_, relax)
            assert np.array_equal(linear_predictor(shown, X), linear_predictor(expected, X))
        assert note(explorer).count("<td") == expected.summary().dropna(axis=1, how="all").size
        assert explorer.code in note(explorer)
        seen.add(tuple(pictures(explorer)))
    assert all(len(set(frames)) > 1 for frames in zip(*seen)), "every picture moves"
    pd.testing.assert_frame_equal(model.summary(), before)
    assert dict(plt.rcParams) == settings and plt.get_fignums() == figures


def test_a_picture_depends_on_the_controls_and_not_on_the_way_there():
    model = quick(VanishRegressor).fit(*table(VanishRegressor))
    wandering, lambdas = model.explore(), model.path_.lambdas
    for term in ["dose:age", "ward", "age"]:
        for index in (9, 0, 5):
            wandering.set(term=term, lam=lambdas[index], relax=index / 9)
        goal = dict(term=term, lam=lambdas[7], relax=0.5, with_mains=True)
        assert pictures(wandering.set(**goal)) == pictures(model.explore().set(**goal))


@pytest.fixture
def shapes(monkeypatch):
    """By the first line of its title, each panel's axes and the marks of its last redraw."""
    drawn, pixels = {}, module.Panel.pixels

    def spy(panel, moving=()):
        drawn[panel.ax.get_title().split("\n")[0]] = panel.ax, moving
        return pixels(panel, moving)

    monkeypatch.setattr(module.Panel, "pixels", spy)
    return drawn


def test_the_curve_on_show_is_the_models_and_stays_inside_its_axes(shapes):
    X, y = table(SpamRegressor)
    model = quick(SpamRegressor).fit(X, y)
    explorer = model.at(model.path_.lambdas[3], relax=0).explore().set(term="dose")
    for lam, relax in product(model.path_.lambdas[[3, 9]], [0, 1]):
        explorer.set(lam=lam, relax=relax)
        ax, marks = shapes["Effect of dose"]
        x, curve = marks[0].get_data()
        rows = X.iloc[[1] * len(x)].assign(dose=x)
        np.testing.assert_allclose(curve, model.at(lam, relax).predict_terms(rows)["dose"])
        low, high = ax.get_ylim()
        assert low < curve.min() < curve.max() < high


def test_the_panels_agree_with_the_table_and_show_the_bands(shapes):
    model = VanishRegressor(verbose=0).fit(*table(VanishRegressor, n=200))
    explorer = model.explore().set(term="dose")
    for lam, relax in product([model.lambda_, model.path_.lambdas[-1]], [1, 0.5, 0]):
        shown = explorer.set(lam=lam, relax=relax).model
        importance = shown.summary().set_index("term")["importance"]
        dot, _, *lines = shapes["How large each term is"][1]
        assert dot.get_xydata().tolist() == [[lam, importance["dose"]]]
        crossed = np.concatenate([line.get_ydata()[line.get_xdata() == lam] for line in lines])
        np.testing.assert_allclose(np.sort(crossed[crossed > 0]), np.sort(importance))

        curve, *band, _ = shapes["Effect of dose"][1]
        assert bool(band) == (relax == 1) == ("No bands" not in note(explorer))
        if band:
            ends = shown.effect("dose", curve.get_xdata())[["lower", "upper"]]
            np.testing.assert_allclose(
                np.unique(band[0].get_paths()[0].vertices[:, 1]), np.unique(ends)
            )
    ax = shapes["How well it predicts, at relax = 1"][0]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), model.cv_results_["error"])
    assert len(ax.lines) == 2  # the curve, and the chosen λ


def test_an_explorer_keeps_the_style_in_which_it_was_made():
    with plt.style.context("dark_background"):
        explorer = quick(SpamRegressor).fit(*table(SpamRegressor)).explore()
    picture = plt.imread(io.BytesIO(explorer.set(term="age").snapshot().data))
    assert (picture[..., :3].min(axis=2) > 0.8).mean() < 0.05


def test_the_exposure_moves_the_joint_effect(shapes):
    X, y = table(SailRegressor)
    model = quick(SailRegressor, exposure="dose").fit(X, y)
    explorer = model.explore().set(lam=model.path_.lambdas[-1], term="dose:age")
    for level in (-1.0, 0.5):
        explorer.set(exposure=level)
        x, curve = shapes["Effect of age and dose together"][1][0].get_xydata()[:-2].T
        terms = explorer.model.predict_terms(X.iloc[[1] * len(x)].assign(age=x, dose=level))
        np.testing.assert_allclose(curve, terms[["dose", "age", "dose:age"]].sum(axis=1))


def test_an_exposure_with_two_levels_is_chosen_by_name():
    X, y = table(SailRegressor)
    X["arm"] = np.where(X.pop("smoker"), "drug", "placebo")
    model = quick(SailRegressor, exposure="arm").fit(X, y + 2 * X["dose"] * (X["arm"] == "drug"))
    explorer = model.explore().set(term="dose:arm")
    assert pictures(explorer.set(exposure="drug")) != pictures(explorer.set(exposure="placebo"))


def test_each_step_of_backtracking_even_past_the_end_of_its_path():
    X, y = load_boston()
    model = quick(BacktrackingRegressor, max_active=7, lambda_min_ratio=0.001, n_lambdas=30)
    explorer, ends = model.fit(X, y).explore(), 0
    explorer.controls["lam"].index = len(explorer.controls["lam"].options) - 1
    for step in (1, 2, 3):
        explorer.controls["step"].value = step
        last = model.at(model.path_.lambdas[0], step=step).path_.lambdas[-1]
        for shown in (explorer.model, eval(explorer.code, {"model": model})):
            assert shown.step_ == step
            assert np.array_equal(shown.predict(X), model.at(last, step=step).predict(X))
        ends += "path ends here" in note(explorer)
    assert ends


@pytest.mark.parametrize("lambdas", [[100.0], [0.2], [0.2, 0.2, 0.20001, 0.19999]])
def test_odd_grids(lambdas):
    model = VanishRegressor(lambdas=lambdas, criterion=None).fit(*table(VanishRegressor))
    explorer = model.explore()
    for index, lam in enumerate(sorted(set(lambdas), reverse=True)):
        explorer.controls["lam"].index = index
        assert explorer.model.lambda_ == eval(explorer.code, {"model": model}).lambda_ == lam


def test_names_are_text_and_never_markup():
    X, y = table(VanishRegressor)
    X = X.rename(columns={"dose": "<b>$a$</b>", "age": "â:ge"})
    explorer = quick(VanishRegressor).fit(X, y).explore().set(term="<b>$a$</b>:â:ge")
    assert "&lt;b&gt;$a$&lt;/b&gt;:â:ge" in note(explorer) and "<b>" not in note(explorer)


def test_a_bad_setting_is_refused_and_changes_nothing():
    explorer = quick(SpamRegressor).fit(*table(SpamRegressor)).explore()
    code = explorer.code
    for bad, words in [
        (dict(lam=1e-9), "outside the fitted path"),
        (dict(relax=2), "relax must be a number from 0"),
        (dict(relax=0.1, term="nothing"), "term must be one of"),
        (dict(step=1), "no control named 'step'"),
    ]:
        with pytest.raises(ValueError, match=words):
            explorer.set(**bad)
    assert explorer.set().code == code


def test_a_failed_redraw_is_shown(monkeypatch):
    explorer = threshold_explorer()
    monkeypatch.setattr(explorer, "_draw", lambda **values: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        explorer.controls["first"].value = True
    assert "Could not redraw" in note(explorer)


def test_the_threshold_falls_as_parents_enter():
    explorer = threshold_explorer(lambda1=0.7, lambda2=0.4, score=1.5)
    assert explorer.threshold == pytest.approx(1.8) and explorer.size == 0
    assert explorer.set(first=True).threshold == pytest.approx(1.1) and 0 < explorer.size < 0.4
    assert explorer.set(second=True).threshold == pytest.approx(0.4)
    assert explorer.set(lambda1=0).size == pytest.approx(1.1)


def test_the_stepper_changes_one_block_at_a_time_and_reaches_the_estimators_fit():
    stepper = sweep_stepper(step=0, lam=0.5)
    assert np.allclose(stepper.state.residual, stepper.y)
    press(stepper, "Next block")
    before = stepper.state
    press(stepper, "Next block")
    assert np.flatnonzero(stepper.state.sizes != before.sizes).tolist() == [1]
    press(stepper, "Finish sweep")
    assert stepper.controls["step"].value == 6
    stepper.set(step=stepper.controls["step"].max)
    model = VanishRegressor(
        lambdas=[0.5], n_basis=4, n_basis_pair=1, scale="minmax", criterion=None
    ).fit(stepper.X, stepper.y)
    distance = np.mean((stepper.y - stepper.state.residual - model.predict(stepper.X)) ** 2)
    assert distance / 2 <= stepper.state.gap + 1e-6 < 1e-3


def test_the_lab_finds_each_truth_when_the_data_are_plentiful():
    lab = simulation_lab(n=500, p=5, noise=0.25, truth="additive")
    assert (lab.scores["error"] < 0.1).all()
    lab.set(truth="weak")
    assert set(lab.simulation.terms) <= set(lab.models["VANISH"].terms_)
    assert lab.scores["pairs missed"].tolist() == [0, 0, 2]
    errors = lab.scores["error"]
    press(lab, "New sample")
    assert (lab.scores["error"] != errors).all()
    assert lab.set(seed=0).scores["error"].equals(errors)


def test_a_viewer_without_widgets_gets_the_snapshot():
    explorer = threshold_explorer()
    assert plt.imread(io.BytesIO(explorer.snapshot().data)).std() > 0.05
    assert {"image/png", "application/vnd.jupyter.widget-view+json"} <= set(
        explorer._repr_mimebundle_()
    )


def test_importing_the_library_loads_no_graphics():
    code = "import sys, vanish_lib; assert not {'matplotlib', 'ipywidgets'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
