"""Running the peers, which live in environments of their own (`make bench` creates them)."""

import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def run_peer(
    method: str,
    jobs: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]],
    repeats: int = 0,
    strength: float = 0,
) -> list[dict[str, np.ndarray]]:
    """Fit on each (probabilities, labels, test probabilities). Gives each job's `output` and `seconds`."""
    python = (
        HERE.parent / (".venv-dirichletcal" if method == "dirichletcal" else ".venv-peers") / "bin/python"
    )
    arrays = {
        f"{name}{i}": array
        for i, job in enumerate(jobs)
        for name, array in zip(("scores", "labels", "test"), job, strict=True)
    }
    one_thread = {
        "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1",
        "OMP_NUM_THREADS": "1",
    }
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "jobs.npz"), Path(folder, "results.npz")
        np.savez(source, **arrays)
        command = [python, HERE / "peer.py", source, target, method, str(repeats), str(strength)]
        subprocess.run(command, check=True, env=os.environ | one_thread)
        with np.load(target) as found:
            names = [name for name in ("output", "seconds", "matrix") if f"{name}0" in found]
            return [{name: found[f"{name}{i}"] for name in names} for i in range(len(jobs))]
