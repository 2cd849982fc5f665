"""What the library raises and how it warns: each fault carries its cause, and what would mend it."""

import sys
import warnings
from collections.abc import Collection, Iterable
from enum import Enum
from numbers import Integral, Real
from typing import Any

import numpy as np


class Fix(Enum):
    """What would mend a fault, in Python's words. Another front end names its own option for each."""

    LOGITS = "if these are logits or margins, pass input_kind='logits'"
    NOT_LOGITS = "if they are, drop input_kind='logits'"
    EXP = "if these are logarithms of probabilities, exponentiate them, as with np.exp(scores)"
    PERCENT = "the scores look like percentages: divide them by 100"
    NORMALISE = "if no class is missing, and each has a sigmoid or count of its own, divide by the sum"
    ONE_COLUMN = "the columns look like several models' scores: pass one of them"
    SCORES = "pass the model's probabilities or logits, with a column for each class"
    CLASSES = "pass classes=[...] in column order"
    GROUPS = "pass groups= to say which rows belong together"
    OLD_SHARES = "pass old_shares={label: share, ...}"
    POSITIVE_CLASS = "name the one to flag with positive_class="


class Fault(Exception):
    """A `cause`, and the `fix` for it if one is known."""

    def __init__(self, cause: str, fix: Fix | None = None) -> None:
        super().__init__(cause)
        self.cause, self.fix = cause, fix

    def __str__(self) -> str:
        return f"{self.cause}; {self.fix.value}" if self.fix else self.cause


class DataWarning(Fault, UserWarning):
    """A warning that the input can be read, but perhaps not as it was meant.

    Parameters
    ----------
    cause : str
        What seems wrong. It is kept as the attribute `cause`.
    fix : Fix, optional
        What would correct it, which ends the message. It is kept as the attribute `fix`.

    Examples
    --------
    To turn these warnings into errors:

    >>> import warnings
    >>> import recalibrators as rc
    >>> with warnings.catch_warnings(action="error", category=rc.DataWarning):
    ...     rc.metrics.brier([0, 1] * 10, [0, 1] * 10)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    recalibrators.checks.errors.DataWarning: every score is 0 or 1, ...
    """


class DataError(Fault, ValueError):
    """A ValueError for scores, labels or options that are not valid.

    Parameters
    ----------
    cause : str
        What is wrong. It is kept as the attribute `cause`.
    fix : Fix, optional
        What would correct it, which ends the message. It is kept as the attribute `fix`.

    Examples
    --------
    >>> import recalibrators as rc
    >>> try:
    ...     rc.metrics.brier([0, 1], [-2.0, 3.0])
    ... except rc.DataError as error:
    ...     print(error.cause)
    the score -2 is not a probability
    """


class UnsuitableError(DataError):
    """A `DataError` for input that is valid, but beyond what a method can take.

    `compare` and the benchmarks record such a method as skipped, not as failed.

    Parameters
    ----------
    cause : str
        Which limit was met. It is kept as the attribute `cause`.
    fix : Fix, optional
        What would correct it, which ends the message. It is kept as the attribute `fix`.

    Examples
    --------
    >>> import recalibrators as rc
    >>> try:
    ...     rc.metrics.auc([0, 0], [0.2, 0.7])
    ... except rc.UnsuitableError as error:
    ...     print(error)
    AUC needs rows of at least two classes
    """


class RowError(DataError):
    """One row is at fault. `row` and `column` let a file reader name the line instead."""

    def __init__(self, cause: str, row: int, column: int | None = None, fix: Fix | None = None) -> None:
        super().__init__(cause, fix)
        self.args = cause, row, column
        self.row, self.column = row, column

    def __str__(self) -> str:
        column = "" if self.column is None else f", column {self.column}"
        return f"row {self.row}{column}: {super().__str__()}"


def warn(cause: str, fix: Fix | None = None) -> None:
    """Warn, pointing at the nearest line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("recalibrators."):
        frame, level = frame.f_back, level + 1
    warnings.warn(DataWarning(cause, fix), stacklevel=level)


def listed(names: Iterable[object], most: int = 20) -> str:
    """Names for a one-line message."""
    texts = [str(name)[:60] for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not among its choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise DataError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_number(name: str, value: Any, low: float, high: float = np.inf, *, integer: bool = False) -> None:
    """Refuse an option that is not a finite number within [low, high]."""
    is_number = isinstance(value, Integral if integer else Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value != np.inf):
        limits = f"of at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise DataError(f"{name} must be {'an integer' if integer else 'a number'} {limits}; got {value!r}")
