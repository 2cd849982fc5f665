"""Reading new scores for a saved calibrator, a block at a time, and the work of `apply`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bir_bench.files.header import Header
from bir_bench.files.nested import FIRST_ROWS, FlatTable
from bir_bench.files.reading import open_table
from bir_bench.files.table import spread_rows
from bir_bench.files.writing import with_copies, write_table
from bir_bench.messages import InputError, notice
from bir_bench.predictions.fitted import Fitted, layout_for_fit, scores_for_fit
from bir_bench.predictions.layout import Layout
from bir_bench.predictions.proof import prove, valid_scores
from bir_bench.predictions.request import Request
from bir_bench.predictions.scan import Column, Sample, indices, matrix
from bir_bench.predictions.stale_columns import StaleColumns
from recalibrators import validation


class NewScores(NamedTuple):
    """An open file, and its columns that stand for those that a calibrator was fitted on."""

    sample: Sample
    columns: list[Column]

    def blocks(self) -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
        """Each block of rows, with its scores."""
        flat, request = self.sample.flat, self.sample.request
        for block in flat.raw.blocks():
            numbers = request.scaled(flat.numbers(block, indices(self.columns)))
            yield block, valid_scores(self.columns, numbers, block.index)


@contextmanager
def open_scores(fitted: Fitted, request: Request) -> Iterator[NewScores]:
    """The file needs no labels."""
    arrays = fitted.arrays(request)
    with open_table(request.file, request.dialect, fitted.headers, arrays, Header.OPTIONAL) as table:
        table.require_rows()
        flat = FlatTable(table)
        request = fitted.request_for(flat.table, request)
        lists_of_names = [nest.names_at for nest in flat.nests]
        named_as_label = flat.table.matches(fitted.label or "labels")
        label = next((c for c in named_as_label if (c,) not in lists_of_names), None)
        start = Sample(flat, table.head.iloc[:FIRST_ROWS], request, label, [label], fitted.classes)
        sample, layout = _proven_layout(start, fitted)
        yield NewScores(sample, layout.columns)


def apply_to_file(
    calibrator: Any,
    metadata: Mapping[str, Any],
    request: Request,
    output: Path | None,
    suffix: str | None = None,
    interval: bool = False,
) -> None:
    """Replace the scores, or with a `suffix` add them. `metadata` is what `fit` saved with the calibrator."""
    endings = _endings(calibrator, suffix, interval)
    fitted = Fitted.of(calibrator, metadata)
    watch = validation.ScoreWatch(calibrator)
    with open_scores(fitted, request) as new:
        flat, columns = new.sample.flat, indices(new.columns)
        stale = StaleColumns(flat, columns, fitted.classes, fitted.label or "labels")
        plain = [column.index for column in new.columns if not column.nest]
        nested = [*dict.fromkeys(column.nest.place[0] for column in new.columns if column.nest)]
        table = with_copies(flat.raw, plain + nested, [ending for ending in endings if ending])
        # For each ending, the column that takes the place of each of the file's.
        places = {ending: {source: source for source in plain + nested} for ending in endings}
        for column, (source, ending) in table.copies.items():
            places[ending][source] = column

        def blocks() -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
            for block, scores in new.blocks():
                outputs = [calibrator.predict_proba(scores)]
                outputs += calibrator.predict_interval(scores) if interval else ()
                watch.see(scores)
                if not suffix:
                    stale.see(block, scores, outputs[0])
                written, numbers = block.reindex(columns=range(len(table.columns))), []
                for ending, values in zip(endings, outputs, strict=True):
                    own = flat.with_own_nests(block) if ending else block
                    repacked, plain_values = flat.repacked(own, columns, values[:, -len(columns) :])
                    numbers.append(plain_values)
                    for source in nested:
                        written[places[ending][source]] = repacked[source]
                yield written, np.hstack(numbers)

        replaced = [places[ending][source] for ending in endings for source in plain]
        write_table(table, replaced, blocks(), output, flat.reader.mark(columns[0]) or ".")
        if not suffix:
            stale.announce()
    warn_if_unlike(watch)


def _endings(calibrator: Any, suffix: str | None, interval: bool) -> list[str]:
    """What the names of the probabilities end in, and those of their interval. No ending means in place."""
    if suffix is not None and not (suffix.strip() and suffix.isprintable()):
        raise InputError(
            f"--suffix must be visible text, such as _cal, or it would overwrite the scores; got {suffix!r}"
        )
    if interval and not hasattr(calibrator, "predict_interval"):
        raise InputError("--interval needs a calibrator from `fit --method venn-abers` that was not shifted")
    return [(suffix or "") + end for end in (("", "_low", "_high") if interval else ("",))]


def warn_if_unlike(watch: validation.ScoreWatch) -> None:
    """Say so if the new scores are unlike those of the fit."""
    if watch.is_unlike_the_fit():
        notice(
            "Warning: these scores are unlike those that the calibrator was fitted on. Are they calibrated "
            "already, or from another model? If they have drifted, fit again on new rows."
        )


def _proven_layout(start: Sample, fitted: Fitted) -> tuple[Sample, Layout]:
    """Headers that name several columns need only the first rows. Any other needs rows from all over."""
    with suppress(InputError):
        layout = layout_for_fit(start, scores_for_fit(start, fitted), fitted)
        reading = validation.Reading(matrix(layout.columns), start.request.kind)
        if layout.by_name and len(layout.columns) > 1 and not validation.doubts(reading, layout.classes):
            layout.announce()
            return start, layout
    sample = replace(start, rows=spread_rows(start.flat.raw.blocks(), start.table.most_rows))
    scores = scores_for_fit(sample, fitted)
    layout = layout_for_fit(sample, scores, fitted)
    layout.announce()
    prove(sample, scores.strength, layout, validation.Reading(matrix(layout.columns), sample.request.kind))
    return sample, layout
