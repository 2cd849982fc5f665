"""Writing a file back with calibrated scores, a block at a time."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.data.predictions.candidates import Candidates
from bir_bench.data.predictions.layout import Layout, layout_for_classes, refuse_top_class_scores
from bir_bench.data.predictions.loading import Request, block_scores, split_names
from bir_bench.data.predictions.stale import StaleColumns
from bir_bench.files.cells import Numbers, as_name
from bir_bench.files.reading import open_table
from bir_bench.files.writing import write_table
from bir_bench.messages import InputError
from recalibrators.checks.headers import numbered_run


def apply_to_file(
    calibrator: Any, metadata: Mapping[str, Any], request: Request, output: Path | None
) -> None:
    """Replace the scores, and keep every other cell. `metadata` is what `fit` saved with the calibrator."""
    classes = [as_name(name) for name in calibrator.classes_.tolist()]
    stored = _stored_headers(metadata, len(classes))
    if request.logits and calibrator.input_kind != "logits":
        raise InputError("this calibrator was fitted on probabilities; drop --logits, or fit again with it")
    arrays = split_names(request.scores) or [header.partition("[")[0] for header in stored[:1]]
    with open_table(request.file, request.dialect, stored, arrays) as table:
        table.require_rows()
        numbers, label = Numbers(table), next(iter(table.matches(str(metadata.get("label", "labels")))), None)
        found = Candidates(
            table, numbers, [label], request.chosen_columns(table), calibrator.input_kind == "logits"
        )
        layout = _layout(found, classes, stored, metadata.get("places"))
        refuse_top_class_scores(found, layout, label)
        layout.announce(table)
        stale = StaleColumns(table, layout.columns, layout.classes, str(metadata.get("label", "labels")))

        def blocks() -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
            for block in table.blocks():
                scores = block_scores(table, numbers, block, layout, calibrator.input_kind)
                calibrated = calibrator.predict_proba(scores)
                stale.see(block, scores, calibrated)
                yield block, calibrated[:, -len(layout.columns) :]

        write_table(table, layout.columns, blocks(), output, numbers.mark(layout.columns[0]) or ".")
        stale.announce()


def _stored_headers(metadata: Mapping[str, Any], n_classes: int) -> list[str]:
    """The scores' headers at the fit. Metadata can be anything, so what does not fit is ignored."""
    stored = metadata.get("columns")
    if not isinstance(stored, list) or {*map(type, stored)} != {str}:
        return []
    return stored if max(len(stored), 2) == n_classes else []


def _layout(found: Candidates, classes: list[str], stored: list[str], places: Any) -> Layout:
    """The columns of the fit if the file has them all, else those that name or count the classes."""
    table = found.table
    fitted_on = [table.find(name) for name in stored if table.matches(name)]
    has_them_all = 0 < len(stored) == len(fitted_on)
    if has_them_all and sorted(found.chosen) in ([], sorted(fitted_on)):
        return Layout(fitted_on, classes)
    # Order alone can stand for names only where classes and columns are merely numbered.
    unnamed = not stored or (not fitted_on and bool(numbered_run(found.headers)))
    by_position = bool(table.arrays) or (unnamed and all(name.isdigit() for name in classes))
    layout = layout_for_classes(found, classes, by_position)
    return _in_order_of_fit(layout, places) if found.nameless and not found.chosen else layout


def _in_order_of_fit(layout: Layout, places: Any) -> Layout:
    """Nameless columns are in the order of the file that was fitted on, not in that of the sorted classes."""
    if isinstance(places, list) and len(places) == len(layout.columns) and {*map(type, places)} == {int}:
        return Layout([layout.columns[rank] for rank in np.argsort(np.argsort(places))], layout.classes)
    return layout
