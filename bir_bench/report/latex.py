"""Drawing tables as LaTeX, as a whole document or as a fragment to input."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from bir_bench.report.grids import StudyTable, columns_of, cut, slices
from recalibrators.display import Document, Entry, Grid, printable

#: Tables are set in 9 pt, and scaled down no further than to 7 pt.
LEAST_SCALE = 0.79
#: In points: a narrow column of two, the text of a paper, and that of our own document.
COLUMN_WIDTH, TEXT_WIDTH, DOCUMENT_WIDTH = 228, 345, 526
#: The lines of text that fit a page.
PAGE_LINES = 40
#: In points at 9 pt: the space between columns, and the widths of characters. A digit has the usual one.
GAP, USUAL_WIDTH, BOLD_FACTOR = 8, 4.7, 1.15
WIDTHS = (
    dict.fromkeys(" ijl.,:;'!|[]", 2.8)
    | dict.fromkeys("frstI()-", 3.6)
    | dict.fromkeys("ABCDEFGHKLNOPQRSTUVXYZ&w+=<>±−", 7.0)
    | dict.fromkeys("mMW%∞", 8.2)
)
SPREAD = re.compile(r"(\S+) ± (\S+)")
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


class Layout(NamedTuple):
    """After how many characters heads and labels wrap, and whether a spread stands under its mean."""

    head_width: int
    label_width: int
    stacks_spreads: bool


#: A table gets the first of these in which it fits. If there is none, it is cut.
LAYOUTS = Layout(13, 40, False), Layout(13, 40, True), Layout(8, 14, True)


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
        lines += [
            *_tables(document, DOCUMENT_WIDTH, DOCUMENT_WIDTH),
            *(_latex(note) + "\n" for note in document.notes),
        ]
    return "\n".join([*lines, r"\end{document}", ""])


def as_fragment(*documents: Document) -> str:
    """The tables alone, for `\\input`. Notes become comments, to keep them out of the paper's text."""
    lines = [r"% Needs \usepackage{booktabs}. With graphicx too, a table that is too wide is scaled to fit."]
    for document in documents:
        for number, table in enumerate(_tables(document, COLUMN_WIDTH, TEXT_WIDTH), 1):
            lines.append(table)
            if number % MOST_WAITING == 0:
                lines.append(r"\clearpage")
        lines += [f"% {_latex(note)}" for note in document.notes]
    return "\n".join([*lines, ""])


def _tables(document: Document, column_width: float, text_width: float) -> Iterator[str]:
    """What does not fit a column spans the text, and what does not fit that goes on in another table."""
    room = text_width / LEAST_SCALE
    for table in map(StudyTable.of, document.grids):
        layout = next((each for each in LAYOUTS if sum(_widths(table, each)) <= room), LAYOUTS[-1])
        labels, *widths = _widths(table, layout)
        rows = [*zip(*columns_of(table), strict=True)][1:]
        heights = [max(len(_lines_of(entry, layout)) for entry in row) for row in rows]
        for part in cut(table, slices(heights, PAGE_LINES), slices(widths, room - labels)):
            yield _table(part, layout, is_wide=sum(_widths(part, layout)) > column_width / LEAST_SCALE)


def _widths(table: Grid, layout: Layout) -> list[float]:
    """About how many points each column takes, the labels' first."""

    def width(text: str, is_bold: bool = False) -> float:
        escaped = _latex(text)
        shown = re.sub(r"\\[a-z]+|[{}$\\]", "", escaped) if "(U+" in escaped else text
        return sum(WIDTHS.get(char, USUAL_WIDTH) for char in shown) * (BOLD_FACTOR if is_bold else 1)

    widths = []
    for head, *entries in columns_of(table):
        of_head = map(width, _wrapped(head.text, layout.head_width))
        of_cells = (width(line, entry.bold) for entry in entries for line in _lines_of(entry, layout))
        widths.append(GAP + max([*of_head, *of_cells], default=0))
    return widths


def _wrapped(text: str, width: int) -> list[str]:
    """A word is broken only if it is more than twice as long as the width."""
    lines = textwrap.wrap(printable(text).replace(" = ", "\0=\0"), width, break_long_words=False)
    return [part.replace("\0", " ") for line in lines for part in textwrap.wrap(line, 2 * width)]


def _lines_of(entry: Entry, layout: Layout) -> list[str]:
    """The lines of a cell or a label."""
    if spread := SPREAD.fullmatch(entry.text):
        return [spread[1], f"±{spread[2]}"] if layout.stacks_spreads else [f"{spread[1]}±{spread[2]}"]
    return _wrapped(entry.text, layout.label_width)


def _table(table: StudyTable, layout: Layout, is_wide: bool) -> str:
    label = re.sub(r"[^A-Za-z0-9]+", "-", table.key).strip("-")
    environment = "table*" if is_wide else "table"
    least = rf"{LEAST_SCALE}\width"
    scaled = rf"\ifdim{least}>\linewidth{least}\else\linewidth\fi"
    lines = [
        rf"\begin{{{environment}}}",
        rf"\caption{{{_latex(table.caption)}}}" + (rf"\label{{tab:{label}}}" if label else ""),
        rf"\smallskip\centering\fontsize{{9}}{{11}}\selectfont\setlength{{\tabcolsep}}{{{GAP // 2}pt}}",
        r"\providecommand{\resizebox}[3]{#3}",
        rf"\resizebox{{\ifdim\width>\linewidth{scaled}\else\width\fi}}{{!}}{{%",
        *_tabular(table, layout),
        rf"\end{{{environment}}}",
        "",
    ]
    return "\n".join(lines)


def _tabular(grid: Grid, layout: Layout) -> list[str]:
    heads = [_stacked([*map(_latex, _wrapped(head, layout.head_width))], "b", "r") for head in grid.heads]
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(heads) - 1)}}}", r"\toprule", " & ".join(heads) + r" \\"]
    for section in grid.sections:
        lines.append(r"\midrule")
        for label, entries in section:
            name = _stacked([*map(_latex, _wrapped(label, layout.label_width))], "t", "l")
            lines.append(" & ".join([name, *(_cell(entry, layout) for entry in entries)]) + r" \\")
    return [*lines, r"\bottomrule", r"\end{tabular}}"]


def _cell(entry: Entry, layout: Layout) -> str:
    """Of a mean with its spread, only the mean is bold."""
    mean, has_spread, spread = entry.text.partition(" ± ")
    text = rf"\textbf{{{_latex(mean)}}}" if entry.bold else _latex(mean)
    parts = [text, rf"$\pm${_latex(spread)}"] if has_spread else [text]
    return _stacked(parts, "t", "r") if layout.stacks_spreads else "".join(parts)


def _stacked(lines: list[str], baseline: str, alignment: str) -> str:
    text = r"\\".join(lines)
    if len(lines) < 2:
        return text
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{alignment}@{{}}}}{text}\end{{tabular}}"
