"""What `evaluate` and `compare` print, in each format. `docs/formats.md` describes the JSON."""

import json
from collections.abc import Mapping
from typing import Any

from bir_bench.report.formats import DRAWERS, as_csv
from recalibrators.assessment.comparison import Comparison, Verdict
from recalibrators.assessment.display import Document
from recalibrators.assessment.findings import IF_CALIBRATED, Evaluation, Finding
from recalibrators.assessment.top_class import TopClassEvaluation

Evaluated = Evaluation | TopClassEvaluation
JSON_VERSION = 1
COMPARE = "bir-bench compare"


def _json(kind: str, **content: Any) -> str:
    return json.dumps({"format": f"bir-bench {kind}", "version": JSON_VERSION, **content}, indent=1) + "\n"


def render_evaluations(found: Mapping[str, Evaluated], by: str | None, output_format: str) -> str:
    """In one of the command line's formats. Without a column `by`, there is one evaluation."""
    if by:
        return _render_subgroups(found, by, output_format)
    (whole,) = found.values()
    if output_format == "csv":
        return as_csv([Finding._fields, *whole.metrics.values()])
    if output_format == "json":
        return _json("evaluation", **_fields(whole))
    return _draw(whole.documents(COMPARE), output_format)


def _render_subgroups(found: Mapping[str, Evaluated], by: str, output_format: str) -> str:
    if output_format == "csv":
        lines = [(name, *finding) for name, each in found.items() for finding in each.metrics.values()]
        return as_csv([("subgroup", *Finding._fields), *lines])
    if output_format == "json":
        subgroups = [{"subgroup": name, **_fields(each)} for name, each in found.items()]
        return _json("evaluation by subgroup", by=by, subgroups=subgroups)
    documents = [part for name, each in found.items() for part in each.documents(COMPARE, f"{by} = {name}")]
    return _draw([*documents, Document([], [IF_CALIBRATED])], output_format)


def _fields(found: Evaluated) -> dict[str, Any]:
    metrics = [finding._asdict() for finding in found.metrics.values()]
    return {"rows": found.n_rows, "classes": found.classes, "metrics": metrics}


def _draw(documents: list[Document], output_format: str) -> str:
    if output_format == "latex":  # which is drawn as a whole file, so all notes follow all tables
        grids = [grid for document in documents for grid in document.grids]
        documents = [Document(grids, [note for document in documents for note in document.notes])]
    return "\n".join(map(DRAWERS[output_format], documents))


def render_comparison(found: Comparison, output_format: str) -> str:
    """In one of the command line's formats."""
    if output_format == "csv":
        return as_csv([Verdict._fields, *found.verdicts])
    if output_format == "json":
        return _json(
            "comparison",
            rows=found.n_rows,
            metric=found.metric,
            winner=found.winner,
            methods=[verdict._asdict() for verdict in found.verdicts],
            gaps=[{"method": name, **vars(problem)} for name, problem in found.problems.items()],
        )
    return DRAWERS[output_format](found.table())
