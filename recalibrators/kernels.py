"""Loops that numba compiles at their first call, and keeps on disk wherever some folder is writable.

A new environment compiles each kernel that it uses, in a time that grows with the kernel's length. So:

- A kernel holds only what NumPy is slow at. Its caller allocates the arrays, and does the rest.
- It gets one type for each argument, as every other type is compiled anew.

A kernel calls only inner kernels of its own file, as numba renews the code on disk only when that file
changes. To rename a tuple that a kernel takes, rename the kernel too: numba cannot discard an earlier
release's code without finding its types.
"""

import gc
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, update_wrapper
from typing import Any, BinaryIO, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

COMMON_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
#: How long a process waits for another that compiles the same kernel, in seconds, and how often it looks.
PATIENCE, PAUSE = 30, 0.02


class Kernel:
    """Stands in for numba's compiled function, so that a program that runs no kernel never imports numba."""

    def __init__(self, function: Callable[..., Any], allocates: bool, **options: object) -> None:
        update_wrapper(self, function)
        self.function, self.allocates, self.options = function, allocates, options

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @property
    def _numba_type_(self) -> Any:
        """What numba asks of an inner kernel when it compiles the caller."""
        return self.compiled._numba_type_

    @cached_property
    def compiled(self) -> Any:
        """numba's function."""
        import numba

        if getattr(numba.config, "DISABLE_JIT", False):  # for a debugger
            return self.function
        options: dict[str, Any] = (
            COMMON_OPTIONS | self.options | ({} if self.allocates else _without_counting())
        )
        compiled = numba.njit(**options)(self.function)
        if "no_cpython_wrapper" in options:  # an inner kernel is compiled and kept as a part of its callers
            return compiled
        compiled.compile = _without_collecting()(compiled.compile)
        if _keep_on_disk(compiled):
            compiled.compile = _in_turn(self.function.__code__.co_filename)(compiled.compile)
        return compiled


def kernel(function: Function) -> Function:
    """A kernel that allocates nothing."""
    return cast(Function, Kernel(function, allocates=False))


def allocating_kernel(function: Function) -> Function:
    """A kernel that may make arrays. It takes longer to compile."""
    return cast(Function, Kernel(function, allocates=True))


def inner_kernel(function: Function, **options: object) -> Function:
    """A kernel that allocates nothing, and that only kernels call."""
    return cast(Function, Kernel(function, False, no_cpython_wrapper=True, forceinline=True, **options))


def summing_kernel(function: Function) -> Function:
    """An inner kernel whose sums may be taken in any order, so that they run on vector instructions."""
    return inner_kernel(function, fastmath={"reassoc", "contract", "nnan", "nsz"})


def are_kept_on_disk() -> bool:
    """Whether numba finds a folder that it can write the kernels to."""
    import numba

    return _keep_on_disk(numba.njit(are_kept_on_disk))


def _keep_on_disk(compiled: Any) -> bool:
    try:
        compiled.enable_caching()
    except (RuntimeError, AttributeError):  # the second if compiling is turned off
        return False
    return True


def _without_counting() -> dict[str, bool]:
    """numba's private switch for not counting references, if it still has it. Else kernels are slower."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


@contextmanager
def _in_turn(source: str) -> Iterator[None]:
    """Lock a kernel's source file, so that one process compiles it and the others then find it on disk."""
    with ExitStack() as stack:
        with suppress(ImportError, OSError):  # Windows, a package in an archive, or a disk without locks
            _lock(stack.enter_context(open(source, "rb")))
        yield


def _lock(file: BinaryIO) -> None:
    """Until it is closed. A process that holds the lock may have been paused, so the wait has an end."""
    import fcntl

    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        try:
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(PAUSE)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler makes so many objects that looking for garbage among them would slow it."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
