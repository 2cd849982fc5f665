"""One self-contained HTML page. The template escapes every name."""

import base64
import json
from collections import Counter
from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from bir_bench.experiments.results import Results
from bir_bench.report.figures import critical_difference, figure_bytes, ranks_figure
from bir_bench.report.names import method_names
from bir_bench.report.summary import Summary
from recalibrators.display import Document

TITLES = {"calibrate": "Calibration", "sim": "Single-index models", "timing": "Timing"}


class Section(NamedTuple):
    """A study on the page: its results, their tables, and the verdicts on any cells of the paper."""

    results: Results
    tables: Document
    paper_cells: list[Any]


def render_page(sections: list[Section], pictures: list[Path]) -> str:
    """The page for some stored results and PNG figures."""
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    studies = [section.results for section in sections]
    return template.render(
        studies=[_study(*section) for section in sections],
        pictures={path.stem: _data_url(path.read_bytes(), "png") for path in pictures},
        models=[
            *dict.fromkeys(model for results in studies for model in results.settings["models"] if model)
        ],
        metrics=[*dict.fromkeys(metric for results in studies for metric in results.settings["metrics"])],
    )


def _data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _summaries(summary: Summary) -> Iterator[dict[str, Any]]:
    names = summary.names
    for ranking in summary.rankings:
        figure = critical_difference([ranking], names) if ranking.friedman else ranks_figure(ranking, names)
        yield {
            "table": summary.table(ranking, with_best=True),
            "verdict": summary.verdict(ranking),
            "picture": _data_url(figure_bytes(figure, "svg"), "svg+xml"),
            "is_diagram": bool(ranking.friedman),
            "pairs": [(names[better], names[worse], p) for (better, worse), p in ranking.clear.items()],
        }


def _study(results: Results, document: Document, cells: list[Any]) -> dict[str, Any]:
    settings = results.settings
    summary = Summary(results, method_names(settings["methods"]))
    return {
        "title": f"{TITLES.get(results.experiment, results.experiment)}, protocol {settings['protocol']}",
        "results": results,
        "summaries": list(_summaries(summary)),
        "summary_notes": summary.notes(),
        "tables": document.grids,
        "notes": document.notes,
        "paper": cells,
        "paper_counts": Counter(cell.status for cell in cells if cell.key[0] != "all"),
        "settings": {
            key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            for key, value in settings.items()
            if value or value == 0
        },
    }
