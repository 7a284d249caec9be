"""Compiled kernels are kept between runs, and never outlive the code that went into them."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from vanish_lib import runtime

MODULES = {
    "__init__.py": "",
    "constants.py": "STEP = 1\n",
    "unrelated.py": "",
    "inner/__init__.py": "",
    "inner/callee.py": "from ..constants import STEP\nfrom ..runtime import kernel\n"
    "@kernel\ndef callee(x):\n    return x + STEP\n",
    "caller.py": "from .inner.callee import callee\nfrom .runtime import kernel\n"
    "@kernel\ndef caller(x):\n    return 10 * callee(x)\n",
}


def write(folder, modules):
    for name, source in modules.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(source)


def test_an_upgrade_that_changes_only_a_callee_or_a_constant(tmp_path):
    package = tmp_path / "release"
    write(package, MODULES)
    shutil.copy(runtime.__file__, package)

    def result_and_cache_hits():
        code = "from release.caller import caller as f; print(f(3), len(f.stats.cache_hits))"
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        output = subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path, env=env)
        return tuple(map(int, output.split()))

    assert result_and_cache_hits() == (40, 0)
    write(package, {"unrelated.py": "changed = True\n"})
    assert result_and_cache_hits() == (40, 1)
    write(package, {"inner/callee.py": MODULES["inner/callee.py"].replace("+", "-")})
    assert result_and_cache_hits() == (20, 0)
    write(package, {"constants.py": "STEP = 2\n"})
    assert result_and_cache_hits() == (10, 0)


@pytest.mark.parametrize(
    "line",
    [
        "from .inner.near import A",
        "from .inner import near",
        "from .inner import (\n    near,\n)",
        "import release.inner.near",
    ],
)
@pytest.mark.parametrize("before", ["", "import math\n"])
def test_sources_are_found_through_any_form_of_import(before, line, tmp_path):
    modules = {"inner/near.py": "from ..far import A\n", "far.py": "A = 1\n", "near.py": ""}
    package = tmp_path / "release"
    write(package, modules | {"new.py": f"{before}{line}\n@kernel\ndef f(): ...\n"})
    found = {path.relative_to(package).as_posix() for path in runtime.kernel_sources(package)}
    assert found == {"new.py", "inner/near.py", "far.py"}


def test_the_librarys_kernels_are_cached_and_their_sources_found():
    sources = runtime.kernel_sources(Path(runtime.__file__).parent)
    modules = [module for name, module in sys.modules.items() if name.startswith("vanish_lib.")]
    kernels = [f for module in modules for f in vars(module).values() if hasattr(f, "py_func")]
    # A helper is stored inside each kernel that calls it.
    called = [f for f in kernels if not f.targetoptions.get("no_cpython_wrapper")]
    assert called and all(f.stats.cache_path for f in called)
    assert {Path(f.py_func.__code__.co_filename) for f in kernels} <= set(sources)
