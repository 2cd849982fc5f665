"""From a value for each row, such as its month, to the rows of each subgroup in their order."""

import re
import time
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any

import numpy as np

from recalibrators.checks.errors import DataError, RowError, UnsuitableError
from recalibrators.checks.headers import is_numeral, natural_order
from recalibrators.checks.scores import plain_values
from recalibrators.compute import Array

MAX_SUBGROUPS = 1000
#: How periods are written, once their parts are set off by spaces and their words are cut to three letters.
#: Only the order matters, so a quarter is read as a month, and a week as a day of the year.
PERIOD_FORMATS = (
    *("%Y %m", "%m %Y", "%m %y", "%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y"),
    *("%b", "%b %Y", "%Y %b", "%b %y", "%y %b", "%d %b", "%b %d", "%d %b %Y", "%b %d %Y", "%d %b %y"),
    *("Q %m %Y", "Q %m %y", "%m Q %Y", "%m Q %y", "%Y Q %m"),
    *("W %j", "Wee %j", "%Y W %j", "W %j %Y", "Wee %j %Y", "Mon %j", "Day %j", "%a"),
)
#: Such as 01.2026 and 2026.1, which are no decimal numbers.
MONTH_AND_YEAR = re.compile(r"\d\d?\.(19|20)\d\d|(19|20)\d\d\.\d\d?")
TIME_OF_DAY = re.compile(r"[ T]\d\d?:\d\d.*")


def subgroup_rows(by: Any, n_rows: int) -> dict[Any, Array]:
    """The numbers of the rows of each value. Numbers, dates and ordered categories keep their own order."""
    categories = getattr(by, "cat", by)  # pandas keeps a column's codes there
    if hasattr(categories, "codes") and hasattr(categories, "categories"):
        values, codes = categories.categories.tolist(), np.asarray(categories.codes)
    else:
        values, codes = _distinct(by)
    if codes.shape != (n_rows,):
        raise DataError(f"by must have a value for each of the {n_rows:,} rows; got shape {codes.shape}")
    is_missing = np.array([*map(_is_missing, values), True])[codes]  # pandas gives a missing one the code −1
    if is_missing.any():
        raise RowError("the subgroup is missing", int(is_missing.argmax()))
    counts = np.bincount(codes, minlength=len(values))
    if (n_values := np.count_nonzero(counts)) > MAX_SUBGROUPS:
        raise UnsuitableError(
            f"the subgroups have {n_values:,} values, beyond the limit of {MAX_SUBGROUPS:,}; "
            "use coarser ones, such as months"
        )
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(counts)[:-1])
    rows = {value: part for value, part in zip(values, parts, strict=True) if len(part)}
    return (
        rows
        if getattr(categories, "ordered", False)
        else {value: rows[value] for value in _in_order([*rows])}
    )


def _distinct(by: Any) -> tuple[list[Any], Array]:
    """The distinct values, and each row's place among them."""
    by = plain_values(by, "subgroup")
    # A list goes through objects, or NumPy would turn a NaN among strings into "nan".
    array = np.fromiter(by, dtype=object) if isinstance(by, list | tuple) else np.asarray(by)
    if array.ndim != 1 or (array.size and not isinstance(array[0], Hashable)):
        raise DataError("by must hold one name, number, date or tuple of those for each row")
    if array.dtype.kind == "O":
        places: dict[Any, int] = {}
        codes = np.array([places.setdefault(value, len(places)) for value in array.tolist()], dtype=np.intp)
        return list(places), codes
    values, codes = np.unique(array, return_inverse=True)
    if values.dtype == "datetime64[ns]":  # which would become plain integers
        values = values.astype("datetime64[us]")
    return values.tolist(), codes


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA
        return True


def _in_order(values: list[Any]) -> list[Any]:
    if not all(isinstance(value, str) for value in values):
        with suppress(TypeError):
            return sorted(values)
    elif not all(map(_is_plain_number, values)) and (days := _as_days(values)):
        return [value for _, value in sorted(zip(days, values, strict=True))]
    return sorted(values, key=lambda value: natural_order(str(value)))


def _is_plain_number(name: str) -> bool:
    return is_numeral(name) and not MONTH_AND_YEAR.fullmatch(name)


def _as_days(names: Sequence[str]) -> list[int] | None:
    """A day's number for each name, if one format reads them all.

    Of two that do, as with 01/02/2024, the one that puts the periods closest together is taken.
    """
    parts = (re.findall(r"\d+|[^\W\d_]+", TIME_OF_DAY.sub("", name)) for name in names)
    texts = [" ".join(part if part.isdigit() else part[:3] for part in own) for own in parts]
    readings = []
    for pattern in PERIOD_FORMATS:
        with suppress(ValueError):
            readings.append([_day(text, pattern) for text in texts])
    return min(readings, key=lambda days: max(days) - min(days), default=None)


def _day(text: str, pattern: str) -> int:
    if pattern == "%a":
        return time.strptime(text, pattern).tm_wday
    if "%y" not in pattern.lower():
        text, pattern = f"{text} 2000", f"{pattern} %Y"  # a leap year
    return datetime.strptime(text, pattern).toordinal()


def subgroup_name(value: Any) -> str:
    """A value as text. A time of midnight is left out."""
    return str(value).removesuffix(" 00:00:00") if isinstance(value, date) else str(value)
