"""The work of `apply`: writing a file back with calibrated scores, a block at a time."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bir_bench.files.cells import as_name
from bir_bench.files.nested import FIRST_ROWS, FlatTable
from bir_bench.files.reading import open_table
from bir_bench.files.table import spread_rows
from bir_bench.files.writing import write_table
from bir_bench.messages import InputError, listing
from bir_bench.predictions.guess import PLAIN_WORDS, Candidate, Grounds, guess_scores
from bir_bench.predictions.layout import Layout, find_top_class, layout_for_classes
from bir_bench.predictions.proof import prove, rescaled, valid_scores
from bir_bench.predictions.request import Request, split_names
from bir_bench.predictions.scan import Sample
from bir_bench.predictions.stale_columns import StaleColumns
from recalibrators.validation import (
    MIN_ROWS,
    Reading,
    Unsettled,
    columns_of,
    doubts,
    is_numeral,
    named_classes,
    numbered_run,
)


class Fitted(NamedTuple):
    """What is known of the table that a calibrator was fitted on: its scores' headers, and their places."""

    headers: list[str]
    places: list[int]
    #: Whether `fit` saved them, from a file. Else they are those of a data frame, if any.
    from_file: bool
    n_columns: int

    @classmethod
    def of(cls, calibrator: Any, metadata: Mapping[str, Any]) -> "Fitted":
        """Metadata can be anything, so what does not fit is ignored."""
        n_classes, n_columns = len(calibrator.classes_), calibrator.n_features_in_
        headers, places = metadata.get("columns", []), metadata.get("places", [])
        if not _is_list_of(str, headers) or max(len(headers), 2) != n_classes:
            return cls(calibrator.headers_ or [], [], False, n_columns)
        has_places = _is_list_of(int, places) and len(places) == len(headers)
        return cls(headers, places if has_places else [], True, len(headers))


def _is_list_of(kind: type, value: Any) -> bool:
    return isinstance(value, list) and {*map(type, value)} == {kind}


def apply_to_file(
    calibrator: Any, metadata: Mapping[str, Any], request: Request, output: Path | None
) -> None:
    """Replace the scores, and keep every other cell. `metadata` is what `fit` saved with the calibrator."""
    if request.logits and calibrator.input_kind != "logits":
        raise InputError("this calibrator was fitted on probabilities; drop --logits, or fit again with it")
    request, fitted = (
        replace(request, logits=calibrator.input_kind == "logits"),
        Fitted.of(calibrator, metadata),
    )
    classes, label_name = [*map(as_name, calibrator.classes_.tolist())], str(metadata.get("label", "labels"))
    arrays = split_names(request.scores) or [header.partition("[")[0] for header in fitted.headers[:1]]
    with open_table(request.file, request.dialect, fitted.headers, [*arrays, "scores"], "optional") as table:
        table.require_rows()
        flat = FlatTable(table)
        label = next(iter(flat.table.matches(label_name)), None)
        start = Sample(flat, table.head.iloc[:FIRST_ROWS], request, label, [label], classes)
        sample, layout = _proven_layout(start, fitted)
        stale = StaleColumns(flat, layout.columns, layout.classes, label_name)

        def blocks() -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
            for block in table.blocks():
                values = flat.numbers(block, layout.columns)
                values = rescaled(values) if request.rescale else values
                scores = valid_scores(sample, layout.columns, values, block.index)
                calibrated = calibrator.predict_proba(scores)
                stale.see(block, scores, calibrated)
                yield flat.repacked(block, layout.columns, calibrated[:, -len(layout.columns) :])

        plain = [column for column in layout.columns if not flat.nest_of(column)]
        write_table(table, plain, blocks(), output, flat.reader.mark(layout.columns[0]) or ".")
        stale.announce()


def _proven_layout(start: Sample, fitted: Fitted) -> tuple[Sample, Layout]:
    """Headers that name several columns need only the first rows. Any other layout needs a scan."""
    with suppress(InputError):
        _, layout = _layout(start, fitted)
        if layout.by_name and len(layout.columns) > 1 and not doubts(_reading(start, layout), by_name=True):
            layout.announce(start)
            return start, layout
    sample = replace(start, rows=spread_rows(start.flat.raw.blocks(), start.flat.raw.most_rows))
    guess, layout = _layout(sample, fitted)
    layout.announce(sample)
    prove(sample, guess, layout, _reading(sample, layout))
    return sample, layout


def _reading(sample: Sample, layout: Layout) -> Reading:
    return Reading(sample.matrix(layout.columns), sample.request.kind)


def _layout(sample: Sample, fitted: Fitted) -> tuple[Candidate, Layout]:
    """The columns of the fit if the file has them all, else those that name or count the classes."""
    table, classes = sample.table, sample.classes
    # Without a header, the second column of one file need not be the second of another.
    found = [table.find(name) for name in fitted.headers if table.matches(name) and table.header != []]
    nest = sample.flat.nest_of(found[0]) if found else None
    is_longer_list = nest is not None and not nest.fields and len(nest.columns) > len(found)
    has_them_all = 0 < len(found) == len(fitted.headers) and not is_longer_list
    if has_them_all and sorted(sample.listed or sample.whole_choice) in ([], sorted(found)):
        guess = Candidate(found, Grounds.GIVEN)
    else:
        guess = guess_scores(sample)
    if top := find_top_class(sample, guess):
        raise top.refusal(sample)
    if guess.columns is found:
        return guess, Layout(found, classes, by_name=not sample.flat.is_nameless(found[0]))
    if len(guess.columns) == 1 and not sample.listed:
        return guess, _lone_column(sample, guess, fitted)

    # Order alone can stand for names only where classes and columns are merely numbered.
    headers = {column: sample.header(column) for column in guess.columns}
    is_nameless = sample.flat.is_nameless(guess.columns[0])
    are_all_new = not found and not named_classes(
        [*headers.values()], [*filterfalse(is_numeral, fitted.headers)]
    )
    may_count = (
        all(map(str.isdigit, classes)) and are_all_new and (numbered_run(headers) or not fitted.from_file)
    )
    may_count = bool(may_count or is_nameless or table.array)
    layout = layout_for_classes(sample, guess.columns, may_count, fitted.headers)
    if not (layout.by_name or is_nameless or sample.listed or numbered_run(dict(enumerate(fitted.headers)))):
        caveat = (
            f"the calibrator was fitted on {listing(fitted.headers)}; these columns are taken in that order"
        )
        layout = layout._replace(caveat=caveat if fitted.headers else "")
    if is_nameless and not sample.listed and len(fitted.places) == len(layout.columns):
        # They are in the order of the file that was fitted on, not in that of the sorted classes.
        layout = layout._replace(
            columns=[layout.columns[rank] for rank in np.argsort(np.argsort(fitted.places))]
        )
    return guess, layout


def _lone_column(sample: Sample, guess: Candidate, fitted: Fitted) -> Layout:
    """One column under a new name. It must name the positive class, or be fit to stand for the old one."""
    (column,), classes = guess.columns, sample.classes
    header, is_nameless = sample.header(column), sample.flat.is_nameless(column)
    if len(classes) == 2 and not is_nameless:
        try:
            columns_of([header], classes)
        except Unsettled as doubt:
            raise InputError(
                f"{sample.table.name}: {doubt.cause}; if it is, pass {sample.option([column])}"
            ) from None
    is_called_so = bool(sample.words(column) & PLAIN_WORDS)
    is_plausible = is_called_so or len(sample.free) == 1 or len(sample.rows) >= MIN_ROWS
    is_renamed = fitted.n_columns == 1 and guess.grounds >= Grounds.FRACTIONS and is_plausible
    is_numbered = not fitted.from_file and all(map(str.isdigit, classes))
    layout = layout_for_classes(
        sample, [column], is_renamed or is_numbered or guess.grounds == Grounds.GIVEN or is_nameless
    )
    if is_renamed and fitted.headers and not is_nameless:
        return layout._replace(
            caveat=f"the calibrator was fitted on {fitted.headers[0]!r}, not on {header!r}"
        )
    return layout
