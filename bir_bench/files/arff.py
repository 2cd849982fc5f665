"""ARFF, Weka's format: declarations of attributes (columns), then a row a line.

A *token* is a word, a quoted text, a comma or a brace. It keeps its quotes until it is read as a value, which
tells the text '?' from the missing value ?, and '{' from a brace.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.files.encoding import Dialect, detect_encoding
from bir_bench.files.table import Table, block_rows, check_cells, check_width
from bir_bench.messages import InputError, listing, notice

MAX_ARFF_BYTES = 500_000_000
KINDS = dict.fromkeys(("numeric", "real", "integer"), "numeric") | {
    kind: kind for kind in ("string", "date", "relational")
}
#: Declarations that change nothing here. The last two are KEEL's.
PASSED_OVER = {"@relation", "@inputs", "@outputs"}

QUOTED = re.compile(r"""'[^'\\]*(?:\\.[^'\\]*)*'|"[^"\\]*(?:\\.[^"\\]*)*\"""")
#: A comment or an unclosed quote takes the rest of the line, so no character is scanned more than twice.
TOKEN = re.compile(rf"""[^\0- ,{{}}%'"][^\0- ,{{}}%]*|[,{{}}]|{QUOTED.pattern}|[%'"].*""")
NOT_PLAIN = re.compile(r"""[\0- {}%'"]""")
NO_CONTENT = re.compile(r"[\0- ,]*(?:%|$)")
ESCAPE = re.compile(r"\\(?:([0-3][0-7]{2}|[0-7]{1,2})|u(?![dD][89a-fA-F])([0-9a-fA-F]{4})|(.))")
ESCAPED = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))

#: A line's number in the file, and its text.
Line = tuple[int, str]


@dataclass(kw_only=True)
class ArffTable(Table):
    """A table with each column's kind (numeric, nominal, string, date or relational) and each row's weight.

    `cells` is all the blocks in one. Numeric columns are floats, with NaN for missing; the others are text,
    with None.
    """

    kinds: list[str]
    cells: pd.DataFrame
    weights: np.ndarray


@dataclass(frozen=True)
class Attribute:
    """A declared column. `read` turns a token into a cell, and `omitted` is what a sparse row leaves out."""

    name: str
    kind: str
    read: Callable[[str], Any]
    omitted: Any


def open_arff(name: str, path: Path, dialect: Dialect) -> ArffTable:
    """Read an ARFF file."""
    if path.stat().st_size > MAX_ARFF_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_ARFF_BYTES:,} bytes for ARFF; use Parquet")
    table = parse_arff(name, path.read_text(detect_encoding(name, path, dialect.encoding)[0]))
    table.path = path
    return table


def parse_arff(name: str, text: str) -> ArffTable:
    """Read ARFF text. A fault is an `InputError` that names its line."""
    texts = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    lines = (line for line in enumerate(texts, 1) if not NO_CONTENT.match(line[1]))
    attributes = _header(name, lines)
    check_width(name, len(attributes))
    rows = list(lines)
    check_cells(name, len(rows) * len(attributes))
    size = block_rows(len(attributes))
    cells, weights = _body(name, rows, attributes, size)
    return ArffTable(
        name,
        Path(name),
        "arff",
        [attribute.name for attribute in attributes],
        lambda: (cells.iloc[start : start + size] for start in range(0, len(cells), size)),
        len(cells),
        kinds=[attribute.kind for attribute in attributes],
        cells=cells,
        weights=weights,
    )


def _header(name: str, lines: Iterator[Line]) -> list[Attribute]:
    """The attributes, from the lines up to @data. Those inside a relational attribute are not columns."""
    attributes: dict[str, Attribute] = {}
    relational: list[Attribute] = []
    strays: list[int] = []
    for line, text in lines:
        keyword = TOKEN.findall(text)[0].lower()
        try:
            if keyword == "@attribute":
                attribute = _attribute(_tokens(text)[1:])
                if not relational and attributes.setdefault(attribute.name, attribute) is not attribute:
                    raise ValueError(f"a second attribute is called {attribute.name[:60]!r}")
                if attribute.kind == "relational":
                    relational.append(attribute)
            elif keyword == "@end" and relational:
                relational.pop()
            elif keyword == "@data":
                if relational:
                    raise ValueError(f"the relational attribute {relational[-1].name[:60]!r} has no @end")
                if not attributes or set(_tokens(text)[1:]) - {","}:
                    raise ValueError("@data must stand alone on its line, after the @attribute lines")
                if strays:
                    notice(f"{name}: passing over text that declares nothing, on line {listing(strays, 5)}.")
                return list(attributes.values())
            elif not keyword.startswith("@"):
                strays.append(line)
            elif keyword not in PASSED_OVER:
                raise ValueError(f"expected @relation, @attribute or @data, not {keyword[:40]!r}")
        except ValueError as error:
            raise InputError(f"{name}, line {line}: {error}") from None
    place = f", line {strays[0]}" if strays else ""
    raise InputError(f"{name}{place}: an ARFF file needs @attribute lines, and then @data before its rows")


def _attribute(tokens: list[str]) -> Attribute:
    """A declaration. What follows the type, such as a date's format or a number's range, is not needed."""
    tokens = [token for token in tokens if token != ","]
    if len(tokens) < 2 or tokens[0] in ("{", "}"):
        raise ValueError("@attribute needs a name and a type")
    name = _unquote(tokens[0])
    if tokens[1] == "{":
        if tokens[-1] != "}" or {"{", "}"} & set(tokens[2:-1]):
            raise ValueError("nominal values need one { and one } on this line; quote any with % or a brace")
        levels = [_unquote(token) for token in tokens[2:-1]]
        return Attribute(name, "nominal", _level_reader(levels), levels[0] if levels else None)
    kind = KINDS.get(_unquote(tokens[1]).lower())
    if kind is None:
        raise ValueError(
            f"{tokens[1][:40]!r} is not a type; choose from {listing(KINDS)} or {{values}}, "
            "and quote a name that has spaces"
        )
    if kind == "numeric":
        return Attribute(name, kind, _number, 0.0)
    return Attribute(name, kind, _text, "0" if kind == "string" else None)


def _body(
    name: str, rows: list[Line], attributes: list[Attribute], size: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """The cells and the weights. Only `size` rows at a time are held as Python's numbers."""
    numeric = np.array([attribute.kind == "numeric" for attribute in attributes])
    numbers = np.empty((len(rows), numeric.sum()))
    texts = np.empty((len(rows), (~numeric).sum()), dtype=object)
    weights = np.ones(len(rows))
    omitted = np.array([attribute.omitted for attribute in attributes], dtype=object)
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        block = np.tile(omitted, (len(rows[part]), 1))
        for place, (line, text) in enumerate(rows[part]):
            try:
                weights[start + place] = _fill(block[place], text, attributes)
            except ValueError as error:
                raise InputError(f"{name}, line {line}: {error}") from None
        numbers[part], texts[part] = block[:, numeric], block[:, ~numeric]
    index = pd.Index([line for line, _ in rows], dtype=int)
    frames = [
        pd.DataFrame(numbers, index, np.flatnonzero(numeric), copy=False),
        pd.DataFrame(texts, index, np.flatnonzero(~numeric), dtype=object, copy=False),
    ]
    return pd.concat(frames, axis=1).sort_index(axis=1), weights


def _fill(row: np.ndarray, text: str, attributes: list[Attribute]) -> float:
    """Write a line's values into `row`, and return its weight."""
    width, weight = len(attributes), 1.0
    columns: Any = range(width)
    values = text.split(",")
    if NOT_PLAIN.search(text) or len(values) != width or not all(values):
        tokens, weight = _without_weight(_tokens(text))
        columns, values = _sparse(tokens, width) if tokens[0] == "{" else (columns, _dense(tokens, width))
    for column, token in zip(columns, values, strict=True):
        try:
            row[column] = attributes[column].read(token)
        except ValueError as error:
            raise ValueError(f"in the column {attributes[column].name[:60]!r}, {error}") from None
    return weight


def _without_weight(tokens: list[str]) -> tuple[list[str], float]:
    """A row may end in its weight: `1, a, {0.5}`."""
    if len(tokens) < 4 or (tokens[-3], tokens[-1]) != ("{", "}"):
        return tokens, 1.0
    with suppress(ValueError):
        if 0 <= (weight := _number(tokens[-2])) < math.inf:
            return tokens[: -4 if tokens[-4] == "," and len(tokens) > 4 else -3], weight
    raise ValueError(f"the weight {tokens[-2][:40]!r} is not a number of at least 0")


def _dense(tokens: list[str], width: int) -> list[str]:
    """A value for each column. To Weka a comma is a space; in a row that is short by that rule, ,, is ,?,."""
    values = [token for token in tokens if token != ","]
    if "{" in values or "}" in values:
        raise ValueError("a brace is out of place; quote a value that has one")
    if len(values) < width == tokens.count(",") + 1:
        pairs = pairwise([",", *tokens, ","])
        values = ["?" if this == "," else this for this, after in pairs if this != "," or after == ","]
    if len(values) != width:
        advice = "quote a value that has a space or a comma" if len(values) > width else "write ? if missing"
        raise ValueError(f"{len(values)} values, but the header has {width} attributes; {advice}")
    return values


def _sparse(tokens: list[str], width: int) -> tuple[list[int], list[str]]:
    """The columns and values of `{0 1.5, 3 a}`."""
    *inner, last = [token for token in tokens if token != ","][1:] or ["{"]
    if last != "}" or len(inner) % 2 or {"{", "}"} & set(inner):
        raise ValueError("a sparse row must be {column value, column value, ...}")
    for token in inner[::2]:
        if not (token.isdecimal() and len(token) < 10 and int(token) < width):
            raise ValueError(f"{token[:40]!r} is not a column number from 0 to {width - 1}")
    columns = [int(token) for token in inner[::2]]
    if len(set(columns)) < len(columns):
        raise ValueError("a sparse row gives one column twice")
    return columns, inner[1::2]


def _tokens(text: str) -> list[str]:
    """The tokens of a line that has some, without its comment."""
    tokens = TOKEN.findall(text)
    if tokens[-1][0] == "%":
        tokens.pop()
    elif tokens[-1][0] in "'\"" and not QUOTED.fullmatch(tokens[-1]):
        raise ValueError("a quote is left open")
    return tokens


def _unquote(token: str) -> str:
    return ESCAPE.sub(_unescape, token[1:-1]) if token[0] in "'\"" else token


def _unescape(escape: re.Match[str]) -> str:
    octal, hexadecimal, letter = escape.groups()
    return ESCAPED.get(letter, letter) if letter else chr(int(octal, 8) if octal else int(hexadecimal, 16))


def _text(token: str) -> str | None:
    return None if token == "?" else _unquote(token)


def _number(token: str) -> float:
    try:
        if "_" not in token:  # Python alone would read 1_0 as 10
            return math.nan if token == "?" else float(_unquote(token))
    except ValueError:
        pass
    raise ValueError(f"{_unquote(token)[:40]!r} is not a number")


def _level_reader(levels: list[str]) -> Callable[[str], str | None]:
    allowed = {*levels, None}

    @cache
    def read(token: str) -> str | None:
        if _text(token) not in allowed:
            raise ValueError(f"{_unquote(token)[:40]!r} is not among the declared values {listing(levels)}")
        return _text(token)

    return read
