"""What `make run` installs, and what differs on other systems."""

import gzip
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bir_bench.experiments import fingerprint
from tests.support import ROOT

needs_make = pytest.mark.skipif(not shutil.which("make"), reason="needs make")


def make(*words):
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, name)
    own = {name: value for name, value in os.environ.items() if name == "PATH"}
    return subprocess.run(["make", *words], capture_output=True, text=True, env=own, check=False)


def script(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(f"#!/bin/sh\n{text}\n")
    Path(path).chmod(0o755)


def python_of(version, path):
    """It answers `-c` as that version would, and only logs any other call."""
    code = f'import sys; sys.version_info = {version}; sys.version = "3.{version[1]}.0"; exec(sys.argv[2])'
    script(path, f"""[ "$1" = -c ] && exec {sys.executable} -c '{code}' "$@"; echo "$@" >> calls""")


@needs_make
def test_the_main_job_installs_no_extra():
    lines = make("--dry-run", "run").stdout.splitlines()
    assert [line.split()[-1] for line in lines if "pip install" in line] == ["."]
    assert lines[-1].endswith("bir-bench calibrate --dataset glass")


@needs_make
def test_an_old_python_is_refused_before_anything_is_made():
    python_of((3, 9), "old")
    done = make("run", "PYTHON=./old")
    assert done.returncode
    assert "needs Python 3.11 or newer, not 3.9.0" in done.stderr
    assert not Path("calls").exists()


@needs_make
@pytest.mark.parametrize(("version", "calls"), [((3, 9), "-m venv --clear .venv\n"), ((3, 11), "")])
def test_an_environment_is_made_anew_only_if_its_python_is_too_old(version, calls):
    python_of((3, 12), "new")
    python_of(version, ".venv/bin/python")
    script(".venv/bin/pip", "")
    for name in (".venv/pyvenv.cfg", "calls"):
        Path(name).touch()
    assert make(".venv/.base", "PYTHON=./new").returncode == 0
    assert Path("calls").read_text() == calls


def test_a_clone_with_windows_line_endings_is_the_same_installation(monkeypatch):
    expected = fingerprint.installation.__wrapped__()
    for path in (path for package in fingerprint.OUR_PACKAGES for path in (ROOT / package).rglob("*.py")):
        (copy := path.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        copy.write_text(path.read_text(encoding="utf-8"), encoding="utf-8", newline="\r\n")
    monkeypatch.setattr(fingerprint, "__file__", os.path.abspath("bir_bench/experiments/fingerprint.py"))
    assert fingerprint.installation.__wrapped__() == expected


def test_a_temporary_copy_that_cannot_be_deleted_hides_no_error(refused, monkeypatch, tmp_path):
    def in_use(path, **_):
        raise PermissionError(13, "The process cannot access the file", path)

    Path("in.gz").write_bytes(gzip.compress(b"p_a,p_b,y\n0.5,0.5,a\n0.5,b\n"))
    with monkeypatch.context() as windows:
        windows.setattr("tempfile.tempdir", str(tmp_path))
        windows.setattr(os, "unlink", in_use)
        assert "line 3: 2 cells" in refused("evaluate in.gz --label y")
