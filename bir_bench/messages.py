"""What the user is told on standard error: two kinds of error, notices and progress."""

import logging
import sys
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager

notice = logging.getLogger("bir_bench").warning
SECONDS_BETWEEN_LINES = 10


class InputError(Exception):
    """A mistake in the usage or the input. The command ends with status 2."""


class RunError(Exception):
    """A run or a check failed. The command ends with status 1."""


@contextmanager
def quietly(but_for_warnings: bool = False) -> Iterator[None]:
    """Within this, notices are dropped: they were given before, or would only crowd out others."""

    def is_shown(record: logging.LogRecord) -> bool:
        return but_for_warnings and record.getMessage().startswith("Warning:")

    logging.getLogger("bir_bench").addFilter(is_shown)
    try:
        yield
    finally:
        logging.getLogger("bir_bench").removeFilter(is_shown)


def listing(names: Iterable[object], most: int = 20) -> str:
    """Names for a one-line message."""
    texts = [str(name)[:60] for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def require_known(kind: str, name: object, choices: Collection[str], more: str = "") -> None:
    """Refuse a name that is not among the choices, and list them."""
    if not isinstance(name, str) or name not in choices:
        raise InputError(f"unknown {kind} {name!r}; choose from {listing(choices, 30)}{more}")


def one_line(error: BaseException) -> str:
    """An error's text, on one line of moderate length."""
    return " ".join(str(error).split())[:400] or type(error).__name__


@contextmanager
def progress(title: str, total: int, quiet_start: bool = False) -> Iterator[Callable[[], None]]:
    """A bar in a terminal, and an occasional line in a log. Gives a function to call after each step.

    `quiet_start` is for work that is usually brief.
    """
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

        columns = (TextColumn(title, markup=False), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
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
