"""What the score columns stand for: each a class, by the library's matcher, or the top class alone."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.request import as_option
from bir_bench.predictions.rules import PREDICTION_WORDS, Candidate, Strength, families, in_numbered_run
from bir_bench.predictions.scan import Column, Sample, headers, quoted, scores_option, sum_to_one
from recalibrators import validation
from recalibrators.validation import NEGATIVE_POSITIVE, SCORE_WORDS, Reading, is_numeral, natural_order

CONFIDENCE_WORDS = SCORE_WORDS | {"confidence", "conf"}
TOP_CLASS_WORDS = PREDICTION_WORDS | {"top", "guess"}
EVERY_SCORE = "needs every class's score. Save a score for each class (in PyCaret, raw_score=True)"
#: The notice names every column of up to so many.
MOST_PAIRS = 12

#: Gives all rows of some columns, taken as some classes.
Reader = Callable[[list[Column], list[str]], Reading]


class Layout(NamedTuple):
    """The score column of each class. A single column is the score of the second of two classes.

    The classes follow from the order of the columns, unless they were found `by_name`.
    """

    columns: list[Column]
    classes: list[str]
    by_name: bool = False
    caveat: str = ""

    def announce(self) -> None:
        """Say which columns are taken as which classes."""
        names = [column.header for column in self.columns]
        if len(names) == 1:
            notice(f"Taking column {names[0]!r} as class {self.classes[1]!r}, against {self.classes[0]!r}.")
        else:
            pairs = [f"{name!r} as {label!r}" for name, label in zip(names, self.classes, strict=True)]
            if len(pairs) > MOST_PAIRS:
                notice(f"Taking {len(pairs):,} columns as classes, from {pairs[0]} to {pairs[-1]}.")
            else:
                notice(f"Taking columns as classes: {', '.join(pairs)}.")
        if self.caveat:
            notice(f"Warning: {self.caveat}.")


def layout_for_labels(sample: Sample, scores: Candidate, read: Reader) -> Layout:
    """The layout where only the labels that occur are known."""
    _require_a_column_a_label(sample, scores)
    columns = scores.columns

    def skill(classes: list[str]) -> float:
        return read(columns, classes).skill()

    known = validation.Columns(len(columns), headers(columns), sample.labels, skill, bool(sample.listed))
    try:
        classes, by_name, caveat = validation.classes_of(known)
    except validation.Unsettled as doubt:
        order = (
            "in the columns' order, and --scores if some are not scores" if columns[1:] else "OTHER,SCORED"
        )
        suggested = _suggestion(_supported_order(read, columns, sample.labels))
        raise sample.error(f"{doubt.cause}; pass --classes {order}{suggested}") from None
    if not by_name:
        _require_an_order(sample, columns, classes, read)
    if caveat:
        caveat += f"; {as_option('--classes', classes)} confirms that"
    if len(known.headers) < 2:
        return Layout(columns, classes, by_name, caveat)
    # Sorting the classes makes the order of a file's columns change nothing.
    column_of = dict(zip(classes, columns, strict=True))
    classes = sorted(classes, key=natural_order)
    return Layout([column_of[name] for name in classes], classes, by_name, caveat)


def _require_a_column_a_label(sample: Sample, scores: Candidate) -> None:
    columns, labels = scores.columns, sample.labels
    # A stray label beside a usual pair is refused later, with its line.
    has_usual_pair = {label.casefold() for label in labels[:2]} in map(set, NEGATIVE_POSITIVE)
    if len(columns) == 1 and len(labels) > 2 and not has_usual_pair:
        raise InputError(
            f"{sample.table.name} has one score column, {quoted(columns)}, but the labels {listing(labels)}; "
            "name a column for each class with --scores"
        )
    if columns[0].is_nameless and len(labels) > len(columns) > 1:
        raise InputError(
            f"{sample.table.name} has {len(columns):,} score columns, but there are {len(labels):,} "
            f"different labels. The rarest are {listing(map(repr, reversed(labels)), 5)}"
        )
    # As in `a, b, loss` for two labels: logits have no sum that would show the odd one out.
    has_spare_logits = (
        sample.logits and len(columns) > len(labels) and scores.strength < Strength.NAMES_CLASSES
    )
    if has_spare_logits and len(families(columns)) > 1:
        raise sample.error(f"which of the columns {quoted(columns)} are scores? Name them with --scores")


def _require_an_order(sample: Sample, columns: list[Column], classes: list[str], read: Reader) -> None:
    """A record's names have no order for labels to count, unless the rows clearly bear one out.

    For names in changing order, only the order of two can be that clear.
    """
    nest = columns[0].nest
    if not nest or not nest.fields or len(columns) == 1 or sample.listed or in_numbered_run(columns):
        return
    order = _supported_order(read, columns, classes)
    if order == classes and (len(classes) == 2 or not nest.shuffled):
        return
    names = [column.header.removeprefix(f"{nest.name}.") for column in columns]
    by_number = [names[order.index(number)] for number in sorted(order, key=natural_order)]
    raise sample.error(
        f"{nest.name!r} has {listing(names)} in no fixed order; "
        f"give those names, in the order of the labels' numbers, as --classes{_suggestion(by_number)}"
    )


def _supported_order(read: Reader, columns: list[Column], classes: list[str]) -> list[str]:
    """The class of each column, if the rows clearly support an order."""
    if len(classes) != max(len(columns), 2):
        return []
    for doubt in validation.doubts(read(columns, classes)):
        classes = doubt.reordered(classes)
    return classes if read(columns, classes).skill() >= validation.CLEAR else []


def _suggestion(classes: list[str]) -> str:
    return f". The rows suggest {as_option('--classes', classes)}" if classes else ""


def layout_for_classes(
    sample: Sample, columns: list[Column], may_count: bool = True, fitted_on: Sequence[str] = ()
) -> Layout:
    """The layout for the sample's ordered `classes`: by header, as they are called or were `fitted_on`.

    Otherwise the columns count in order, if the user listed them, or if they `may_count`.
    """
    classes, names = sample.classes, headers(columns)
    order = validation.columns_named(names, classes) or validation.columns_named(names, fitted_on)
    if len(order) == len(columns) == len(classes):
        return Layout([columns[place] for place in order], classes, by_name=True)
    # A number in a header may only count the columns.
    named = {} if all(map(is_numeral, classes)) else validation.named_classes(names, classes)
    if len(columns) == 1 and len(classes) == 2 and named:
        if named[0] == classes[0]:
            raise sample.error(
                f"the one score column names {classes[0]!r}, but must be that of {classes[1]!r}"
            )
        return Layout(columns, classes, by_name=True)
    is_in_order = may_count and all(classes[place : place + 1] == [name] for place, name in named.items())
    if max(len(columns), 2) != len(classes) or not (sample.listed or is_in_order):
        raise sample.error(
            f"cannot match the columns {quoted(columns)} to the {len(classes)} classes {listing(classes)}; "
            "name them in that order with --scores"
        )
    run = [] if sample.listed else in_numbered_run(columns)
    return Layout(run if len(run) == len(columns) else columns, classes)


class TopClass(NamedTuple):
    """A file that holds only the predicted class and its score: `true_label, pred_label, confidence`."""

    predicted: Column
    score: Column

    def __str__(self) -> str:
        return f"{quoted([self.score])} seems to score whichever class {quoted([self.predicted])} predicts"

    def refusal(self) -> InputError:
        """What every command but `evaluate` says."""
        return self.score.sample.error(
            f"{self}. Only evaluate can use that; this command {EVERY_SCORE}. To calibrate the confidence "
            "alone, add a column that is 1 where the prediction is right and 0 elsewhere, and give it as "
            f"--label, with {scores_option([self.score])}"
        )


def find_top_class(sample: Sample, scores: Candidate) -> TopClass | None:
    """The two columns, if that is all that the file says."""
    if (score := _lone_score(sample, scores)) is None:
        return None
    classes = [label.casefold() for label in sample.labels or sample.classes]
    others = [column for column in sample.columns if column is not score and column.index != sample.label]
    called = [*filter(_is_called_prediction, others)]
    acting = [
        c for c in others if c.index not in sample.taken and not c.is_nameless and _acts_as_prediction(c)
    ]
    if len(classes) > 2:
        could_be = (called or acting) if _may_be_confidence(score, scores.strength, classes) else []
        # A class that is predicted may never be true.
        matches = [column for column in could_be if np.isin(column.names, classes).mean() > 0.5]
    else:
        matches = [column for column in called if _is_high_for_either(score, column, classes)]
        suspects = [column for column in acting if _is_high_for_either(score, column, classes)]
        if strangers := [column for column in called if _is_other_coding(score, column, classes)]:
            raise sample.error(
                f"{TopClass(strangers[0], score)}, but does not spell the classes as the labels do "
                f"({listing(classes)}); spell them alike, or save a score for each class"
            )
        if suspects and not matches:
            raise sample.error(
                f"{TopClass(suspects[0], score)}. This {EVERY_SCORE}. "
                "evaluate also takes the top class alone, if that column is called pred"
            )
    if len(matches) > 1:
        raise sample.error(
            f"any of {quoted(matches)} could be the class that {quoted([score])} scores; keep one"
        )
    return TopClass(matches[0], score) if matches else None


def _lone_score(sample: Sample, scores: Candidate) -> Column | None:
    """The only score column. Beside features, as PyCaret leaves them, it is the only one called so."""
    columns = scores.columns
    if len(columns) > 1 and scores.strength < Strength.LIKE_SCORES and not sum_to_one(columns):
        columns = [
            column for column in sample.unused if column.words & CONFIDENCE_WORDS and column.has_fractions
        ]
    return columns[0] if len(columns) == 1 and not sample.logits and not columns[0].is_nameless else None


def _is_called_prediction(column: Column) -> bool:
    """Beside the true labels, another column called `Label` holds the predicted ones, as in PyCaret 2."""
    if column.header.casefold().rpartition(".")[2] == "label":
        return not (column.names == column.sample.truth).all()
    return bool(column.words & TOP_CLASS_WORDS)


def _acts_as_prediction(column: Column) -> bool:
    """Whether a column agrees with the labels clearly more often than chance, and is no copy of them."""
    truth = column.sample.truth
    if truth is None or column.has_fractions:
        return False
    predicted = column.names
    chance = sum((predicted == name).mean() * (truth == name).mean() for name in set(predicted) & set(truth))
    return bool(chance + 1.5 / np.sqrt(len(truth)) < (predicted == truth).mean() < 1)


def _may_be_confidence(score: Column, strength: Strength, classes: list[str]) -> bool:
    """A top class has at least an even share, though of more classes than may occur. `p_cat` is cat's."""
    has_even_share = (score.numbers >= 1 / len(classes) - 0.005).all() and score.has_fractions
    is_called_so = strength == Strength.GIVEN or score.words & CONFIDENCE_WORDS
    return bool(has_even_share or (is_called_so and not validation.named_classes([score.header], classes)))


def _is_high_for_either(score: Column, predicted: Column, classes: list[str]) -> bool:
    """Of two classes: the score is at least a half whichever is predicted, and no threshold parts them."""
    seen = set(predicted.names)
    sides = [score.numbers[predicted.names == name] for name in seen]
    if not seen <= set(classes) or any((side >= 0.5).mean() < 0.9 for side in sides):
        return False
    if len(seen) == 1:  # if that is the positive class, the score is simply its own
        return any({negative} == seen and positive in classes for negative, positive in NEGATIVE_POSITIVE)
    return bool(max(side.min() for side in sides) <= min(side.max() for side in sides))


def _is_other_coding(score: Column, predicted: Column, classes: list[str]) -> bool:
    """Such as `LABEL_0` and `LABEL_1` for 0 and 1, beside a score that is never below a half."""
    seen = set(predicted.names) - {""}
    is_enough = len(score.numbers) >= validation.MIN_ROWS and not score.sample.request.classes
    return (
        is_enough and 0 < len(seen) <= 2 and seen.isdisjoint(classes) and bool((score.numbers >= 0.5).all())
    )
