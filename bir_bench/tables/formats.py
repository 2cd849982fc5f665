"""Drawing tables as text, Markdown and LaTeX, and writing rows as CSV. Users' names stay text in each."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import Any

import click

from bir_bench.files.values import csv_lines
from bir_bench.results import Results
from bir_bench.tables.grids import by_task
from bir_bench.tables.statistics import summarise
from recalibrators.assessment import display
from recalibrators.assessment.display import Document, printable

LATEX_NAMES = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}
LATEX_SIGNS = {
    "±": r"\pm",
    "×": r"\times",
    "·": r"\cdot",
    "−": "-",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "→": r"\rightarrow",
    "∞": r"\infty",
}
LATEX = (
    {char: f"\\text{name}{{}}" for char, name in LATEX_NAMES.items()}
    | {c: f"\\{c}" for c in "&%$#_{}"}
    | {c: f"{{{c}}}" for c in "[]*"}
    | {sign: f"${command}$" for sign, command in LATEX_SIGNS.items()}
    | {"–": "--", "—": "---", "…": r"\ldots{}", "‘": "`", "’": "'", "“": "``", "”": "''"}
)


def as_text(document: Document) -> str:
    """For a terminal of 80 columns. Marked cells have a star, and are bold where colour is shown."""
    return display.as_text(document, lambda text: click.style(text, bold=True))


def _markdown(text: str) -> str:
    # An underscore between letters or digits is plain text already.
    escaped = re.sub(r"([\\`*\[\]|#~$]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def as_markdown(document: Document) -> str:
    """GitHub's table syntax. An empty line of cells parts the sections."""
    parts = []
    for grid in document.grids:
        rows = [[*map(_markdown, grid.heads)], ["---", *["---:"] * (len(grid.heads) - 1)]]
        for index, section in enumerate(grid.sections):
            rows += [[""] * len(grid.heads)] * (index > 0)
            for label, entries in section:
                cells = (f"**{_markdown(e.text.strip())}**" if e.bold else _markdown(e.text) for e in entries)
                rows.append([_markdown(label), *cells])
        parts.append(f"### {_markdown(grid.title)}\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows))
    return (
        "\n\n".join([*parts, *(_markdown(note).replace("Marked:", "Bold:") for note in document.notes)])
        + "\n"
    )


def _latex(text: str) -> str:
    """pdfLaTeX stops at most characters beyond Latin-1's letters, so unknown ones are given by their code."""

    def safe(char: str) -> str:
        accented = (char <= "ÿ" and unicodedata.decomposition(char)[:1] == "0") or char in "ßæÆøØ"
        return LATEX.get(char, char if char.isascii() or accented else f"(U+{ord(char):04X})")

    quoted = re.sub('"(.*?)"', r"“\1”", printable(text))
    # Two hyphens, as in --method, would join into a dash.
    return "{}".join("".join(map(safe, part)) for part in re.split("(?<=-)(?=-)", quoted))


def as_latex(document: Document) -> str:
    """A whole document. Each `tabular` can be copied on its own, and needs only booktabs."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[margin=15mm]{geometry}",
        r"\usepackage{booktabs}",
        r"\begin{document}",
        r"\small",
    ]
    for grid in document.grids:
        lines += [r"\begin{center}", rf"\begin{{tabular}}{{l{'r' * (len(grid.heads) - 1)}}}"]
        lines.append(rf"\multicolumn{{{len(grid.heads)}}}{{l}}{{\textbf{{{_latex(grid.title)}}}}} \\")
        lines += [r"\toprule", " & ".join(map(_latex, grid.heads)) + r" \\"]
        for section in grid.sections:
            lines.append(r"\midrule")
            for label, entries in section:
                cells = (rf"\textbf{{{_latex(e.text)}}}" if e.bold else _latex(e.text) for e in entries)
                lines.append(" & ".join([_latex(label), *cells]) + r" \\")
        lines += [r"\bottomrule", r"\end{tabular}", r"\end{center}", ""]
    lines += [_latex(note).replace("Marked:", "Bold:") + "\n" for note in document.notes]
    return "\n".join([*lines, r"\end{document}", ""])


DRAWERS: dict[str, Callable[[Document], str]] = {"text": as_text, "markdown": as_markdown, "latex": as_latex}


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no name can start a spreadsheet formula."""
    return csv_lines(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith((*"=+-@\t\r",)) else cell for cell in row]
        for row in rows
    )


def _without_model(results: Results, rows: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    return [row[:1] + row[2:] for row in rows] if results.experiment == "sim" else rows


def summary_csv(results: Results) -> str:
    """A line for each cell. One without a result has an empty value and 0 trials."""
    cells, settings = summarise(results), results.settings
    keys = product(results.datasets, settings["models"], settings["methods"], settings["metrics"])
    heads = ("dataset", "model", "method", "metric", "value", "std", "trials", "bold")
    return as_csv(
        _without_model(results, [heads, *((*key, *cells.get(key, ("", "", 0, 0))) for key in keys)])
    )


def trials_csv(results: Results) -> str:
    """A line for each trial, with the source of its data."""
    lines: list[tuple[Any, ...]] = [("dataset", "model", "method", "trial", "metric", "value", "source")]
    for row in results.rows:
        source = results.datasets[row.dataset]["source"]
        lines += [(*row[:3], trial, row.metric, value, source) for trial, value in enumerate(row.values)]
    return as_csv(_without_model(results, lines))


def render(results: Results, output_format: str) -> str:
    """Results in one of the command line's formats."""
    if output_format == "csv":
        return summary_csv(results)
    if output_format == "json":
        return results.to_json([cell._asdict() for cell in summarise(results).values()])
    return DRAWERS[output_format](by_task(results))
