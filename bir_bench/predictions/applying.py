"""The work of `apply`: writing a file back with calibrated scores, a block at a time."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.files.nested import FIRST_ROWS, FlatTable
from bir_bench.files.reading import open_table
from bir_bench.files.table import spread_rows
from bir_bench.files.writing import write_table
from bir_bench.messages import InputError
from bir_bench.predictions.fitted import Fitted, layout_for_fit, scores_for_fit
from bir_bench.predictions.layout import Layout
from bir_bench.predictions.proof import prove, valid_scores
from bir_bench.predictions.request import Request
from bir_bench.predictions.scan import Sample, indices, matrix
from bir_bench.predictions.stale_columns import StaleColumns
from recalibrators import validation


def apply_to_file(
    calibrator: Any, metadata: Mapping[str, Any], request: Request, output: Path | None
) -> None:
    """Replace the scores, and keep every other cell. `metadata` is what `fit` saved with the calibrator."""
    fitted = Fitted.of(calibrator, metadata)
    classes, label_name = fitted.classes, fitted.label or "labels"
    with open_table(
        request.file, request.dialect, fitted.headers, fitted.arrays(request), "optional"
    ) as table:
        table.require_rows()
        flat = FlatTable(table)
        request = fitted.request_for(flat.table, request)
        lists_of_names = [nest.names_at for nest in flat.nests]
        label = next((c for c in flat.table.matches(label_name) if (c,) not in lists_of_names), None)
        start = Sample(flat, table.head.iloc[:FIRST_ROWS], request, label, [label], classes)
        sample, layout = _proven_layout(start, fitted)
        columns = indices(layout.columns)
        stale = StaleColumns(flat, columns, classes, label_name)

        def blocks() -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
            for block in table.blocks():
                scores = valid_scores(
                    layout.columns, sample.request.scaled(flat.numbers(block, columns)), block.index
                )
                calibrated = calibrator.predict_proba(scores)
                stale.see(block, scores, calibrated)
                yield flat.repacked(block, columns, calibrated[:, -len(columns) :])

        plain = [column.index for column in layout.columns if not column.nest]
        write_table(table, plain, blocks(), output, flat.reader.mark(columns[0]) or ".")
        stale.announce()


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
    prove(sample, scores.grounds, layout, validation.Reading(matrix(layout.columns), sample.request.kind))
    return sample, layout
