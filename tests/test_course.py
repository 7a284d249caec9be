"""The self-checks refuse wrong answers, and the site's checks notice what they are for.

`make notebooks` runs the lessons and shows that the solutions pass the same self-checks.
"""

import doctest
import re
import runpy
from itertools import combinations
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbformat import v4
from scipy.stats import norm

import vanish_lib
from vanish_lib import SailRegressor
from vanish_lib.classroom import threshold_explorer

NBS = Path(__file__).parents[1] / "nbs"
checks = runpy.run_path(str(NBS / "tutorials/checks.py"))
site = runpy.run_path(str(NBS / "_site/build.py"))

# For each exercise, a mistake that a student might make.
WRONG = {
    "shrink_curve": lambda P, lam: (1 - lam / np.sqrt(np.mean(P**2))) * P,
    "first_lambda": lambda X, y: max(abs(np.cov(x, y, ddof=0)[0, 1]) / x.std() for x in X.T),
    "backfit": lambda X, y, lam: y,
    "pure_interaction": lambda u, v: (u - 0.5) * v,
    "vanish_penalty": lambda m, P, a, b: a * np.sqrt(m**2 + (P**2).sum(1)).sum() + b * P.sum(),
    "main_effect_size": lambda z, c, lam: z if c else max(z - lam, 0),
    "update_gamma": lambda x, R, t: np.sign(x @ R) * max(abs(np.mean(x * R)) - t, 0),
    "exposure_effect": lambda m, X, e, low, high: m.predict(X.assign(**{e: high})) - m.predict(X),
    "trial_model": lambda: SailRegressor(exposure="dose", basis="linear", heredity="weak"),
    "hiding_coefficient": lambda Sigma, others: -Sigma[-1, :-1] @ others,
    "candidates": lambda active: list(combinations(sorted({t[0] for t in active}), 2)),
    "shared_length": lambda z, R, lambdas: np.sum(np.abs(R @ z) / len(z) <= lambdas),
    "irrepresentable": lambda X, S, signs: np.abs(np.linalg.pinv(X[:, S]) @ X).sum(0).max(),
    "noise_lambda": lambda n, p, sigma: sigma / np.sqrt(n) * norm.ppf(0.95 ** (1 / p)),
    "pair_bound": lambda a, m, p, ratio: (a + ratio) / np.sqrt((m + 9 * p) / (m + p)),
    "kkt_distance": lambda theta, q, lam: max(np.linalg.norm(q) - lam, 0),
    "best_share": lambda g1, g2, excess: 0.5 + (g2**2 - g1**2) / (2 * excess**2),
    "lasso_gap": lambda X, y, b, lam: lam * np.abs(b).sum() - np.mean((X @ b) * (y - X @ b)),
    "ridge_edf": lambda B, penalty: np.sum(1 - penalty / ((B**2).sum(0) + penalty)),
    "best_tau": lambda z, sigma, n: np.mean(z**2) - sigma**2 / n,
    "difference_se": lambda here, there, V: np.sqrt(here @ V @ here + there @ V @ there),
}


def named(name, function):
    function.__name__ = name
    return function


def exercises(path, call):
    cells = [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    return re.findall(rf"^{call}\((\w+)\)", "\n".join(cells), flags=re.M)


def test_every_exercise_has_a_check_and_a_solution():
    asked = []
    for lesson in sorted(NBS.glob("tutorials/lesson*.ipynb")):
        solutions = NBS / f"tutorials/solutions/{lesson.stem.split('_')[0]}.ipynb"
        assert exercises(lesson, "check") == exercises(solutions, "verify") != []
        asked += exercises(lesson, "check")
    assert asked == list(checks["CHECKS"])


@pytest.mark.parametrize("name", checks["CHECKS"])
def test_a_check_refuses_wrong_answers_and_waits_for_missing_ones(name, capsys):
    def blank(*arguments):
        raise NotImplementedError

    for answer in (WRONG[name], lambda *arguments: None):
        with pytest.raises(AssertionError, match=r"\w"):
            checks["check"](named(name, answer))
    checks["check"](named(name, blank))
    assert capsys.readouterr().out == f"{name}: not answered yet.\n"
    with pytest.raises(NotImplementedError):
        checks["verify"](blank)


def test_a_quiz_gives_away_no_threshold_until_it_is_asked_for():
    explorer = threshold_explorer(quiz=True)
    answer = explorer.children[0].children[-1]

    def depends_on_lambda():
        before, after = (np.array(explorer.set(lambda1=value)._frames) for value in (0.5, 1))
        return not np.array_equal(before, after)

    assert not depends_on_lambda() and "3.00" not in explorer.snapshot().alt
    answer.click()
    assert depends_on_lambda() and "2λ₁ + λ₂ = 3.00" in explorer.snapshot().alt
    assert explorer.set(first=True).snapshot().alt.endswith("?") and not answer.disabled
    assert "λ₁ + λ₂ = 2.00" in explorer.set(quiz=False).snapshot().alt and answer.disabled
    explorer.set(quiz=True, first=False)
    assert not depends_on_lambda()


def test_the_explorer_says_stays_out_only_where_no_joint_move_could_help():
    explorer = threshold_explorer(score=2.5)
    assert "cannot enter alone" in explorer.snapshot().alt
    assert "stays out" in explorer.set(score=0.9).snapshot().alt


@pytest.mark.parametrize("solutions", [True, False])
def test_the_site_for_students_has_no_solutions_and_no_links_to_them(solutions, tmp_path):
    site["prepare"](tmp_path, solutions)
    text = "".join(path.read_text("utf-8") for path in tmp_path.rglob("*.ipynb"))
    for trace in ["verify(backfit)", "solutions/", "worked solutions", "instructors.ipynb"]:
        assert (trace in text) == solutions, trace
    assert (tmp_path / "tutorials/solutions").exists() == solutions
    assert "check(backfit)" in text and "](lesson2_vanish.ipynb)" in text


def test_the_site_drops_directives_and_keeps_the_picture_of_a_widget():
    widget = {site["WIDGET"]: {"model_id": "0"}, "text/plain": "VBox()"}
    outputs = [v4.new_output("display_data", d) for d in (widget, {**widget, "image/png": "AA=="})]
    cells = [
        v4.new_raw_cell("---\nskip_exec: true\n---"),
        v4.new_code_cell("#| default_exp a"),
        v4.new_code_cell("#| export\nx = 1  # kept", outputs=outputs),
    ]
    (cell,) = site["for_reading"](v4.new_notebook(cells=cells)).cells
    assert cell.source == "x = 1  # kept"
    assert [set(output.data) for output in cell.outputs] == [{"image/png", "text/plain"}]


def test_the_link_check_finds_missing_files_and_anchors_and_remote_scripts(tmp_path):
    good = ["b.html", "b.html#here", "#", "https://example.org"]
    bad = ["c.html", "b.html#there", "#here"]
    links = "".join(f'<a href="{link}">.</a>' for link in good + bad)
    (tmp_path / "a.html").write_text(links + '<script src="https://example.org/x.js"></script>')
    (tmp_path / "b.html").write_text('<p id="here">')
    found = [problem.split()[-1] for problem in site["broken_links"](tmp_path)]
    assert found == [*bad, "https://example.org/x.js"]


ESTIMATORS = [name for name in vanish_lib.__all__ if name.endswith(("Regressor", "Classifier"))]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimators_page_is_complete_and_its_example_is_true(name):
    text, page = getattr(vanish_lib, name).__doc__, site["reference"]()[f"api/{name}"]
    headings = re.findall(r"^(\w+)\n-+$", text, flags=re.M)
    assert headings == ["Objective", "Loss", "Notes", "Parameters", "Examples", "References"]
    assert " : Any" not in text and "automethod:: fit" in page
    assert re.search(r"attribute:: lambda_\s+:type: float", page)
    assert ("predict_survival" in page) == name.endswith("Regressor")
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
