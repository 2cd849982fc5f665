"""Matching column names such as `cat`, `p_cat` or `prob(cat)` to classes."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from bir_bench.files.cells import as_name
from bir_bench.files.table import name_key, tidy

#: Words for a score. As a prefix they may touch the class name, as in `pcat`.
WORDS = ("p", "prob", "proba", "probability", "score", "logit", "margin")


class Pattern(NamedTuple):
    """What stands before and after the class name in a header."""

    prefix: str
    suffix: str

    def class_in(self, header: str) -> str | None:
        """The name between the prefix and the suffix, as the header spells it."""
        before, after = (re.escape(part).replace(r"\ ", "[ _]+") for part in self)
        match = re.fullmatch(f"{before}(.+){after}", tidy(header), re.IGNORECASE)
        return as_name(match[1]) if match else None


def _splits(key: str) -> Iterator[tuple[Pattern, str]]:
    edges = [0, *(token.end() for token in re.finditer(r"[^\W\d]+|\d+|.", key))]
    starts = {*edges[:8], *(len(word) for word in WORDS if key.startswith(word))}
    for start in sorted(starts):
        yield from ((Pattern(key[:start], key[end:]), key[start:end]) for end in edges[-6:] if end > start)


def best_patterns(headers: Mapping[int, str], classes: Sequence[str]) -> dict[Pattern, dict[int, str]]:
    """The patterns that name the most classes, each with the class of every column that it names."""
    by_key = {name_key(name): name for name in classes}
    found: dict[Pattern, dict[int, str]] = defaultdict(dict)
    for column, header in headers.items():
        for pattern, middle in _splits(name_key(header)):
            if middle in by_key:
                exact = pattern.class_in(header) or ""  # tells the classes "a" and "A" apart
                found[pattern][column] = (
                    exact if len(by_key) < len(classes) and exact in classes else by_key[middle]
                )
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


def words_in(header: str) -> set[str]:
    """The header's words and numbers."""
    return set(re.findall(r"[^\W\d]+|\d+", name_key(header)))


def families(headers: Mapping[int, str]) -> list[list[int]]:
    """Columns grouped by the first word of their names."""
    groups: dict[str, list[int]] = defaultdict(list)
    for column, header in headers.items():
        groups[re.split(r"[\W\d]", name_key(header))[0]].append(column)
    return list(groups.values())
