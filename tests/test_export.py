"""The package is exactly what the notebooks export."""

import ast
import re
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat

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


def test_each_layer_imports_only_those_before_it():
    layers = ["runtime", "rules", "design", "solvers", "fitted", "tuning", "models", "view"]
    for name, source in modules(ROOT).items():
        layer = Path(name).parts[1].removesuffix(".py")
        if layer not in layers:
            continue
        ours = re.findall(r"^from (?:\.\.|vanish_lib\.)(\w+)", source, re.M)
        assert set(ours) <= set(layers[: layers.index(layer) + 1]), name
        if layer == "solvers":
            assert not re.search(r"^(from|import) (pandas|sklearn|matplotlib)", source, re.M), name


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
