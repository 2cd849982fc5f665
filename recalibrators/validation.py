"""The checks of scores and labels, for a front end that reads them from elsewhere, as the commands do.

They live in `recalibrators.checks`. Every name here is offered, and some only for users' older programs.
"""

# ruff: noqa: F401, I001
# fmt: off
from typing import Any

from recalibrators.checks.errors import (
    DataError, Fault, Fix, RowError, UnsuitableError, check_choice, check_number,
)
from recalibrators.checks.fingerprints import warn_if_fitted_on
from recalibrators.checks.headers import (
    PROBABILITY_WORDS, SCORE_WORDS, best_patterns, class_name, is_numeral, name_key, natural_order,
    numbered_run, spelt_as, tidy, without_prefix, words_in,
)
from recalibrators.checks.histogram import ScoreWatch
from recalibrators.checks.labels import MULTI_LABEL, encode_labels, headers_of
from recalibrators.checks.matching import (
    NEGATIVE_POSITIVE, Columns, Unsettled, classes_of, columns_named, columns_of, named_classes,
)
from recalibrators.checks.misreadings import CLEAR, MIN_ROWS, Doubt, Reading, doubts
from recalibrators.checks.rows import already_checked, as_counts, check_weights, few_cases
from recalibrators.checks.scores import (
    INPUT_KINDS, LARGEST_LOGIT, MAX_CLASSES, MAX_ENTRIES, class_count, clean_scores, score_table,
)
from recalibrators.checks.subgroups import subgroup_rows
# fmt: on


def column_names(scores: Any) -> list[str] | None:
    """A data frame's column names, if they are distinct texts."""
    names = headers_of(scores) or []
    return names if len(names) > 1 and all(isinstance(name, str) for name in names) else None
