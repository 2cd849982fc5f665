"""Work that may come to nothing without stopping the rest."""

import sysconfig
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from recalibrators.checks.errors import UnsuitableError

Task = Callable[[], Any]
#: Runs tasks anywhere and in any order, and yields each one's key with its result or `Problem`.
Runner = Callable[[Mapping[Any, Task]], Iterator[tuple[Any, Any]]]


@dataclass(frozen=True)
class Problem:
    """Why a task gave no result: "skipped" if the method cannot run on it, else "failed"."""

    status: str
    reason: str


def attempt(task: Task) -> Any:
    """The task's result, or its `Problem`."""
    try:
        return task()
    except (Exception, SystemExit) as error:
        cause = " ".join(str(error).split())[:400] or type(error).__name__
        if isinstance(error, UnsuitableError):
            return Problem("skipped", cause)
        return Problem("failed", f"{type(error).__name__}: {cause}{_place(error)}")


def _place(error: BaseException) -> str:
    """The last line that ran of the user's own code, which is neither installed nor this project's."""
    libraries = [sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")]
    for frame, line in reversed([*traceback.walk_tb(error.__traceback__)]):
        path, package = Path(frame.f_code.co_filename), frame.f_globals.get("__name__", "").split(".")[0]
        is_foreign = package in ("recalibrators", "bir_bench") or any(map(path.is_relative_to, libraries))
        if path.is_file() and not is_foreign:
            return f" ({path.name}, line {line})"
    return ""


def run_here(tasks: Mapping[Any, Task]) -> Iterator[tuple[Any, Any]]:
    """One task after the other, in this process."""
    return ((key, attempt(task)) for key, task in tasks.items())
