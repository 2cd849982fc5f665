"""The cache, and commands that are stopped, repeated or run side by side."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from bir_bench.cache import Cache
from bir_bench.files.output import make_folder
from bir_bench.messages import InputError

STUDY = "calibrate --dataset glass --method ts --method bir15 --method ms --trials 3 --format csv"
QUICK = "calibrate --dataset glass --model svm --method ts --trials 2 --format csv"


def start(line, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "bir_bench", *line.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_for(pattern, process):
    while not list(Path("cache").glob(pattern)):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.005)


def test_only_what_is_new_is_computed(cli):
    first = cli(QUICK)
    assert "Training base models: 0/2\nFitting methods: 0/2\n" in first.stderr
    again = cli(QUICK)
    assert (again.stdout, "0/" in again.stderr) == (first.stdout, False)
    assert cli(f"{QUICK} --method ir").stderr.startswith("Fitting methods: 0/2\n")
    assert "Training base models: 0/1\nFitting methods: 0/1\n" in cli(f"{QUICK} --trials 3").stderr
    assert "0/" not in cli(f"{QUICK} --seed 1 --metric brier --test wilcoxon").stderr


@pytest.mark.parametrize(
    "config",
    [
        "seed = 9",
        'protocol = "pooled"',
        '[pipeline]\nbins = "paper"',
        "[model_options.svm]\nC = 1.0",
        "[options.bin]\nn_bins = 3",
    ],
)
def test_other_settings_never_get_old_results(cli, config):
    Path("c.toml").write_text(config)
    before, line = cli(f"{QUICK} --method bin").stdout, f"{QUICK} --method bin --config c.toml"
    assert before != cli(line).stdout == cli(f"{line} --cache-dir fresh").stdout


def test_another_library_version_computes_again(cli, monkeypatch):
    cli(QUICK)
    monkeypatch.setattr("bir_bench.experiments.runner.versions", lambda: {"numpy": "99"})
    assert "Training base models: 0/2" in cli(QUICK).stderr


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-5], lambda b: b[:-4] + bytes([b[-4] ^ 1]) + b[-3:]]
)
def test_damaged_entries_are_rebuilt(cli, damage):
    expected = cli(QUICK).stdout
    for entry in Path("cache").glob("*/*"):
        entry.write_bytes(damage(entry.read_bytes()))
    result = cli(QUICK)
    assert (result.stdout, "Training base models: 0/2" in result.stderr) == (expected, True)


def test_an_entry_under_another_key_is_not_served():
    cache = Cache(Path("cache"))
    cache.put("units", "a", b"1")
    next(Path("cache").glob("*/a")).rename(next(Path("cache").iterdir()) / "b")
    assert cache.get("units", "b") is None


def test_a_full_disk_costs_the_cache_or_gives_a_clear_error(cli, monkeypatch):
    expected = cli(f"{QUICK} --cache-dir other").stdout
    Path("old.csv").write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    result = cli(QUICK)
    assert (result.stdout, result.stderr.count("No space left")) == (expected, 1)
    assert "cannot write old.csv: No space left" in cli(f"{QUICK} --output old.csv", status=1).stderr
    assert (Path("old.csv").read_text(), list(Path().rglob("*.part"))) == ("old", [])


def test_the_cache_is_shown_and_cleared_and_nothing_else_is(cli):
    cli(QUICK)
    Path("cache/notes.txt").write_text("mine")
    assert cli("cache").stdout.count(" 2 entries") == 2
    assert cli("cache clear").stdout.count(" 0 entries") == 4
    assert [path.name for path in Path("cache").iterdir()] == ["notes.txt"]


def test_an_unwritable_folder_is_tried_once(refused, monkeypatch):
    tries, real_open = [], os.open

    def deny(path, *more, **options):
        if "locked" not in Path(path).parts:
            return real_open(path, *more, **options)
        tries.append(path)
        raise PermissionError(13, "Permission denied")

    Path("locked").mkdir()
    monkeypatch.setattr(os, "open", deny)
    assert "Permission denied" in refused(f"{QUICK} --output locked/out.csv")
    with pytest.raises(InputError, match="Permission denied"):
        make_folder(Path("locked"))
    assert len(tries) == 2


def test_a_killed_run_leaves_no_worker_and_goes_on_to_the_same_bytes(cli):
    # As on Windows, a process keeps its parent's id when the parent is gone.
    Path("sitecustomize.py").write_text("import os\nos.getppid = lambda parent=os.getppid(): parent\n")
    path = os.pathsep.join([str(Path.cwd()), *sys.path])
    process = start(f"{STUDY} --jobs 2", env=os.environ | {"PYTHONPATH": path})
    wait_for("*units/[!.]*", process)
    process.kill()
    output, errors = process.communicate(timeout=60)  # this returns only once the workers are gone too
    assert (output, "Warning" in errors) == ("", False), errors
    resumed = cli(STUDY)
    assert "Training" not in resumed.stderr
    assert resumed.stdout == cli(f"{STUDY} --cache-dir clean").stdout


def test_ctrl_c_says_how_to_go_on():
    process = start(
        f"{STUDY} --trials 500 --jobs 2",
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for("*scores/[!.]*", process)
    os.killpg(process.pid, signal.SIGINT)
    errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "run the same command" in errors, "Traceback" in errors) == (
        130,
        True,
        False,
    ), errors


def test_two_commands_share_a_cache(cli):
    outputs = [
        process.communicate(timeout=200)[0] for process in [start(f"{STUDY} --jobs 1") for _ in range(2)]
    ]
    assert outputs == [cli(STUDY).stdout] * 2
    assert len(outputs[0].splitlines()) == 37
