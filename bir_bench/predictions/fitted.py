"""Finding, in a new file, the columns that a saved calibrator was fitted on."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bir_bench.files.cells import as_name
from bir_bench.files.table import Table
from bir_bench.messages import InputError, listing
from bir_bench.predictions.guess import guess_scores
from bir_bench.predictions.layout import Layout, find_top_class, layout_for_classes
from bir_bench.predictions.request import CONVERSIONS, Request, split_names
from bir_bench.predictions.rules import GENERIC_WORDS, Candidate, Strength, in_numbered_run
from bir_bench.predictions.scan import Column, Sample, headers, scores_option
from recalibrators import validation


class Fitted(NamedTuple):
    """The table that a calibrator was fitted on: its `n_columns` scores' headers and places, if known."""

    classes: list[str]
    kind: str
    label: str
    conversions: list[str]
    n_columns: int
    headers: list[str]
    places: list[int]
    was_a_file: bool

    @classmethod
    def of(cls, calibrator: Any, metadata: Mapping[str, Any]) -> "Fitted":
        """`metadata` is what `fit` saved. It can be anything, so what does not fit is ignored."""
        classes = [as_name(name) for name in calibrator.classes_.tolist()]
        about = (
            classes,
            calibrator.input_kind,
            str(metadata.get("label", "")),
            [option for option in CONVERSIONS if metadata.get(option) is True],
        )
        names, places = metadata.get("columns", []), metadata.get("places", [])
        if _is_list_of(str, names) and max(len(names), 2) == len(classes):
            return cls(*about, len(names), names, places if _is_list_of(int, places) else [], was_a_file=True)
        return cls(*about, calibrator.n_features_in_, calibrator.headers_ or [], [], was_a_file=False)

    def arrays(self, request: Request) -> list[str]:
        """The names under which an npz file may hold the scores."""
        named = split_names(request.scores) or [header.partition("[")[0] for header in self.headers[:1]]
        return [*named, "scores"]

    def request_for(self, table: Table, request: Request) -> Request:
        """The request, with the scores read as they were for the fit."""
        if request.logits and self.kind != "logits":
            raise InputError(
                "this calibrator was fitted on probabilities; drop --logits, or fit again with it"
            )
        remembered = self.conversions if all(map(table.matches, self.headers)) else []
        changes: dict[str, Any] = dict.fromkeys(remembered, True)
        return replace(request, logits=self.kind == "logits", **changes)


def _is_list_of(kind: type, value: Any) -> bool:
    return isinstance(value, list) and {*map(type, value)} == {kind}


def scores_for_fit(sample: Sample, fitted: Fitted) -> Candidate:
    """The columns of the fit, if the file has them all and the user names no others. Else a guess."""
    found = _columns_of_fit(sample, fitted)
    chosen = sample.listed or sample.chosen_whole
    if found and (not chosen or set(chosen) == set(found)):
        return Candidate(found, Strength.GIVEN)
    return guess_scores(sample)


def _columns_of_fit(sample: Sample, fitted: Fitted) -> list[Column]:
    """Without a header, or in a longer list, the second column of one file need not be that of another."""
    table = sample.table
    if table.header == [] or not fitted.headers or not all(map(table.matches, fitted.headers)):
        return []
    found = [sample.columns[table.find(name)] for name in fitted.headers]
    nest = found[0].nest
    return [] if nest and not nest.fields and len(nest.columns) > len(found) else found


def layout_for_fit(sample: Sample, scores: Candidate, fitted: Fitted) -> Layout:
    if top := find_top_class(sample, scores):
        raise top.refusal()
    columns = scores.columns
    if columns == _columns_of_fit(sample, fitted):
        return Layout(columns, sample.classes, by_name=not columns[0].is_nameless)
    layout = layout_for_classes(sample, columns, _may_count(sample, scores, fitted), fitted.headers)
    if layout.by_name or sample.listed:
        return layout
    if columns[0].is_nameless and len(fitted.places) == len(columns):
        # They are in the order of the file that was fitted on, not in that of the sorted classes.
        return layout._replace(columns=[columns[rank] for rank in np.argsort(np.argsort(fitted.places))])
    if len(columns) == 1 and headers(columns):
        try:
            validation.columns_of(headers(columns), sample.classes)
        except validation.Unsettled as doubt:
            raise sample.error(f"{doubt.cause}; if it is, pass {scores_option(columns)}") from None
    if headers(columns) and fitted.headers and not validation.numbered_run(dict(enumerate(fitted.headers))):
        old, new = (listing(map(repr, names)) for names in (fitted.headers, headers(layout.columns)))
        return layout._replace(caveat=f"the calibrator was fitted on {old}, not on {new}")
    return layout


def _may_count(sample: Sample, scores: Candidate, fitted: Fitted) -> bool:
    """Whether columns may stand for those of the fit by their order alone."""
    first, *more = columns = scores.columns
    if first.is_nameless or sample.table.array:
        return True
    if not more and fitted.n_columns == 1 and _may_be_renamed(first, fitted):
        return True
    # Otherwise the classes must be mere numbers, and no old header may have come back.
    words = [name for name in fitted.headers if not validation.is_numeral(name)]
    are_all_new = not validation.named_classes(headers(columns), words)
    are_unnamed = bool(in_numbered_run(columns)) or not fitted.was_a_file
    return all(map(str.isdigit, sample.classes)) and are_all_new and are_unnamed


def _may_be_renamed(column: Column, fitted: Fitted) -> bool:
    """Whether a lone column can only be the score: it is called so, or has nothing but ids beside it."""
    sample = column.sample
    is_other_class = sample.classes != sorted(sample.classes, key=validation.natural_order)
    if not column.has_fractions or (
        is_other_class and validation.named_classes(fitted.headers, sample.classes)
    ):
        return False
    others = [other for other in sample.unused if other is not column and other.is_numeric]
    are_ids = all(
        len(np.unique(other.numbers)) == len(sample.rows) >= validation.MIN_ROWS for other in others
    )
    return bool(column.words & (GENERIC_WORDS | {"risk"})) or are_ids
