"""One self-contained HTML page. The template escapes every name."""

import base64
import json
from collections import Counter
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from bir_bench.experiments.results import Results
from bir_bench.report.curves import curve_notes, curve_tables
from bir_bench.report.figures import (
    critical_difference,
    curves_figure,
    figure_bytes,
    ranks_figure,
    stored_diagrams,
)
from bir_bench.report.grids import leading_metrics, size_clause
from bir_bench.report.names import names_of, score_name
from bir_bench.report.notes import warning_notes
from bir_bench.report.summary import Summary, notes_on_all
from recalibrators.display import Document

TITLES = {"calibrate": "Calibration", "sim": "Single-index models", "timing": "Timing"}
#: Reliability diagrams are drawn for so many tasks, each with so many methods.
MOST_DIAGRAMS, MOST_CURVES = 24, 3


class Section(NamedTuple):
    """A study on the page: its results, their tables, and the verdicts on any cells of the paper."""

    results: Results
    tables: Document
    paper_cells: list[Any]
    #: What tells it from the other studies on the page, such as its file.
    name: str = ""


def render_page(sections: list[Section], captions: Mapping[Path, str]) -> str:
    """The page for some stored results, and for PNG figures with their captions."""
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    studies = [section.results for section in sections]
    return template.render(
        studies=[_study(*section) for section in sections],
        pictures=[(_data_url(path.read_bytes(), "png"), caption) for path, caption in captions.items()],
        models=[
            *dict.fromkeys(model for results in studies for model in results.settings["models"] if model)
        ],
        metrics=[*dict.fromkeys(metric for results in studies for metric in leading_metrics(results))],
    )


def _data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _picture(figure: Figure | None) -> str | None:
    return _data_url(figure_bytes(figure, "svg"), "svg+xml") if figure else None


def _reliability(summary: Summary) -> dict[str, str | None]:
    """The diagrams of the uncalibrated model and of the best-ranked methods, and their caption."""
    results = summary.results
    order = [*(summary.rankings[0].mean_ranks if summary.rankings else ()), *results.settings["methods"]]
    methods = [m for m in dict.fromkeys([summary.baseline, *order]) if m and m != summary.control]
    tasks = results.tasks[:MOST_DIAGRAMS]
    stored = [curve for curve in results.reliability if curve[:2] in tasks]
    curves = [curve for method in methods[:MOST_CURVES] for curve in stored if curve.method == method]
    if not curves:
        return {}
    caption = (
        f"The test rows of the first trial{size_clause(results)}. With two classes the event is the "
        "class in the title, or else the rarer one. With more, it is that the top class is right. "
        "Each point is a step of an isotonic fit, and its area shows its share of the rows. "
        "A calibrated model lies on the dotted line."
    )
    if len(tasks) < len(results.tasks):
        caption += f" These are the first {len(tasks)} of {len(results.tasks):,} tasks."
    return {"picture": _picture(stored_diagrams(curves, summary.names, results.baseline)), "caption": caption}


def _summaries(summary: Summary) -> Iterator[dict[str, Any]]:
    names = summary.names
    for ranking in summary.rankings:
        is_diagram = ranking.friedman is not None
        scores = {score_name(ranking.score): ranking}
        figure = critical_difference(scores, names) if is_diagram else ranks_figure(ranking, names)
        yield {
            "table": summary.table(ranking, with_best=True),
            "verdict": summary.verdict(ranking),
            "is_corrected": not ranking.primary,
            "picture": _picture(figure),
            "is_diagram": is_diagram,
            "duels": summary.duel_tables(ranking),
            "pairs": [(names[better], names[worse], p) for (better, worse), p in ranking.clear.items()],
        }


def _study(results: Results, document: Document, cells: list[Any], name: str) -> dict[str, Any]:
    settings = results.settings
    names = names_of(results)
    title = f"{TITLES.get(results.experiment, results.experiment)}, protocol {settings['protocol']}"
    summaries = [Summary(part, names) for part in results.parts()]
    return {
        "title": f"{name}: {title}" if name else title,
        "results": results,
        "summaries": [shown for summary in summaries for shown in _summaries(summary)],
        "primary": [verdict for summary in summaries for verdict in summary.primary_verdict()],
        "summary_notes": notes_on_all(summaries),
        "curves": _picture(curves_figure(results)),
        "curve_tables": curve_tables(results, names),
        "curve_notes": curve_notes(results),
        "reliability": _reliability(
            Summary(results.by_size()[-1], names) if summaries[-1].results.kind else summaries[-1]
        ),
        "tables": document.grids,
        "notes": document.notes + warning_notes(results),
        "paper": cells,
        "paper_counts": Counter(cell.status for cell in cells if cell.key[0] != "all"),
        "settings": {
            key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            for key, value in settings.items()
            if value or value == 0
        },
    }
