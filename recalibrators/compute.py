"""How work is run: blocks of rows, and threads over those blocks."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Result = TypeVar("Result")

BLOCK_ENTRIES = 1 << 17
#: BLAS's limit is the whole process's, so only one caller at a time may lower and restore it.
_CORES = Lock()


def row_blocks(n_rows: int, width: int, least_rows: int = 256) -> list[slice]:
    """Cut rows into blocks that fit the processor's cache. The cut never depends on the thread count."""
    size = max(BLOCK_ENTRIES // width, least_rows)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]


def map_blocks(function: Callable[[slice], Result], blocks: list[slice]) -> list[Result]:
    """Apply a kernel to each block, in order, on as many threads as BLAS is allowed."""
    threads = _thread_count() if len(blocks) >= 4 else 1
    if threads > 1:
        with one_blas_thread() as cores_are_free:  # its threads within ours would take three times as long
            if cores_are_free:
                with ThreadPoolExecutor(threads) as pool:
                    return list(pool.map(function, blocks))
    return [function(block) for block in blocks]


@contextmanager
def one_blas_thread() -> Iterator[bool]:
    """Keep BLAS to one thread. Gives False if another caller already does, and so may be using the cores."""
    if not _CORES.acquire(blocking=False):
        yield False
        return
    try:
        with _libraries("blas").limit(limits=1):
            yield True
    finally:
        _CORES.release()


def sum_blocks(function: Callable[[slice], tuple[Any, ...]], blocks: list[slice]) -> list[Any]:
    """The total over the blocks of each of a function's results."""
    return [np.sum(part, axis=0) for part in zip(*map_blocks(function, blocks), strict=True)]


@cache
def _libraries(user_api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=user_api)


def _limits(user_api: str) -> list[int]:
    return [library["num_threads"] for library in _libraries(user_api).info()]


def _thread_count() -> int:
    """BLAS's limit. threadpoolctl cannot see Apple's Accelerate: its variable and OpenMP's stand in."""
    asked = os.environ.get("VECLIB_MAXIMUM_THREADS", "")
    of_accelerate = int(asked) if asked.isdecimal() else 0
    return min(_limits("blas") or [*_limits("openmp"), of_accelerate or os.cpu_count() or 1])
