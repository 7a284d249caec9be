"""The package is exactly what the notebooks export."""

import ast
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import nbformat
import pytest

from vanish_lib.families.names import FAMILIES

ROOT = Path(__file__).parents[1]


def modules(folder):
    files = (folder / "vanish_lib").rglob("*.py")
    return {
        str(f.relative_to(folder)): f.read_text("utf-8") for f in files if f.name != "_modidx.py"
    }


def test_export_is_in_sync(tmp_path):
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    subprocess.run([Path(sys.executable).with_name("nbdev-export")], cwd=tmp_path, check=True)
    assert modules(tmp_path) == modules(ROOT), "run `make export`"


def test_notebooks_are_committed_executed_and_small():
    for path in (ROOT / "nbs").rglob("[!.]*.ipynb"):
        if ".ipynb_checkpoints" in path.parts:
            continue
        cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
        assert all(cell.execution_count or "#| export" in cell.source for cell in cells), path
        assert all(out.output_type != "error" for cell in cells for out in cell.outputs), path
        assert path.stat().st_size < 700_000, path


# Each may import those before it. The package's own __init__ gathers the models.
LAYERS = [
    *("runtime", "rules", "table", "terms", "families", "path"),
    *("vanish", "spam", "sail", "backtracking", "posterior", "tuning", "fitted", "inference"),
    *("export", "models", "__init__", "view", "datasets", "simulate", "classroom", "demo", "check"),
]
LAZY = ["vanish_lib", "vanish_lib.view."]
ARRAYS_ONLY = LAYERS[LAYERS.index("path") : LAYERS.index("tuning")]


def imports(name, source):
    """The full name of all that a module imports, at any depth of its code."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = Path(name).parts[: -node.level] if node.level else ()
            module = ".".join([*start, *filter(None, [node.module])])
            yield from (f"{module}.{alias.name}" for alias in node.names)
    yield from re.findall(r"""import_module\(f?["']([\w.]+)""", source)


def faults(sources):
    for name, source in sources.items():
        layer = Path(name).parts[1].removesuffix(".py")
        if layer not in LAYERS:
            yield f"{layer} is not listed"
            continue
        for imported in imports(name, source):
            top, own, *_ = [*imported.split("."), "__init__"]
            own = own if own in LAYERS else "__init__"
            # An estimator fetches its figures, and a file's class, on first use.
            lazy = Path(name).match("models/interface.py") and imported in LAZY
            if top == "vanish_lib" and LAYERS.index(own) > LAYERS.index(layer) and not lazy:
                yield f"{layer} imports {own}"
            if layer in ARRAYS_ONLY and top in ("pandas", "sklearn", "matplotlib"):
                yield f"{layer} imports {top}"


def test_each_layer_imports_only_those_before_it():
    assert list(faults(modules(ROOT))) == []


@pytest.mark.parametrize(
    "name, source, fault",
    [
        ("extra/new.py", "", "extra is not listed"),
        ("extra.py", "", "extra is not listed"),
        ("terms/new.py", "from ..path.walk import Grid", "terms imports path"),
        ("terms/new.py", "from .. import tuning", "terms imports tuning"),
        ("terms/new.py", "import vanish_lib.fitted.fit", "terms imports fitted"),
        ("rules.py", "from .table.schema import Schema", "rules imports table"),
        ("path/new.py", "def f():\n    from vanish_lib import load", "path imports __init__"),
        ("fitted/new.py", 'import_module("vanish_lib.view.paths")', "fitted imports view"),
        ("models/interface.py", "from ..view.paths import plot_cv", "models imports view"),
        ("sail/new.py", "import pandas as pd", "sail imports pandas"),
    ],
)
def test_the_check_of_layers_notices(name, source, fault):
    assert list(faults({f"vanish_lib/{name}": source})) == [fault]


def test_the_notebooks_mirror_the_package_and_share_no_number():
    places = []
    for name, source in modules(ROOT).items():
        if found := re.search(r"File to edit: \S*?nbs/(\S+)\.$", source, re.M):
            notebook = Path(found[1])
            assert notebook.parent == Path(name).relative_to("vanish_lib").parent
            places.append((notebook.parent, int(notebook.name[:2])))
    assert len(set(places)) == len(places) > 100


def test_no_private_class_exists_to_be_inherited_once():
    for name, source in modules(ROOT).items():
        classes = [node for node in ast.parse(source).body if isinstance(node, ast.ClassDef)]
        bases = Counter(ast.unparse(base) for node in classes for base in node.bases)
        once = [base for base, heirs in bases.items() if base.startswith("_") and heirs == 1]
        assert not once, name


def test_nothing_asks_a_family_its_name():
    names = {*FAMILIES, "classes"}
    for name, source in modules(ROOT).items():
        tests = (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Compare))
        # A scale and a kind of residual are called "quantile" too.
        tests = (test for test in tests if ast.unparse(test.left) not in ("scale", "kind"))
        asked = {n.value for test in tests for n in ast.walk(test) if isinstance(n, ast.Constant)}
        assert not asked & names, name


def test_no_module_imports_anothers_private_name():
    private = [
        (name, alias.name)
        for name, source in modules(ROOT).items()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_")
    ]
    assert private == []
