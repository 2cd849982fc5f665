"""Compiling once, on any disk, and only what a program runs."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import pytest

from recalibrators import compute, kernels

PROGRAM = """
import sys
from recalibrators.kernels import kernel

@kernel
def total(n):
    result = 0
    for i in range(n):
        result += i
    return result

total.compiled
print("ready", flush=True)
sys.stdin.readline()
print(total(5), sum(total.compiled.stats.cache_misses.values()))
"""


def double(x):
    return 2 * x


def test_processes_that_start_together_compile_a_kernel_once(tmp_path):
    pytest.importorskip("fcntl")
    (tmp_path / "program.py").write_text(PROGRAM)
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.Popen([sys.executable, tmp_path / "program.py"], env=environment, **options) for _ in "ab"
    ]
    assert [run.stdout.readline() for run in runs] == ["ready\n"] * 2
    for run in runs:
        print(file=run.stdin, flush=True)
    assert sorted(run.communicate()[0] for run in runs) == ["10 0\n", "10 1\n"]


def test_a_lock_that_is_never_freed_only_delays_a_kernel(monkeypatch):
    pytest.importorskip("fcntl")
    monkeypatch.setattr(kernels, "PATIENCE", 0.1)
    with kernels._in_turn(__file__):
        assert kernels.kernel(double)(4) == 8


def test_kernels_run_where_no_folder_is_writable(monkeypatch):
    assert kernels.are_kept_on_disk()
    monkeypatch.setattr(
        "numba.core.caching._CacheLocator.ensure_cache_path", lambda self: Path("no/such/file").touch()
    )
    assert not kernels.are_kept_on_disk()
    assert kernels.kernel(double)(1.5) == 3


@pytest.mark.parametrize("is_collecting", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(is_collecting):
    (gc.enable if is_collecting else gc.disable)()
    try:
        kernels.kernel(double)(1)
        assert gc.isenabled() == is_collecting
    finally:
        gc.enable()


def test_numbas_private_switch_is_used_only_if_it_is_there(monkeypatch):
    assert kernels._without_counting() == {"_nrt": False}, "numba has dropped it: kernels will be slower"
    monkeypatch.setattr("numba.core.cpu.CPUTargetOptions", object)
    assert kernels._without_counting() == {}


@pytest.mark.parametrize(
    ("blas", "openmp", "variable", "threads"),
    [
        ([3, 4], [9], "1", 3),
        ([], [6], "", 6),
        ([], [6], "2", 2),
        ([], [1], "4", 1),
        ([], [], "", 8),
        ([], [], "0", 8),
    ],
)
def test_threads_without_a_visible_blas_as_with_apples_accelerate(
    monkeypatch, blas, openmp, variable, threads
):
    monkeypatch.setattr(compute, "_limits", {"blas": blas, "openmp": openmp}.get)
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", variable)
    assert compute._thread_count() == threads


def test_kernels_run_as_python_if_numba_is_turned_off(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    assert kernels.kernel(double)("ab") == "abab"
    assert not kernels.are_kept_on_disk()
