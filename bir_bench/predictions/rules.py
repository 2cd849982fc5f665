"""The rules that propose columns as a file's scores, by header and by value. `guess` chooses among them.

A rule's docstring starts with the header of a file that it is for. A column *has fractions* if any of its
numbers is not whole, as 0.2 and 37.5 are not.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bir_bench.predictions.scan import (
    Column,
    Sample,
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
)

PREDICTION_WORDS = {"pred", "preds", "predict", "predicted", "prediction", "predictions", "hat", "yhat"}
LOGIT_WORDS = {"logit", "logits", "margin"}
#: A header of these words alone means the model's scores. `old_scores` or `credit_score` may mean others.
GENERIC_WORDS = SCORE_WORDS | PREDICTION_WORDS | {"y", "class", "model", "output", "raw"}
#: Numbers that differ by less are the same but for rounding.
ROUNDING = 1e-3

#: What a rule gives: any number of sets of columns.
Proposals = Iterator[list[Column]]


class Strength(IntEnum):
    """The evidence that some columns are the scores, from the weakest to the strongest."""

    ANY_NUMBERS = 1
    #: Fractions within a nest, with nothing else to speak for them.
    NESTED_FRACTIONS = 2
    FRACTIONS = 3
    #: They are called scores, or sum to 1, or have a residual beside them.
    LIKE_SCORES = 4
    NAMES_CLASSES = 5
    #: The user or a calibrator named them, or the file is an array.
    GIVEN = 6


class Candidate(NamedTuple):
    """Columns that could be the scores."""

    columns: list[Column]
    strength: Strength

    @property
    def predicts_labels(self) -> bool:
        """Whether they differ between the labels, by the Kruskal–Wallis test of the first three."""
        return any(column.predicts_labels for column in self.columns[:3])

    @property
    def has_fractions(self) -> bool:
        """Whether any of their numbers is not whole."""
        return any(column.has_fractions for column in self.columns)

    @property
    def is_called_score(self) -> bool:
        """Whether their headers have a word such as `prob` or `logit`. The first stands for all."""
        return self.columns[0].is_called_score


def apply_rules(sample: Sample, numeric: list[Column]) -> list[Candidate]:
    """The proposals among some numeric columns. A later rule proposes no column that an earlier one has."""
    proposed: list[Candidate] = []
    for rule, strength in RULES:
        taken = {column for each in proposed for column in each.columns}
        for columns in rule(sample, numeric):
            if columns and taken.isdisjoint(columns) and Candidate(columns, strength) not in proposed:
                proposed.append(Candidate(columns, strength))
    return proposed


def _named_after_the_classes(sample: Sample, numeric: list[Column]) -> Proposals:
    """`id, p_cat, p_dog, p_eel`: headers that name the classes by one pattern. No row need be an eel."""
    classes = sample.known_classes
    are_numerals = all(map(is_numeral, classes))
    for pattern, class_of in best_patterns(_headers_by_index(numeric), classes).items():
        named = [column for column in numeric if column.index in class_of]
        if sample.classes:  # all classes are known, so each must be named
            if len(named) == len(classes):
                yield named
            continue
        if len(named) == 1 and len(classes) > 1:
            continue

        # Other headers that fit the pattern may be those of classes that no row has.
        same_pattern = []
        for column in numeric:
            name = None if column in named or column.is_nameless else pattern.class_in(column.header)
            if name and (is_numeral(name) or not are_numerals):
                same_pattern.append(column)
        has_affix = bool(pattern.prefix or pattern.suffix)
        columns = _with_absent_classes(sample, named, same_pattern, are_likely=has_affix)
        if len(columns) == 1:
            continue
        yield columns

        # Numerals in headers are weak evidence, as features and one-hot labels are numbered too.
        if are_numerals and not columns[0].is_called_score:
            other_fractions = [column for column in numeric if column.has_fractions and column not in columns]
            for family in families(other_fractions):
                if len(family) == len(columns) and (sample.logits or sum_to_one(family)):
                    yield family


def _named_after_one_of_two(sample: Sample, numeric: list[Column]) -> Proposals:
    """`id, p_spam`: the only column that is called a score names one of two classes."""
    called_score = [column for column in numeric if column.is_called_score]
    classes = [name for name in sample.known_classes if not is_numeral(name)]
    if (
        len(classes) == 2
        and len(called_score) == 1
        and best_patterns(_headers_by_index(called_score), classes)
    ):
        yield called_score


def _summing_to_one(sample: Sample, numeric: list[Column]) -> Proposals:
    """`age, s1, s2, s3` or `age, a, b, c`: a numbered run, or else all within 0 and 1, if they sum to 1."""
    within = [column for column in numeric if column.is_within_0_and_1]
    fractions = [column for column in within if column.has_fractions]
    if sample.logits or len(fractions) < 2:
        return
    # A column of zeros may be a class that is never likely, or a flag. Such columns join if one is lacking.
    zeros_and_ones = [column for column in within if not column.has_fractions]
    lacks_a_class = len(fractions) < len(sample.known_classes)
    columns = _with_absent_classes(sample, fractions, zeros_and_ones, are_likely=lacks_a_class)
    run = in_numbered_run(numeric)
    if sum_to_one(run) and not set(run).isdisjoint(fractions):
        yield run
    elif sum_to_one(columns):
        yield columns


def _called_scores(sample: Sample, numeric: list[Column]) -> Proposals:
    """`amount, prob`: a word for a score heads a column for each class, or one column for two classes."""
    called_score = [column for column in numeric if column.is_called_score and column.has_fractions]
    other_kind = PROBABILITY_WORDS if sample.logits else LOGIT_WORDS
    of_expected_kind = [column for column in called_score if not column.words & other_kind]
    generic = [column for column in numeric if column.words <= GENERIC_WORDS]
    # A tree's probabilities may all be 0 or 1.
    first_choice = (
        of_expected_kind or called_score or [column for column in generic if column.is_called_probability]
    )
    proposals = [first_choice]
    if set(first_choice).isdisjoint(generic):  # then `y_pred` is as likely as `credit_score`
        proposals.append(
            [column for column in generic if column.words & PREDICTION_WORDS and column.has_fractions]
        )
    n_classes = len(sample.known_classes)
    for columns in proposals:
        if len(columns) >= n_classes or (len(columns) == 1 and n_classes == 2):
            yield columns


def _beside_its_residual(sample: Sample, numeric: list[Column]) -> Proposals:
    """`PRE_1, PGR_1, RES_1`, as SPSS saves a logistic regression: the probability that has a residual."""
    residuals = [column for column in numeric if column.sign_gives_label]
    for column in numeric if residuals else ():
        is_probability = column.is_within_0_and_1 and column.has_fractions
        if is_probability and any(residual.is_residual_of(column) for residual in residuals):
            yield [column]


def _fractions(sample: Sample, numeric: list[Column]) -> Proposals:
    """`id, a, b, c`: all columns that have fractions.

    A numbered run such as s1, s2, s3 takes their place if it holds one of them. For logits, it must hold all.
    """
    fractions = [column for column in numeric if column.has_fractions]
    if fractions:
        run = in_numbered_run(numeric)
        are_in_run = [column in run for column in fractions]
        run_will_do = all(are_in_run) if sample.logits else any(are_in_run)
        yield run if run_will_do else fractions


def _any_numbers(sample: Sample, numeric: list[Column]) -> Proposals:
    """`s1, s2`, as a last resort. Whole numbers may be a tree's probabilities, or rounded logits."""
    yield in_numbered_run(numeric) or [column for column in numeric if column.is_called_score] or numeric


RULES = (
    (_named_after_the_classes, Strength.NAMES_CLASSES),
    (_named_after_one_of_two, Strength.NAMES_CLASSES),
    (_summing_to_one, Strength.LIKE_SCORES),
    (_called_scores, Strength.LIKE_SCORES),
    (_beside_its_residual, Strength.LIKE_SCORES),
    (_fractions, Strength.FRACTIONS),
    (_any_numbers, Strength.ANY_NUMBERS),
)


def _with_absent_classes(
    sample: Sample, sure: list[Column], possible: list[Column], are_likely: bool
) -> list[Column]:
    """The `sure` columns, and those `possible` ones that score a class which no row has, in the file's order.

    The possible ones `are_likely` if, say, they share a prefix with the sure ones. A probability joins if it
    brings the rows' sums nearer to 1, or if it is likely and does them no harm. Logits have no sum to go by,
    so likely ones join, and about any others the user is asked.
    """
    joined = list(sure)
    if not sample.logits:
        sums = matrix(sure).sum(axis=1)
        for column in possible:
            error_before = np.nanmean(np.abs(sums - 1))
            error_after = np.nanmean(np.abs(sums + column.numbers - 1))
            if error_after < error_before + (ROUNDING if are_likely else 0):
                sums = sums + column.numbers
                joined.append(column)
    elif are_likely:
        joined += possible
    elif unclear := [column for column in possible if column.has_fractions]:
        options = f"{scores_option(sure + unclear)} or {scores_option(sure)}"
        raise sample.error(f"is {quoted(unclear)} a class too? Pass {options}")
    return sorted(joined, key=lambda column: column.index)


def _headers_by_index(columns: list[Column]) -> dict[int, str]:
    return {column.index: column.header for column in columns if not column.is_nameless}


def in_numbered_run(columns: list[Column]) -> list[Column]:
    """Those that form the only run such as s1, s2, s3, in the order of their numbers."""
    return [columns[0].sample.columns[index] for index in numbered_run(_headers_by_index(columns))]


def families(columns: list[Column]) -> list[list[Column]]:
    """Columns grouped by the first word of their names."""
    by_word: dict[str, list[Column]] = defaultdict(list)
    for column in columns:
        first_word = re.split(r"[\W\d]", name_key(column.header))[0]
        by_word[first_word].append(column)
    return list(by_word.values())
