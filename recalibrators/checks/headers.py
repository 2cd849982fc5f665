"""Reading column names: what `p_cat`, `prob(cat)` or `s2` says about the class that a column scores."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

#: Words for a score. As a prefix they may touch the class name, as in `pcat`.
SCORE_WORDS = frozenset({"p", "prob", "proba", "probability", "score", "logit", "margin"})
NEGATIVE_WORDS = frozenset({"neg", "negative", "no", "not", "false"})


def tidy(text: str) -> str:
    """Text without stray spaces, in one Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def name_key(text: str) -> str:
    """What a column name is compared by."""
    return tidy(text.replace("_", " ")).removeprefix("# ").casefold()  # numpy.savetxt starts with "# "


def class_name(value: Any) -> str:
    """A label or header as text: without stray spaces, and 1.0 as 1."""
    text = tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
    if re.fullmatch(r"-?\d+(\.\d+)?[eE]\+\d\d", text) and float(text).is_integer():  # as numpy.savetxt writes
        return str(int(float(text)))
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)


def is_numeral(name: str) -> bool:
    """Whether a class is named by a number."""
    return re.fullmatch(r"[+-]?\d+([.,]\d+)?(e[+-]?\d+)?", name, re.ASCII | re.IGNORECASE) is not None


def natural_order(name: str) -> tuple[bool, float, str]:
    """A sorting key: numbers by value, then names."""
    return not is_numeral(name), float(name.replace(",", ".")) if is_numeral(name) else 0.0, name.casefold()


def words_in(header: str) -> set[str]:
    """The header's words and numbers."""
    return set(re.findall(r"[^\W\d]+|\d+", name_key(header)))


class Pattern(NamedTuple):
    """What stands before and after the class name in a header."""

    prefix: str
    suffix: str

    def class_in(self, header: str) -> str | None:
        """The name between the prefix and the suffix, as the header spells it."""
        before, after = (re.escape(part).replace(r"\ ", "[ _]+") for part in self)
        match = re.fullmatch(f"{before}(.+){after}", tidy(header).removeprefix("# "), re.IGNORECASE)
        return class_name(match[1]) if match else None


def _splits(key: str) -> Iterator[tuple[Pattern, str]]:
    edges = [0, *(token.end() for token in re.finditer(r"[^\W\d]+|\d+|.", key))]
    starts = {*edges[:8], *(len(word) for word in SCORE_WORDS if key.startswith(word))}
    for start in sorted(starts):
        yield from ((Pattern(key[:start], key[end:]), key[start:end]) for end in edges[-6:] if end > start)


def best_patterns(headers: Mapping[int, str], classes: Sequence[str]) -> dict[Pattern, dict[int, str]]:
    """The patterns that name the most classes, each with the class of every column that it names."""
    by_key = {name_key(name): name for name in classes}
    case_matters = len(by_key) < len(classes)  # as with the classes "a" and "A"
    found: dict[Pattern, dict[int, str]] = defaultdict(dict)
    for column, header in headers.items():
        for pattern, middle in _splits(name_key(header)):
            if name := by_key.get(middle):
                exact = pattern.class_in(header) if case_matters else None
                found[pattern][column] = exact if exact and exact in classes else name
    most = max((len(set(named.values())) for named in found.values()), default=0)
    return {pattern: named for pattern, named in found.items() if len(set(named.values())) == most}


def numbered_run(headers: Mapping[int, str]) -> list[int]:
    """The columns of the only run such as s1, s2, s3, in the order of their numbers; else nothing."""
    runs: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
    for column, header in headers.items():
        if parts := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", name_key(header)):
            runs[parts[1], parts[3]].append((int(parts[2]), column))
    long = [run for run in runs.values() if len(run) > 1]
    return [column for _, column in sorted(long[0])] if len(long) == 1 else []
