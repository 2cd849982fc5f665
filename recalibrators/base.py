"""The base class of every calibrator: it owns the public methods and validates once."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.simplex import softmax
from recalibrators.validation import (
    check_weights,
    class_count,
    clean_scores,
    column_names,
    encode_labels,
    score_table,
)


class Calibrator(ClassifierMixin, BaseEstimator, ABC):
    """A map from a model's scores to calibrated probabilities.

    A method fills in `_fit` and `_predict`. Both get finite float64 scores with a column for each class,
    of the kind that `input_kind` names, and must not write to them.

    Parameters
    ----------
    input_kind : "probabilities" or "logits"
        What the scores are. Any real scores, such as SVM margins, count as logits.
    """

    #: The fitted attributes that `save` stores, each with its axes: "" is a number, "k d" a k × d array.
    #: `d` is the number of classes, other letters only have to agree, and "calibrators" is a list of them.
    _state: ClassVar[dict[str, str]] = {}

    _headers: list[str] | None = None

    def __init__(self, *, input_kind: str = "probabilities") -> None:
        self.input_kind = input_kind

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
    ) -> Self:
        """Learn from scores `X` (n × d, or n for the positive class of two) and true labels `y`.

        Integer labels within 0..d-1 index the columns. Other labels are matched through `classes`, given
        in column order, by a data frame's column names, or in sorted order when all d occur.
        """
        self.check_options()
        table = score_table(X)
        scores = clean_scores(table, self.input_kind)
        labels, names = encode_labels(y, table, classes, column_names(X))
        weights = check_weights(sample_weight, len(labels))
        if not weights.all():
            scores, labels, weights = scores[weights > 0], labels[weights > 0], weights[weights > 0]
        self.__dict__.pop("classes_", None)  # a fit that fails must not leave half of the previous one usable
        self._fit(scores, labels, weights)
        self.classes_, self.n_features_in_ = names, table.shape[1]
        self._headers = column_names(X)
        return self

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return calibrated probabilities, n × d, in the order of `classes_`.

        A data frame's columns may come in any order if their names are those of the fit, or the classes.
        """
        check_is_fitted(self, "classes_")
        table = score_table(X)
        if class_count(table) != len(self.classes_):
            raise ValueError(
                f"X has {table.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input: one score column for each class"
            )
        if given := column_names(X):
            known = (
                names
                for names in (self._headers, self.classes_.tolist())
                if names and set(names) == set(given)
            )
            if (order := next(known, given)) != given:
                table = table[:, [given.index(name) for name in order]]
        probabilities = np.empty((len(table), len(self.classes_)))

        def fill(block: slice) -> None:
            probabilities[block] = self._predict(clean_scores(table[block], self.input_kind, block.start))

        map_blocks(fill, row_blocks(*probabilities.shape))
        return probabilities

    def predict(self, X: ArrayLike) -> Array:
        """Return the first most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def _probabilities(self, scores: Array) -> Array:
        return softmax(scores) if self.input_kind == "logits" else scores

    def check_options(self) -> None:
        """Refuse bad options by name."""

    def _check_state(self) -> None:
        """Refuse a loaded state that has the declared shapes and still cannot be used."""

    @abstractmethod
    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        """Set the fitted attributes. Labels index the columns, and weights are positive."""

    @abstractmethod
    def _predict(self, scores: Array) -> Array:
        """Return the probabilities of a block of rows."""
