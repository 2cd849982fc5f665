"""Files that hold only the predicted class and its score: `true_label,pred_label,confidence`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bir_bench.files.cells import commonest_spellings, read_names
from bir_bench.files.table import Table
from bir_bench.messages import InputError, notice
from bir_bench.predictions.candidates import Candidates, score_columns
from bir_bench.predictions.gathering import Gathered
from bir_bench.predictions.layout import Layout
from recalibrators.assessment.verdict import ONLY_TWO
from recalibrators.checks.headers import SCORE_WORDS, natural_order, words_in

PREDICTION_WORDS = {"pred", "predict", "predicted", "prediction", "top", "hat", "yhat", "guess"}
CONFIDENCE_WORDS = SCORE_WORDS | {"confidence", "conf"}
ADVICE = "Save a score for each class (in PyCaret, raw_score=True)"


class TopClass(NamedTuple):
    """The column of the predicted class, and that of its score."""

    predicted: int
    score: int

    def described(self, found: Candidates) -> str:
        """For a message."""
        score, predicted = found.names([self.score]), found.names([self.predicted])
        return f"{score} seems to be the score of whichever class {predicted} predicts"

    def refusal(self, found: Candidates) -> InputError:
        """What every command but `evaluate` says."""
        return InputError(
            f"{found.table.name}: {self.described(found)}. Only evaluate can use that; this command needs "
            f"every class's score. {ADVICE}"
        )

    def hits(self, found: Candidates, labels: pd.Categorical) -> tuple[np.ndarray, list[str]]:
        """1 for each row whose predicted class is its label, and the classes that occur as either."""
        notice(f"Only the top class is known: {self.described(found)}. {ONLY_TWO}")
        predicted = Gathered(found.numbers, [self.predicted], []).names(self.predicted, "predicted class")
        both = union_categoricals([labels, predicted])
        usual = commonest_spellings(both)
        codes, classes = pd.factorize(np.array([usual[name] for name in both.categories], dtype=object))
        true, top = codes[both.codes].reshape(2, -1)
        return (true == top).astype(np.intp), sorted(classes, key=natural_order)


def find_top_class(found: Candidates, labels: Sequence[str], label_column: int | None) -> TopClass | None:
    """The two columns, if that is all that the file says. `labels` are the classes that are known."""
    if (column := _lone_score(found, labels)) is None:
        return None
    classes = [label.casefold() for label in labels]
    others = [c for c in _others(found, column, label_column) if _is_called_prediction(found, c)]
    if len(classes) <= 2:
        matches = [
            c
            for c in others
            if _is_own_of_two(_first_scores(found, column), _folded(found.table, c), classes)
        ]
    elif _may_be_confidence(found, column, labels):
        others = others or _predictions(found, column, label_column)
        # A class that is predicted may never be true.
        matches = [c for c in others if np.isin(_folded(found.table, c), classes).mean() > 0.5]
    else:
        return None
    if len(matches) > 1:
        raise InputError(
            f"{found.table.name} has one score column, but any of {found.names(matches)} could be the class "
            "that it scores; keep one of them"
        )
    return TopClass(matches[0], column) if matches else None


def _lone_score(found: Candidates, labels: Sequence[str]) -> int | None:
    """The only score column. Beside features, as PyCaret leaves them, it is the only one called so."""
    if found.logits or found.nameless:
        return None
    columns = score_columns(found, labels)
    if len(columns) > 1 and not (found.chosen or found.sum_to_one(columns)):
        columns = [column for column in columns if words_in(found.headers[column]) & CONFIDENCE_WORDS]
    return columns[0] if len(columns) == 1 else None


def _may_be_confidence(found: Candidates, column: int, labels: Sequence[str]) -> bool:
    """A top class has at least an even share, though of more classes than may occur. `p_cat` is cat's."""
    is_called_so = bool(found.chosen or words_in(found.headers[column]) & CONFIDENCE_WORDS)
    has_even_share = bool(
        (found.sample[column] >= 1 / len(labels) - 0.005).all() and not found.is_whole(column)
    )
    return has_even_share or (is_called_so and column not in found.named(labels)[1])


def _is_own_of_two(scores: np.ndarray, predicted: np.ndarray, classes: list[str]) -> bool:
    """The score is at least a half whichever class is predicted, and no threshold gives the predictions."""
    sides = [scores[predicted == name] for name in set(predicted)]
    if len(sides) != 2 or set(predicted) != set(classes) or any((s >= 0.5).mean() < 0.9 for s in sides):
        return False
    return bool(max(side.min() for side in sides) <= min(side.max() for side in sides))


def refuse_top_class_scores(found: Candidates, layout: Layout, label_column: int | None) -> None:
    """The one score of two classes cannot be the second's if it is high where the first is predicted."""
    if len(layout.columns) > 1 or found.logits:
        return
    (column,), (negative, positive) = layout.columns, map(str.casefold, layout.classes)
    scores = _first_scores(found, column)
    for other in _predictions(found, column, label_column):
        predicted = _folded(found.table, other)
        against, toward = scores[predicted == negative], scores[predicted == positive]
        if len(against) + len(toward) < len(scores) or not len(against) or (against >= 0.5).mean() < 0.9:
            continue
        is_threshold = len(toward) > 0 and against.max() < toward.min()
        if not is_threshold:
            raise InputError(
                f"{found.table.name}: {TopClass(other, column).described(found)}, not always that of "
                f"{layout.classes[1]!r}. This needs every class's score. {ADVICE}. "
                "evaluate also takes the top class alone, if that column is called pred"
            )


def _first_scores(found: Candidates, column: int) -> np.ndarray:
    return found.numbers.read(found.table.head[column], column)


def _others(found: Candidates, score: int, label_column: int | None) -> list[int]:
    return [column for column in range(len(found.table.columns)) if column not in (score, label_column)]


def _is_called_prediction(found: Candidates, column: int) -> bool:
    return bool(words_in(found.table.columns[column]) & PREDICTION_WORDS)


def _predictions(found: Candidates, score: int, label_column: int | None) -> list[int]:
    """The columns that are called predictions, or act so."""
    truth = None if label_column is None else _folded(found.table, label_column)
    return [
        column
        for column in _others(found, score, label_column)
        if _is_called_prediction(found, column)
        or (column not in found.others and _informs(_folded(found.table, column), truth))
    ]


def _folded(table: Table, column: int) -> np.ndarray:
    names = read_names(table.head[column])
    return np.array([name.casefold() for name in names.categories], dtype=object)[names.codes]


def _informs(predicted: np.ndarray, truth: np.ndarray | None) -> bool:
    """Whether a column agrees with the labels clearly more often than chance, and is no copy of them."""
    if truth is None:
        return False
    chance = sum((predicted == name).mean() * (truth == name).mean() for name in set(predicted) & set(truth))
    return bool(chance + 1.5 / np.sqrt(len(truth)) < (predicted == truth).mean() < 1)
