"""The test command: what it runs, what it skips, and that it needs no shell."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from vanish_lib import check

ROOT = Path(__file__).parents[1]
NEED_DATA = {"backtracking_data.ipynb", "spam_email.ipynb", "support2.ipynb"}


@pytest.fixture
def commands(monkeypatch):
    """The commands that would have been run, in a bare clone."""
    started = []

    def start(command, env):
        started.append(command)
        for word in command:
            if word.startswith("--junitxml="):
                Path(word.removeprefix("--junitxml=")).write_text("<testsuites/>")

    monkeypatch.chdir(ROOT)
    monkeypatch.delenv("VANISH_DATA", raising=False)
    monkeypatch.setattr(subprocess, "check_call", start)
    return started


def notebooks_of(command):
    """The names of the notebooks that an nbdev-test command chooses."""
    from nbdev.doclinks import nbglob

    option, pattern = command[-2:]
    return {path.name for path in nbglob(as_path=True, **{option[2:].replace("-", "_"): pattern})}


def test_a_bare_clone_skips_the_data_notebooks_and_says_so(commands, capsys):
    check._main([])
    (command,) = [command for command in commands if "nbdev-test" in command[0]]
    left_out = {path.name for path in ROOT.glob("nbs/**/[!.]*.ipynb")} - notebooks_of(command)
    left_out = {name for name in left_out if "-checkpoint" not in name}
    report = capsys.readouterr().out.split("Skipped")[1]
    assert left_out >= NEED_DATA and "VANISH_DATA" in report
    assert set(re.findall(r"\w+\.ipynb", report)) == left_out


def test_with_data_the_files_are_checked_and_then_the_other_notebooks_run(commands, monkeypatch):
    monkeypatch.setenv("VANISH_DATA", "somewhere")
    check._main(["notebooks", "data"])
    plain, files, data = commands
    assert "tests/test_datasets.py" in files
    assert notebooks_of(data) >= NEED_DATA and not notebooks_of(data) & notebooks_of(plain)
    assert {"02_datasets.ipynb", "boston.ipynb"} <= notebooks_of(plain)


def test_every_program_is_of_this_environment_even_with_no_path(commands, monkeypatch):
    monkeypatch.setenv("PATH", "")
    check._main([])
    programs = {Path(command[0]) for command in commands}
    assert all(program.is_file() for program in programs)
    assert {program.stem for program in programs} == {Path(sys.executable).stem, "nbdev-test"}


def test_skipped_tests_are_reported_and_a_failed_one_fails_the_command(
    tmp_path, monkeypatch, capsys
):
    (tmp_path / "nbs").mkdir()
    (tmp_path / "tests").mkdir()
    (tmp_path / "settings.ini").touch()
    monkeypatch.chdir(tmp_path)
    test = tmp_path / "tests/test_browser.py"
    test.write_text("import pytest\ndef test_it(): pytest.skip('no Chromium here')")
    check._main(["browser"])
    assert "Skipped:\n- 1 test: no Chromium here" in capsys.readouterr().out
    test.write_text("def test_it(): assert False")
    with pytest.raises(SystemExit, match="browser failed"):
        check._main(["browser"])


def test_a_wrong_step_or_folder_is_explained(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for steps, words in (["lnit"], "choose from lint"), ([], "top folder of a clone"):
        with pytest.raises(SystemExit):
            check._main(steps)
        assert words in capsys.readouterr().err
