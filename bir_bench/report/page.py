"""One self-contained HTML page. The template escapes every name."""

import base64
import json
from collections import Counter
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

import jinja2

from bir_bench.check import paper
from bir_bench.figures.ranks import ranks_figure
from bir_bench.figures.style import figure_bytes
from bir_bench.report.publishing import timing_document
from bir_bench.results import Results
from bir_bench.tables.grids import by_metric
from bir_bench.tables.statistics import standings

TITLES = {"calibrate": "Calibration", "sim": "Single-index models", "timing": "Timing"}


def render_page(studies: list[Results], pictures: list[Path]) -> str:
    """The page for some stored results and PNG figures."""
    source = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    return template.render(
        studies=[_study(results) for results in studies],
        pictures={path.stem: _data_url(path.read_bytes(), "png") for path in pictures},
        models=[
            *dict.fromkeys(model for results in studies for model in results.settings["models"] if model)
        ],
        metrics=[*dict.fromkeys(metric for results in studies for metric in results.settings["metrics"])],
    )


def _data_url(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _study(results: Results) -> dict[str, Any]:
    settings = results.settings
    document = timing_document(results) if results.experiment == "timing" else by_metric(results)
    summaries = [
        (metric, table, _data_url(figure_bytes(ranks_figure(table, metric), "svg"), "svg+xml"))
        for metric in ("brier", "log_loss")
        if (table := standings(results, metric))
    ]
    cells = paper.compare(results) if results.experiment in ("calibrate", "sim") else []
    return {
        "title": f"{TITLES.get(results.experiment, results.experiment)}, protocol {settings['protocol']}",
        "results": results,
        "summaries": summaries,
        "tables": list(zip(product(settings["metrics"], settings["models"]), document.grids, strict=True)),
        "notes": [note.replace("Marked:", "Bold:") for note in document.notes],
        "paper": cells,
        "paper_counts": Counter(cell.status for cell in cells if cell.key[0] != "all"),
        "settings": {
            key: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            for key, value in settings.items()
            if value or value == 0
        },
    }
