"""What the user says about a file of predictions. The options, configs and result files all follow this."""

import csv
import math
import os
import re
import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from bir_bench.files.encoding import Dialect
from bir_bench.messages import InputError

#: A calibrator remembers these options for the columns that it was fitted on.
CONVERSIONS = ("exp", "rescale")


@dataclass(frozen=True)
class Request:
    """A file, and the options of the same names. `scores` and `classes` are as typed, commas and all."""

    file: str
    label: str | None = None
    labels: str | None = None
    scores: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    logits: bool = False
    rescale: bool = False
    weight: str | None = None
    group: str | None = None
    exp: bool = False
    by: str | None = None
    dialect: Dialect = field(default_factory=Dialect)

    def __post_init__(self) -> None:
        for name in ("logits", "rescale", "exp"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false; got {getattr(self, name)!r}")
        for name in ("label", "labels", "weight", "group"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be a name; got {getattr(self, name)!r}")
        if self.logits and self.conversions:
            raise InputError(
                f"--{self.conversions[0]} gives probabilities, which are no logits; drop it or --logits"
            )

    @property
    def kind(self) -> str:
        """The `input_kind` of the scores."""
        return "logits" if self.logits else "probabilities"

    @property
    def conversions(self) -> list[str]:
        """The options that turn a file's numbers into probabilities, of those that were given."""
        return [option for option in CONVERSIONS if getattr(self, option)]

    def scaled(self, scores: Any) -> Any:
        """After --exp and --rescale. That divides a lone column by 100, and several by each row's sum."""
        if self.exp:
            scores = math.e**scores
        if not self.rescale:
            return scores
        if scores.shape[1] == 1:
            return scores / 100
        totals = scores.sum(axis=1, keepdims=True)
        totals[~((totals > 0) & (totals < math.inf))] = 1  # such a row is left for the checks to refuse
        return scores / totals

    def options(self) -> dict[str, Any]:
        """The options that were given, of those that `fit` takes."""
        values = {name: getattr(self, name) for name in READING_OPTIONS} | vars(self.dialect)
        return {name: value for name, value in values.items() if value}

    def as_words(self) -> list[str]:
        """The arguments that would make this request. No name may look like an option."""
        looks_like_option = self.file.startswith("-") and self.file != "-"
        words = [os.path.join(os.curdir, self.file) if looks_like_option else self.file]
        for name, value in self.options().items():
            for each in value if isinstance(value, tuple) else [value]:
                words += [f"--{name}"] if each is True else [f"--{name}", each]
        return words


#: The options that say what a file's columns are.
READING_OPTIONS = [each.name for each in fields(Request) if each.name not in ("file", "by", "dialect")]


def split_names(typed: Sequence[str]) -> list[str]:
    """Names from options that repeat and hold comma-separated lists. Quotes protect a comma."""
    return [name for line in csv.reader(" ".join(text.split()) for text in typed) for name in line]


def as_option(option: str, names: Sequence[str]) -> str:
    """Such as `--classes cat,dog`, ready to be typed. A long list is cut short."""
    quoted = ['"' + name.replace('"', '""') + '"' if re.search('[,"]', name) else name for name in names]
    return shell_line([option, ",".join(quoted if len(quoted) <= 30 else [*quoted[:3], "..."])])


def shell_line(words: list[str], windows: bool = os.name == "nt") -> str:
    """Words quoted for the user's shell. Windows has no single quotes, and its own special characters."""
    if not windows:
        return shlex.join(words)
    quoted = (subprocess.list2cmdline([word]) for word in words)
    return " ".join(
        f'"{word}"' if word[0] != '"' and re.search("[&|<>^();,']", word) else word for word in quoted
    )
