"""The encoding of a text file, and the faults that show before it is parsed."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from bir_bench.messages import InputError, notice

MAX_LINE = 4_000_000
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file that does not say it itself."""

    encoding: str | None = None
    decimal: str | None = None


def detect_encoding(name: str, path: Path, stated: str | None, longest: int = MAX_LINE) -> tuple[str, int]:
    """The encoding, checked on the whole file, and the number of lines, of at most `longest` characters."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    encoding = next((encoding for mark, encoding in MARKS.items() if start.startswith(mark)), stated)
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    lines, valid = _scan(name, path, encoding or "utf-8", longest)
    if valid:
        return encoding or "utf-8", lines
    if encoding is None and _looks_western(path):
        all_lines, valid = _scan(name, path, "cp1252", longest)
        if valid:
            notice(f"{name} is not UTF-8; reading it as Windows-1252. Pass --encoding if that is wrong.")
            return "cp1252", all_lines
    raise InputError(f"{name}, line {lines}: not valid {encoding or 'UTF-8'} text; pass --encoding")


def has_byte_order_mark(path: Path) -> bool:
    """Of any encoding."""
    with path.open("rb") as stream:
        return stream.read(4).startswith(tuple(MARKS))


def _looks_western(path: Path) -> bool:
    """Good UTF-8 beside a bad byte is damage, and a long run of high bytes is another script's code page."""
    with path.open(encoding="utf-8", errors="surrogateescape") as stream:
        parts = iter(lambda: stream.read(1 << 20), "")
        return not any(re.search("[^\0-\x7f\udc80-\udcff]|[\udc80-\udcff]{4}", text) for text in parts)


def _scan(name: str, path: Path, encoding: str, longest: int) -> tuple[int, bool]:
    """The number of lines up to the end or the first fault, and whether there was no fault."""
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"unknown text encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
    lines, unbroken = 1, 0
    # Bytes that do not decode come through as lone surrogates, which keeps their place.
    with path.open(encoding=encoding, errors="surrogateescape") as stream:
        try:
            while text := stream.read(1 << 20):
                bad = None if text.isascii() else re.search("[\ud800-\udfff]", text)
                text = text[: bad.start()] if bad else text
                if "\0" in text:
                    line = lines + text.count("\n", 0, text.index("\0"))
                    raise InputError(f"{name}, line {line}: a NUL character; this is not a text table")
                unbroken = len(text) - text.rfind("\n") if "\n" in text else unbroken + len(text)
                lines += text.count("\n")
                if unbroken > longest:
                    raise InputError(f"{name}, line {lines}: longer than the limit of {longest:,} characters")
                if bad:
                    return lines, False
        except UnicodeError:
            return lines, False
    return lines, True
