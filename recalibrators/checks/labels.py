"""From the labels of arrays and data frames to the score columns that they stand for."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.checks.errors import DataError, Fix, RowError, warn
from recalibrators.checks.headers import class_name, without_prefix
from recalibrators.checks.matching import Columns, Unsettled, classes_of, columns_named, columns_of
from recalibrators.checks.misreadings import Reading
from recalibrators.checks.scores import class_count, plain_values
from recalibrators.compute import Array

Headers = Sequence[Any] | None

MULTI_LABEL = (
    "If a row can have several labels, take each label on its own, as two classes: "
    'see "Several labels a row" in docs/guide/fix.md'
)


def headers_of(scores: Any) -> list[Any] | None:
    """A data frame's column names, or a series' name, if they are distinct texts or numbers."""
    fields = getattr(getattr(scores, "dtype", None), "names", None) or getattr(scores, "column_names", None)
    if not isinstance(fields, list | tuple):  # neither NumPy's records nor Arrow's table
        fields = scores.columns if hasattr(scores, "columns") else [getattr(scores, "name", None)]
    names = list(fields)
    usable = all(isinstance(name, str | Real | np.bool_ | tuple) and name != "" for name in names)
    return names if usable and len(set(map(str, names))) == len(names) else None


def chosen_headers(headers: Headers) -> list[str]:
    """The headers as text, if someone chose them: pandas numbers the columns of a bare array from 0."""
    are_chosen = headers and list(headers) != list(range(len(headers)))
    return [str(header) for header in headers or ()] if are_chosen else []


def encode_labels(
    y: ArrayLike | None,
    table: Array,
    classes: ArrayLike | None = None,
    headers: Headers = None,
    input_kind: str = "probabilities",
) -> tuple[Array, Array]:
    """Return each label's score column, and the classes in column order. `headers` may name them."""
    n_classes, texts = class_count(table), chosen_headers(headers)
    names = None if classes is None else np.array(plain_values(classes, "class"))
    if names is not None and (names.shape != (n_classes,) or len(set(names.tolist())) != n_classes):
        raise DataError(f"classes must name each of the {n_classes} score columns once; got {classes!r}")
    if (places := _hot_places(y, n_classes)) is not None:
        # Headers name the one-hot columns. Without any, they are in the order of the scores' columns.
        own = np.array(without_prefix(chosen_headers(headers_of(y))))
        if names is None and not texts:
            names = own if own.size else np.arange(n_classes)
        hot_classes = own if own.size and texts else names
        y = places if hot_classes is None else hot_classes[places]
    labels = label_vector(y, len(table))
    if names is not None:
        _warn_if_contradicted(names, texts)
    elif not texts and _are_indices(labels, n_classes) and (labels.min() == 0 or labels.dtype.kind == "b"):
        return labels.astype(np.intp), _indices_as_classes(labels, n_classes)
    else:
        names = _matched(labels, table, texts, input_kind)
    return look_up(labels, names), names


def _matched(labels: Array, table: Array, headers: list[str], input_kind: str) -> Array:
    """The classes in column order, of the labels' own type: by the matcher, or else in order."""
    seen, codes = np.unique(labels, return_inverse=True)
    if len(headers) > 1 and seen.dtype.kind == "U" and np.isin(seen, headers).all():
        return np.array(headers)
    called = [class_name(label) for label in seen.tolist()]

    def skill(classes: list[str]) -> float:
        places = np.array([classes.index(name) for name in called])
        return Reading(table, input_kind, places[codes]).skill()

    try:
        if len(seen) > class_count(table) or len(set(called)) < len(seen):
            raise Unsettled("the labels do not fit the score columns")
        match = classes_of(Columns(table.shape[1], headers, called, skill, are_text=seen.dtype.kind in "US"))
        classes = _typed(match.classes, dict(zip(called, seen.tolist(), strict=True)), seen)
    except Unsettled as doubt:
        classes = _in_order(labels, seen, class_count(table))
        if headers or len(seen) < len(classes):
            warn(f"{doubt.cause}; taking the classes to be {_shown(classes)}", Fix.CLASSES)
        return classes
    if match.caveat:
        warn(match.caveat, Fix.CLASSES)
    return classes


def _typed(names: list[str], labels: dict[str, Any], seen: Array) -> Array:
    """The classes as values like the labels, also those that only a header names."""
    if unnamed := [label for name, label in labels.items() if name not in names]:
        raise Unsettled(f"no header names the label {unnamed[0]!r}")
    by_kind: dict[str, Any] = {"b": lambda _: not seen[0], "U": str, "S": str.encode, "f": float}
    absent = by_kind.get(seen.dtype.kind, int)
    try:
        return np.array([labels[name] if name in labels else absent(name) for name in names])
    except ValueError:
        raise Unsettled("the headers name classes of another type than the labels") from None


def _in_order(labels: Array, seen: Array, n_classes: int) -> Array:
    """As in scikit-learn: integers index the columns, and other labels are sorted."""
    if _are_indices(seen, n_classes):
        return _indices_as_classes(seen, n_classes)
    if len(seen) == n_classes:
        return seen
    if labels.dtype.kind in "iuf":
        row = int(np.isin(labels, np.arange(n_classes)).argmin())
    else:
        row = int(np.sort(np.unique(labels, return_index=True)[1])[: n_classes + 1][-1])
    raise RowError(
        f"Unknown label {labels.tolist()[row]!r}: {len(seen)} distinct labels cannot be matched to "
        f"{n_classes} score columns, unless they are 0..{n_classes - 1}",
        row,
        fix=Fix.CLASSES,
    )


def _are_indices(labels: Array, n_classes: int) -> bool:
    if labels.dtype.kind not in "iuf":
        return labels.dtype.kind == "b" and n_classes == 2
    are_whole = labels.dtype.kind != "f" or (labels == np.round(labels)).all()
    return bool(are_whole and labels.min() >= 0 and labels.max() < n_classes)


def _indices_as_classes(labels: Array, n_classes: int) -> Array:
    return np.array([False, True]) if labels.dtype.kind == "b" else np.arange(n_classes)


def _warn_if_contradicted(classes: Array, headers: list[str]) -> None:
    columns = columns_named(headers, [class_name(name) for name in classes.tolist()])
    if columns != sorted(columns):
        warn(
            f"the headers name the classes in another order than classes={_shown(classes)}, which is followed"
        )


def _hot_places(y: Any, n_classes: int) -> Array | None:
    """The place of the 1 in each row, if the labels are one-hot."""
    values = plain_values(y, "label")
    if isinstance(values, list | tuple) and not all(np.shape(row) == (n_classes,) for row in values):
        return None
    table = np.asarray(values)
    if table.shape[1:] != (n_classes,) or table.dtype.kind not in "biuf":
        return None
    is_one_hot = (table == 1).any(axis=1).all() and np.count_nonzero(table) == len(table)
    if not is_one_hot and np.isin(table, (0, 1)).all():
        raise DataError(f"a row of the labels has no 1 or several. {MULTI_LABEL}")
    return table.argmax(axis=1) if is_one_hot else None


def label_vector(y: ArrayLike | None, n_rows: int, noun: str = "label") -> Array:
    """One label a row, all of one type and none missing. Groups are checked alike, under their own `noun`."""
    if y is None:
        raise DataError("fitting requires y to be passed, but the target y is None")
    y = plain_values(y, noun)
    # A list goes through objects, or NumPy would turn a NaN among strings into the class "nan".
    labels = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise DataError(
            f"labels must be one value a row, or one-hot; got shape {labels.shape}. "
            "They come second in fit, and first in evaluate, compare and the metrics"
        )
    if len(labels) != n_rows:
        raise DataError(f"unequal lengths: {n_rows} rows of scores but {len(labels)} {noun}s")
    if labels.dtype.kind == "O":
        values = labels.tolist()
        for row, value in enumerate(values):
            if not isinstance(value, str | bytes | Real | np.bool_) or value != value:
                raise RowError(f"the {noun} is missing or not a name or number: {value!r}", row)
            if isinstance(value, str) != isinstance(values[0], str):
                raise RowError(f"the {noun}s mix text and numbers: {value!r} after {values[0]!r}", row)
        labels = np.array(values)
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise RowError(f"the {noun} is NaN or infinite", int(np.isfinite(labels).argmin()))
    return labels


def look_up(labels: Array, classes: Array) -> Array:
    """Each label's place among the classes."""
    seen, inverse = np.unique(labels, return_inverse=True)
    column = {name: index for index, name in enumerate(classes.tolist())}
    indices = np.array([column.get(name, -1) for name in seen.tolist()], dtype=np.intp)[inverse]
    if (indices < 0).any():
        row = int(indices.argmin())
        raise RowError(f"unknown label {labels.tolist()[row]!r}; the classes are {_shown(classes)}", row)
    return indices


def column_order(headers: Headers, fitted_on: list[str] | None, classes: Array) -> list[int] | None:
    """The column of each class in a new data frame, or None to take the columns as they come."""
    texts = [str(header) for header in headers or ()]
    if not (chosen_headers(headers) or (texts and set(texts) == set(fitted_on or ()))):
        return None
    try:
        return columns_of(texts, [class_name(name) for name in classes.tolist()], fitted_on or ())
    except Unsettled as doubt:
        warn(f"{doubt.cause}; taking the columns in the order of classes_, {_shown(classes)}")
        return None


def _shown(classes: Array) -> str:
    first = ", ".join(map(repr, classes[:20].tolist()))
    return f"[{first}]" if len(classes) <= 20 else f"[{first}, ...]"
