"""Which of a file's columns are its scores: the one place that guesses, from the headers and a `Sample`.

Each of `RULES` proposes columns, on some `Grounds`. The strongest grounds win. Where those are shared, or a
column is named like scores and cannot be read, the user is asked. `layout` then gives each column its class,
and `proof` tests the result on all rows.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from bir_bench.files.nested import Nest
from bir_bench.messages import InputError, listing
from bir_bench.predictions.scan import Sample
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


class Grounds(IntEnum):
    """What speaks for some columns, from the least to the most."""

    NUMBERS = 1
    NESTED_FRACTIONS = 2
    FRACTIONS = 3
    MARKED = 4  # they are called scores, or sum to 1
    NAMED = 5  # their headers name the classes
    GIVEN = 6  # the user named them, or the file is an array


class Candidate(NamedTuple):
    """Columns that could be the scores."""

    columns: list[int]
    grounds: Grounds


def guess_scores(sample: Sample) -> Candidate:
    """The score columns, or an error that says which option would settle them."""
    if given := sample.listed or sample.whole_choice or list(sample.table.array):
        return Candidate(given, Grounds.GIVEN)
    found = candidates(sample)
    _refuse_unread(sample, found[0] if found else None)
    if not found:
        raise InputError(
            f"{sample.table.name} has no column of scores; it has {listing(sample.flat.raw.columns)}"
        )
    best, *rivals = _contenders(sample, found)
    # A column that says nothing about the labels is no rival to one that does.
    if rivals and best.grounds < Grounds.NAMED and sample.informs(*best.columns):
        rivals = [rival for rival in rivals if sample.informs(*rival.columns)]
    if rivals:
        first, second = best.columns, rivals[0].columns
        raise InputError(
            f"{sample.table.name}: the scores could be {sample.quoted(first)} or {sample.quoted(second)}; "
            f"pass {sample.option(first)} or {sample.option(second)}"
        )
    return best


def candidates(sample: Sample) -> list[Candidate]:
    """Every proposal, the strongest first. On equal grounds, several columns come before one."""
    free = [column for column in sample.free if sample.is_numeric(column)]
    plain = _proposals(sample, [column for column in free if column < len(sample.flat.raw.columns)])
    nested = [each for nest in sample.flat.nests for each in _nested_proposals(sample, nest, free)]
    found, n_labels = [*plain, *nested], len(sample.classes or sample.labels)
    # Too few columns for the labels, as with a loss or the top score, give way to a nest with enough.
    enough = max((each.grounds for each in nested if len(each.columns) >= n_labels > 2), default=0)
    least = Grounds.NAMED if enough >= Grounds.FRACTIONS else enough + 1
    found = [each for each in found if len(each.columns) >= n_labels or each.grounds >= least]
    return sorted(
        found, key=lambda each: (-each.grounds, each.grounds == Grounds.MARKED and len(each.columns) == 1)
    )


def _proposals(sample: Sample, numeric: list[int]) -> list[Candidate]:
    """Among the file's own columns, or one record's fields. None is proposed again on weaker grounds."""
    found: list[Candidate] = []
    for rule, grounds in RULES:
        for columns in filter(None, rule(sample, numeric)):
            overlapping = [each for each in found if set(columns) & set(each.columns)]
            are_rivals = rule is _named_after_the_classes and all(each.columns != columns for each in found)
            if are_rivals or not overlapping:
                found.append(Candidate(columns, grounds))
    return found


def _named_after_the_classes(sample: Sample, numeric: list[int]) -> Iterator[list[int]]:
    """`id, p_cat, p_dog, p_eel`, where eel may be a class that no row has."""
    labels, headers = sample.classes or sample.labels, _headers(sample, numeric)
    are_numbers = all(map(is_numeral, labels))
    for pattern, named in best_patterns(headers, labels).items():
        columns = list(named)
        if len(columns) == 1 < len(labels) or (sample.classes and len(columns) != len(labels)):
            continue
        if not sample.classes:
            others = {
                column: pattern.class_in(header) for column, header in headers.items() if column not in named
            }
            alike = [
                column for column, name in others.items() if name and (is_numeral(name) or not are_numbers)
            ]
            columns = sorted(columns + _absent_classes(sample, columns, alike, is_bare=not any(pattern)))
        if len(columns) > 1:
            yield columns
        # Numbers in headers are weak evidence: features and one-hot labels are numbered too.
        if len(columns) > 1 and are_numbers and not sample.words(columns[0]) & SCORE_WORDS:
            for family in families(
                sample, [c for c in numeric if c not in columns and sample.has_fractions(c)]
            ):
                if len(family) == len(columns) and (sample.logits or sample.sum_to_one(family)):
                    yield family


def _named_after_one_of_two(sample: Sample, numeric: list[int]) -> Iterator[list[int]]:
    """`id, p_spam`, with no other column that is called a score."""
    labels = sample.classes or sample.labels
    called = [column for column in numeric if sample.words(column) & SCORE_WORDS]
    if len(labels) == 2 and len(called) == 1 and not all(map(is_numeral, labels)):
        yield called if best_patterns(_headers(sample, called), labels) else []


def _absent_classes(sample: Sample, named: list[int], alike: list[int], is_bare: bool) -> list[int]:
    """Those of the columns that are named `alike` which score a class that no row has.

    Beside the logit `z_cat`, any `z_…` does, and beside a bare `cat` any name might. A probability does if it
    brings the sums nearer to 1, or fits a prefix and does them no harm.
    """
    if sample.logits:
        if is_bare and (unclear := [column for column in alike if sample.has_fractions(column)]):
            raise InputError(
                f"{sample.table.name}: is {sample.quoted(unclear)} a class too? "
                f"Pass {sample.option(sorted(named + unclear))} or {sample.option(named)}"
            )
        return [] if is_bare else alike
    total, absent = sample.matrix(named).sum(axis=1), []
    for column in alike:
        more = total + sample.numbers(column)
        before, after = (np.nanmean(np.abs(sums - 1)) for sums in (total, more))
        if after < before + (0 if is_bare else 1e-3):
            total = more
            absent.append(column)
    return absent


def _summing_to_one(sample: Sample, numeric: list[int]) -> Iterator[list[int]]:
    """`age, s1, s2, s3` or `age, a, b, c`: a numbered run, or else all columns within 0 to 1."""
    if sample.logits:
        return
    shares = [*filter(sample.is_share, numeric)]
    fractions, wholes = [*filter(sample.has_fractions, shares)], [*filterfalse(sample.has_fractions, shares)]
    if len(fractions) > 1:
        # A class that is never likely is all 0, but so may a flag be.
        are_enough = len(fractions) >= len(sample.classes or sample.labels)
        shares = sorted(fractions + _absent_classes(sample, fractions, wholes, is_bare=are_enough))
        runs = [_run(sample, numeric)] if sample.has_fractions(*_run(sample, numeric)) else []
        yield from filter(sample.sum_to_one, [*runs, shares])


def _called_scores(sample: Sample, numeric: list[int]) -> Iterator[list[int]]:
    """`amount, prob`: a word for a score heads a column for each class, or one for two classes."""
    called = [column for column in numeric if sample.words(column) & SCORE_WORDS]
    plainly = [c for c in called if sample.words(c) & PROBABILITY_WORDS and sample.words(c) <= PLAIN_WORDS]
    predictions = [
        c for c in numeric if sample.words(c) & PREDICTION_WORDS and sample.words(c) <= PLAIN_WORDS
    ]
    columns = (
        [*filter(sample.has_fractions, called)] or plainly or [*filter(sample.has_fractions, predictions)]
    )
    n_labels = len(sample.classes or sample.labels)
    if len(columns) >= n_labels or (len(columns), n_labels) == (1, 2):
        yield columns


def _fractions(sample: Sample, numeric: list[int]) -> Iterator[list[int]]:
    """`id, a, b, c`: what is not whole, or the numbered run that holds it. Of logits it must hold all."""
    run, fractions = _run(sample, numeric), [*filter(sample.has_fractions, numeric)]
    inside = [column in run for column in fractions]
    if fractions:
        yield run if all(inside) or (any(inside) and not sample.logits) else fractions


def _any_numbers(sample: Sample, numeric: list[int]) -> Iterator[list[int]]:
    """Whole numbers may be a tree's probabilities, or logits that were rounded."""
    called = [column for column in numeric if sample.words(column) & SCORE_WORDS]
    yield _run(sample, numeric) or called or numeric


RULES = (
    (_named_after_the_classes, Grounds.NAMED),
    (_named_after_one_of_two, Grounds.NAMED),
    (_summing_to_one, Grounds.MARKED),
    (_called_scores, Grounds.MARKED),
    (_fractions, Grounds.FRACTIONS),
    (_any_numbers, Grounds.NUMBERS),
)


def _nested_proposals(sample: Sample, nest: Nest, free: list[int]) -> Iterator[Candidate]:
    """A list as a whole, or the best fields of a record. Neither outranks plain columns that name classes."""
    numeric = [column for column in free if column in nest.columns]
    is_called = bool(words_in(nest.name) & (SCORE_WORDS | PREDICTION_WORDS))
    if nest.fields:
        proposals = _proposals(sample, numeric)[:1]
    else:
        grounds = Grounds.FRACTIONS if sample.sum_to_one(numeric) else Grounds.NESTED_FRACTIONS
        proposals = (
            [Candidate(list(nest.columns), Grounds.MARKED if is_called else grounds)] if numeric else []
        )
    for columns, grounds in proposals:
        if not sample.has_fractions(*columns):  # tokens, ranks, votes or one-hot labels
            grounds = Grounds.NUMBERS
        elif nest.fields and grounds <= Grounds.FRACTIONS:
            grounds = Grounds.MARKED if is_called and len(columns) > 1 else Grounds.NESTED_FRACTIONS
        elif nest.fields:
            grounds = Grounds.MARKED if len(columns) > 1 else Grounds.FRACTIONS
        if is_called or grounds > Grounds.NUMBERS:
            yield Candidate(columns, grounds)


def _contenders(sample: Sample, found: list[Candidate]) -> list[Candidate]:
    """The candidates on the strongest grounds, less those that the others explain."""
    best = found[0]
    nest = sample.flat.nest_of(best.columns[0])
    tied = [each for each in found if each.grounds == best.grounds]
    if best.grounds == Grounds.NAMED:
        return tied
    if best.grounds == Grounds.MARKED and nest and not words_in(nest.name) <= PLAIN_WORDS:
        weaker = (each for each in found if each.grounds == Grounds.FRACTIONS)
        tied += [each for each in weaker if sample.are_probabilities(each.columns)]
    tied = [each for each in tied if each is best or not _is_copied(sample, each.columns, best.columns)]

    def says_probability(each: Candidate) -> bool:
        is_plain_sum = sample.sum_to_one(each.columns) and not sample.flat.nest_of(each.columns[0])
        return is_plain_sum or bool(sample.words(each.columns[0]) & PROBABILITY_WORDS)

    # Probabilities often come beside the logits that they were made from.
    valid = [each for each in tied if sample.are_probabilities(each.columns)]
    if sample.logits:
        return [each for each in tied if each not in valid] or tied
    if any(map(says_probability, valid)):
        return [each for each in tied if each in valid or says_probability(each)]
    return tied


def _is_copied(sample: Sample, columns: list[int], source: list[int]) -> bool:
    """Whether each column repeats one of the source's, or its top score, but for rounding."""
    originals = sample.matrix(source)
    originals = np.column_stack([originals, originals.max(axis=1)])
    gaps = (np.abs(originals - sample.numbers(column)[:, None]).max(axis=0).min() for column in columns)
    return all(gap < 1e-3 for gap in gaps)


def _refuse_unread(sample: Sample, best: Candidate | None) -> None:
    """What is named like scores and was not understood blocks the guess, unless names settle it."""
    is_called = best is not None and bool(sample.words(best.columns[0]) & SCORE_WORDS)
    if best and best.grounds == Grounds.NAMED and is_called:
        return
    for column in sample.free:
        if not sample.words(column) & SCORE_WORDS or sample.is_numeric(column):
            continue
        cells = [cell for cell in dict.fromkeys(sample.folded(column)) if cell]
        seems_numeric = any(re.search(r"\d[.,]\d|[\[{]", cell) for cell in cells[:100])
        if seems_numeric or (sample.words(column) <= PLAIN_WORDS and not is_called):
            what = f"has cells such as {cells[0][:40]!r}" if cells else "is empty"
            n_read = np.count_nonzero(~np.isnan(sample.numbers(column)))
            raise InputError(
                f"{sample.table.name}: the column {sample.header(column)!r} is named like scores, but "
                + ("most of its cells are missing or no numbers" if n_read else what)
                + "; save a number for each class in every row"
                + (
                    f", or pass {sample.option(best.columns)}"
                    if best and best.grounds > Grounds.NUMBERS
                    else ""
                )
            )


def _headers(sample: Sample, columns: list[int]) -> dict[int, str]:
    return {column: sample.header(column) for column in columns if not sample.flat.is_nameless(column)}


def _run(sample: Sample, numeric: list[int]) -> list[int]:
    return numbered_run(_headers(sample, numeric))


def families(sample: Sample, columns: Sequence[int]) -> list[list[int]]:
    """Columns grouped by the first word of their names."""
    groups: dict[str, list[int]] = defaultdict(list)
    for column in columns:
        groups[re.split(r"[\W\d]", name_key(sample.header(column)))[0]].append(column)
    return list(groups.values())
