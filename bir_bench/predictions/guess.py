"""Which of a file's columns are its scores: the one place that guesses, from the headers and a `Sample`.

Each of `RULES` proposes columns, on some `Grounds`. The strongest grounds win. Where those are shared, or a
column is named like scores and cannot be read, the user is asked. `layout` then gives each column its class,
and `proof` tests the result on all rows.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bir_bench.files.nested import Nest
from bir_bench.messages import InputError, listing
from bir_bench.predictions.scan import (
    Column,
    Sample,
    are_probabilities,
    matrix,
    quoted,
    scores_option,
    sum_to_one,
)
from recalibrators.validation import (
    PROBABILITY_WORDS,
    SCORE_WORDS,
    best_patterns,
    is_numeral,
    name_key,
    numbered_run,
    words_in,
)

PREDICTION_WORDS = {"pred", "preds", "predict", "predicted", "prediction", "predictions", "hat", "yhat"}
#: A name of these words alone says "the scores", where `old_scores` or `credit_score` may mean others.
PLAIN_WORDS = SCORE_WORDS | PREDICTION_WORDS | {"y", "class", "model", "output", "raw"}
NUMBERS_WITHIN = re.compile(r"\d[.,]\d|^[\[{].*\d")
RANGE_OR_DATE = re.compile(r"\(.*\]|\[.*\)|\d+\.\d+\.\d+.*")

Proposals = Iterator[list[Column]]


class Grounds(IntEnum):
    """What speaks for some columns, from the least to the most."""

    NUMBERS = 1
    NESTED_FRACTIONS = 2
    FRACTIONS = 3
    MARKED = 4  # they are called scores, or sum to 1
    NAMED = 5  # their headers name the classes
    GIVEN = 6  # the user or a calibrator named them, or the file is an array


class Candidate(NamedTuple):
    """Columns that could be the scores."""

    columns: list[Column]
    grounds: Grounds

    @property
    def informs(self) -> bool:
        return any(column.informs for column in self.columns[:3])

    @property
    def has_fractions(self) -> bool:
        return any(column.has_fractions for column in self.columns)


def guess_scores(sample: Sample) -> Candidate:
    """The score columns, or an error that says which option would settle them."""
    if given := sample.listed or sample.chosen_whole or sample.columns[: len(sample.table.array)]:
        return Candidate(given, Grounds.GIVEN)
    found = candidates(sample)
    _refuse_unread(sample, found[0] if found else None)
    if not found:
        raise InputError(
            f"{sample.table.name} has no column of scores; it has {listing(sample.table.columns)}"
        )
    best, *rivals = _contenders(sample, found)
    # A column that says nothing about the labels is no rival to one that does.
    if rivals and best.grounds < Grounds.NAMED and best.informs:
        rivals = [rival for rival in rivals if rival.informs]
    elif best.grounds == Grounds.FRACTIONS and (informative := [each for each in rivals if each.informs]):
        best, *rivals = informative
    if rivals:
        raise _either(sample, best.columns, rivals[0].columns)
    return best


def candidates(sample: Sample) -> list[Candidate]:
    """Every proposal, the strongest first. Among marked ones, several columns come before one."""
    numeric = [column for column in sample.free if column.is_numeric]
    plain = _by_the_rules(sample, [column for column in numeric if not column.nest])
    nested = [each for nest in sample.nests for each in _within(sample, nest, numeric)]
    # Too few columns for the classes, as with a loss or the top score, give way to a nest with enough.
    n_classes = len(sample.known_classes)
    found = plain + nested
    if any(len(columns) >= n_classes > 2 and grounds >= Grounds.FRACTIONS for columns, grounds in nested):
        found = [each for each in found if len(each.columns) >= n_classes or each.grounds == Grounds.NAMED]
    # Features and one-hot labels are named after classes too. They give way to valid scores.
    if any(each.grounds == Grounds.MARKED and _could_be_scores(sample, each) for each in found):
        found = [
            each
            for each in found
            if each.grounds < Grounds.NAMED
            or each.columns[0].is_called_score
            or _could_be_scores(sample, each)
        ]
    return sorted(
        found, key=lambda each: (-each.grounds, each.grounds == Grounds.MARKED and not each.columns[1:])
    )


def _could_be_scores(sample: Sample, candidate: Candidate) -> bool:
    return candidate.has_fractions and (sample.logits or are_probabilities(candidate.columns))


def _by_the_rules(sample: Sample, numeric: list[Column]) -> list[Candidate]:
    """Among the file's own columns, or one record's fields. None is proposed again by a later rule."""
    found: list[Candidate] = []
    for rule, grounds in RULES:
        proposed = {column for each in found for column in each.columns}
        for columns in rule(sample, numeric):
            if columns and proposed.isdisjoint(columns) and Candidate(columns, grounds) not in found:
                found.append(Candidate(columns, grounds))
    return found


def _named_after_the_classes(sample: Sample, numeric: list[Column]) -> Proposals:
    """`id, p_cat, p_dog, p_eel`, where eel may be a class that no row has."""
    classes = sample.known_classes
    are_numbers = all(map(is_numeral, classes))
    for pattern, named in best_patterns(_by_index(numeric), classes).items():
        if sample.classes:
            yield [column for column in numeric if column.index in named and len(named) == len(classes)]
            continue
        if len(named) == 1 < len(classes):
            continue
        columns = [sample.columns[index] for index in named]
        others = {
            c: pattern.class_in(c.header) for c in numeric if c.index not in named and not c.is_nameless
        }
        alike = [column for column, name in others.items() if name and (is_numeral(name) or not are_numbers)]
        columns = _with_absent_classes(sample, columns, alike, is_bare=not any(pattern))
        if len(columns) == 1:
            continue
        yield columns
        # Numbers in headers are weak evidence: features and one-hot labels are numbered too.
        if are_numbers and not columns[0].is_called_score:
            for family in families([c for c in numeric if c.has_fractions and c not in columns]):
                if len(family) == len(columns) and (sample.logits or sum_to_one(family)):
                    yield family


def _named_after_one_of_two(sample: Sample, numeric: list[Column]) -> Proposals:
    """`id, p_spam`, with no other column that is called a score."""
    called = [column for column in numeric if column.is_called_score]
    words = [name for name in sample.known_classes if not is_numeral(name)]
    if len(words) == 2 and len(called) == 1 and best_patterns(_by_index(called), words):
        yield called


def _summing_to_one(sample: Sample, numeric: list[Column]) -> Proposals:
    """`age, s1, s2, s3` or `age, a, b, c`: a numbered run, or else all columns within 0 to 1."""
    fractions = [column for column in numeric if column.is_share and column.has_fractions]
    if sample.logits or len(fractions) < 2:
        return
    # A class that is never likely is all 0, but so may a flag be.
    wholes = [column for column in numeric if column.is_share and not column.has_fractions]
    shares = _with_absent_classes(
        sample, fractions, wholes, is_bare=len(fractions) >= len(sample.known_classes)
    )
    run = in_numbered_run(numeric)
    if sum_to_one(run) and not set(run).isdisjoint(fractions):
        yield run
    elif sum_to_one(shares):
        yield shares


def _called_scores(sample: Sample, numeric: list[Column]) -> Proposals:
    """`amount, prob`: a word for a score heads a column for each class, or one for two classes."""
    called = [column for column in numeric if column.is_called_score and column.has_fractions]
    other_kind = PROBABILITY_WORDS if sample.logits else {"logit", "logits", "margin"}
    called = [column for column in called if not column.words & other_kind] or called
    plainly = [column for column in numeric if column.words <= PLAIN_WORDS]
    proposals = [called or [column for column in plainly if column.is_called_probability]]
    if set(proposals[0]).isdisjoint(plainly):
        proposals.append(
            [column for column in plainly if column.words & PREDICTION_WORDS and column.has_fractions]
        )
    n_classes = len(sample.known_classes)
    yield from (
        columns for columns in proposals if len(columns) >= n_classes or (len(columns), n_classes) == (1, 2)
    )


def _beside_its_residual(sample: Sample, numeric: list[Column]) -> Proposals:
    """`PRE_1, PGR_1, RES_1`, as SPSS saves a logistic regression: the probability that has a residual."""
    residuals = [column for column in numeric if column.sign_gives_label]
    for column in numeric if residuals else ():
        is_probability = column.is_share and column.has_fractions
        if is_probability and any(residual.is_residual_of(column) for residual in residuals):
            yield [column]


def _fractions(sample: Sample, numeric: list[Column]) -> Proposals:
    """`id, a, b, c`: what is not whole, or the numbered run that holds it. Of logits it must hold all."""
    run, fractions = in_numbered_run(numeric), [column for column in numeric if column.has_fractions]
    if fractions:
        is_enough = all if sample.logits else any
        yield run if is_enough(column in run for column in fractions) else fractions


def _any_numbers(sample: Sample, numeric: list[Column]) -> Proposals:
    """Whole numbers may be a tree's probabilities, or logits that were rounded."""
    yield in_numbered_run(numeric) or [column for column in numeric if column.is_called_score] or numeric


RULES = (
    (_named_after_the_classes, Grounds.NAMED),
    (_named_after_one_of_two, Grounds.NAMED),
    (_summing_to_one, Grounds.MARKED),
    (_called_scores, Grounds.MARKED),
    (_beside_its_residual, Grounds.MARKED),
    (_fractions, Grounds.FRACTIONS),
    (_any_numbers, Grounds.NUMBERS),
)


def _with_absent_classes(
    sample: Sample, sure: list[Column], alike: list[Column], is_bare: bool
) -> list[Column]:
    """The `sure` columns, and those named `alike` that score a class which no row has, in the file's order.

    Beside the logit `z_cat`, any `z_…` does, and beside a bare `cat` any name might. A probability does if it
    brings the sums nearer to 1, or fits a prefix and does them no harm.
    """
    found = list(sure)
    if not sample.logits:
        total = matrix(sure).sum(axis=1)
        for column in alike:
            before, after = (np.nanmean(np.abs(sums - 1)) for sums in (total, total + column.numbers))
            if after < before + (0 if is_bare else 1e-3):
                total = total + column.numbers
                found.append(column)
    elif not is_bare:
        found += alike
    elif unclear := [column for column in alike if column.has_fractions]:
        options = f"{scores_option(sure + unclear)} or {scores_option(sure)}"
        raise sample.error(f"is {quoted(unclear)} a class too? Pass {options}")
    return sorted(found, key=lambda column: column.index)


def _within(sample: Sample, nest: Nest, numeric: list[Column]) -> list[Candidate]:
    """A list as a whole, or the best fields of a record. Neither outranks plain columns that name classes."""
    own = [column for column in numeric if column.nest is nest]
    if not own:
        return []
    is_called_so = bool(words_in(nest.name) & (SCORE_WORDS | PREDICTION_WORDS))
    whole = Candidate([sample.columns[index] for index in nest.columns], Grounds.FRACTIONS)
    best = _by_the_rules(sample, own)[0] if nest.fields else whole
    if not best.has_fractions:  # tokens, ranks, votes or one-hot labels
        return [Candidate(best.columns, Grounds.NUMBERS)] if is_called_so else []
    is_called_so = is_called_so or best.columns[0].is_called_score
    if is_called_so and (len(best.columns) > 1 or not nest.fields):
        return [Candidate(best.columns, Grounds.MARKED)]
    is_likely = is_called_so or sum_to_one(best.columns) or (sample.logits and best.grounds == Grounds.NAMED)
    return [Candidate(best.columns, Grounds.FRACTIONS if is_likely else Grounds.NESTED_FRACTIONS)]


def _contenders(sample: Sample, found: list[Candidate]) -> list[Candidate]:
    """The candidates on the strongest grounds, less those that the others explain."""
    best, *others = found
    rivals = [each for each in others if each.grounds == best.grounds]
    nest = best.columns[0].nest
    if best.grounds == Grounds.MARKED and nest and not words_in(nest.name) <= PLAIN_WORDS:
        rivals += [
            each for each in others if each.grounds == Grounds.FRACTIONS and are_probabilities(each.columns)
        ]
    if best.grounds < Grounds.NAMED:
        rivals = [each for each in rivals if not _is_copied(each.columns, best.columns)]
    tied = [best, *rivals]
    # Probabilities often come beside the logits that they were made from.
    valid = [each for each in tied if are_probabilities(each.columns)]
    if sample.logits:
        return [each for each in tied if each not in valid] or tied
    if any(map(_claims_probabilities, valid)):
        return [each for each in tied if each in valid or _claims_probabilities(each)]
    return tied


def _claims_probabilities(candidate: Candidate) -> bool:
    first = candidate.columns[0]
    return first.is_called_probability or (not first.nest and sum_to_one(candidate.columns))


def _is_copied(columns: list[Column], source: list[Column]) -> bool:
    """Whether each column repeats one of the source's, or its top score, but for rounding."""
    originals = np.column_stack([matrix(source), matrix(source).max(axis=1)])
    return all(np.abs(originals - column.numbers[:, None]).max(axis=0).min() < 1e-3 for column in columns)


def _refuse_unread(sample: Sample, best: Candidate | None) -> None:
    """What is named like scores and was not understood blocks the guess, unless names settle it."""
    first = best.columns[0] if best else None
    if best and first and best.grounds == Grounds.NAMED and first.is_called_score:
        return
    is_sure = (
        best and first and best.grounds >= Grounds.MARKED and (first.words <= PLAIN_WORDS or best.columns[1:])
    )
    for column in sample.free:
        if (
            not column.words & (SCORE_WORDS | PREDICTION_WORDS | {"confidence", "output"})
            or column.is_numeric
        ):
            continue
        cells = [cell for cell in dict.fromkeys(column.names) if cell][:100]
        seems_numeric = any(
            NUMBERS_WITHIN.search(cell) and not RANGE_OR_DATE.fullmatch(cell) for cell in cells
        )
        is_plainly_called = column.is_called_score and column.words <= PLAIN_WORDS
        # Any two of these are enough.
        if seems_numeric + is_plainly_called + (not is_sure) < 2:
            continue
        what = f"has cells such as {cells[0][:40]!r}" if cells else "is empty"
        if not np.isnan(column.numbers).all():
            what = "most of its cells are missing or no numbers"
        advice = "save a number for each class in every row"
        if best and best.grounds > Grounds.NUMBERS:
            advice += f", or pass {scores_option(best.columns)}"
        raise sample.error(f"the column {column.header!r} is named like scores, but {what}; {advice}")


def _either(sample: Sample, first: list[Column], second: list[Column]) -> InputError:
    options = f"{scores_option(first)} or {scores_option(second)}"
    return sample.error(f"the scores could be {quoted(first)} or {quoted(second)}; pass {options}")


def _by_index(columns: list[Column]) -> dict[int, str]:
    return {column.index: column.header for column in columns if not column.is_nameless}


def in_numbered_run(columns: list[Column]) -> list[Column]:
    """Those that form the only run such as s1, s2, s3, in the order of their numbers."""
    return [columns[0].sample.columns[index] for index in numbered_run(_by_index(columns))]


def families(columns: list[Column]) -> list[list[Column]]:
    """Columns grouped by the first word of their names."""
    groups: dict[str, list[Column]] = defaultdict(list)
    for column in columns:
        groups[re.split(r"[\W\d]", name_key(column.header))[0]].append(column)
    return list(groups.values())
