"""What `evaluate` and `compare` print, in each format. `docs/formats.md` describes the JSON."""

import json
from typing import Any

from bir_bench.tables.formats import DRAWERS, as_csv
from bir_bench.tables.grids import Document, Entry, Grid
from recalibrators.assessment.comparison import N_FOLDS, SCORES, Comparison, Verdict
from recalibrators.assessment.evaluation import Evaluation, Finding

JSON_VERSION = 1


def _json(kind: str, **content: Any) -> str:
    return json.dumps({"format": f"bir-bench {kind}", "version": JSON_VERSION, **content}, indent=1) + "\n"


def render_evaluation(found: Evaluation, output_format: str) -> str:
    """In one of the command line's formats."""
    findings = found.metrics.values()
    if output_format == "csv":
        return as_csv([Finding._fields, *findings])
    if output_format == "json":
        return _json(
            "evaluation", rows=found.n_rows, classes=found.classes, metrics=[f._asdict() for f in findings]
        )
    lines = [
        (
            f.metric,
            [
                Entry(f"{f.value:.4f}"),
                Entry(f"  {f.low:.4f} to {f.high:.4f}"),
                Entry("" if f.if_calibrated is None else f"{f.if_calibrated:.4f}"),
            ],
        )
        for f in findings
    ]
    title = f"{found.n_rows:,} rows, {len(found.classes)} classes"
    note = (
        '"If calibrated" is what these same predictions would score if the labels followed them exactly. '
        "Binned errors are above 0 even then, so only the excess is miscalibration."
    )
    grid = Grid(title, ["metric", "value", "95% interval", " if calibrated"], [lines])
    return DRAWERS[output_format](Document([grid], [note]))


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
    lines = []
    for v in found.verdicts:
        change = "" if v.method == "none" else f" {v.difference:+.4f} ± {v.high - v.difference:.4f}"
        texts = (f"{v.log_loss:.4f}", f" {v.brier:.4f}", f"{v.accuracy:.4f}")
        lines.append(
            (v.method, [*map(Entry, texts), Entry(change, v.high < 0), Entry(f"{v.fit_seconds:.3f}")])
        )
    title = f"{N_FOLDS}-fold cross-validation on {found.n_rows:,} rows, ranked by {found.metric}"
    notes = [
        "Marked: clearly better than none, the scores as they are. The 95% intervals hold for all methods at "
        "once. prior ignores the scores."
    ]
    notes += [f"{name} {problem.status}: {problem.reason}" for name, problem in found.problems.items()]
    grid = Grid(title, ["method", *SCORES, "against none", "fit (s)"], [lines])
    return DRAWERS[output_format](Document([grid], notes))
