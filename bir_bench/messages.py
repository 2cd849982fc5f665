"""What the user is told: two kinds of error, and notices."""

import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

notice = logging.getLogger("bir_bench").warning


class InputError(Exception):
    """A mistake in the usage or the input. The command ends with status 2."""


class RunError(Exception):
    """A run or a check failed. The command ends with status 1."""


@contextmanager
def quietly() -> Iterator[None]:
    """Within this, notices are dropped: they were given before, or would only crowd out others."""
    logger = logging.getLogger("bir_bench")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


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
