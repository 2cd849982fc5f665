"""Progress on standard error: a bar in a terminal, and an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from bir_bench.messages import notice

SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress(title: str, total: int, quiet_start: bool = False) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step. `quiet_start` is for work that is usually brief."""
    columns = (TextColumn(title, markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    if sys.stderr.isatty():
        with bar:
            task = bar.add_task(title, total=total)
            yield lambda: bar.advance(task)
        return
    done, last = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if time.monotonic() - last > SECONDS_BETWEEN_LINES:
            notice(f"{title}: {done}/{total}")
            last = time.monotonic()

    if not quiet_start:
        notice(f"{title}: 0/{total}")
    yield advance
