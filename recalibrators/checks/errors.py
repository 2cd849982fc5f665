"""What the library raises, and how it warns."""

import sys
import warnings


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
