"""The checks under the names that programs and pickles know. They live in `recalibrators.checks`."""

from typing import Any

from recalibrators.checks.errors import RowError, UnsuitableError, check_choice, check_number
from recalibrators.checks.labels import encode_labels, headers_of
from recalibrators.checks.rows import check_weights
from recalibrators.checks.scores import (
    INPUT_KINDS,
    LARGEST_LOGIT,
    MAX_CLASSES,
    MAX_ENTRIES,
    class_count,
    clean_scores,
    score_table,
)

__all__ = [
    "INPUT_KINDS", "LARGEST_LOGIT", "MAX_CLASSES", "MAX_ENTRIES", "RowError", "UnsuitableError",
    "check_choice", "check_number", "check_weights", "class_count", "clean_scores", "column_names",
    "encode_labels", "score_table",
]  # fmt: skip


def column_names(scores: Any) -> list[str] | None:
    """A data frame's column names, if they are distinct texts."""
    names = headers_of(scores) or []
    return names if len(names) > 1 and all(isinstance(name, str) for name in names) else None
