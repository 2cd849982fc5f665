"""Writing a file back with calibrated scores, a block at a time."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.files.cells import Numbers, as_name
from bir_bench.files.reading import open_table
from bir_bench.files.writing import write_table
from bir_bench.messages import InputError
from bir_bench.predictions.headers import numbered_run
from bir_bench.predictions.layout import Finder, Layout
from bir_bench.predictions.loading import Request, block_scores
from bir_bench.predictions.stale import StaleColumns


def apply_to_file(
    calibrator: Any, metadata: Mapping[str, Any], request: Request, output: Path | None
) -> None:
    """Replace the scores, and keep every other cell. `metadata` is what `fit` saved with the calibrator."""
    classes, stored = [as_name(name) for name in calibrator.classes_.tolist()], metadata.get("columns")
    if not (isinstance(stored, list) and all(isinstance(name, str) for name in stored)) or len(
        stored
    ) not in (len(classes), len(classes) == 2):
        stored = []
    if request.logits and calibrator.input_kind != "logits":
        raise InputError("this calibrator was fitted on probabilities; drop --logits, or fit again with it")
    with open_table(request.file, request.dialect, stored) as table:
        table.require_rows()
        numbers, chosen = Numbers(table), request.chosen_columns(table)
        fitted_on = [table.find(name) for name in stored if table.matches(name)]
        if stored and len(fitted_on) == len(stored) and sorted(chosen) in ([], sorted(fitted_on)):
            layout = Layout(fitted_on, classes)
        else:
            label = next(iter(table.matches(str(metadata.get("label", "labels")))), None)
            finder = Finder(table, numbers, label, chosen, calibrator.input_kind == "logits")
            # Order alone can stand for names only in columns that are merely numbered.
            numbered = (
                all(name.isdigit() for name in classes)
                and not fitted_on
                and (not stored or bool(numbered_run(finder.headers)))
            )
            layout = finder.for_classes(classes, by_position=numbered or table.format == "npz")
            if not chosen and table.columns[0].startswith("scores["):
                layout = _in_order_of_fit(layout, metadata.get("places"))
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


def _in_order_of_fit(layout: Layout, places: Any) -> Layout:
    """Nameless columns are in the order of the file that was fitted on, not in that of the sorted classes."""
    if isinstance(places, list) and len(places) == len(layout.columns) and {*map(type, places)} == {int}:
        return Layout([layout.columns[rank] for rank in np.argsort(np.argsort(places))], layout.classes)
    return layout
