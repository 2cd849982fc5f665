"""Reading column names: what `p_cat`, `prob(cat)` or `s2` says about the class that a column scores."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

PROBABILITY_WORDS = frozenset({"p", "prob", "proba", "probability", "probs", "probas", "probabilities"})
#: Words for a score. As a prefix they may touch the class name, as in `pcat`.
SCORE_WORDS = PROBABILITY_WORDS | {"score", "logit", "margin", "scores", "logits", "margins"}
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


def spelt_as(label: object, names: Sequence[str]) -> str:
    """A typed class as one of the `names`, where it differs only in case, or is 0 or 1 for a boolean."""
    name = class_name(label)
    spellings = {name.casefold(), {"0": "false", "1": "true"}.get(name)}
    alike = [each for each in names if each.casefold() in spellings]
    return alike[0] if name not in names and len(alike) == 1 else name


def natural_order(name: str) -> tuple[bool, float, str]:
    """A sorting key: numbers by value, then names."""
    return not is_numeral(name), float(name.replace(",", ".")) if is_numeral(name) else 0.0, name.casefold()


def words_in(header: str) -> set[str]:
    """The header's words and numbers. `rawPrediction` is two words."""
    return set(re.findall(r"[^\W\d]+|\d+", name_key(re.sub("(?<=[a-z])(?=[A-Z])", " ", header))))


def without_prefix(headers: Sequence[str]) -> list[str]:
    """`pandas.get_dummies` writes the classes cat and dog as `label_cat` and `label_dog`."""
    starts = (first[: mark.end()] for first in headers[:1] for mark in re.finditer("[_.]", first))
    prefix = max((start for start in starts if all(h.startswith(start) for h in headers)), default="")
    return [class_name(header.removeprefix(prefix)) for header in headers]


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
    starts = {*edges[:14], *(len(word) for word in SCORE_WORDS if key.startswith(word))}
    for start in sorted(starts):
        yield from ((Pattern(key[:start], key[end:]), key[start:end]) for end in edges[-6:] if end > start)


def _respellings(name: str) -> set[str]:
    """A class as R's `make.names` and its kin put it in a header: `Low.risk`, `X3.plus`, `x3_plus`, `NA.`."""
    dotted, spaced = re.sub(r"[^\w.]", ".", name), re.sub(r"\W", " ", name)
    if name[:1].isalpha():
        return {dotted, spaced, f"{dotted}."}
    # Without its X, a name such as -1 could pass for 1.
    return {f"X{dotted}", f"X{spaced}", *([dotted, spaced] if name[:1].isdigit() else [])}


def _by_key(classes: Sequence[str]) -> dict[str, str]:
    """Each class by its own key, and by any respelling that can stand for no other."""
    spellings = [
        (name_key(text), name) for name in classes if not name.isdigit() for text in _respellings(name)
    ]
    uses = Counter(key for key, _ in set(spellings))
    return {key: name for key, name in spellings if uses[key] == 1} | {
        name_key(name): name for name in classes
    }


def best_patterns(headers: Mapping[int, str], classes: Sequence[str]) -> dict[Pattern, dict[int, str]]:
    """The patterns that name the most classes, each with the class of every column that it names."""
    by_key = _by_key(classes)
    case_matters = len({name_key(name) for name in classes}) < len(classes)  # as with the classes "a" and "A"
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
