"""Writing a file back with calibrated scores, a block at a time."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.files.cells import Numbers, as_name
from bir_bench.files.reading import open_table
from bir_bench.files.writing import write_table
from bir_bench.messages import InputError, notice
from bir_bench.predictions.candidates import Candidates
from bir_bench.predictions.layout import Layout, layout_for_classes
from bir_bench.predictions.lists import as_lists, find_list, with_items
from bir_bench.predictions.loading import checked_scores
from bir_bench.predictions.request import Request, split_names
from bir_bench.predictions.stale import StaleColumns
from bir_bench.predictions.top_class import find_top_class, refuse_top_class_scores
from recalibrators.checks.headers import numbered_run
from recalibrators.checks.misreadings import NOT_LOGITS, look_like_probabilities


def apply_to_file(
    calibrator: Any, metadata: Mapping[str, Any], request: Request, output: Path | None
) -> None:
    """Replace the scores, and keep every other cell. `metadata` is what `fit` saved with the calibrator."""
    classes = [as_name(name) for name in calibrator.classes_.tolist()]
    stored = _stored_headers(metadata, len(classes))
    if request.logits and calibrator.input_kind != "logits":
        raise InputError("this calibrator was fitted on probabilities; drop --logits, or fit again with it")
    arrays = split_names(request.scores) or [header.partition("[")[0] for header in stored[:1]]
    label_name, kind = str(metadata.get("label", "labels")), calibrator.input_kind
    with open_table(request.file, request.dialect, stored, arrays, header="optional") as table:
        table.require_rows()
        label = next(iter(table.matches(label_name)), None)
        found = Candidates(table, Numbers(table), [label], request.chosen_columns(table), kind == "logits")
        if (listed := find_list(found, classes, stored)) is not None:
            found = with_items(found, listed)
        try:
            layout = _layout(found, classes, stored, metadata.get("places"))
        except InputError:
            if top := find_top_class(found, classes, label):
                raise top.refusal(found) from None
            raise
        refuse_top_class_scores(found, layout, label)
        layout.announce(found.table)
        if kind == "logits" and look_like_probabilities(
            found.numbers.read_all(found.table.head, layout.columns)
        ):
            notice(f"Warning: {NOT_LOGITS}. This calibrator was fitted with --logits.")
        stale = StaleColumns(found.table, layout.columns, layout.classes, label_name)

        def blocks() -> Iterator[tuple[pd.DataFrame, np.ndarray]]:
            for block in found.table.blocks():
                values = found.numbers.read_all(block, layout.columns)
                scores = checked_scores(
                    found.table, block.index, values, layout, kind, "fit again with --logits"
                )
                stale.see(block, scores, calibrated := calibrator.predict_proba(scores))
                new = calibrated[:, -len(layout.columns) :]
                if listed is not None:
                    block = block.iloc[:, : len(table.columns)].copy()
                    block[listed], new = as_lists(new[:, np.argsort(layout.columns)]), new[:, :0]
                yield block, new

        replaced = layout.columns if listed is None else []
        write_table(table, replaced, blocks(), output, found.numbers.mark(layout.columns[0]) or ".")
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
    # Without a header, the second column of one file need not be the second of another.
    fitted_on = [table.find(name) for name in stored if table.matches(name) and table.header != []]
    has_them_all = 0 < len(stored) == len(fitted_on)
    if has_them_all and sorted(found.chosen) in ([], sorted(fitted_on)):
        return Layout(fitted_on, classes)
    # Order alone can stand for names only where classes and columns are merely numbered.
    unnamed = not stored or (not fitted_on and bool(numbered_run(found.headers)))
    merely_numbered = unnamed and all(name.isdigit() for name in classes)
    by_position = bool(table.array) or found.nameless or merely_numbered
    layout = layout_for_classes(found, classes, by_position)
    return _in_order_of_fit(layout, places) if found.nameless and not found.chosen else layout


def _in_order_of_fit(layout: Layout, places: Any) -> Layout:
    """Nameless columns are in the order of the file that was fitted on, not in that of the sorted classes."""
    if isinstance(places, list) and len(places) == len(layout.columns) and {*map(type, places)} == {int}:
        return Layout([layout.columns[rank] for rank in np.argsort(np.argsort(places))], layout.classes)
    return layout
