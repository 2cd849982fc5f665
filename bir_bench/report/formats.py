"""Drawing tables as text and Markdown, and a study in every format. Users' names stay text in each."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from types import SimpleNamespace
from typing import Any

import click

from bir_bench.experiments.results import Results
from bir_bench.report.curves import curve_notes, curve_tables
from bir_bench.report.grids import StudyTable, fitted, section_of, study_tables
from bir_bench.report.latex import as_fragment, as_latex
from bir_bench.report.names import legend, names_of
from bir_bench.report.summary import Summary, notes_on_all
from bir_bench.stats.marks import summarise
from recalibrators import display
from recalibrators.display import WIDTH, Document, Grid, printable

#: In a terminal, a longer label gets a line of its own.
METHOD_WIDTH, TASK_WIDTH = 10, 32


def as_text(document: Document) -> str:
    """For a terminal of 80 columns. Marked cells have a star, and are bold where colour is shown."""
    return display.as_text(document, lambda text: click.style(text, bold=True))


def _markdown(text: str) -> str:
    # An underscore between letters or digits is plain text already.
    escaped = re.sub(r"([\\`*\[\]|#~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(*documents: Document) -> str:
    """GitHub's table syntax. An empty line of cells parts the sections."""
    parts = []
    for document in documents:
        for table in map(StudyTable.of, document.grids):
            caption = table.caption.removeprefix(f"{table.title}.").strip()
            parts += [f"### {_markdown(table.title)}", _markdown_note(caption), _markdown_grid(table)]
        parts += map(_markdown_note, document.notes)
    return "\n\n".join(filter(None, parts)) + "\n"


def _markdown_note(text: str) -> str:
    return _markdown(text).replace("Marked:", "Bold:")


def _markdown_grid(grid: Grid) -> str:
    rows = [[*map(_markdown, grid.heads)], ["---", *["---:"] * (len(grid.heads) - 1)]]
    for index, section in enumerate(grid.sections):
        if index > 0:
            rows.append([""] * len(grid.heads))
        for label, entries in section:
            cells = (f"**{_markdown(e.text.strip())}**" if e.bold else _markdown(e.text) for e in entries)
            rows.append([_markdown(label), *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


DRAWERS: dict[str, Callable[..., str]] = {
    "text": as_text,
    "markdown": as_markdown,
    "latex": as_latex,
    "latex-fragment": as_fragment,
}


def heading(text: str, output_format: str) -> str:
    """What stands over one of several studies, in text or Markdown."""
    return f"## {_markdown(text)}\n\n" if output_format == "markdown" else f"== {printable(text)} ==\n\n"


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """CSV whose lines end in a line feed, and in which no name can start a spreadsheet formula."""
    lines: list[str] = []
    # Before Python 3.13, a carriage return in a cell is quoted only if the lines' ending has one.
    csv.writer(SimpleNamespace(write=lines.append), lineterminator="\r\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith((*"=+-@\t\r",)) else cell for cell in row]
        for row in rows
    )
    return "".join(f"{line[:-2]}\n" for line in lines)


def _without_model(results: Results, rows: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    return [row[:1] + row[2:] for row in rows] if results.experiment == "sim" else rows


def _cells(results: Results) -> Iterator[tuple[Any, ...]]:
    """Each cell at one size. One without a result has an empty value and 0 trials."""
    cells, settings = summarise(results), results.settings
    has_size = bool(settings.get("calibration_rows"))
    for task, method, metric in product(results.tasks, settings["methods"], settings["metrics"]):
        key = (*task, method, metric)
        size = [results.datasets[task[0]]["calibration_rows"]] if has_size else []
        yield *key, *cells.get(key, ("", "", 0, 0)), *size


def summary_csv(results: Results) -> str:
    """A line for each cell. With --calibration-rows, it ends with as many as its data set had."""
    heads = ("dataset", "model", "method", "metric", "value", "std", "trials", "bold")
    size = ["calibration_rows"] if results.settings.get("calibration_rows") else []
    lines = dict.fromkeys(line for part in results.by_size() for line in _cells(part))
    return as_csv(_without_model(results, [(*heads, *size), *lines]))


def trials_csv(results: Results) -> str:
    """A line for each trial, with the source of its data."""
    lines: list[tuple[Any, ...]] = [("dataset", "model", "method", "trial", "metric", "value", "source")]
    for row in results.rows:
        source = results.datasets[row.dataset]["source"]
        lines += [(*row[:3], trial, row.metric, value, source) for trial, value in enumerate(row.values)]
    return as_csv(_without_model(results, lines))


def names_in(results: Results, output_format: str) -> dict[str, str]:
    """In a terminal methods go by their ids, which a legend explains, and elsewhere by their full names."""
    methods = results.settings["methods"]
    return {method: method for method in methods} if output_format == "text" else names_of(results)


def render(results: Results, output_format: str, spread: bool = False, aside: Document | None = None) -> str:
    """Results in one of the command line's formats.

    `spread` adds standard deviations to the tables, and `aside` stands between those and the summary.
    """
    if output_format == "csv":
        return summary_csv(results)
    if output_format == "json":
        cells = {part.point: summarise(part) for part in results.by_size()}
        return results.to_json([cells[row.calibration_rows][row[:4]]._asdict() for row in results.rows])
    return draw(documents(results, output_format, spread, aside), output_format)


def draw(parts: Sequence[Document], output_format: str) -> str:
    """Tables and notes, in one of the formats for tables."""
    return "\n".join(map(as_text, parts)) if output_format == "text" else DRAWERS[output_format](*parts)


def documents(
    results: Results, output_format: str, spread: bool = False, aside: Document | None = None
) -> list[Document]:
    """A study's tables and notes, as a format is to show them."""
    names, aside = names_in(results, output_format), aside or Document([])
    side_by_side = output_format == "text" or len(results.datasets) == 1
    tables, notes = study_tables(results, names, spread, side_by_side)
    summaries = [Summary(part, names) for part in results.parts()]
    curves = Document([*curve_tables(results, names)], curve_notes(results))
    if output_format == "text":
        return _for_a_terminal([Document([*tables], notes), aside], summaries, curves)
    endings = [summary.document(in_captions=output_format == "latex-fragment") for summary in summaries]
    return [Document([*tables], notes), aside, *endings, curves]


def _for_a_terminal(opening: list[Document], summaries: list[Summary], curves: Document) -> list[Document]:
    """The verdicts come last, where the eye lands."""
    ids = [method for method in summaries[0].names if summaries[0].results.id_of(method) == method]
    parts = [
        *map(_narrow, opening),
        Document([table for summary in summaries for table in summary.tables()], notes_on_all(summaries)),
        _narrow(curves),
        Document([], legend(sorted(ids, key=section_of), WIDTH)),
        *(Document([], [verdict]) for summary in summaries for verdict in summary.verdicts()),
    ]
    return [part for part in parts if part.grids or part.notes]


def _narrow(document: Document) -> Document:
    parts: list[Grid] = []
    for table in map(StudyTable.of, document.grids):
        parts += fitted(table, WIDTH - 1, TASK_WIDTH if table.line_models else METHOD_WIDTH)
    return Document(parts, document.notes)
