"""The base class of every calibrator: it owns the public methods and validates once."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from recalibrators.checks.errors import DataError
from recalibrators.checks.fingerprints import fingerprint
from recalibrators.checks.labels import column_order, headers_of
from recalibrators.checks.rows import Rows, already_checked
from recalibrators.checks.scores import class_count, clean_scores, score_table
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.simplex import softmax

#: With more scores (rows × classes) than this, the labels' shares stand in for the fit's mean output.
#: The two hardly differ by then, and the mean would cost a prediction of every row.
MANY_SCORES = 5_000_000


class Calibrator(ClassifierMixin, BaseEstimator, ABC):
    """A map from a model's scores to calibrated probabilities.

    A method fills in `_fit` and `_predict`. Both get finite float64 scores with a column for each class,
    of the kind that `input_kind` names, and must not write to them. With a `_graph` it can be exported.

    Parameters
    ----------
    input_kind : "probabilities" or "logits"
        What the scores are. Any real scores, such as SVM margins, count as logits.
    """

    #: The fitted attributes that `save` stores, each with its axes: "" is a number, "k d" a k × d array.
    #: `d` is the number of classes, other letters only have to agree, and "calibrators" is a list of them.
    _state: ClassVar[dict[str, str]] = {}

    #: Whether a prior keeps the method from following each class's count, so that its mean output differs.
    _shrinks_biases: ClassVar[bool] = False

    _headers: list[str] | None = None
    #: The fingerprint of the rows of the fit, if it is known.
    _rows_seen: list[int] | None = None
    _class_shares: list[float] | None = None
    #: The number of rows of each class at the fit, if it is known.
    _class_counts: list[int] | None = None
    #: During `_fit`, each row's group as a number, for a method that cuts the rows into folds.
    _groups: Array | None = None
    # With metadata routing, groups meant for a search's splitter come here only on request.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(self, *, input_kind: str = "probabilities") -> None:
        self.input_kind = input_kind

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Learn the map from scores to probabilities.

        Parameters
        ----------
        X : n × d scores, or n scores of the positive class of two
        y : n true labels
            A data frame's headers (`cat`, `p_cat`) match them to columns. Otherwise integers within 0..d-1
            index the columns, and other labels are taken in sorted order if all d occur.
        sample_weight : n weights
            A weight counts as that many repeats of its row. Weights that average below 1 are scaled to 1.
        classes : d labels
            The class of each column, where the above would not tell.
        groups : n names or numbers
            Rows of one group, such as one patient's, stay together in any folds that the method cuts.
        """
        self.check_options()
        rows = Rows.read(
            X, y, input_kind=self.input_kind, classes=classes, sample_weight=sample_weight, groups=groups
        )
        n_inputs, headers, rows = rows.table.shape[1], headers_of(X), rows.cleaned()
        rows.warn_of_few_cases()
        self.__dict__.pop("classes_", None)  # a fit that fails must not leave half of the previous one usable
        self._groups = rows.groups
        try:
            with already_checked():
                self._fit(rows.table, rows.labels, rows.weights)
        finally:
            del self._groups
        self.classes_, self.n_features_in_ = rows.classes, n_inputs
        self._rows_seen = fingerprint(rows.table, rows.labels)
        self._class_counts = np.bincount(rows.labels, minlength=len(rows.classes)).tolist()
        self._class_shares = self._shares_of(rows).tolist()
        self._headers = [str(header) for header in headers] if headers else None
        return self

    def _shares_of(self, rows: Rows) -> Array:
        """The class shares that the fit stands for. With many rows, its mean output is the labels' shares."""
        totals = np.bincount(rows.labels, rows.weights, len(rows.classes))
        if self._shrinks_biases and rows.table.size <= MANY_SCORES:
            blocks = row_blocks(*rows.table.shape)
            totals = np.sum([rows.weights[b] @ self._predict(rows.table[b]) for b in blocks], axis=0)
        return totals / totals.sum()

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return calibrated probabilities, n × d, in the order of `classes_`.

        A data frame's columns may come in any order if their headers are the fit's, or name the classes.
        """
        check_is_fitted(self, "classes_")
        table = score_table(X)
        if class_count(table) != len(self.classes_):
            raise DataError(
                f"X has {table.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input: one score column for each class"
            )
        order = column_order(headers_of(X), self._headers, self.classes_)
        if order and order != sorted(order):
            table = table[:, order]
        probabilities = np.empty((len(table), len(self.classes_)))

        def fill(block: slice) -> None:
            probabilities[block] = self._predict(clean_scores(table[block], self.input_kind, block.start))

        map_blocks(fill, row_blocks(*probabilities.shape))
        return probabilities

    def predict(self, X: ArrayLike) -> Array:
        """Return the first most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    @property
    def headers_(self) -> list[str] | None:
        """The names of the score columns at the fit, or None if they had none."""
        check_is_fitted(self, "classes_")
        return self._headers

    @property
    def class_shares_(self) -> dict[Any, float] | None:
        """The class shares that the output is calibrated for, or None if a saved file lacks them.

        They are those of the rows of the fit, by weight. A method such as `auto` follows a few rows' counts
        only in part, and then they are its mean output on those rows.
        """
        check_is_fitted(self, "classes_")
        if self._class_shares is None:
            return None
        return dict(zip(self.classes_.tolist(), self._class_shares, strict=True))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "classes_")

    def _probabilities(self, scores: Array) -> Array:
        return softmax(scores) if self.input_kind == "logits" else scores

    def _probabilities_graph(self, scores: Tensor) -> Tensor:
        return maps.softmax(scores) if self.input_kind == "logits" else scores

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

    def _graph(self, scores: Tensor) -> Tensor:
        """`_predict` in ONNX operators, for a method that can be exported."""
        raise NotImplementedError


def has_graph(calibrator: object) -> bool:
    """A class from elsewhere must bring its own graph: an inherited one would miss what the class changes."""
    kind = type(calibrator)
    if not issubclass(kind, Calibrator) or kind._graph is Calibrator._graph:
        return False
    return "_graph" in vars(kind) or kind.__module__.startswith("recalibrators.")
