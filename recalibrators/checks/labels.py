"""From labels to the score columns that they stand for, in arrays and in data frames."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.checks.errors import RowError, warn
from recalibrators.checks.headers import class_name
from recalibrators.checks.matching import Columns, Unsettled, classes_of, columns_of, named_classes
from recalibrators.checks.scores import class_count
from recalibrators.compute import Array

Headers = Sequence[Any] | None


def headers_of(scores: Any) -> list[Any] | None:
    """A data frame's column names, or a series' name, if they are distinct texts or numbers."""
    names = list(scores.columns) if hasattr(scores, "columns") else [getattr(scores, "name", None)]
    usable = all(isinstance(name, str | Real | np.bool_ | tuple) and name != "" for name in names)
    return names if usable and len(set(map(str, names))) == len(names) else None


def _are_chosen(headers: Sequence[Any]) -> bool:
    """Whether someone chose these headers: pandas numbers the columns of a bare array from 0."""
    return list(headers) != list(range(len(headers)))


def encode_labels(
    y: ArrayLike | None, table: Array, classes: ArrayLike | None = None, headers: Headers = None
) -> tuple[Array, Array]:
    """Return each label's score column, and the classes in column order. `headers` may name them."""
    labels, n_classes = label_vector(y, len(table)), class_count(table)
    texts = [str(header) for header in headers] if headers and _are_chosen(headers) else []
    if classes is not None:
        names = np.array(classes)
        if names.shape != (n_classes,) or len(set(names.tolist())) != n_classes:
            raise ValueError(f"classes must name each of the {n_classes} score columns once; got {classes!r}")
        _warn_if_contradicted(names, texts)
        return look_up(labels, names), names
    if not texts:
        return _by_position(labels, n_classes)
    try:
        names = _by_header(np.unique(labels), texts)
    except Unsettled as doubt:
        indices, names = _by_position(labels, n_classes, quietly=True)
        warn(f"{doubt}; taking the classes to be {_shown(names)}. Pass classes=[...] in column order")
        return indices, names
    return look_up(labels, names), names


def _by_header(seen: Array, headers: list[str]) -> Array:
    """The classes in column order, of the labels' own type."""
    if len(headers) > 1 and seen.dtype.kind == "U" and np.isin(seen, headers).all():
        return np.array(headers)
    if len(seen) > max(len(headers), 2):
        raise Unsettled("there are more labels than score columns")
    label_called = {class_name(label): label for label in seen.tolist()}
    names = classes_of(Columns(len(headers), headers, list(label_called)))
    try:
        classes = np.array([label_called[n] if n in label_called else _absent(n, seen) for n in names])
    except ValueError:
        raise Unsettled("the headers name classes of another type than the labels") from None
    if not np.isin(seen, classes).all():
        raise Unsettled(f"no header names the label {seen[~np.isin(seen, classes)].tolist()[0]!r}")
    return classes


def _absent(name: str, seen: Array) -> Any:
    """A class that only a header names, as a value like the labels."""
    if seen.dtype.kind == "b":
        return not seen[0]
    if seen.dtype.kind in "US":
        return name if seen.dtype.kind == "U" else name.encode()
    return float(name) if seen.dtype.kind == "f" else int(name)


def _warn_if_contradicted(classes: Array, headers: list[str]) -> None:
    names = [class_name(name) for name in classes.tolist()]
    named = named_classes(headers, names) if len(headers) > 1 else {}
    if len(set(named.values())) == len(names) and list(named.values()) != names:
        warn(
            f"the headers name the classes in another order than classes={_shown(classes)}, which is followed"
        )


def _by_position(labels: Array, n_classes: int, quietly: bool = False) -> tuple[Array, Array]:
    """Without names, integers index the columns, and other labels are in sorted order as in scikit-learn."""
    if labels.dtype.kind == "b" and n_classes == 2:
        return labels.astype(np.intp), np.array([False, True])
    if labels.dtype.kind in "iuf" and not _not_an_index(labels, n_classes).any():
        if labels.min() > 0 and not quietly:
            warn(
                f"the labels fit both 0..{n_classes - 1} and 1..{n_classes}; counting from 0. "
                "Pass classes=[...] to say which"
            )
        return labels.astype(np.intp), np.arange(n_classes)
    names, indices = np.unique(labels, return_inverse=True)
    if len(names) == n_classes:
        return indices, names
    if labels.dtype.kind in "iuf":
        row = int(_not_an_index(labels, n_classes).argmax())
    else:
        row = int(np.sort(np.unique(indices, return_index=True)[1])[: n_classes + 1][-1])
    raise RowError(
        f"Unknown label {labels.tolist()[row]!r}: {len(names)} distinct labels cannot be matched to "
        f"{n_classes} score columns. Use 0..{n_classes - 1}, or pass classes=[...] in column order",
        row,
    )


def _not_an_index(labels: Array, n_classes: int) -> Array:
    outside = (labels < 0) | (labels >= n_classes)
    return outside | (labels != np.round(labels)) if labels.dtype.kind == "f" else outside


def label_vector(y: ArrayLike | None, n_rows: int) -> Array:
    """One label a row, all of one type and none missing."""
    if y is None:
        raise ValueError("fitting requires y to be passed, but the target y is None")
    # A list goes through objects, or NumPy would turn a NaN among strings into the class "nan".
    labels = np.asarray(y, dtype=object if isinstance(y, list | tuple) else None)
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise ValueError(
            f"labels must be one value a row; got shape {labels.shape}. "
            "They come second in fit, and first in evaluate, compare and the metrics"
        )
    if len(labels) != n_rows:
        raise ValueError(f"unequal lengths: {n_rows} rows of scores but {len(labels)} labels")
    if labels.dtype.kind == "O":
        values = labels.tolist()
        for row, value in enumerate(values):
            if not isinstance(value, str | bytes | Real | np.bool_) or value != value:
                raise RowError(f"the label is missing or not a name or number: {value!r}", row)
            if isinstance(value, str) != isinstance(values[0], str):
                raise RowError(f"the labels mix text and numbers: {value!r} after {values[0]!r}", row)
        labels = np.array(values)
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise RowError("the label is NaN or infinite", int(np.isfinite(labels).argmin()))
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
    if not headers:
        return None
    texts = [str(header) for header in headers]
    if fitted_on and set(texts) == set(fitted_on):
        place = {text: index for index, text in enumerate(texts)}
        return [place[text] for text in fitted_on]
    if not _are_chosen(headers):
        return None
    try:
        return columns_of(texts, [class_name(name) for name in classes.tolist()])
    except Unsettled as doubt:
        warn(f"{doubt}; taking the columns in the order of classes_, {_shown(classes)}")
        return None


def _shown(classes: Array) -> str:
    return repr(classes.tolist()) if len(classes) <= 20 else f"{classes[:20].tolist()!r}"[:-1] + ", ...]"
