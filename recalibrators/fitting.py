"""Fitting and reading any scikit-learn style model or calibrator, on labels that index score columns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from recalibrators.checks.errors import UnsuitableError
from recalibrators.checks.rows import already_checked
from recalibrators.compute import Array


def score_kind(model: Any) -> str:
    """A model is read through `predict_proba` if it has one, and else through `decision_function`."""
    return "probabilities" if hasattr(model, "predict_proba") else "logits"


def model_scores(
    model: Any, X: Any, n_classes: int, kind: str = "probabilities", columns: Array | None = None
) -> Array:
    """A model's scores, with a column also for classes that it never saw.

    `columns` gives the column of each class that it knows; a model trained on 0..d-1 needs none.
    """
    if kind == "probabilities":
        known, absent = np.asarray(model.predict_proba(X), dtype=np.float64), 0.0
    else:
        known, absent = _margins(model, X), -np.inf
    if columns is None and known.shape[1:] == (n_classes,):
        return known
    columns = getattr(model, "classes_", np.arange(n_classes)) if columns is None else columns
    if known.shape[1:] != (len(columns),):
        raise ValueError(f"{type(model).__name__} gave scores of shape {known.shape} for {n_classes} classes")
    scores = np.full((len(known), n_classes), absent)
    scores[:, columns] = known
    return scores


def _margins(model: Any, X: Any) -> Array:
    margins = model.decision_function(X)
    if margins.ndim == 1:
        return np.column_stack([-margins / 2, margins / 2])
    if getattr(_last_step(model), "decision_function_shape", None) == "ovo":
        raise ValueError(
            "decision_function_shape='ovo' scores pairs of classes, not classes; set it to 'ovr'"
        )
    return margins


def _last_step(model: Any) -> Any:
    """The estimator whose scores a pipeline, a search or another wrapper hands on."""
    if isinstance(model, Pipeline):
        return _last_step(model[-1])
    if isinstance(model, FrozenEstimator):
        return _last_step(model.estimator)
    inner = (getattr(model, name, None) for name in ("best_estimator_", "final_estimator_", "estimator_"))
    return next((_last_step(step) for step in inner if hasattr(step, "classes_")), model)


def fit_calibrator(
    calibrator: Any, scores: Array, labels: Array, weights: Array | None = None, groups: Array | None = None
) -> Any:
    """Fit a copy on checked rows. One that takes no groups goes without; weights cannot be done without."""
    extras = {"classes": np.arange(scores.shape[1]), "groups": groups}
    if weights is not None and (weights != 1).any():
        if not has_fit_parameter(calibrator, "sample_weight"):
            raise UnsuitableError(f"{type(calibrator).__name__}.fit takes no sample_weight")
        extras["sample_weight"] = weights
    taken = {
        key: value
        for key, value in extras.items()
        if value is not None and has_fit_parameter(calibrator, key)
    }
    fitted = clone(calibrator, safe=False)
    with already_checked():
        fitted.fit(scores, labels, **taken)
    return fitted


def mean_probabilities(members: Iterable[tuple[Any, Array]]) -> Array:
    """The mean output of fitted calibrators, each on its own base model's scores."""
    return np.mean([model_scores(fitted, scores, scores.shape[1]) for fitted, scores in members], axis=0)


def require_probabilities(rows: Array) -> Array:
    """The metrics forgive rounded rows; a method gets no such help."""
    if not (rows.min() >= 0 and np.abs(rows.sum(axis=1) - 1).max() < 1e-4):
        raise ValueError("predict_proba must give finite, non-negative rows that sum to 1")
    return rows
