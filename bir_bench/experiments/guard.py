"""Running other people's code, so that it is repeatable, prints to standard error, and loses no warning."""

import random
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from bir_bench.experiments.recipes import Recipe
from bir_bench.messages import one_line

#: The generators and the warnings belong to the whole process, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.RLock()
#: Of one fit, so many different warnings are kept.
MOST_WARNINGS = 20


@contextmanager
def guarded(seed: int = 0) -> Iterator[list[str]]:
    """Gives the list of the warnings that were raised within it."""
    texts: list[str] = []
    thread = threading.get_ident()
    other_threads = {each.ident for each in threading.enumerate()} - {thread}

    def keep(message: Any, category: type[Warning], filename: str, line: int, *_: Any) -> None:
        is_ours = Path(filename).parent.name == "recalibrators"
        place = "" if is_ours else f" ({Path(filename).name}, line {line})"
        text = f"{category.__name__}: {one_line(message)}{place}"
        if threading.get_ident() not in other_threads and text not in texts and len(texts) < MOST_WARNINGS:
            texts.append(text)

    with _ONE_AT_A_TIME, _seeded(seed), warnings.catch_warnings(action="always"), redirect_stdout(sys.stderr):
        warnings.simplefilter("ignore", ResourceWarning)  # the collector raises it, for anyone's files
        warnings.showwarning = keep  # type: ignore[assignment]
        yield texts


def guard_for(recipe: Recipe, seed: int) -> Any:
    """`guarded` for a plug-in. What is built in takes its seed as an option, and its warnings are known."""
    return guarded(seed) if recipe.is_plug_in else nullcontext([])


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and any PyTorch, and put their states back afterwards."""
    generators: list[tuple[Any, Any, Any]] = [
        (random.getstate, random.seed, random.setstate),
        (np.random.get_state, np.random.seed, np.random.set_state),
    ]
    if torch := sys.modules.get("torch"):
        generators.append((torch.get_rng_state, torch.manual_seed, torch.set_rng_state))
    states = [(restore, read()) for read, _, restore in generators]
    try:
        for _, start, _ in generators:
            start(seed)
        yield
    finally:
        for restore, state in states:
            restore(state)
