"""What `evaluate` and `compare` print, in each format. `docs/formats.md` describes the JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bir_bench.predictions.evaluating import Evaluated, parts_of
from bir_bench.report.formats import DRAWERS, as_csv
from recalibrators import Comparison, Decisions, Subgroups
from recalibrators.display import Document

COMPARE = "bir-bench compare"
#: By the subgroup, and by "before" or "after".
AllDecisions = Mapping[tuple[str, str], Decisions]


def render_evaluation(evaluated: Evaluated, output_format: str) -> str:
    """In one of the command line's formats."""
    found, decisions = evaluated.found, evaluated.decisions()
    if output_format not in ("json", "csv"):
        documents = found.documents() if isinstance(found, Subgroups) else found.documents(COMPARE)
        return _draw(documents + _decision_documents(decisions), output_format)
    content = found.to_dict()
    # Each single evaluation within the content, under the same keys as the decisions.
    evaluations = {
        (name, when): part[when] if when else part
        for name, part in zip(parts_of(found), content.get("subgroups", [content]), strict=True)
        for when in (("before", "after") if "before" in part else ("",))
    }
    for key, own in decisions.items():
        evaluations[key]["decisions"] = [
            {"class": own.positive_class}
            | {name: x if math.isfinite(x) else None for name, x in line.items()}
            for line in own.to_records()
        ]
    if output_format == "json":
        return _json(content)
    return _csv([_place(*key) | row for key, each in evaluations.items() for row in _figures(each)])


def _place(subgroup: str, when: str) -> dict[str, str]:
    return {head: text for head, text in (("subgroup", subgroup), ("scores", when)) if text}


def _figures(evaluation: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The metrics, and in the same columns the figures of each threshold."""
    empty = dict.fromkeys(evaluation["metrics"][0])
    return evaluation["metrics"] + [
        empty | {"metric": f"{name} at {line['threshold']:g}", "value": value}
        for line in evaluation.get("decisions", ())
        for name, value in line.items()
        if name not in ("class", "threshold")
    ]


def _decision_documents(decisions: AllDecisions) -> list[Document]:
    """One table. Each threshold has a section, with a line for each subgroup, before and after."""
    if not decisions:
        return []
    documents = {key: each.documents()[0] for key, each in decisions.items()}
    first = next(iter(documents.values()))
    if [*decisions] == [("", "")]:
        return [first]
    lines = [
        [(" ".join(filter(None, (label, *key))), entries) for label, entries in document.grids[0].sections[0]]
        for key, document in documents.items()
    ]
    grid = replace(first.grids[0], sections=[[*section] for section in zip(*lines, strict=True)])
    return [Document([grid], [*_worth(decisions), *first.notes])]


def _worth(decisions: AllDecisions) -> list[str]:
    """What the calibrator does to the cost at each threshold."""
    if ("", "after") not in decisions or not decisions["", "after"].costs:
        return []
    return [
        f"At {before.threshold:.4g}, the calibrator {'saves' if after.cost <= before.cost else 'adds'} "
        f"{abs(before.cost - after.cost) * 1000:,.1f} in costs for every 1,000 rows."
        for before, after in zip(decisions["", "before"], decisions["", "after"], strict=True)
    ]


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
