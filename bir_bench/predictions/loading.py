"""Reading a file of scores and true labels into arrays."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.files.arff import ArffTable
from bir_bench.files.cells import Numbers, as_name, commonest_spellings, read_names
from bir_bench.files.reading import open_table
from bir_bench.files.table import Table
from bir_bench.messages import InputError, notice
from bir_bench.predictions.candidates import Candidates, score_columns
from bir_bench.predictions.gathering import Gathered
from bir_bench.predictions.labels import class_indices, label_column, separate_labels
from bir_bench.predictions.layout import Layout, layout_for_classes, layout_for_labels
from bir_bench.predictions.lists import find_list, with_items
from bir_bench.predictions.request import Request, in_our_words, split_names
from bir_bench.predictions.top_class import find_top_class, refuse_top_class_scores
from recalibrators import Evaluation, TopClassEvaluation, evaluate, evaluate_top_class
from recalibrators.checks.errors import RowError
from recalibrators.checks.misreadings import MIN_ROWS, NOT_LOGITS, look_like_probabilities
from recalibrators.checks.rows import check_weights
from recalibrators.checks.scores import clean_scores, score_table

WRONG_RIGHT = ["wrong", "right"]


@dataclass(frozen=True)
class Predictions:
    """Valid scores with a column for each class, and labels that index them.

    `columns` and `places` are the headers of the scores and their positions in the file. If the file
    brings a split, its first `given_split` rows are for calibration. If it holds only the top class,
    the two classes are `WRONG_RIGHT`, and `top_class_of` has the real ones.
    """

    scores: np.ndarray
    labels: np.ndarray
    classes: list[str]
    columns: list[str]
    places: list[int]
    kind: str
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    subgroups: pd.Categorical | None = None
    given_split: int | None = None
    top_class_of: list[str] | None = None

    def as_arguments(self) -> dict[str, Any]:
        """For the library's `evaluate` and `compare`."""
        names = np.array(self.classes)
        rows = {
            "y": names[self.labels],
            "p": self.scores,
            "sample_weight": self.weights,
            "groups": self.groups,
        }
        return rows | {"classes": names, "input_kind": self.kind}

    def evaluate(self, **options: Any) -> Evaluation | TopClassEvaluation:
        """As much as these predictions allow."""
        if self.top_class_of is None:
            return evaluate(**self.as_arguments(), **options)
        about: dict[str, Any] = {"sample_weight": self.weights, "groups": self.groups}
        return evaluate_top_class(
            self.labels, self.scores[:, 1], classes=self.top_class_of, **about, **options
        )


def load_predictions(request: Request, top_class_suffices: bool = False) -> Predictions:
    """Read the whole file, and say which columns are taken as which classes."""
    if request.file == request.labels == "-":
        raise InputError("only one of FILE and --labels can be standard input")
    expected = [request.label] if request.label and not request.labels else []
    arrays, header = split_names(request.scores), "required" if expected else "optional"
    with open_table(request.file, request.dialect, expected, arrays, header) as table:
        return read_predictions(table, request, top_class_suffices)


def read_predictions(table: Table, request: Request, top_class_suffices: bool = False) -> Predictions:
    """The predictions in a table that is open."""
    table.check_size()
    if isinstance(table, ArffTable) and (table.weights != 1).any():
        notice(f"{table.name}: the file's instance weights are not used; --weight takes a column.")
    label = label_column(table, request.label, request.labels)
    weight, group, by = (table.find(n) if n else None for n in (request.weight, request.group, request.by))
    uses = {"label": label, "weight": weight, "group": group, "subgroup": None if by == group else by}
    found = _candidates(table, request, uses)
    named = {column for column in (label, group, by) if column is not None}
    rows = Gathered(found.numbers, named, _likely_scores(found, label) + ([] if weight is None else [weight]))
    classes = [as_name(name) for name in split_names(request.classes)]
    truth, place = rows, label
    if place is None:
        apart, place, hot = separate_labels(
            table, len(rows.lines), request.label, request.labels, classes, request.dialect
        )
        truth, classes = Gathered(Numbers(apart), [place], []), classes or hot
    names = truth.names(place, "label")
    if top := find_top_class(found, _distinct(found, names), label):
        if not top_class_suffices:
            raise top.refusal(found)
        layout, (labels, top_class_of) = Layout([top.score], WRONG_RIGHT), top.hits(found, names)
    else:
        layout, top_class_of = _layout(found, classes, names), None
        refuse_top_class_scores(found, layout, label)
        layout.announce(found.table)
        labels = class_indices(truth, place, layout.classes, are_stated=bool(request.classes))
    scores = _scores(rows, layout, request.kind)
    _warn_of_slips(request, rows, layout, scores, labels)
    return Predictions(
        scores,
        labels,
        layout.classes,
        [found.table.columns[column].strip() for column in layout.columns],
        layout.columns,
        request.kind,
        None if weight is None else _weights(rows, weight),
        None if group is None else rows.names(group, "group").codes,
        None if by is None else rows.names(by, "subgroup"),
        top_class_of=top_class_of,
    )


def _warn_of_slips(
    request: Request, rows: Gathered, layout: Layout, scores: np.ndarray, labels: np.ndarray
) -> None:
    # The library warns of this too, but gets only the difference of two classes' logits.
    if (
        request.logits
        and len(layout.classes) == 2
        and look_like_probabilities(next(rows.numbers(layout.columns)))
    ):
        notice(f"Warning: {NOT_LOGITS}. If they are, drop --logits.")
    if len(labels) >= MIN_ROWS and (scores.argmax(axis=1) == labels).all():
        notice(
            "Warning: every label is its row's top class. Are these the true labels, or the predicted ones?"
        )


def _candidates(table: Table, request: Request, uses: dict[str, int | None]) -> Candidates:
    chosen = request.chosen_columns(table)
    _refuse_double_use(table, [*uses.items(), *(("score", column) for column in chosen)])
    table.require_rows()
    found = Candidates(table, Numbers(table), uses.values(), chosen, request.logits)
    label = uses["label"]
    labels = [] if label is None else list(read_names(table.head[label]).categories)
    if (listed := find_list(found, labels)) is not None:
        found = with_items(found, listed)
        found.table.check_size()
    return found


def _likely_scores(found: Candidates, label: int | None) -> list[int]:
    """By the labels of the first rows alone."""
    with suppress(InputError):
        labels = [] if label is None else _distinct(found, read_names(found.table.head[label]))
        return score_columns(found, labels)
    return []


def _refuse_double_use(table: Table, uses: list[tuple[str, int | None]]) -> None:
    first_use: dict[int, str] = {}
    for use, column in uses:
        if column is not None and first_use.setdefault(column, use) != use:
            raise InputError(f"{table.columns[column]!r} cannot be both the {first_use[column]} and a {use}")


def _weights(rows: Gathered, column: int) -> np.ndarray:
    table, lines, values = rows.table, rows.lines, np.concatenate(list(rows.numbers([column])))[:, 0]
    try:
        return check_weights(values, len(values))
    except RowError as error:
        cause = "the weight is missing" if np.isnan(values[error.row]) else f"the {in_our_words(error.cause)}"
        raise table.fault(lines[error.row], column, cause) from None
    except ValueError as error:
        raise InputError(f"{table.name}: {in_our_words(str(error))}") from None


def _distinct(found: Candidates, names: pd.Categorical) -> list[str]:
    """The labels, most frequent first. Letter case tells them apart only where it tells columns apart too."""
    headers = set(found.headers.values())
    cased = len({header.casefold() for header in headers}) < len(headers)
    spellings = set(names.categories if cased else commonest_spellings(names).values())
    return [name for name in pd.Series(names).value_counts().index if name in spellings]


def _layout(found: Candidates, classes: list[str], names: pd.Categorical) -> Layout:
    if not classes:
        return layout_for_labels(found, _distinct(found, names))
    if len(set(classes) - {""}) != len(classes) or len(classes) < 2:
        raise InputError("--classes needs two or more different names, such as --classes cat,dog")
    if len(classes) == 2 and len(found.chosen) == 1:
        return Layout(found.chosen, classes)
    layout = layout_for_classes(found, classes)
    if found.chosen and layout.columns != found.chosen:
        raise InputError("the headers of --scores name the --classes in another order; put both in one order")
    return layout


def _scores(rows: Gathered, layout: Layout, kind: str) -> np.ndarray:
    scores, first = np.empty((len(rows.lines), len(layout.classes))), 0
    for values in rows.numbers(layout.columns):
        part = slice(first, first := first + len(values))
        scores[part] = checked_scores(rows.table, rows.lines[part], values, layout, kind)
    return scores


def checked_scores(
    table: Table, lines: Any, values: np.ndarray, layout: Layout, kind: str, for_logits: str = "pass --logits"
) -> np.ndarray:
    """The scores on those lines, checked by the library's rules. A fault is named by its line and column."""
    try:
        return clean_scores(score_table(values), kind)
    except RowError as error:
        column = None if error.column is None else layout.columns[min(error.column, len(layout.columns) - 1)]
        cause = in_our_words(error.cause).replace("is NaN", "is missing")
        if kind == "probabilities" and abs(values[error.row].sum() - 100) < 1:
            cause = "the scores look like percentages; divide them by 100, or add a % sign"
        raise table.fault(lines[error.row], column, cause.replace("pass --logits", for_logits)) from None
    except ValueError as error:
        raise InputError(f"{table.name}: {error}") from None
