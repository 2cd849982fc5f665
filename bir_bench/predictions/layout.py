"""A file's score columns with their classes. The library matches them; what it cannot settle is asked."""

from collections.abc import Sequence
from typing import NamedTuple

from bir_bench.files.table import Table
from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.candidates import Candidates, score_columns
from recalibrators.checks.headers import is_numeral, natural_order
from recalibrators.checks.matching import NEGATIVE_POSITIVE, Columns, Unsettled, classes_of, columns_of


class Layout(NamedTuple):
    """The score column of each class. A single column is the score of the second of two classes."""

    columns: list[int]
    classes: list[str]

    def announce(self, table: Table) -> None:
        """Say which columns are taken as which classes."""
        names = [table.columns[column].strip() for column in self.columns]
        if len(names) == 1:
            notice(f"Taking column {names[0]!r} as class {self.classes[1]!r}, against {self.classes[0]!r}.")
        else:
            pairs = (f"{name!r} as {label!r}" for name, label in zip(names, self.classes, strict=True))
            notice(f"Taking columns as classes: {listing(pairs, 30)}.")


def layout_for_labels(found: Candidates, labels: list[str]) -> Layout:
    """The layout where only the labels that occur are known, the most frequent first."""
    columns = score_columns(found, labels)
    if len(columns) == 1:
        _require_two_classes(found, columns, labels)
    elif found.nameless and len(labels) > len(columns):
        raise InputError(
            f"{found.table.name} has {len(columns):,} score columns, but there are {len(labels):,} different "
            f"labels. The rarest are {listing(map(repr, reversed(labels)), 5)}"
        )
    elif _may_hold_other_logits(found, columns, labels):
        raise InputError(f"which of the columns {found.names(columns)} are scores? Name them with --scores")
    headers = [] if found.nameless else [found.headers[column] for column in columns]
    try:
        classes = classes_of(Columns(len(columns), headers, labels, in_order=bool(found.chosen)))
    except Unsettled as doubt:
        order = (
            "OTHER,SCORED"
            if len(columns) == 1
            else "in the columns' order, and --scores if some are not scores"
        )
        raise InputError(f"{found.table.name}: {doubt}; pass --classes {order}") from None
    if len(columns) == 1 or found.nameless:
        return Layout(columns, classes)
    # Sorting the classes makes the order of a file's columns change nothing.
    order_of_classes = sorted(range(len(classes)), key=lambda place: natural_order(classes[place]))
    return Layout(
        [columns[place] for place in order_of_classes], [classes[place] for place in order_of_classes]
    )


def _require_two_classes(found: Candidates, columns: list[int], labels: list[str]) -> None:
    """A stray label beside a usual pair is refused later, with its line."""
    usual_pair = {label.casefold() for label in labels[:2]} in map(set, NEGATIVE_POSITIVE)
    if len(labels) > 2 and not usual_pair:
        raise InputError(
            f"{found.table.name} has one score column, {found.names(columns)}, but the labels "
            f"{listing(labels)}; name a column for each class with --scores"
        )


def _may_hold_other_logits(found: Candidates, columns: list[int], labels: list[str]) -> bool:
    """`a, b, loss` for two labels: logits have no sum that would show the odd one out."""
    guessed = not found.chosen and not found.table.array and len(found.named(labels)[1]) < 2
    return found.logits and guessed and len(columns) > len(labels) and len(found.families(columns)) > 1


def layout_for_classes(found: Candidates, classes: list[str], by_position: bool = True) -> Layout:
    """The layout for a full, ordered list of classes: by header if that names them all.

    Otherwise the columns count in order, if the user chose them or `by_position` allows it.
    """
    named = found.named(classes)[1]
    all_named = sorted(named.values()) == sorted(classes) and len(found.chosen) in (0, len(classes))
    columns = list(named) if all_named else score_columns(found, classes, by_header=False)
    names_one_of_two = len(classes) == 2 and len(named) == len(columns) == 1
    if all_named or names_one_of_two:
        try:
            return Layout(
                [columns[c] for c in columns_of([found.headers[c] for c in columns], classes)], classes
            )
        except Unsettled as doubt:
            raise InputError(f"{found.table.name}: {doubt}") from None
    in_order = found.chosen or (by_position and not _contradict(named, columns, classes))
    if max(len(columns), 2) != len(classes) or not in_order:
        raise InputError(
            f"cannot match the columns {found.names(columns)} of {found.table.name} to the {len(classes)} "
            f"classes {listing(classes)}; name them in that order with --scores"
        )
    return Layout(columns, classes)


def _contradict(named: dict[int, str], columns: list[int], classes: Sequence[str]) -> bool:
    """Whether a header names another class than its place would give it. A number may only count columns."""
    misplaced = any(named.get(column, name) != name for column, name in zip(columns, classes, strict=False))
    return misplaced and not all(map(is_numeral, classes))
