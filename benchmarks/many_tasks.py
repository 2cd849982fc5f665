"""Peak memory on CalArena-style files: 500 tasks in 1 GB, also after a kill, and one of ImageNet's size."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import h5py
import psutil
from distributed import Client
from measure import markdown, publish
from tasks import overconfident

TASKS, MODELS, CALIBRATION_ROWS, TEST_ROWS = 500, 5, 1000, 22_000
UNITS, LIMIT_MIB = 2 * TASKS, 1024
IMAGENET_ROWS, IMAGENET_CLASSES, IMAGENET_LIMIT_MIB = 50_000, 1000, 1.5e9 / 2**20
USUAL = "--method ts --method sms"


class Run(NamedTuple):
    """A command's output, the units that it set out to compute, and peak MiB of itself and of its helpers."""

    output: str
    units: int
    client: float
    helpers: float


def write_tasks(path: Path, n_tasks: int) -> Path:
    """Ten classes, with few calibration rows so that the fits are cheap."""
    with h5py.File(path, "w") as file:
        for task in range(n_tasks):
            scores, labels = overconfident(CALIBRATION_ROWS + TEST_ROWS, seed=task)
            group = file.create_group(f"set{task // MODELS:03}/model{task % MODELS}")
            for part, rows in {"cal": slice(CALIBRATION_ROWS), "test": slice(CALIBRATION_ROWS, None)}.items():
                group[f"probas_{part}"], group[f"labels_{part}"] = scores[rows], labels[rows]
    return path


def write_imagenet(path: Path) -> Path:
    """One task in float32, with half of its rows for calibration."""
    with h5py.File(path, "w") as file:
        for seed, part in enumerate(("cal", "test")):
            scores, labels = overconfident(IMAGENET_ROWS // 2, IMAGENET_CLASSES, seed=seed)
            file[f"imagenet/model/probas_{part}"] = scores.astype("float32")
            file[f"imagenet/model/labels_{part}"] = labels
    return path


def finished_units(cache: Path) -> int:
    """How many results the cache holds."""
    return len(list(cache.glob("*units/[!.]*")))


def run(file: Path, cache: Path, options: str, others: tuple[int, ...] = (), kill_at: int = 0) -> Run:
    """Run a study, watching the command, its children and some `others` by their ids."""
    line = f"calibrate --predictions {file} --format csv --cache-dir {cache} {options}"
    peaks: dict[int, float] = {}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        process = psutil.Popen(
            [sys.executable, "-m", "bir_bench", *line.split()], stdout=output, stderr=errors
        )
        while process.poll() is None:
            with suppress(OSError, IndexError, psutil.Error):  # a process has just ended
                for pid in (process.pid, *others, *(child.pid for child in process.children(recursive=True))):
                    peaks[pid] = (
                        int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 1024
                    )
            if kill_at and finished_units(cache) >= kill_at:
                process.kill()
                process.wait()
            time.sleep(0.05)
        output.seek(0)
        errors.seek(0)
        text, notices = output.read(), errors.read()
    planned = re.search(r"Fitting methods: 0/(\d+)", notices)
    if not planned or (process.returncode and not kill_at):
        sys.exit(f"{line} ended with status {process.returncode}: {notices}")
    return Run(text, int(planned[1]), peaks.pop(process.pid), max(peaks.values(), default=0))


@contextmanager
def cluster(folder: Path) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The address and the process ids of a Dask scheduler and one worker, on loopback."""
    common = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file address.json"
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *f"{role} {common}".split()], cwd=folder, stderr=subprocess.DEVNULL
        )
        for role in ("scheduler --port 0", "worker --nthreads 1 --no-nanny")
    ]
    try:
        with Client(scheduler_file=folder / "address.json", timeout=120) as client:
            client.wait_for_workers(1, timeout=120)
            address = client.scheduler.address
        yield address, tuple(process.pid for process in processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()


def main() -> None:
    """Measure, check, and put the table into the docs."""
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        small, large = write_tasks(folder / "small.h5", TASKS // 10), write_tasks(folder / "large.h5", TASKS)
        size = large.stat().st_size
        few = run(small, folder / "few", f"{USUAL} --jobs 2")
        killed = run(large, folder / "local", f"{USUAL} --jobs 2", kill_at=UNITS // 2)
        kept = finished_units(folder / "local")
        resumed = run(large, folder / "local", f"{USUAL} --jobs 2")
        with cluster(folder) as (address, ids):
            remote = run(large, folder / "remote", f"{USUAL} --scheduler {address}", ids)
        wide = run(write_imagenet(folder / "wide.h5"), folder / "wide", "--method none --method ts --jobs 1")
    runs = {
        f"{TASKS // 10} tasks, `--jobs 2`": few,
        f"{TASKS} tasks ({size / 1e9:.2f} GB), `--jobs 2`, killed after {kept} units": killed,
        "The same command again": resumed,
        f"{TASKS} tasks on Dask, with an empty cache": remote,
        f"One task of {IMAGENET_ROWS:,} × {IMAGENET_CLASSES:,} (200 MB), `none` and `ts`, `--jobs 1`": wide,
    }
    table = markdown(
        ["Run", "Units to compute", "The command, MiB", "Largest worker or scheduler, MiB"],
        [[name, f"{r.units:,}", f"{r.client:.0f}", f"{r.helpers:.0f}"] for name, r in runs.items()],
    )
    print(table)
    if resumed.units != UNITS - kept or resumed.output != remote.output:
        sys.exit("The resumed run repeated finished work, or differs from the one that was never stopped.")
    for name, found in runs.items():
        limit = IMAGENET_LIMIT_MIB if found is wide else LIMIT_MIB
        if max(found.client, found.helpers) > limit:
            sys.exit(f"{name}: a process took more than {limit:.0f} MiB.")
    publish("many tasks", table)


if __name__ == "__main__":
    main()
