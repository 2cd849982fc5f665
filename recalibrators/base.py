"""The base class of every calibrator: it owns the public methods and validates once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from recalibrators.checks.errors import DataError
from recalibrators.checks.fingerprints import fingerprint
from recalibrators.checks.histogram import ScoreHistogram
from recalibrators.checks.labels import column_order, headers_of
from recalibrators.checks.rows import Rows, already_checked
from recalibrators.checks.scores import class_count, clean_scores, score_table
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.simplex import softmax

#: With more scores (rows × classes) than this, the labels' shares stand in for the fit's mean output.
#: The two hardly differ by then, and the mean would cost a prediction of every row.
MANY_SCORES = 5_000_000


@with_shared_text
class Calibrator(ClassifierMixin, BaseEstimator, ABC):
    """The base class of all calibrators: a map from a model's scores to calibrated probabilities.

    To write your own, subclass it and define `_fit` and `_predict`. Both get finite float64 scores with a
    column for each class, of the kind that `input_kind` names, and must not write to them. In `_fit`, the
    labels are column numbers and the weights are positive. With a `_graph`, it can be exported to ONNX.

    Parameters
    ----------
    $input_kind

    Attributes
    ----------
    $classes_
    n_features_in_ : int
        The number of score columns at the fit.

    Examples
    --------
    >>> import recalibrators as rc
    >>> class HalfwayToUniform(rc.Calibrator):
    ...     def _fit(self, scores, labels, weights):
    ...         self.uniform_ = 1 / scores.shape[1]
    ...
    ...     def _predict(self, scores):
    ...         return (scores + self.uniform_) / 2
    >>> calibrator = HalfwayToUniform().fit([[0.9, 0.1], [0.2, 0.8]], ["cat", "dog"])
    >>> calibrator.predict_proba([[0.9, 0.1]])
    array([[0.7, 0.3]])
    >>> calibrator.predict([[0.9, 0.1]]).tolist()
    ['cat']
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
    #: How the scores of the fit were spread, if that is known.
    _histogram: ScoreHistogram | None = None
    #: During `_fit`, each row's group as a number, for a method that cuts the rows into folds.
    _groups: Array | None = None
    # With metadata routing, groups meant for a search's splitter come here only on request.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(self, *, input_kind: str = "probabilities") -> None:
        self.input_kind = input_kind

    @with_shared_text
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Learn the map from scores to probabilities, on rows that the model was not trained on.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n,)
            The model's scores, with a column for each class, or only the positive class's column of two.
            The headers of a data frame, such as `cat` or `p_cat`, may name the classes in any order.
        $y
        $sample_weight
        $classes
        groups : array-like of shape (n,), optional
            Each row's group, such as its patient. A group stays together in any folds that the method cuts.

        $returns_self
        """
        self.check_options()
        rows = Rows.read(
            X, y, input_kind=self.input_kind, classes=classes, sample_weight=sample_weight, groups=groups
        )
        n_inputs, headers, rows = rows.table.shape[1], headers_of(X), rows.cleaned()
        rows.warn_of_few_cases()
        self.__dict__.pop("classes_", None)  # a fit that fails must not leave half of the previous one usable
        self._fit_checked(rows.table, rows.labels, rows.weights, rows.groups)
        self.classes_, self.n_features_in_ = rows.classes, n_inputs
        self._rows_seen = fingerprint(rows.table, rows.labels)
        self._histogram = ScoreHistogram.of(rows)
        self._class_counts = np.bincount(rows.labels, minlength=len(rows.classes)).tolist()
        self._class_shares = self._shares_of(rows).tolist()
        self._headers = [str(header) for header in headers] if headers else None
        return self

    def _fit_checked(self, scores: Array, labels: Array, weights: Array, groups: Array | None) -> None:
        """All that `_predict` needs. A fit on a fold stops here, as nothing reads what `fit` adds."""
        self._groups = groups
        try:
            with already_checked():
                self._fit(scores, labels, weights)
        finally:
            del self._groups

    def _shares_of(self, rows: Rows) -> Array:
        """The class shares that the fit stands for. With many rows, its mean output is the labels' shares."""
        totals = np.bincount(rows.labels, rows.weights, len(rows.classes))
        if self._shrinks_biases and rows.table.size <= MANY_SCORES:
            blocks = row_blocks(*rows.table.shape)
            totals = np.sum([rows.weights[b] @ self._predict(rows.table[b]) for b in blocks], axis=0)
        return totals / totals.sum()

    @with_shared_text
    def predict_proba(self, X: ArrayLike) -> Array:
        """Calibrate new scores.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n,)
            Scores of the same kind as at the fit. A data frame's columns may come in any order if their
            headers are those of the fit, or name the classes.

        $returns_probabilities
        """
        return self._map_rows(self._predict, X)[0]

    def _map_rows(self, function: Callable[[Array], Array], X: ArrayLike, n_tables: int = 1) -> Array:
        """Check new scores, and fill so many n × d tables with a function of each block of them."""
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
        tables = np.empty((n_tables, len(table), len(self.classes_)))

        def fill(block: slice) -> None:
            tables[:, block] = function(clean_scores(table[block], self.input_kind, block.start))

        map_blocks(fill, row_blocks(*tables.shape[1:]))
        return tables

    @with_shared_text
    def predict(self, X: ArrayLike) -> Array:
        """Find the most probable class of each row, after calibration.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n,)
            Scores, as for `predict_proba`.

        $returns_labels
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    @property
    def headers_(self) -> list[str] | None:
        """The names of the score columns at the fit, or None if they had none."""
        check_is_fitted(self, "classes_")
        return self._headers

    @property
    def class_shares_(self) -> dict[Any, float] | None:
        """The class shares that the output is calibrated for, by label, or None if a saved file lacks them.

        They are the weighted shares among the rows of the fit. A method such as ``auto`` follows the counts
        of a small sample only in part, and then they are its mean output on those rows.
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
        """Raise a ValueError that names any invalid option. `fit` calls this first."""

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
