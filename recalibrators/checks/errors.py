"""What the library raises, how it warns, and how it refuses a bad option."""

import sys
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


class UnsuitableError(ValueError):
    """The input is valid, but beyond what this method can take. A benchmark records it as skipped."""


class RowError(ValueError):
    """One row is at fault. `row`, `column` and `cause` let a file reader name the line instead."""

    def __init__(self, cause: str, row: int, column: int | None = None) -> None:
        super().__init__(cause, row, column)
        self.cause, self.row, self.column = cause, row, column

    def __str__(self) -> str:
        return f"row {self.row}{'' if self.column is None else f', column {self.column}'}: {self.cause}"


class DataWarning(UserWarning):
    """The input can be read, but perhaps not as it was meant."""


def warn(message: str) -> None:
    """Warn, pointing at the nearest line outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("recalibrators."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DataWarning, stacklevel=level)


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not among its choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_number(name: str, value: Any, low: float, high: float = np.inf, *, integer: bool = False) -> None:
    """Refuse an option that is not a finite number within [low, high]."""
    is_number = isinstance(value, Integral if integer else Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value != np.inf):
        limits = f"of at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise ValueError(f"{name} must be {'an integer' if integer else 'a number'} {limits}; got {value!r}")
