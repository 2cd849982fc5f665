"""What `evaluate` and `compare` print, in each format. `docs/formats.md` describes the JSON."""

import json
from collections.abc import Mapping
from typing import Any

from bir_bench.report.formats import DRAWERS, as_csv
from recalibrators import Change, Comparison, Evaluation, TopClassEvaluation
from recalibrators.display import Document

COMPARE = "bir-bench compare"


def render_evaluations(
    found: Mapping[str, Evaluation | TopClassEvaluation | Change], by: str | None, output_format: str
) -> str:
    """In one of the command line's formats. Without a column `by`, there is one evaluation."""
    first = next(iter(found.values()))
    if output_format == "json":
        return _json(_by_subgroup(found, by) if by else first.to_dict())
    if output_format == "csv":
        rows = {name: _metrics(each.to_dict()) for name, each in found.items()}
        return _csv([({"subgroup": name} if by else {}) | row for name in rows for row in rows[name]])
    if not by:
        return _draw(first.documents(COMPARE), output_format)
    documents = [part for name, each in found.items() for part in each.documents(COMPARE, f"{by} = {name}")]
    return _draw([*documents, Document([], first.shared_notes())], output_format)


def _by_subgroup(found: Mapping[str, Any], by: str) -> dict[str, Any]:
    """The format and its version stand once, at the top."""
    subgroups = [{"subgroup": name, **each.to_dict()} for name, each in found.items()]
    for each in subgroups:
        kind, version = each.pop("format"), each.pop("version")
    return {"format": f"{kind} by subgroup", "version": version, "by": by, "subgroups": subgroups}


def _metrics(content: dict[str, Any]) -> list[dict[str, Any]]:
    if "metrics" in content:
        return content["metrics"]
    return [{"scores": when} | row for when in ("before", "after") for row in content[when]["metrics"]]


def render_comparison(found: Comparison, output_format: str) -> str:
    """In one of the command line's formats."""
    if output_format == "csv":
        return _csv(found.to_dict()["methods"])
    if output_format == "json":
        return _json(found.to_dict())
    return DRAWERS[output_format](found.table())


def _csv(rows: list[dict[str, Any]]) -> str:
    return as_csv([list(rows[0]), *(list(row.values()) for row in rows)])


def _json(content: Mapping[str, Any]) -> str:
    return json.dumps(content, indent=1) + "\n"


def _draw(documents: list[Document], output_format: str) -> str:
    if output_format == "latex":  # which is drawn as a whole file, so all notes follow all tables
        grids = [grid for document in documents for grid in document.grids]
        documents = [Document(grids, [note for document in documents for note in document.notes])]
    return "\n".join(map(DRAWERS[output_format], documents))
