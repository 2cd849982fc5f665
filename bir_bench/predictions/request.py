"""What the command line says about a file of predictions, and the library's messages in its words."""

import csv
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from bir_bench.files.table import Dialect, Table
from bir_bench.messages import InputError, notice, one_line
from recalibrators.checks.errors import DataWarning

#: The library's advice, in the command line's words.
OPTIONS = {
    "input_kind='logits'": "--logits",
    "classes=[...] in column order": "--scores and --classes",
    "groups=": "--group COLUMN",
    "sample_weight": "weight",
}


@dataclass(frozen=True)
class Request:
    """What the command line says about a file. `scores` and `classes` are as typed, commas and all."""

    file: str
    label: str | None = None
    scores: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    logits: bool = False
    dialect: Dialect = field(default_factory=Dialect)
    weight: str | None = None
    group: str | None = None
    labels: str | None = None
    by: str | None = None

    @property
    def kind(self) -> str:
        """The `input_kind` of the scores."""
        return "logits" if self.logits else "probabilities"

    def as_words(self) -> list[str]:
        """The arguments that would make this request. No name may look like an option."""
        looks_like_option = self.file.startswith("-") and self.file != "-"
        words = [
            os.path.join(os.curdir, self.file) if looks_like_option else self.file,
            *["--logits"] * self.logits,
        ]
        single = {"label": self.label, "weight": self.weight, "group": self.group, **vars(self.dialect)}
        options = [
            *single.items(),
            ("labels", self.labels),
            *(("scores", s) for s in self.scores),
            *(("classes", c) for c in self.classes),
        ]
        return words + [word for name, value in options if value for word in (f"--{name}", value)]

    def chosen_columns(self, table: Table) -> list[int]:
        """The columns that --scores names. There are none if it names the whole array of scores."""
        names = [
            name
            for typed in self.scores
            for name in ([typed] if table.matches(typed) else split_names([typed]))
        ]
        if table.arrays and names == [table.first_array] and not table.matches(names[0]):
            return []
        columns = [table.find(name) for name in names]
        if len(set(columns)) < len(columns):
            raise InputError("--scores names a column twice")
        return columns


@contextmanager
def speaking_for_the_library() -> Iterator[None]:
    """Turn the library's warnings about the data into notices, and its refusals into input errors."""

    def show(message: Any, *_: Any) -> None:
        notice(f"Warning: {in_our_words(str(message))}.")

    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except ValueError as error:
            raise InputError(in_our_words(one_line(error))) from None


def in_our_words(text: str) -> str:
    """The library's message, with the options that a command has."""
    return re.sub("|".join(map(re.escape, OPTIONS)), lambda match: OPTIONS[match[0]], text)


def split_names(typed: Sequence[str]) -> list[str]:
    """Names from options that repeat and hold comma-separated lists. Quotes protect a comma."""
    return [name for line in csv.reader(" ".join(text.split()) for text in typed) for name in line]
