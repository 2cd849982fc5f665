"""Reading a file of scores and true labels into arrays: scan it, guess its layout, prove the guess."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bir_bench.files.arff import ArffTable
from bir_bench.files.cells import as_name, commonest_spellings, read_names
from bir_bench.files.header import Header
from bir_bench.files.nested import FIRST_ROWS, FlatTable
from bir_bench.files.reading import open_table
from bir_bench.files.table import Table, block_rows
from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.fitted import Fitted, layout_for_fit, scores_for_fit
from bir_bench.predictions.guess import guess_scores
from bir_bench.predictions.labels import Labels, label_column, labels_apart, labels_beside
from bir_bench.predictions.layout import (
    Layout,
    Reader,
    TopClass,
    find_top_class,
    layout_for_classes,
    layout_for_labels,
)
from bir_bench.predictions.proof import prove, prove_against_rivals, valid_scores
from bir_bench.predictions.request import Request, split_names
from bir_bench.predictions.rules import Candidate
from bir_bench.predictions.scan import Column, Sample, Scan, are_probabilities, indices
from recalibrators import validation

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

    @property
    def counts(self) -> np.ndarray | None:
        """The weights, as the library counts them."""
        return None if self.weights is None else validation.as_counts(self.weights)

    def take(self, rows: np.ndarray) -> "Predictions":
        """Some of the rows, by number or by mask."""
        by_row = {
            name: getattr(self, name) for name in ("scores", "labels", "weights", "groups", "subgroups")
        }
        return replace(self, **{name: each[rows] for name, each in by_row.items() if each is not None})

    def as_arguments(self) -> dict[str, Any]:
        """For the library's `evaluate`, `compare` and `plot_reliability`."""
        names = np.array(self.classes)
        return {
            "y": names[self.labels],
            "p": self.scores,
            "classes": names,
            "sample_weight": self.counts,
            "groups": self.groups,
            "input_kind": self.kind,
        }


def load_predictions(
    request: Request, top_class_suffices: bool = False, fitted: Fitted | None = None
) -> Predictions:
    """Read the whole file, and say which columns are taken as which classes: those of `fitted`, if given."""
    if request.file == request.labels == "-":
        raise InputError("only one of FILE and --labels can be standard input")
    expected = [request.label] if request.label and not request.labels else []
    arrays = fitted.arrays(request) if fitted else [*split_names(request.scores), "scores"]
    header = Header.REQUIRED if expected else Header.OPTIONAL
    with open_table(request.file, request.dialect, expected, arrays, header) as table:
        return read_predictions(table, request, top_class_suffices, fitted)


def read_predictions(
    table: Table, request: Request, top_class_suffices: bool = False, fitted: Fitted | None = None
) -> Predictions:
    """The predictions in a table that is open."""
    table.check_size()
    if isinstance(table, ArffTable) and (table.weights != 1).any():
        notice(f"{table.name}: the file's instance weights are not used; --weight takes a column.")
    flat = FlatTable(table)
    if fitted:
        request = fitted.request_for(flat.table, request)
        if fitted.label and not (request.label or request.labels) and flat.table.matches(fitted.label):
            request = replace(request, label=fitted.label)
    start = _first_rows(flat, request, _stated_classes(request, fitted))
    weight, group, by = (
        start.table.find(name) if name else None for name in (request.weight, request.group, request.by)
    )
    named = {column for column in (start.label, group, by) if column is not None}
    scan = Scan(start.flat, named, _likely_scores(start) + ([] if weight is None else [weight]))
    if start.label is None:
        labels = labels_apart(table, request, len(scan.lines), start.classes)
    else:
        labels = labels_beside(
            scan.names(start.label, "label"), start.table, start.label, scan.lines, start.classes
        )
    truth = labels.names[np.searchsorted(scan.lines, scan.sample.index)]
    sample = replace(
        start,
        rows=scan.sample,
        classes=start.classes or labels.classes,
        labels=labels.distinct(start.table.columns),
        truth=np.array([name.casefold() for name in truth], dtype=object),
    )
    guess = scores_for_fit(sample, fitted) if fitted else guess_scores(sample)
    top = find_top_class(sample, guess)
    if top and not top_class_suffices:
        raise top.refusal()
    return replace(
        _top_class_alone(sample, scan, labels, top)
        if top
        else _every_class(sample, scan, labels, guess, fitted),
        weights=None if weight is None else _weights(scan, weight),
        groups=None if group is None else scan.names(group, "group").codes,
        subgroups=None if by is None else scan.names(by, "subgroup"),
    )


def _first_rows(flat: FlatTable, request: Request, classes: list[str]) -> Sample:
    """The top of the table, with the columns that the options name. None may have two uses."""
    uses = {"label": label_column(flat.table, request)}
    for use, name in {"weight": request.weight, "group": request.group, "subgroup": request.by}.items():
        uses[use] = flat.table.find(name) if name else None
    if uses["subgroup"] == uses["group"]:
        del uses["subgroup"]
    rows = flat.raw.head.iloc[:FIRST_ROWS]
    start = Sample(flat, rows, request, uses["label"], uses.values(), classes)
    first_use: dict[int, str] = {}
    for use, column in [*uses.items(), *(("score", column.index) for column in start.listed)]:
        if column is not None and first_use.setdefault(column, use) != use:
            raise InputError(
                f"{flat.table.columns[column]!r} cannot be both the {first_use[column]} and a {use}"
            )
    flat.raw.require_rows()
    return start


def _stated_classes(request: Request, fitted: Fitted | None) -> list[str]:
    classes = [as_name(name) for name in split_names(request.classes)]
    if classes and (len(set(classes) - {""}) != len(classes) or len(classes) < 2):
        raise InputError("--classes needs two or more different names, such as --classes cat,dog")
    if fitted and classes and classes != fitted.classes:
        raise InputError(f"--classes must be the model's, in its order: {listing(fitted.classes)}")
    return fitted.classes if fitted else classes


def _likely_scores(start: Sample) -> list[int]:
    """What the first rows suggest. That only saves reading the table twice, and decides nothing."""
    labels = [] if start.label is None else list(read_names(start.cells[start.label]).categories)
    with suppress(InputError):
        return indices(guess_scores(replace(start, labels=labels)).columns)
    return []


def _every_class(
    sample: Sample, scan: Scan, labels: Labels, guess: Candidate, fitted: Fitted | None
) -> Predictions:
    request = sample.request

    def read(columns: list[Column], classes: list[str]) -> validation.Reading:
        places = labels.places(classes)
        values = request.scaled(scan.numbers(indices(columns)))
        return validation.Reading(values[places >= 0], request.kind, places[places >= 0])

    try:
        layout = layout_for_fit(sample, guess, fitted) if fitted else _layout(sample, guess, read)
    except InputError:
        if not sample.logits and not are_probabilities(guess.columns):  # then that is the likelier cause
            _scores(scan, guess.columns)
        raise
    layout.announce()
    places = labels.indices(layout.classes, are_stated=bool(request.classes))
    values, scores = _scores(scan, layout.columns)
    reading = validation.Reading(values, request.kind, places)
    prove(sample, guess.strength, layout, reading)
    prove_against_rivals(sample, layout, reading, read)
    if len(places) >= validation.MIN_ROWS and (scores.argmax(axis=1) == places).all():
        notice(
            "Warning: every label is its row's top class. Are these the true labels, or the predicted ones?"
        )
    names = [column.header for column in layout.columns]
    return Predictions(scores, places, layout.classes, names, indices(layout.columns), request.kind)


def _layout(sample: Sample, guess: Candidate, read: Reader) -> Layout:
    if not sample.classes:
        return layout_for_labels(sample, guess, read)
    if len(sample.classes) == 2 and len(sample.listed) == 1:
        return Layout(sample.listed, sample.classes)
    layout = layout_for_classes(sample, guess.columns)
    if sample.listed and layout.columns != sample.listed:
        raise InputError("the headers of --scores name the --classes in another order; put both in one order")
    return layout


def _top_class_alone(sample: Sample, scan: Scan, labels: Labels, top: TopClass) -> Predictions:
    """A row is right if its predicted class is its label. The classes are those that occur as either."""
    notice(f"Only the top class is known: {top}. The verdict and most metrics need every class's score.")
    column = top.predicted.index
    both = union_categoricals([labels.names, Scan(sample.flat, [column]).names(column, "predicted class")])
    usual = commonest_spellings(both)
    codes, classes = pd.factorize(np.array([usual[name] for name in both.categories], dtype=object))
    true, predicted = codes[both.codes].reshape(2, -1)
    hits, scores = (true == predicted).astype(np.intp), _scores(scan, [top.score])[1]
    found = Predictions(scores, hits, WRONG_RIGHT, [top.score.header], [top.score.index], "probabilities")
    return replace(found, top_class_of=sorted(classes, key=validation.natural_order))


def _scores(scan: Scan, columns: list[Column]) -> tuple[np.ndarray, np.ndarray]:
    """The columns' values in all rows, and those as valid scores with a column for each class."""
    values = columns[0].sample.request.scaled(scan.numbers(indices(columns)))
    scores, size = np.empty((len(values), max(len(columns), 2))), block_rows(len(columns))
    for start in range(0, len(values), size):
        rows = slice(start, start + size)
        scores[rows] = valid_scores(columns, values[rows], scan.lines[rows])
    return values, scores


def _weights(scan: Scan, column: int) -> np.ndarray:
    table, values = scan.flat.table, scan.numbers([column])[:, 0]
    try:
        return validation.check_weights(values, len(values), "weight")
    except validation.RowError as error:
        cause = "the weight is missing" if np.isnan(values[error.row]) else error.cause
        raise table.fault(scan.lines[error.row], column, cause) from None
    except validation.DataError as error:
        raise InputError(f"{table.name}: {error.cause}") from None
