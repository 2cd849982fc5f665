"""Work that may come to nothing without stopping the rest."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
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
        return Problem("failed", f"{type(error).__name__}: {cause}")


def run_here(tasks: Mapping[Any, Task]) -> Iterator[tuple[Any, Any]]:
    """One task after the other, in this process."""
    return ((key, attempt(task)) for key, task in tasks.items())
