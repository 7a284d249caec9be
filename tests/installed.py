"""Try a wheel, built from the source distribution, in a clean environment outside the checkout.

The environment has Colab's pins and the oldest numpy and numba that are supported, and its path
has a space. There the library must fit Boston and run its explorers with no network, no nbdev,
nowhere to write a cache, and a console in Windows' encoding.
"""

import os
import runpy
import subprocess
import sys
import sysconfig
import venv
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[1]
PINS = {"ipython": "7.34.0", "ipywidgets": "7.7.1", "numpy": "1.26.4", "numba": "0.60.0"}
if sys.version_info >= (3, 13):  # which that numpy and numba have no wheels for
    del PINS["numpy"], PINS["numba"]
WIDGET = "application/vnd.jupyter.widget-view+json"


def run(*command: object, **options: object) -> None:
    """Run a command, and show its output only if it fails."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
    if done.returncode:
        sys.exit(done.stdout.decode(errors="replace"))


def install_and_try(scratch: Path) -> None:
    folders = dict.fromkeys(["base", "platbase"], str(scratch / "env"))
    python = Path(sysconfig.get_path("scripts", "venv", folders), "python")
    library = Path(sysconfig.get_path("purelib", "venv", folders), "vanish_lib")
    unset = {"NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "PYTHONPATH", "PYTHONUTF8"}
    clean = {name: value for name, value in os.environ.items() if name not in unset}

    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT, cwd=scratch, env=clean)
    venv.create(scratch / "env", with_pip=True, symlinks=os.name != "nt")
    wanted = [*scratch.glob("dist/*.whl"), *map("==".join, PINS.items())]
    run(python, "-m", "pip", "install", "--no-compile", *wanted, env=clean)

    # Permissions do not stop root, so plain files take the place of the cache folders.
    for module in library.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (scratch / "home").touch()
    clean |= {"HOME": str(scratch / "home"), "PYTHONIOENCODING": "cp1252"}
    run(python, Path(__file__).resolve(), "inside", cwd=scratch, env=clean)
    print("The wheel works with", ", ".join(map(" ".join, PINS.items())))


def offline(event: str, arguments: tuple) -> None:
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise RuntimeError("the library reached for the network")


def try_library() -> None:
    import vanish_lib

    assert find_spec("nbdev") is None and {name: version(name) for name in PINS} == PINS
    assert "site-packages" in vanish_lib.__file__ and "matplotlib" not in sys.modules
    for file in ROOT.glob("tests/saved/*.vanish"):
        assert vanish_lib.load(file).terms_
    sys.argv[1:] = ["λ.png"]  # a name that the console cannot show
    runpy.run_module("vanish_lib.demo", run_name="__main__")
    assert Path("λ.png").stat().st_size > 10_000


def try_explorers() -> None:
    """IPython shows each explorer as a widget with a snapshot, and a slider redraws it."""
    from IPython.core.formatters import DisplayFormatter

    from vanish_lib import classroom, load

    models = [load(file) for file in ROOT.glob("tests/saved/*.vanish")]
    assert models
    explorers = [model.explore() for model in models]
    for explorer in explorers + [getattr(classroom, name)() for name in classroom.__all__]:
        shown, _ = DisplayFormatter().format(explorer)
        assert shown[WIDGET]["model_id"] == explorer.model_id and shown["image/png"]
        before, slider = explorer.snapshot().data, next(iter(explorer.controls.values()))
        if hasattr(slider, "options"):
            slider.index = 0 if slider.index else 1
        else:
            slider.value = slider.max
        assert explorer.snapshot().data != before, explorer


if __name__ == "__main__":
    if sys.argv[1:] == ["inside"]:
        sys.addaudithook(offline)
        try_library()
        try_explorers()
    else:
        with TemporaryDirectory(prefix="clean room ") as folder:
            install_and_try(Path(folder))
