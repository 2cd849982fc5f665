"""What `evaluate` and `compare` print, in each format. `docs/formats.md` describes the JSON."""

import json
from collections.abc import Mapping
from typing import Any

from bir_bench.report.formats import DRAWERS, as_csv
from recalibrators import Comparison, Evaluation, TopClassEvaluation
from recalibrators.display import Document

JSON_VERSION = 1
COMPARE = "bir-bench compare"


def render_evaluations(
    found: Mapping[str, Evaluation | TopClassEvaluation], by: str | None, output_format: str
) -> str:
    """In one of the command line's formats. Without a column `by`, there is one evaluation."""
    if not by:
        (whole,) = found.values()
        if output_format == "csv":
            return _csv(whole.to_dict()["metrics"])
        if output_format == "json":
            return _json("evaluation", whole.to_dict())
        return _draw(whole.documents(COMPARE), output_format)
    subgroups = [{"subgroup": name, **each.to_dict()} for name, each in found.items()]
    if output_format == "csv":
        return _csv([{"subgroup": each["subgroup"], **row} for each in subgroups for row in each["metrics"]])
    if output_format == "json":
        return _json("evaluation by subgroup", {"by": by, "subgroups": subgroups})
    documents = [part for name, each in found.items() for part in each.documents(COMPARE, f"{by} = {name}")]
    return _draw([*documents, Document([], [Evaluation.SHARED_NOTE])], output_format)


def render_comparison(found: Comparison, output_format: str) -> str:
    """In one of the command line's formats."""
    if output_format == "csv":
        return _csv(found.to_dict()["methods"])
    if output_format == "json":
        return _json("comparison", found.to_dict())
    return DRAWERS[output_format](found.table())


def _csv(rows: list[dict[str, Any]]) -> str:
    return as_csv([list(rows[0]), *(list(row.values()) for row in rows)])


def _json(kind: str, content: Mapping[str, Any]) -> str:
    return json.dumps({"format": f"bir-bench {kind}", "version": JSON_VERSION, **content}, indent=1) + "\n"


def _draw(documents: list[Document], output_format: str) -> str:
    if output_format == "latex":  # which is drawn as a whole file, so all notes follow all tables
        grids = [grid for document in documents for grid in document.grids]
        documents = [Document(grids, [note for document in documents for note in document.notes])]
    return "\n".join(map(DRAWERS[output_format], documents))
