"""How work is run: compiled kernels, blocks of rows, and threads over those blocks."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from threading import Lock
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")

BLOCK_ENTRIES = 1 << 17
#: BLAS's limit is the whole process's, so only one caller at a time may lower and restore it.
_CORES = Lock()


def kernel(function: Function, **options: object) -> Function:
    """Compile with numba, keeping the code on disk wherever some folder is writable.

    numba refreshes that code when the kernel's own file changes, so a kernel calls only kernels of its file.
    """
    compile_with = partial(numba.njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    try:
        return cast(Function, compile_with(cache=True)(function))
    except RuntimeError:
        return cast(Function, compile_with()(function))


def inner_kernel(function: Function, **options: object) -> Function:
    """A kernel that allocates nothing and that only kernels call, so it need not count references."""
    return kernel(function, no_cpython_wrapper=True, forceinline=True, **_without_counting(), **options)


def _without_counting() -> dict[str, bool]:
    """numba's private switch for that, if it still has it. Without it, kernels are only slower."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


def summing_kernel(function: Function) -> Function:
    """An inner kernel whose sums may be taken in any order, so that they run on vector instructions."""
    return inner_kernel(function, fastmath={"reassoc", "contract", "nnan", "nsz"})


def row_blocks(n_rows: int, width: int) -> list[slice]:
    """Cut rows into blocks that fit the processor's cache. The cut never depends on the thread count."""
    size = max(BLOCK_ENTRIES // width, 256)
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
        with _blas().limit(limits=1):
            yield True
    finally:
        _CORES.release()


def sum_blocks(function: Callable[[slice], tuple[Any, ...]], blocks: list[slice]) -> list[Any]:
    """The total over the blocks of each of a function's results."""
    return [np.sum(part, axis=0) for part in zip(*map_blocks(function, blocks), strict=True)]


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _thread_count() -> int:
    return min((library["num_threads"] for library in _blas().info()), default=1)
