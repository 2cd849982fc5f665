"""Drawing tables as LaTeX, as a whole document or as a fragment to input."""

import re
import sys
import textwrap
import unicodedata
from collections.abc import Iterator

from bir_bench.report.grids import StudyTable, fitted
from recalibrators.display import Document, Entry, Grid, printable

#: What fits a page, in characters and lines. A table that is still too wide is scaled down.
PAGE_WIDTH, PAGE_LINES, HEAD_WIDTH = 110, 40, 13
#: A table of so many columns is never cut, only scaled: seven methods, the control and a mean rank.
WHOLE_COLUMNS = 9
#: LaTeX gives up when too many tables wait for a place.
MOST_WAITING = 16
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
    | {sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {"–": "--", "—": "---", "…": r"\ldots{}", "‘": "`", "’": "'", "“": "``", "”": "''"}
)


def _latex(text: str) -> str:
    """pdfLaTeX stops at most characters beyond Latin-1's letters, so unknown ones are given by their code."""

    def safe(char: str) -> str:
        accented = (char <= "ÿ" and unicodedata.decomposition(char)[:1] == "0") or char in "ßæÆøØ"
        return LATEX.get(char, char if char.isascii() or accented else f"(U+{ord(char):04X})")

    quoted = re.sub('"(.*?)"', r"“\1”", printable(text).replace("Marked:", "Bold:"))
    # Two hyphens, as in --method, would join into a dash.
    return "{}".join("".join(map(safe, part)) for part in re.split("(?<=-)(?=-)", quoted))


def as_latex(*documents: Document) -> str:
    """A whole document. Each `table` can be copied on its own, and needs only booktabs."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[margin=15mm]{geometry}",
        r"\usepackage{booktabs,float,graphicx}",
        r"\floatplacement{table}{H}",
        r"\begin{document}",
        r"\small\raggedright\setlength{\parskip}{1ex}",
    ]
    for document in documents:
        lines += [*_tables(document), *(_latex(note) + "\n" for note in document.notes)]
    return "\n".join([*lines, r"\end{document}", ""])


def as_fragment(*documents: Document) -> str:
    """The tables alone, for `\\input`. Notes become comments, to keep them out of the paper's text."""
    lines = [r"% Needs \usepackage{booktabs}. With graphicx too, a table that is too wide is scaled to fit."]
    for document in documents:
        for number, table in enumerate(_tables(document), 1):
            lines.append(table)
            if number % MOST_WAITING == 0:
                lines.append(r"\clearpage")
        lines += [f"% {_latex(note)}" for note in document.notes]
    return "\n".join([*lines, ""])


def _tables(document: Document) -> Iterator[str]:
    for grid in document.grids:
        width = PAGE_WIDTH if len(grid.heads) - 1 > WHOLE_COLUMNS else sys.maxsize
        for part in fitted(StudyTable.of(grid), width, lines=PAGE_LINES, head_width=HEAD_WIDTH):
            yield _table(part)


def _table(table: StudyTable) -> str:
    label = re.sub(r"[^A-Za-z0-9]+", "-", table.key).strip("-")
    lines = [
        r"\begin{table}",
        rf"\caption{{{_latex(table.caption)}}}" + (rf"\label{{tab:{label}}}" if label else ""),
        r"\smallskip\centering\small\setlength{\tabcolsep}{4pt}\providecommand{\resizebox}[3]{#3}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        *_tabular(table),
        r"\end{table}",
        "",
    ]
    return "\n".join(lines)


def _tabular(grid: Grid) -> list[str]:
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(grid.heads) - 1)}}}", r"\toprule"]
    lines.append(" & ".join(map(_head, grid.heads)) + r" \\")
    for section in grid.sections:
        lines.append(r"\midrule")
        for label, entries in section:
            lines.append(" & ".join([_latex(label), *map(_cell, entries)]) + r" \\")
    return [*lines, r"\bottomrule", r"\end{tabular}}"]


def _cell(entry: Entry) -> str:
    """A spread is set smaller than its mean."""
    mean, has_spread, spread = entry.text.partition(" ± ")
    text = rf"\textbf{{{_latex(mean)}}}" if entry.bold else _latex(mean)
    return rf"{text}{{\scriptsize\,$\pm$\,{_latex(spread)}}}" if has_spread else text


def _head(text: str) -> str:
    parts = [_latex(part) for part in textwrap.wrap(text, HEAD_WIDTH, break_long_words=False)]
    stacked = r"\\".join(parts)
    return rf"\begin{{tabular}}[b]{{@{{}}r@{{}}}}{stacked}\end{{tabular}}" if len(parts) > 1 else stacked
