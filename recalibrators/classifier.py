"""A base model and a calibrator, cross-validated into one classifier."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.model_selection import check_cv
from sklearn.utils import _safe_indexing, get_tags, indexable
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d, has_fit_parameter

from recalibrators.compute import Array
from recalibrators.validation import check_choice


def score_kind(model: Any) -> str:
    """A model is read through `predict_proba` if it has one, and else through `decision_function`."""
    return "probabilities" if hasattr(model, "predict_proba") else "logits"


def model_scores(model: Any, X: Any, n_classes: int, kind: str = "probabilities") -> Array:
    """The scores of a model trained on labels 0..d-1, with a column also for classes that it never saw."""
    if kind == "probabilities":
        known, absent = np.asarray(model.predict_proba(X), dtype=np.float64), 0.0
    else:
        known = model.decision_function(X)
        known = np.column_stack([-known / 2, known / 2]) if known.ndim == 1 else known
        absent = -np.inf
    columns = getattr(model, "classes_", range(n_classes))
    if known.shape[1:] == (n_classes,):
        return known
    if known.shape[1:] != (len(columns),):
        raise ValueError(f"{type(model).__name__} gave scores of shape {known.shape} for {n_classes} classes")
    scores = np.full((len(known), n_classes), absent)
    scores[:, columns] = known
    return scores


def fit_calibrator(calibrator: Any, scores: Array, labels: Array) -> Any:
    """Fit a copy of any scikit-learn style calibrator on labels that index the score columns."""
    classes = {"classes": np.arange(scores.shape[1])} if has_fit_parameter(calibrator, "classes") else {}
    fitted = clone(calibrator, safe=False)
    fitted.fit(scores, labels, **classes)
    return fitted


def mean_probabilities(members: Iterable[tuple[Any, Array]]) -> Array:
    """The mean output of fitted calibrators, each on its own base model's scores."""
    return np.mean([model_scores(fitted, scores, scores.shape[1]) for fitted, scores in members], axis=0)


class CalibratedClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Calibrate a classifier on scores for rows that it was not trained on.

    Parameters
    ----------
    estimator : classifier
        Read through `predict_proba`, or through `decision_function` if it has none or if the calibrator's
        `input_kind` is "logits". The calibrator is told which it gets.
    calibrator : calibrator
    cv : int, splitter or iterable
        An integer means that many stratified folds, not shuffled.
    ensemble : bool
        True averages one calibrated model a fold. False fits one calibrator on the pooled out-of-fold
        scores, and refits the estimator on all rows.
    """

    def __init__(self, estimator: Any, calibrator: Any, *, cv: Any = 3, ensemble: bool = True) -> None:
        self.estimator = estimator
        self.calibrator = calibrator
        self.cv = cv
        self.ensemble = ensemble

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the base models and their calibrators."""
        check_choice("ensemble", self.ensemble, (True, False))
        X, targets = indexable(X, column_or_1d(y, warn=True))
        check_classification_targets(targets)
        self.classes_, labels = np.unique(targets, return_inverse=True)
        calibrator, self.kind_ = clone(self.calibrator), score_kind(self.estimator)
        if getattr(calibrator, "input_kind", None) == "logits":
            if not hasattr(self.estimator, "decision_function"):
                raise ValueError("input_kind='logits' needs an estimator with a decision_function")
            self.kind_ = "logits"
        elif hasattr(calibrator, "input_kind"):
            calibrator.set_params(input_kind=self.kind_)

        self.estimators_, held_out = [], []
        for train, test in check_cv(self.cv, labels, classifier=True).split(X, labels):
            self.estimators_.append(clone(self.estimator).fit(_safe_indexing(X, train), labels[train]))
            held_out.append((self._scores(self.estimators_[-1], _safe_indexing(X, test)), labels[test]))
        if not self.ensemble:
            self.estimators_ = [clone(self.estimator).fit(X, labels)]
            scores, truths = zip(*held_out, strict=True)
            held_out = [(np.concatenate(scores), np.concatenate(truths))]
        self.calibrators_ = [fit_calibrator(calibrator, *rows) for rows in held_out]
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(self.estimators_[0], name):
                setattr(self, name, getattr(self.estimators_[0], name))
        return self

    def _scores(self, model: Any, X: Any) -> Array:
        return model_scores(model, X, len(self.classes_), self.kind_)

    def predict_proba(self, X: Any) -> Array:
        """Return calibrated probabilities in the order of `classes_`."""
        check_is_fitted(self)
        scores = (self._scores(model, X) for model in self.estimators_)
        return mean_probabilities(zip(self.calibrators_, scores, strict=True))

    def predict(self, X: Any) -> Array:
        """Return the first most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags
