"""Testing a layout on the rows, and naming an option that mends what is wrong.

The checks are the library's. What the user named gets a warning; what was only guessed is refused.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from bir_bench.messages import InputError, notice, one_line
from bir_bench.predictions.guess import PREDICTION_WORDS, Candidate, Grounds, candidates
from bir_bench.predictions.layout import Layout, Reader, layout_for_labels
from bir_bench.predictions.request import as_option
from bir_bench.predictions.scan import Sample
from recalibrators.validation import (
    CLEAR,
    PROBABILITY_WORDS,
    SCORE_WORDS,
    DataError,
    Doubt,
    Fault,
    Fix,
    Reading,
    RowError,
    already_checked,
    clean_scores,
    doubts,
    score_table,
)

#: The command line's words for each of the library's fixes.
ADVICE = {
    Fix.LOGITS: "if these are logits or margins, pass --logits",
    Fix.NOT_LOGITS: "if they are, drop --logits",
    Fix.PERCENT: "the scores look like percentages: pass --rescale",
    Fix.NORMALISE: "if no class is missing, and each has a sigmoid or count of its own, pass --rescale",
    Fix.ONE_COLUMN: "the columns look like several models' scores: name one with --scores",
    Fix.SCORES: "save the model's probabilities or logits, with a column for each class",
    Fix.CLASSES: "if they are mixed up, pass --classes in their order",
    Fix.GROUPS: "pass --group COLUMN to say which rows belong together",
}
#: A calibrator reads the kind of scores that it was fitted on.
ADVICE_AFTER_FIT = ADVICE | {
    Fix.LOGITS: "if these are logits or margins, fit again with --logits",
    Fix.NOT_LOGITS: "this calibrator was fitted with --logits",
}
#: So many other readings are tried on all rows, where the scores are no better than chance.
MOST_RIVALS = 3


@contextmanager
def calling_the_library() -> Iterator[None]:
    """For rows that were proven: each warning becomes one notice, and a refusal an input error."""
    shown = set()

    def show(warning: Any, *_: Any) -> None:
        if (text := _worded(warning)) not in shown:
            notice(f"Warning: {text.rstrip('.')}.")
            shown.add(text)

    with warnings.catch_warnings(action="always"), already_checked():
        for for_programmers in (DeprecationWarning, FutureWarning, ResourceWarning):
            warnings.simplefilter("ignore", for_programmers)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except DataError as error:
            raise InputError(_worded(error)) from None


def _worded(fault: Exception) -> str:
    return (
        f"{fault.cause}; {ADVICE[fault.fix]}" if isinstance(fault, Fault) and fault.fix else one_line(fault)
    )


def rescaled(values: np.ndarray) -> np.ndarray:
    """What --rescale does: a lone column is divided by 100, and several by each row's sum."""
    if values.shape[1] == 1:
        return values / 100
    totals = values.sum(axis=1, keepdims=True)
    return values / np.where((totals > 0) & (totals < np.inf), totals, 1)


def valid_scores(sample: Sample, columns: list[int], values: np.ndarray, lines: Any) -> np.ndarray:
    """The scores on those lines, checked by the library's rules. A fault is named by its line and column."""
    try:
        return clean_scores(score_table(values), sample.request.kind)
    except RowError as error:
        column = None if error.column is None else columns[min(error.column, len(columns) - 1)]
        advice = f"; {_advice(sample, columns, error.fix)}" if error.fix else ""
        raise sample.table.fault(lines[error.row], column, error.cause + advice) from None
    except DataError as error:
        raise InputError(f"{sample.table.name}: {error.cause}") from None


def _advice(sample: Sample, columns: list[int], fix: Fix) -> str:
    """The library judges by the values alone. The labels and the other columns may show a likelier cause."""
    if sample.truth is None:
        return ADVICE_AFTER_FIT[fix]
    if sample.request.rescale:
        return "drop --rescale, and " + ADVICE[Fix.LOGITS]
    informative = [*filter(sample.informs, columns[:20])]
    called = [column for column in columns if sample.words(column) & SCORE_WORDS]
    if len(columns) > 1 and len(sample.classes or sample.labels) <= 2:
        alone = [column for column in informative or columns if sample.are_probabilities([column])]
        is_pair = len(columns) == len(informative) == 2 and np.cov(sample.matrix(columns).T)[0, 1] < 0
        if (alone and not is_pair and fix != Fix.PERCENT) or fix == Fix.ONE_COLUMN:
            choice = sample.option((alone or informative or columns)[:1]) + ("" if alone else " --rescale")
            return f"{sample.quoted(columns)} are not one model's scores: name one column, as with {choice}"
    if not sample.listed and 0 < len(informative) < len(columns) <= 20 and len(called) < len(columns):
        return f"not all of {sample.quoted(columns)} seem to be scores: name those with --scores"
    return ADVICE[Fix.NORMALISE if fix == Fix.ONE_COLUMN else fix]


def prove(sample: Sample, scores: Candidate, layout: Layout, reading: Reading) -> None:
    """Run the library's checks. `scores` is the guess behind the layout, and `reading` holds its rows."""
    # Numbers from 1 may be ranks.
    names_settle_order = layout.by_name and layout.classes[:2] != ["1", "2"]
    for doubt in doubts(reading, names_settle_order):
        option = _settling_option(sample, scores, layout, doubt)
        advice = (ADVICE_AFTER_FIT if sample.truth is None else ADVICE)[doubt.fix]
        if not option:
            notice(f"Warning: {sample.table.name}: {doubt.cause}; {advice}.")
            continue
        if doubt.columns is not None:
            order = [layout.classes[place] for place in np.argsort(doubt.columns)]
            advice = f"pass {_as_options(sample, layout._replace(classes=order))} for that order"
        raise InputError(
            f"{sample.table.name}: in {sample.quoted(layout.columns)}, {doubt.cause}; {advice}. "
            f"To read the file as it is, pass {option}"
        )


def _settling_option(sample: Sample, scores: Candidate, layout: Layout, doubt: Doubt) -> str:
    """The option that would overrule a doubt, or nothing if the user or the headers have done so."""
    if doubt.fix == Fix.NOT_LOGITS or sample.request.scores:
        return ""
    if doubt.is_of_order:
        if sample.truth is None:
            return "" if scores.grounds == Grounds.GIVEN else sample.option(layout.columns)
        is_stated = bool(sample.request.classes) or (layout.by_name and doubt.columns is not None)
        return "" if is_stated else _as_options(sample, layout)
    # A tree's probabilities are all 0 or 1.
    words = sample.words(layout.columns[0])
    are_called_so = words & PROBABILITY_WORDS or (words & SCORE_WORDS and len(layout.columns) > 1)
    has_rival = any(
        sample.has_fractions(*each.columns) for each in candidates(sample) if each.grounds >= Grounds.MARKED
    )
    is_settled = scores.grounds == Grounds.GIVEN or (are_called_so and not has_rival)
    return "" if is_settled else sample.option(layout.columns)


def _as_options(sample: Sample, layout: Layout) -> str:
    classes = as_option("--classes", layout.classes)
    if len(layout.columns) == 1 or sample.flat.is_nameless(layout.columns[0]):
        return classes
    return f"{as_option('--scores', [*map(sample.header, layout.columns)])} {classes}"


def prove_against_rivals(sample: Sample, layout: Layout, reading: Reading, read: Reader) -> None:
    """Refuse scores where others are clearly better: if they are no better than chance, or include those."""
    rivals = _rivals(sample, layout)
    if not rivals:
        return
    if (skill := reading.skill()) >= CLEAR:
        rivals = [each for each in rivals if set(each.columns) < set(layout.columns)]
    for rival in sorted(rivals, key=lambda each: not sample.informs(*each.columns))[:MOST_RIVALS]:
        with suppress(InputError):
            columns, classes, *_ = layout_for_labels(sample, rival, read)
            if read(columns, classes).skill() > max(skill, 1) + CLEAR:
                break
    else:
        return
    ours, theirs = sample.quoted(layout.columns), sample.quoted(rival.columns)
    cause = f"{sample.table.name}: {theirs} foretells the labels clearly better than {ours}"
    if skill < CLEAR:
        cause += ", which is no better than chance"
    if not sample.request.scores:
        raise InputError(f"{cause}; pass {sample.option(rival.columns)} or {sample.option(layout.columns)}")
    notice(f"Warning: {cause}.")


def _rivals(sample: Sample, layout: Layout) -> list[Candidate]:
    """The other columns that could be read as this kind of scores."""
    found = []
    with suppress(InputError):
        found = candidates(sample)
    if len(layout.classes) == 2:
        found += [Candidate([c], Grounds.FRACTIONS) for c in sample.free if not sample.flat.is_nameless(c)]

    def could_be_scores(columns: list[int]) -> bool:
        is_called_so = sample.words(columns[0]) & (SCORE_WORDS | PREDICTION_WORDS)
        is_of_the_kind = sample.logits or sample.are_probabilities(columns)
        return is_of_the_kind and bool(is_called_so or sample.has_fractions(*columns))

    # Without a sum to hold them together, two unnamed logits may be one logit and something else.
    may_split = sample.logits and not layout.by_name
    return [
        each
        for each in found
        if each.columns != layout.columns
        and (may_split or set(each.columns).isdisjoint(layout.columns))
        and could_be_scores(each.columns)
    ]
