"""Build the package from settings.ini, the one home of its version and requirements.

`python setup.py check-python` only checks that this Python is new enough.
"""

import shlex
import sys
from configparser import ConfigParser
from pathlib import Path

parser = ConfigParser()
parser.read(Path(__file__).with_name("settings.ini"), encoding="utf-8")
settings = parser["DEFAULT"]
name, oldest = settings["lib_name"], settings["min_python"]

if sys.version_info < tuple(map(int, oldest.split("."))):
    sys.exit(
        f"{name} needs Python {oldest} or later, and {sys.executable} is Python "
        f"{sys.version_info[0]}.{sys.version_info[1]}. Install a newer one and name it, as in "
        f"`make demo PYTHON=python{oldest}`. Without make, start again from "
        f"`python{oldest} -m venv --clear .venv` (on Windows, `py -{oldest} -m venv ...`)."
    )

if sys.argv[1:] != ["check-python"]:
    from setuptools import find_packages, setup

    setup(
        version=settings["version"],
        description=settings["description"],
        keywords=settings["keywords"],
        python_requires=">=" + oldest,
        install_requires=shlex.split(settings["requirements"]),
        extras_require={
            key.removesuffix("_requirements"): shlex.split(value)
            for key, value in settings.items()
            if key.endswith("_requirements")
        },
        packages=find_packages(include=[name, f"{name}.*"]),
        package_data={name: ["data/*", "py.typed"]},
        include_package_data=False,
    )
