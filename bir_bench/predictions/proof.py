"""Testing a layout on the rows, and naming an option that mends what is wrong.

The checks are the library's. What the user named gets a warning; what was only guessed is refused.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from bir_bench.messages import InputError, notice, one_line
from bir_bench.predictions.guess import candidates
from bir_bench.predictions.layout import Layout, Reader, layout_for_labels
from bir_bench.predictions.request import as_option
from bir_bench.predictions.rules import PREDICTION_WORDS, Candidate, Strength
from bir_bench.predictions.scan import (
    Column,
    Sample,
    are_probabilities,
    headers,
    matrix,
    quoted,
    scores_option,
)
from recalibrators import validation
from recalibrators.validation import CLEAR, DataError, Doubt, Fix, Reading

#: The command line's words for each of the library's fixes.
ADVICE = {
    Fix.LOGITS: "if these are logits or margins, pass --logits",
    Fix.NOT_LOGITS: "if they are, drop --logits",
    Fix.EXP: "if these are logarithms of probabilities, exponentiate them with --exp",
    Fix.PERCENT: "the scores look like percentages: pass --rescale",
    Fix.NORMALISE: "if no class is missing, and each has a sigmoid or count of its own, pass --rescale",
    Fix.ONE_COLUMN: "the columns look like several models' scores: name one with --scores",
    Fix.SCORES: "save the model's probabilities or logits, with a column for each class",
    Fix.CLASSES: "if they are mixed up, pass --classes in their order",
    Fix.GROUPS: "pass --group COLUMN to say which rows belong together",
    Fix.OLD_SHARES: "pass them as --old-shares CLASS=SHARE,...",
    Fix.POSITIVE_CLASS: "name the one to flag with --positive-class",
}
#: A calibrator reads the kind of scores that it was fitted on.
ADVICE_AFTER_FIT = ADVICE | {
    Fix.LOGITS: "if these are logits or margins, fit again with --logits",
    Fix.NOT_LOGITS: "this calibrator was fitted with --logits",
}
LOG_PROBABILITY = re.compile(r"(log|ln)[\W_]?(prob|lik|p\b|p_)", re.IGNORECASE)
#: So many other readings are tried on all rows.
MOST_RIVALS = 3


@contextmanager
def calling_the_library() -> Iterator[None]:
    """For rows that were proven: each warning becomes one notice, and a refusal an input error."""
    shown = set()

    def show(warning: Any, *_: Any) -> None:
        if (text := _worded(warning)) not in shown:
            notice(f"Warning: {text.rstrip('.')}.")
            shown.add(text)

    with warnings.catch_warnings(action="always"), validation.already_checked():
        for for_programmers in (DeprecationWarning, FutureWarning, ResourceWarning):
            warnings.simplefilter("ignore", for_programmers)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except DataError as error:
            raise InputError(_worded(error)) from None


def _worded(fault: Exception) -> str:
    if isinstance(fault, validation.Fault) and fault.fix:
        return f"{fault.cause}; {ADVICE[fault.fix]}"
    return one_line(fault)


def valid_scores(columns: list[Column], values: np.ndarray, lines: Any) -> np.ndarray:
    """The scores on those lines, checked by the library's rules. A fault is named by its line and column."""
    sample = columns[0].sample
    try:
        return validation.clean_scores(validation.score_table(values), sample.request.kind)
    except validation.RowError as error:
        column = None if error.column is None else columns[min(error.column, len(columns) - 1)].index
        advice = f"; {_advice(sample, columns, error.fix)}" if error.fix else ""
        if columns[0].nest and columns[0].nest.shuffled and np.isnan(values[error.row]).any():
            advice = "; every row needs every class, not only its top few"
        raise sample.table.fault(lines[error.row], column, error.cause + advice) from None
    except DataError as error:
        raise sample.error(error.cause) from None


def _advice(sample: Sample, columns: list[Column], fix: Fix) -> str:
    """The library judges by the values alone. The labels may show a likelier cause."""
    if len(columns) == 1 and LOG_PROBABILITY.search(columns[0].header) and not (columns[0].numbers > 0).any():
        return ADVICE[Fix.EXP]
    if sample.truth is None:
        return ADVICE_AFTER_FIT[fix]
    if sample.request.rescale:
        return f"drop --rescale, and {ADVICE[Fix.LOGITS]}"
    informative = [column for column in columns[:20] if column.predicts_labels]
    if len(columns) > 1 and len(sample.known_classes) <= 2 and fix != Fix.PERCENT:
        alone = [column for column in informative or columns if column.is_within_0_and_1]
        are_opposites = len(columns) == len(informative) == 2 and np.cov(matrix(columns).T)[0, 1] < 0
        if fix == Fix.ONE_COLUMN or (alone and not are_opposites):
            option = scores_option(alone[:1]) if alone else f"{scores_option(columns[:1])} --rescale"
            return f"these are not one model's scores: name one of {quoted(columns)}, as with {option}"
    is_unsure = not sample.listed and not all(column.is_called_score for column in columns)
    if is_unsure and 0 < len(informative) < len(columns) <= 20:
        return f"not all of {quoted(columns)} seem to be scores: name those with --scores"
    return ADVICE[Fix.NORMALISE if fix == Fix.ONE_COLUMN else fix]


def prove(sample: Sample, strength: Strength, layout: Layout, reading: Reading) -> None:
    """Run the library's checks on a layout whose columns were chosen with this strength of evidence."""
    if (
        sample.request.rescale
        and len(layout.columns) == 1
        and layout.columns[0].is_within_0_and_1
        and len(sample.rows) >= validation.MIN_ROWS
    ):
        notice(f"Warning: --rescale takes {quoted(layout.columns)} for percentages, though none is above 1.")
    for doubt in validation.doubts(reading, layout.classes if layout.by_name else ()):
        advice = (ADVICE_AFTER_FIT if sample.truth is None else ADVICE)[doubt.fix]
        if not (option := _overruling_option(sample, strength, layout, doubt)):
            notice(f"Warning: {sample.table.name}: {doubt.cause}; {advice}.")
            continue
        if doubt.columns is not None:
            advice = f"pass {_as_options(layout.columns, doubt.reordered(layout.classes))} for that order"
        raise sample.error(
            f"in {quoted(layout.columns)}, {doubt.cause}; {advice}. To read the file as it is, pass {option}"
        )


def _overruling_option(sample: Sample, strength: Strength, layout: Layout, doubt: Doubt) -> str:
    """The option that would overrule a doubt, or nothing if the user or the headers have done so."""
    if doubt.fix in (Fix.NOT_LOGITS, Fix.EXP) or sample.request.scores:
        return ""
    if doubt.is_of_order and sample.truth is not None:
        is_stated = sample.request.classes or (layout.by_name and doubt.columns is not None)
        return "" if is_stated else _as_options(layout.columns, layout.classes)
    if strength == Strength.GIVEN or (not doubt.is_of_order and _may_be_a_trees(sample, layout.columns)):
        return ""
    return scores_option(layout.columns)


def _may_be_a_trees(sample: Sample, columns: list[Column]) -> bool:
    """Probabilities can be all 0 or 1. They must be called so, and have no finer rival."""
    are_called_so = columns[0].is_called_probability or (columns[0].is_called_score and len(columns) > 1)
    marked = (each for each in candidates(sample) if each.strength >= Strength.LIKE_SCORES)
    return are_called_so and not any(each.has_fractions for each in marked)


def _as_options(columns: list[Column], classes: list[str]) -> str:
    option = as_option("--classes", classes)
    return f"{as_option('--scores', headers(columns))} {option}" if len(headers(columns)) > 1 else option


def prove_against_rivals(sample: Sample, layout: Layout, reading: Reading, read: Reader) -> None:
    """Refuse scores where others are clearly better: if they are no better than chance, or include those."""
    if not (rivals := _rivals(sample, layout)):
        return
    if (skill := reading.skill()) >= CLEAR:
        rivals = [each for each in rivals if set(each.columns) < set(layout.columns)]
    for rival in sorted(rivals, key=lambda each: not each.predicts_labels)[:MOST_RIVALS]:
        is_better = _is_percent(rival) and rival.predicts_labels and skill < CLEAR - 1
        if not (is_better or _skill(sample, rival, read) > max(skill, 1) + CLEAR):
            continue
        option = scores_option(rival.columns) + (" --rescale" if _is_percent(rival) else "")
        cause = f"{quoted(rival.columns)} foretells the labels clearly better than {quoted(layout.columns)}"
        if skill < CLEAR:
            cause += ", which is no better than chance"
        if not sample.request.scores:
            raise sample.error(f"{cause}; pass {option} or {scores_option(layout.columns)}")
        notice(f"Warning: {sample.table.name}: {cause}.")
        return


def _is_percent(candidate: Candidate) -> bool:
    column, *more = candidate.columns
    is_called_so = bool(column.words & {"pct", "percent", "percentage"})
    return (
        is_called_so
        and not (more or column.is_within_0_and_1 or column.sample.logits)
        and column.numbers.max() <= 100
    )


def _skill(sample: Sample, candidate: Candidate, read: Reader) -> float:
    try:
        layout = layout_for_labels(sample, candidate, read)
        return read(layout.columns, layout.classes).skill()
    except InputError:
        return 0.0


def _rivals(sample: Sample, layout: Layout) -> list[Candidate]:
    """The other columns that could be read as this kind of scores."""
    found = []
    with suppress(InputError):
        found = candidates(sample)
    if len(layout.classes) == 2:
        found += [
            Candidate([column], Strength.FRACTIONS) for column in sample.unused if not column.is_nameless
        ]
    # Without a sum to hold them together, two unnamed logits may be one logit and something else.
    may_split = sample.logits and not layout.by_name
    ours = set(layout.columns)

    def is_rival(each: Candidate) -> bool:
        is_another = ours.isdisjoint(each.columns) or (may_split and set(each.columns) < ours)
        is_called_so = each.columns[0].is_called_score or bool(each.columns[0].words & PREDICTION_WORDS)
        return (
            is_another
            and (is_called_so or each.has_fractions)
            and (sample.logits or are_probabilities(each.columns))
        )

    return [each for each in found if is_rival(each) or (_is_percent(each) and ours.isdisjoint(each.columns))]
