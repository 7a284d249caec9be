"""Each explorer in Chromium, against a live kernel that Voilà serves on 127.0.0.1.

Run it with `make browser`. Set VANISH_SCREENSHOTS to a folder to keep a picture of each explorer.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import nbformat
import pytest

NAMES = ["chromium", "chromium-browser", "google-chrome", "chrome"]
CHROMIUM = next(filter(None, map(shutil.which, NAMES)), None)
try:
    from playwright.sync_api import expect, sync_playwright

    missing = None if find_spec("voila") else "Voilà"
except ImportError:
    missing = "Playwright"
required = bool(os.environ.get("CI"))  # in CI, a missing part is a failure
pytestmark = [
    pytest.mark.skipif(not (CHROMIUM or required), reason="Chromium is not on PATH: install it"),
    pytest.mark.skipif(bool(missing) and not required, reason=f"`make browser` installs {missing}"),
]

SETUP = """
from vanish_lib import BacktrackingRegressor, SailRegressor, VanishRegressor
from vanish_lib.classroom import simulation_lab, sweep_stepper, threshold_explorer
from vanish_lib.datasets import load_boston

X, y = load_boston()
near = X.index // 25  # the rows are in order of town, so neighbours are not independent
small = dict(n_lambdas=20, lambda_min_ratio=0.05, cv=3, verbose=0)
"""
EXPLORERS = {
    "vanish": "VanishRegressor(n_basis=3, n_basis_pair=2, **small).fit(X, y).explore()",
    "sail": "SailRegressor(exposure='rm', n_basis=3, **small).fit(X, y, groups=near).explore()",
    "backtracking": "BacktrackingRegressor(max_steps=3, n_repeats=1, **small)"
    ".fit(X, y, groups=near).explore()",
    "threshold": "threshold_explorer()",
    "stepper": "sweep_stepper()",
    "lab": "simulation_lab()",
}
QUIET = ["background-networking", "component-update", "sync", "quic", "gpu"]
SHOWN = "images => images.map(image => image.complete && image.naturalWidth && image.src)"


@contextmanager
def served(folder):
    cells = [nbformat.v4.new_code_cell(code) for code in [SETUP, *EXPLORERS.values()]]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), folder / "all.ipynb")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "voila", "all.ipynb", "--no-browser", "--show_tracebacks=True"]
    command += ["--Voila.ip=127.0.0.1", f"--port={port}"]
    log = folder / "voila.log"
    with log.open("w") as output:
        server = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 60
        while not (address := re.search(r"http://(127.0.0.1|localhost):(\d+)/", log.read_text())):
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.1)
        yield f"http://127.0.0.1:{address[2]}/"
    finally:
        server.terminate()
        server.wait(30)
    assert "Traceback" not in log.read_text(), log.read_text()


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    assert CHROMIUM and not missing, f"{missing or 'Chromium'} is not installed"
    expect.set_options(timeout=30_000)
    with served(tmp_path_factory.mktemp("voila")) as address, sync_playwright() as playwright:
        flags = [f"--disable-{what}" for what in QUIET]
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=flags)
        page = browser.new_page(viewport={"width": 1000, "height": 1200})
        page.route(lambda url: not url.startswith(address), lambda route: route.abort())
        page.errors = []
        page.on("pageerror", lambda error: page.errors.append(error))
        page.goto(address, timeout=300_000)  # the first run compiles the solvers
        expect(page.locator(".vanish-explorer")).to_have_count(len(EXPLORERS))
        yield page
        browser.close()


@pytest.fixture
def explorer(page, request):
    """The explorer that the test is named after."""
    name = request.node.name.removeprefix("test_")
    box = page.locator(".vanish-explorer").nth(list(EXPLORERS).index(name))
    box.scroll_into_view_if_needed()
    yield box
    if folder := os.environ.get("VANISH_SCREENSHOTS"):
        box.screenshot(path=Path(folder, f"{name}.png"))
    expect(page.locator("[role=alert], [data-mime-type*=stderr]")).to_have_count(0)
    assert not page.errors


@contextmanager
def redraws(explorer, *pictures):
    """The `pictures`, by position, must be replaced by others that the browser can show."""
    images = explorer.locator("img")
    before, deadline = images.evaluate_all(SHOWN), time.monotonic() + 30
    yield
    while True:
        after = images.evaluate_all(SHOWN)
        if all(after) and all(after[i] != before[i] for i in pictures):
            return
        assert time.monotonic() < deadline, f"no new picture: {explorer.inner_text()}"
        explorer.page.wait_for_timeout(50)


def drag(explorer, label, share):
    """Pull the slider named `label` to a `share` of its track."""
    named = explorer.page.get_by_text(label, exact=True)
    slider = explorer.locator(".widget-slider").filter(has=named)
    slider.locator(".noUi-handle").hover()
    track, mouse = slider.locator(".noUi-base").bounding_box(), explorer.page.mouse
    mouse.down()
    mouse.move(track["x"] + share * track["width"], track["y"], steps=3)
    mouse.up()
    return slider.locator(".widget-readout").inner_text()


def test_vanish(explorer):
    with redraws(explorer, 0, 1, 2, 3):
        drag(explorer, "λ", 0)
    expect(explorer).to_contain_text("0 main effects and 0 interactions")
    with redraws(explorer, 0, 1, 2, 3):
        lam = drag(explorer, "λ", 0.8)
    expect(explorer.locator("code")).to_contain_text(f"model.at({lam},")
    expect(explorer.locator("table")).to_contain_text("rm:ptratio")
    with redraws(explorer, 3):
        explorer.locator("select").select_option("rm:ptratio")
    with redraws(explorer, 3):
        explorer.get_by_label("with main effects").check()
    with redraws(explorer, 2, 3):
        relax = drag(explorer, "relax", 0.1)
    expect(explorer.locator("code")).to_have_text(f"model.at({lam}, relax={float(relax)})")


def test_sail(explorer):
    with redraws(explorer, 4):
        level = drag(explorer, "exposure rm", 0.9)
    expect(explorer).to_contain_text(f"The exposure is {float(level):.4g}.")


def test_backtracking(explorer):
    with redraws(explorer, 0, 1, 2):
        drag(explorer, "step", 0)
    expect(explorer.locator("code")).to_contain_text("step=1")
    expect(explorer).to_contain_text("0 interactions")


def test_threshold(explorer):
    expect(explorer).to_contain_text("2λ₁ + λ₂ = 3.00")
    for parent, formula in [("first", "λ₁ + λ₂ = 2.00"), ("second", "λ₂ = 1.00")]:
        with redraws(explorer, 0, 1):
            explorer.get_by_label(f"{parent} parent in").check()
        expect(explorer).to_contain_text(f"The threshold is {formula}")
    with redraws(explorer, 0, 1):
        drag(explorer, "λ₂", 1)
    expect(explorer).to_contain_text("The threshold is λ₂ = 1.50")


def test_stepper(explorer):
    for label, term in [("Next block", "x1"), ("Finish sweep", "x1:x2")]:
        with redraws(explorer, 0, 1, 2, 3):
            explorer.get_by_role("button", name=label).click()
        expect(explorer).to_contain_text(f"Sweep 1: least squares gives {term} the size")


def test_lab(explorer):
    with redraws(explorer, 0, 1):
        explorer.locator("select").select_option("pairs with no parents")
    expect(explorer).to_contain_text("The truth has pairs with no parents")
    with redraws(explorer, 0, 1):
        n = drag(explorer, "rows n", 0.75)
    expect(explorer).to_contain_text(f"One sample of {n} rows")
    expect(explorer.locator("table")).to_contain_text("SpAM")
