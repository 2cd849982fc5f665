"""Which of a file's columns are its scores: the one place that guesses, from the headers and a `Sample`.

Each of `rules.RULES` proposes sets of columns, with some `Strength` of evidence. The strongest proposal wins.
The user is asked if two are equally strong, or if a column is named like scores and cannot be read. `layout`
then gives each column its class, and `proof` tests the result on all rows.

A *nest* is a column whose cells are lists or records. It is spread over plain columns, which compete as a
set.
"""

import re

import numpy as np

from bir_bench.files.nested import Nest
from bir_bench.messages import InputError, listing
from bir_bench.predictions.rules import (
    GENERIC_WORDS,
    PREDICTION_WORDS,
    ROUNDING,
    Candidate,
    Strength,
    apply_rules,
)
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
    SCORE_WORDS,
    words_in,
)

#: Text that has numbers in it, such as `tensor(0.7)`. Bins such as `(0.1, 0.2]` and dates do not count.
HOLDS_NUMBERS = re.compile(r"\d[.,]\d|^[\[{].*\d")
BIN_OR_DATE = re.compile(r"\(.*\]|\[.*\)|\d+\.\d+\.\d+.*")


def guess_scores(sample: Sample) -> Candidate:
    """The score columns, or an error that says which option would settle them."""
    of_array = sample.columns[: len(sample.table.array)]
    if given := sample.listed or sample.chosen_whole or of_array:
        return Candidate(given, Strength.GIVEN)
    ranked = candidates(sample)
    _refuse_unreadable_scores(sample, ranked[0] if ranked else None)
    if not ranked:
        raise InputError(
            f"{sample.table.name} has no column of scores; it has {listing(sample.table.columns)}"
        )
    best, *rivals = _tie_broken_by_labels(_tied_for_best(sample, ranked))
    if rivals:
        first, second = best.columns, rivals[0].columns
        raise sample.error(
            f"the scores could be {quoted(first)} or {quoted(second)}; "
            f"pass {scores_option(first)} or {scores_option(second)}"
        )
    return best


def candidates(sample: Sample) -> list[Candidate]:
    """Every proposal, the strongest first. Among those that are like scores, a lone column comes last."""
    numeric = [column for column in sample.unused if column.is_numeric]
    plain = apply_rules(sample, [column for column in numeric if not column.nest])
    nested = [each for nest in sample.nests for each in _candidate_in_nest(sample, nest, numeric)]
    proposed = plain + nested

    # If a nest has a fraction for each of many classes, fewer columns are something else, such as a loss.
    n_classes = len(sample.known_classes)
    full_nests = [
        each for each in nested if len(each.columns) >= n_classes and each.strength >= Strength.FRACTIONS
    ]
    if full_nests and n_classes > 2:
        proposed = [
            each
            for each in proposed
            if len(each.columns) >= n_classes or each.strength == Strength.NAMES_CLASSES
        ]

    # Features and one-hot labels are named after the classes too. They give way to valid scores.
    def may_be_features(each: Candidate) -> bool:
        looks_like_scores = each.is_called_score or _is_valid(sample, each)
        return each.strength == Strength.NAMES_CLASSES and not looks_like_scores

    if any(each.strength == Strength.LIKE_SCORES and _is_valid(sample, each) for each in proposed):
        proposed = [each for each in proposed if not may_be_features(each)]

    def rank(each: Candidate) -> tuple[int, bool]:
        return -each.strength, each.strength == Strength.LIKE_SCORES and len(each.columns) == 1

    return sorted(proposed, key=rank)


def _is_valid(sample: Sample, candidate: Candidate) -> bool:
    """Whether the values could be scores of the kind that is expected."""
    return candidate.has_fractions and (sample.logits or are_probabilities(candidate.columns))


def _candidate_in_nest(sample: Sample, nest: Nest, numeric: list[Column]) -> list[Candidate]:
    """A list as a whole, or a record's best fields, or nothing. It is never as strong as NAMES_CLASSES."""
    own = [column for column in numeric if column.nest is nest]
    if not own:
        return []
    is_list = not nest.fields
    whole = Candidate([sample.columns[index] for index in nest.columns], Strength.FRACTIONS)
    best = whole if is_list else apply_rules(sample, own)[0]
    nest_is_called_score = bool(words_in(nest.name) & (SCORE_WORDS | PREDICTION_WORDS))
    if not best.has_fractions:  # tokens, ranks, votes or one-hot labels
        return [Candidate(best.columns, Strength.ANY_NUMBERS)] if nest_is_called_score else []
    is_called_score = nest_is_called_score or best.is_called_score
    are_named_logits = sample.logits and best.strength == Strength.NAMES_CLASSES
    if is_called_score and (is_list or len(best.columns) > 1):
        strength = Strength.LIKE_SCORES
    elif is_called_score or are_named_logits or sum_to_one(best.columns):
        strength = Strength.FRACTIONS
    else:
        strength = Strength.NESTED_FRACTIONS
    return [Candidate(best.columns, strength)]


def _tied_for_best(sample: Sample, ranked: list[Candidate]) -> list[Candidate]:
    """The strongest candidates, less those that are only copies or the logits of another."""
    best, *others = ranked
    rivals = [each for each in others if each.strength == best.strength]
    nest = best.columns[0].nest
    may_be_another_models = nest is not None and bool(words_in(nest.name) - GENERIC_WORDS)  # as `old_scores`
    if best.strength == Strength.LIKE_SCORES and may_be_another_models:
        # Any other columns of probabilities then tie with it.
        rivals += [
            each for each in others if each.strength == Strength.FRACTIONS and are_probabilities(each.columns)
        ]
    if best.strength < Strength.NAMES_CLASSES:
        rivals = [each for each in rivals if not _is_copy(each.columns, best.columns)]
    tied = [best, *rivals]

    # Probabilities often come beside the logits that they were made from. The user has said which to read.
    probabilities = [each for each in tied if are_probabilities(each.columns)]
    if sample.logits:
        return [each for each in tied if each not in probabilities] or tied
    if any(map(_is_meant_as_probabilities, probabilities)):
        return [each for each in tied if each in probabilities or _is_meant_as_probabilities(each)]
    return tied


def _tie_broken_by_labels(tied: list[Candidate]) -> list[Candidate]:
    """Keep the tied candidates that predict the labels, if any does.

    That needs the first to be among them, or to be mere FRACTIONS. Otherwise the tie stands, and the user is
    asked: a poor model's scores are still scores. A tie of headers that name the classes always stands.
    """
    first = tied[0]
    if len(tied) == 1 or first.strength >= Strength.NAMES_CLASSES:
        return tied
    if first.predicts_labels or first.strength == Strength.FRACTIONS:
        return [each for each in tied if each.predicts_labels] or tied
    return tied


def _is_meant_as_probabilities(candidate: Candidate) -> bool:
    """Whether they are called so, or are plain columns that sum to 1."""
    first = candidate.columns[0]
    return first.is_called_probability or (not first.nest and sum_to_one(candidate.columns))


def _is_copy(columns: list[Column], source: list[Column]) -> bool:
    """Whether each column repeats one of the source's, or the source's top score."""
    originals = np.column_stack([matrix(source), matrix(source).max(axis=1)])
    largest_gaps = (np.abs(originals - column.numbers[:, None]).max(axis=0) for column in columns)
    return all(gaps.min() < ROUNDING for gaps in largest_gaps)


def _refuse_unreadable_scores(sample: Sample, best: Candidate | None) -> None:
    """A column that is named like scores and is mostly not numbers may be the one meant, and stops the guess.

    That takes two of three signs: its text has numbers in it, its header is generic, and `best` is doubtful.
    """
    if best and best.strength == Strength.NAMES_CLASSES and best.is_called_score:
        return  # such as `p_cat` and `p_dog`, which settle it
    best_is_doubtful = not (best and _is_convincing(best))
    for column in sample.unused:
        is_named_like_scores = column.words & (SCORE_WORDS | PREDICTION_WORDS | {"confidence", "output"})
        if column.is_numeric or not is_named_like_scores:
            continue
        cells = [cell for cell in dict.fromkeys(column.names) if cell][:100]
        has_numbers_in_text = any(
            HOLDS_NUMBERS.search(cell) and not BIN_OR_DATE.fullmatch(cell) for cell in cells
        )
        has_generic_header = column.is_called_score and column.words <= GENERIC_WORDS
        if [has_numbers_in_text, has_generic_header, best_is_doubtful].count(True) >= 2:
            raise _unreadable(sample, column, cells, best)


def _is_convincing(candidate: Candidate) -> bool:
    """Whether it is at least like scores, and has several columns or a generic header."""
    is_specific = len(candidate.columns) > 1 or candidate.columns[0].words <= GENERIC_WORDS
    return candidate.strength >= Strength.LIKE_SCORES and is_specific


def _unreadable(sample: Sample, column: Column, cells: list[str], best: Candidate | None) -> InputError:
    if not np.isnan(column.numbers).all():
        what = "most of its cells are missing or not numbers"
    else:
        what = f"has cells such as {cells[0][:40]!r}" if cells else "is empty"
    advice = "save a number for each class in every row"
    if best and best.strength > Strength.ANY_NUMBERS:
        advice += f", or pass {scores_option(best.columns)}"
    return sample.error(f"the column {column.header!r} is named like scores, but {what}; {advice}")
