"""What the score columns stand for: each a class, by the library's matcher, or the top class alone."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.guess import PREDICTION_WORDS, Candidate, Grounds, families
from bir_bench.predictions.request import as_option
from bir_bench.predictions.scan import Sample
from recalibrators.validation import (
    CLEAR,
    NEGATIVE_POSITIVE,
    SCORE_WORDS,
    Columns,
    Reading,
    Unsettled,
    classes_of,
    columns_named,
    columns_of,
    doubts,
    is_numeral,
    named_classes,
    natural_order,
    numbered_run,
)

CONFIDENCE_WORDS = SCORE_WORDS | {"confidence", "conf"}
TOP_CLASS_WORDS = PREDICTION_WORDS | {"top", "guess"}
EVERY_SCORE = "Save a score for each class (in PyCaret, raw_score=True)"

#: Gives all rows of some columns, taken as some classes.
Reader = Callable[[list[int], list[str]], Reading]


class Layout(NamedTuple):
    """The score column of each class. A single column is the score of the second of two classes.

    The classes follow from the order of the columns, unless they were found `by_name`.
    """

    columns: list[int]
    classes: list[str]
    by_name: bool = False
    caveat: str = ""

    def announce(self, sample: Sample) -> None:
        """Say which columns are taken as which classes."""
        names = [*map(sample.header, self.columns)]
        if len(names) == 1:
            notice(f"Taking column {names[0]!r} as class {self.classes[1]!r}, against {self.classes[0]!r}.")
        else:
            pairs = (f"{name!r} as {label!r}" for name, label in zip(names, self.classes, strict=True))
            notice(f"Taking columns as classes: {listing(pairs, 30)}.")
        if self.caveat:
            notice(f"Warning: {self.caveat}.")


def layout_for_labels(sample: Sample, scores: Candidate, read: Reader) -> Layout:
    """The layout where only the labels that occur are known."""
    _require_a_column_a_label(sample, scores)
    columns, headers = scores.columns, _headers(sample, scores.columns)
    known = Columns(
        len(columns), headers, sample.labels, lambda order: read(columns, order).skill(), bool(sample.listed)
    )
    try:
        classes, by_name, caveat = classes_of(known)
    except Unsettled as doubt:
        advice = "--classes in the columns' order, and --scores if some are not scores"
        if len(columns) == 1:
            advice = "--classes OTHER,SCORED"
        if order := _supported_order(read, columns, sample.labels):
            advice += f". The rows suggest {as_option('--classes', order)}"
        raise InputError(f"{sample.table.name}: {doubt.cause}; pass {advice}") from None
    if not by_name:
        _require_an_order(sample, columns, classes, read)
    if caveat:
        caveat += f"; {as_option('--classes', classes)} confirms that"
    if len(headers) < 2:
        return Layout(columns, classes, by_name, caveat)
    # Sorting the classes makes the order of a file's columns change nothing.
    places = sorted(range(len(classes)), key=lambda place: natural_order(classes[place]))
    return Layout([columns[place] for place in places], [classes[place] for place in places], by_name, caveat)


def _headers(sample: Sample, columns: list[int]) -> list[str]:
    return [] if sample.flat.is_nameless(columns[0]) else [*map(sample.header, columns)]


def _require_a_column_a_label(sample: Sample, scores: Candidate) -> None:
    columns, labels, name = scores.columns, sample.labels, sample.table.name
    # A stray label beside a usual pair is refused later, with its line.
    has_usual_pair = {label.casefold() for label in labels[:2]} in map(set, NEGATIVE_POSITIVE)
    if len(columns) == 1 and len(labels) > 2 and not has_usual_pair:
        raise InputError(
            f"{name} has one score column, {sample.quoted(columns)}, but the labels {listing(labels)}; "
            "name a column for each class with --scores"
        )
    if sample.flat.is_nameless(columns[0]) and len(labels) > len(columns) > 1:
        raise InputError(
            f"{name} has {len(columns):,} score columns, but there are {len(labels):,} different labels. "
            f"The rarest are {listing(map(repr, reversed(labels)), 5)}"
        )
    # As in `a, b, loss` for two labels: logits have no sum that would show the odd one out.
    has_spare_logits = sample.logits and len(columns) > len(labels) and scores.grounds < Grounds.NAMED
    if has_spare_logits and len(families(sample, columns)) > 1:
        raise InputError(f"which of the columns {sample.quoted(columns)} are scores? Name them with --scores")


def _require_an_order(sample: Sample, columns: list[int], classes: list[str], read: Reader) -> None:
    """Labels cannot count names that each row lists in an order of its own. With two, the rows can tell."""
    nest = sample.flat.nest_of(columns[0])
    if not nest or not nest.shuffled or sample.listed or numbered_run(dict(enumerate(nest.fields))):
        return
    order = _supported_order(read, columns, classes)
    if order == classes and len(classes) == 2:
        return
    advice = "pass --classes with those names in the order of the labels' numbers"
    if order:
        names = [
            nest.fields[nest.columns.index(columns[order.index(name)])]
            for name in sorted(order, key=natural_order)
        ]
        advice += f". The rows suggest {as_option('--classes', names)}"
    raise InputError(
        f"{sample.table.name}: {nest.name!r} has {listing(nest.fields)} in no fixed order; {advice}"
    )


def _supported_order(read: Reader, columns: list[int], classes: list[str]) -> list[str] | None:
    """The class of each column, if the rows clearly support an order."""
    if len(classes) != max(len(columns), 2):
        return None
    for doubt in doubts(read(columns, classes)):
        if doubt.columns is not None:
            classes = [classes[place] for place in np.argsort(doubt.columns)]
    return classes if read(columns, classes).skill() >= CLEAR else None


def layout_for_classes(
    sample: Sample, columns: list[int], may_count: bool = True, fitted_on: Sequence[str] = ()
) -> Layout:
    """The layout for the sample's ordered `classes`: by header, as they are called or were `fitted_on`.

    Otherwise the columns count in order, if the user listed them, or if they `may_count`.
    """
    classes, headers = sample.classes, _headers(sample, columns)
    named = named_classes(headers, classes)
    if len(columns) == len(classes) and (
        order := columns_named(headers, classes) or columns_named(headers, fitted_on)
    ):
        return Layout([columns[place] for place in order], classes, by_name=True)
    if len(headers) == 1 and len(classes) == 2 and named and not is_numeral(named[0]):
        try:
            columns_of(headers, classes)
        except Unsettled as doubt:
            raise InputError(f"{sample.table.name}: {doubt.cause}") from None
        return Layout(columns, classes, by_name=True)
    # A number in a header may only count the columns.
    is_misplaced = any(classes[place : place + 1] != [name] for place, name in named.items())
    contradicts = is_misplaced and len(columns) > 1 and not all(map(is_numeral, classes))
    if max(len(columns), 2) != len(classes) or not (sample.listed or (may_count and not contradicts)):
        raise InputError(
            f"cannot match the columns {sample.quoted(columns)} of {sample.table.name} to the {len(classes)} "
            f"classes {listing(classes)}; name them in that order with --scores"
        )
    run = [] if sample.listed else numbered_run(dict(zip(columns, headers, strict=False)))
    return Layout(run if len(run) == len(columns) else columns, classes)


class TopClass(NamedTuple):
    """A file that holds only the predicted class and its score: `true_label, pred_label, confidence`."""

    predicted: int
    score: int

    def described(self, sample: Sample) -> str:
        """For a message."""
        score, predicted = map(sample.header, (self.score, self.predicted))
        return f"{score!r} seems to be the score of whichever class {predicted!r} predicts"

    def refusal(self, sample: Sample) -> InputError:
        """What every command but `evaluate` says."""
        return InputError(
            f"{sample.table.name}: {self.described(sample)}. Only evaluate can use that; this command needs "
            f"every class's score. {EVERY_SCORE}"
        )


def find_top_class(sample: Sample, scores: Candidate) -> TopClass | None:
    """The two columns, if that is all that the file says."""
    if (column := _lone_score(sample, scores)) is None:
        return None
    classes = [label.casefold() for label in sample.labels or sample.classes]
    others = [other for other in sample.cells if other not in (column, sample.label)]
    called = [other for other in others if _is_called_prediction(sample, other)]
    acting = [
        c for c in others if c not in called and c not in sample.taken and _acts_as_prediction(sample, c)
    ]
    if len(classes) > 2:
        # A class that is predicted may never be true.
        could_be = (called or acting) if _may_be_confidence(sample, column, scores) else []
        matches = [other for other in could_be if np.isin(sample.folded(other), classes).mean() > 0.5]
    else:
        matches = [other for other in called if _is_high_for_either(sample, column, other, classes)]
        for other in () if matches else acting:
            if _is_high_for_either(sample, column, other, classes):
                raise InputError(
                    f"{sample.table.name}: {TopClass(other, column).described(sample)}. "
                    f"This needs every class's score. {EVERY_SCORE}. "
                    "evaluate also takes the top class alone, if that column is called pred"
                )
    if len(matches) > 1:
        raise InputError(
            f"{sample.table.name} has one score column, but any of {sample.quoted(matches)} could be the "
            "class that it scores; keep one of them"
        )
    return TopClass(matches[0], column) if matches else None


def _is_called_prediction(sample: Sample, column: int) -> bool:
    """Beside the true labels, another column called `Label` holds the predicted ones, as in PyCaret 2."""
    if sample.header(column).casefold().rpartition(".")[2] == "label":
        return not np.array_equal(sample.folded(column), sample.truth)  # type: ignore[arg-type]
    return bool(sample.words(column) & TOP_CLASS_WORDS)


def _lone_score(sample: Sample, scores: Candidate) -> int | None:
    """The only score column. Beside features, as PyCaret leaves them, it is the only one called so."""
    columns = scores.columns
    if len(columns) > 1 and scores.grounds < Grounds.MARKED and not sample.sum_to_one(columns):
        columns = [c for c in sample.free if sample.words(c) & CONFIDENCE_WORDS and sample.has_fractions(c)]
    is_lone = len(columns) == 1 and not sample.logits and not sample.flat.is_nameless(columns[0])
    return columns[0] if is_lone else None


def _may_be_confidence(sample: Sample, column: int, scores: Candidate) -> bool:
    """A top class has at least an even share, though of more classes than may occur. `p_cat` is cat's."""
    labels = sample.labels or sample.classes
    has_even_share = (sample.numbers(column) >= 1 / len(labels) - 0.005).all() and sample.has_fractions(
        column
    )
    is_called_so = scores.grounds == Grounds.GIVEN or sample.words(column) & CONFIDENCE_WORDS
    return bool(has_even_share or (is_called_so and not named_classes([sample.header(column)], labels)))


def _is_high_for_either(sample: Sample, column: int, other: int, classes: list[str]) -> bool:
    """Of two classes: the score is at least a half whichever is predicted, and no threshold parts them.

    Where only one class is ever predicted, that could be a positive class's score, unless the class is not.
    """
    scores, predicted = sample.numbers(column), sample.folded(other)
    sides = [scores[predicted == name] for name in set(predicted)]
    if not set(predicted) <= set(classes) or any((side >= 0.5).mean() < 0.9 for side in sides):
        return False
    if len(sides) == 1:
        return predicted[0] in (
            negative for negative, _ in NEGATIVE_POSITIVE if negative != "1" or "2" in classes
        )
    return bool(max(side.min() for side in sides) <= min(side.max() for side in sides))


def _acts_as_prediction(sample: Sample, column: int) -> bool:
    """Whether a column agrees with the labels clearly more often than chance, and is no copy of them."""
    if sample.truth is None or sample.has_fractions(column):
        return False
    predicted, truth = sample.folded(column), sample.truth
    chance = sum((predicted == name).mean() * (truth == name).mean() for name in set(predicted) & set(truth))
    return bool(chance + 1.5 / np.sqrt(len(truth)) < (predicted == truth).mean() < 1)
