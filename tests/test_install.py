"""What gets installed on which system, and how the Makefile gets there."""

import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
from importlib.metadata import packages_distributions
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]


@pytest.fixture
def declared(monkeypatch):
    """What setup.py tells setuptools."""
    told = {}
    setuptools = SimpleNamespace(setup=told.update, find_packages=lambda include: [])
    monkeypatch.setitem(sys.modules, "setuptools", setuptools)
    runpy.run_path(str(ROOT / "setup.py"))
    return told


@pytest.mark.parametrize(
    "platform, machine, capped",
    [("darwin", "x86_64", True), ("darwin", "arm64", False), ("linux", "x86_64", False)],
)
def test_only_intel_macs_are_held_to_an_old_numba(platform, machine, capped, declared):
    system, allowed = {"sys_platform": platform, "platform_machine": machine}, SpecifierSet()
    for need in map(Requirement, declared["install_requires"]):
        if need.name == "numba" and (not need.marker or need.marker.evaluate(system)):
            allowed &= need.specifier
    assert "0.62.1" in allowed and ("0.63.0" not in allowed) == capped


def imports(notebook):
    for cell in nbformat.read(notebook, 4).cells:
        for node in ast.walk(ast.parse(cell.source if cell.cell_type == "code" else "")):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.split(".")[0]


def test_the_lab_has_all_that_its_notebooks_import(declared):
    needs = declared["install_requires"] + declared["extras_require"]["lab"]
    installed = {canonicalize_name(Requirement(need).name) for need in needs}
    known = {"vanish_lib", *sys.stdlib_module_names, *(f.stem for f in ROOT.glob("nbs/*/*.py"))}
    for module, sources in packages_distributions().items():
        if installed & set(map(canonicalize_name, sources)):
            known.add(module)
    missing = {
        (path.name, module)
        for path in ROOT.glob("nbs/**/*.ipynb")
        if not {"benchmarks", ".ipynb_checkpoints"} & set(path.parts)
        for module in set(imports(path)) - known
    }
    assert not missing, "add them to lab_requirements in settings.ini"


# A Python that claims a version. It runs setup.py, makes environments that hold a copy of itself,
# and only logs any other command.
PYTHON = """#!/bin/sh
case "$1 $2" in
  "setup.py check-python") exec "$REAL_PYTHON" -c "import runpy, sys; \\
sys.version_info = {version}; del sys.argv[0]; runpy.run_path('setup.py')" "$@" ;;
  "-m venv") [ "$3" = --clear ] && rm -rf .venv
             mkdir -p .venv/bin && {{ [ -e .venv/bin/python ] || cp "$0" .venv/bin/python; }} ;;
  *) echo "{version} $*" >> log ;;
esac
"""
OLD, NEW = (3, 9), (3, 11)


def fake_python(path, version):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(PYTHON.format(version=version))
    path.chmod(0o755)


@pytest.fixture
def clone(tmp_path):
    """The Makefile in a folder with a space in its name, beside an old and a new Python."""
    if os.name == "nt" or not shutil.which("make"):
        pytest.skip("the Makefile needs make and a POSIX shell")
    folder = tmp_path / "My Documents"
    fake_python(folder / "old", OLD)
    fake_python(folder / "new", NEW)
    for name in "Makefile", "setup.py", "settings.ini":
        shutil.copy(ROOT / name, folder)
    return folder


def make(clone, *arguments):
    env = os.environ | {"REAL_PYTHON": sys.executable, "MAKEFLAGS": ""}
    return subprocess.run(["make", *arguments], cwd=clone, env=env, capture_output=True, text=True)


def last_command(clone):
    return (clone / "log").read_text().splitlines()[-1]


@pytest.mark.parametrize("target", ["demo", "lab", "test"])
def test_make_runs_the_readmes_plain_command_in_a_folder_with_a_space(target, clone):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    plain = re.search(rf"^python (-m .*?) +# make {target}$", readme, re.M)[1]
    assert make(clone, target, "PYTHON=./new").returncode == 0
    assert last_command(clone).startswith(f"{NEW} {plain}")


def test_an_old_python_is_refused_before_anything_is_made(clone):
    done = make(clone, "demo", "PYTHON=./old")
    assert done.returncode and not (clone / ".venv").exists()
    assert "is Python 3.9" in done.stderr and "make demo PYTHON=python3.11" in done.stderr


def test_an_environment_left_by_an_old_python_is_replaced(clone):
    fake_python(clone / ".venv/bin/python", OLD)
    assert make(clone, "demo", "PYTHON=./new").returncode == 0
    assert last_command(clone) == f"{NEW} -m vanish_lib.demo"


def test_a_sound_environment_is_kept_whatever_python3_is(clone):
    fake_python(clone / ".venv/bin/python", NEW)
    (clone / ".venv/mine").touch()
    assert make(clone, "demo", "PYTHON=./old").returncode == 0
    assert (clone / ".venv/mine").exists()
