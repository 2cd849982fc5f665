"""A base model and a calibrator, cross-validated into one classifier."""

import re
import traceback
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logit
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import StratifiedGroupKFold, check_cv
from sklearn.utils import _safe_indexing, get_tags, indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted, column_or_1d, has_fit_parameter

from recalibrators.checks.errors import DataError, check_choice, warn
from recalibrators.checks.labels import look_up
from recalibrators.checks.rows import as_counts, check_groups, check_weights
from recalibrators.checks.scores import HIGHEST_PROBABILITY, LOWEST_PROBABILITY, sum_tolerance
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.fitting import (
    fit_calibrator,
    mean_probabilities,
    model_output,
    model_scores,
    score_kind,
    with_every_class,
    with_options,
)
from recalibrators.registry import make

__all__ = ["CalibratedClassifier", "fit_calibrator", "mean_probabilities", "model_scores", "score_kind"]

#: How near to 0 and 1 a sigmoid is taken to come.
SIGMOID_CLIP = 1e-15


@with_shared_text
class CalibratedClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Train a classifier and calibrate it by cross-validation, as one scikit-learn estimator.

    Parameters
    ----------
    estimator : classifier
        The base model. Wrap one that is already trained in scikit-learn's `FrozenEstimator`. It is read
        through its `predict_proba`, or through `decision_function` if it has none or the calibrator's
        `input_kind` is "logits". If `predict_proba` gives margins or separate sigmoids, they become logits.
    calibrator : str or calibrator, default="auto"
        An id from `available`, or any calibrator. It is told which kind of scores it gets.
    cv : int, splitter or iterable, default=3
        An integer means that many stratified folds, not shuffled, which keep any groups whole.
    ensemble : bool or "auto", default="auto"
        True averages one calibrated model for each fold. False fits one calibrator on the pooled out-of-fold
        scores, and refits the estimator on all rows. "auto" is True unless the estimator is frozen.
    n_jobs : int, optional
        How many folds are fitted at once, as in scikit-learn.

    Attributes
    ----------
    estimators_, calibrators_ : list
        The fitted base models, and the calibrator of each.
    kind_ : {"probabilities", "logits"}
        The kind of scores that the calibrators get.
    $classes_

    Notes
    -----
    It works as scikit-learn's `CalibratedClassifierCV` does, also with `sample_weight`, fit parameters and
    metadata routing. But `cv` is 3, `predict_proba` is preferred to `decision_function`, and margins of pairs
    (``decision_function_shape="ovo"``) raise an error.

    A frozen model gets one calibrator on all rows, whose columns follow the model's `classes_`.

    The model sees your own labels, so `class_weight` means what it says. One that refuses them, as XGBoost
    does, gets 0 to d − 1, also in `eval_set`, unless it has a `class_weight` by label.

    `groups` go to a splitter and to the calibrator. Under routing, an outer search passes them on if the
    splitter or `set_fit_request` asks for them.

    Examples
    --------
    $iris
    >>> from sklearn.svm import SVC
    >>> model = rc.CalibratedClassifier(SVC(), "ts").fit(X, y)
    >>> model.predict_proba(X).shape
    (150, 3)
    """

    kind_: str
    # With metadata routing, groups come here when the splitter or the estimator asks for them.
    __metadata_request__fit: ClassVar = {"groups": False}
    # These defaults also serve pickles that lack the attributes.
    n_jobs: int | None = None
    #: Whether the base models were trained on 0..d-1 in place of the labels.
    _on_indices = True
    #: What their `predict_proba` gives, if not probabilities: "sigmoids" or "margins".
    _gives: str | None = None
    #: For a precomputed kernel, the rows that each base model was trained on.
    _kernel_rows: list[Array] | None = None

    def __init__(
        self,
        estimator: Any,
        calibrator: Any = "auto",
        *,
        cv: Any = 3,
        ensemble: bool | str = "auto",
        n_jobs: int | None = None,
    ) -> None:
        self.estimator = estimator
        self.calibrator = calibrator
        self.cv = cv
        self.ensemble = ensemble
        self.n_jobs = n_jobs

    @with_shared_text
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        **fit_params: Any,
    ) -> Self:
        """Fit the base models and their calibrators.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The features, in any form that the estimator takes.
        $y
        sample_weight : array-like of shape (n,), optional
            Each row's weight, for both the estimator and the calibrator.
        groups : array-like of shape (n,), optional
            Each row's group, such as its patient. A group stays in one fold, here and inside the calibrator.
        **fit_params : dict
            Arguments for the estimator's own fit. Those with a value for each row are cut into the folds.
            A model that only takes the labels 0..d-1, as XGBoost does, gets those in `eval_set` too.

        $returns_self
        """
        check_choice("ensemble", self.ensemble, (True, False, "auto"))
        if isinstance(self.cv, str):
            raise DataError(
                f"cv must be a number of folds or a splitter; got {self.cv!r}. For a model that is already "
                "trained, pass sklearn.frozen.FrozenEstimator(model) as the estimator"
            )
        calibrator = self._calibrator_for_estimator()
        X, targets = indexable(X, column_or_1d(y, warn=True))
        check_classification_targets(targets)
        frozen = isinstance(self.estimator, FrozenEstimator)
        self.classes_ = np.asarray(self.estimator.classes_) if frozen else np.unique(targets)
        labels = look_up(targets, self.classes_)
        weights = as_counts(check_weights(sample_weight, len(labels)))
        group_numbers = check_groups(groups, len(labels))
        for_estimator, for_splitter = self._route(sample_weight, groups, fit_params)

        every = np.arange(len(labels))
        ensemble = not frozen if self.ensemble == "auto" else self.ensemble
        if frozen and not ensemble:
            folds = [(every, every)]
        else:
            splits = self._splitter(labels, groups).split(X, targets, **for_splitter)
            folds = [(every[train], every[test]) for train, test in splits]
        # Pooled folds are followed by one model on all rows, which has none left to score.
        jobs = folds if ensemble or frozen else [*folds, (every, every[:0])]
        models, outputs = zip(*self._train_all(X, targets, labels, jobs, for_estimator), strict=True)
        self._gives = _kind_of_output(outputs[: len(folds)]) if self.kind_ == "probabilities" else None
        if self._gives:
            self.kind_, calibrator = "logits", with_options(calibrator, input_kind="logits")
        scores = [*map(self._as_scores, models, outputs[: len(folds)])]
        held_out = [(scores[fold], test) for fold, (_, test) in enumerate(folds)]
        if not ensemble:
            held_out = [(np.concatenate(scores), np.concatenate([test for _, test in folds]))]
        self.calibrators_ = Parallel(n_jobs=self.n_jobs)(
            delayed(fit_calibrator)(
                calibrator,
                own,
                labels[rows],
                weights[rows],
                None if group_numbers is None else group_numbers[rows],
            )
            for own, rows in held_out
        )
        self.estimators_ = list(models[-len(held_out) :])
        self._kernel_rows = [train for train, _ in jobs[-len(held_out) :]] if self._cuts_a_kernel() else None
        for name in ("n_features_in_", "feature_names_in_"):
            if hasattr(self.estimators_[0], name):
                setattr(self, name, getattr(self.estimators_[0], name))
        return self

    def _calibrator_for_estimator(self) -> Any:
        """A new calibrator that expects the kind of scores which it will get. Sets `kind_`."""
        calibrator = make(self.calibrator) if isinstance(self.calibrator, str) else clone(self.calibrator)
        self.kind_ = score_kind(self.estimator)
        if getattr(calibrator, "input_kind", None) == "logits":
            if not hasattr(self.estimator, "decision_function"):
                raise ValueError("input_kind='logits' needs an estimator with a decision_function")
            self.kind_ = "logits"
        return with_options(calibrator, input_kind=self.kind_)

    def _route(self, weights: Any, groups: Any, fit_params: dict[str, Any]) -> tuple[Any, Any]:
        """The arguments of the estimator's `fit`, and of the splitter's `split`."""
        for_splitter = {} if groups is None else {"groups": groups}
        if get_config()["enable_metadata_routing"]:
            asked_for = for_splitter if self.get_metadata_routing().consumes("fit", ["groups"]) else {}
            routed = process_routing(self, "fit", sample_weight=weights, **asked_for, **fit_params)
            return routed.estimator.fit, for_splitter | routed.splitter.split
        if weights is None or isinstance(self.estimator, FrozenEstimator):
            return fit_params, for_splitter
        if has_fit_parameter(self.estimator, "sample_weight"):
            return fit_params | {"sample_weight": weights}, for_splitter
        if not any(name.endswith("__sample_weight") for name in fit_params):
            warn(f"{type(self.estimator).__name__}.fit takes no sample_weight; only the calibrator gets it")
        return fit_params, for_splitter

    def _splitter(self, labels: Array, groups: Any) -> Any:
        splitter = check_cv(self.cv, labels, classifier=True)
        by_number = self.cv is None or isinstance(self.cv, Integral)
        return StratifiedGroupKFold(splitter.n_splits) if by_number and groups is not None else splitter

    def _train_all(
        self,
        X: Any,
        targets: Array,
        labels: Array,
        jobs: list[tuple[Array, Array]],
        params: Mapping[str, Any],
    ) -> list[tuple[Any, Array]]:
        """Train on the user's own labels, or on 0..d-1 if the model refuses those, as XGBoost does."""

        def on(y: Array, params: Mapping[str, Any]) -> list[tuple[Any, Array]]:
            self._on_indices = y is labels
            return Parallel(n_jobs=self.n_jobs)(delayed(self._train)(X, y, *job, params) for job in jobs)

        try:
            return on(targets, params)
        except ValueError as error:
            if np.array_equal(targets, labels) or not _only_wants_indices(self.estimator, error):
                raise
        return on(labels, {name: _recoded(name, value, self.classes_) for name, value in params.items()})

    def _train(
        self, X: Any, y: Array, train: Array, test: Array, params: Mapping[str, Any]
    ) -> tuple[Any, Array]:
        """A model trained on some rows, and its output for others."""
        model = clone(self.estimator)
        X = np.asarray(X)[:, train] if self._cuts_a_kernel() else X
        if not isinstance(model, FrozenEstimator):
            own = {name: _cut(value, len(y), train) for name, value in params.items()}
            model.fit(_safe_indexing(X, train), y[train], **own)
        return model, model_output(model, _safe_indexing(X, test), self.kind_) if len(test) else np.empty(0)

    def _cuts_a_kernel(self) -> bool:
        """Whether X has a column for each row, of which a model may see only those of its training rows."""
        has_tags = isinstance(self.estimator, BaseEstimator)
        frozen = isinstance(self.estimator, FrozenEstimator)
        return has_tags and not frozen and get_tags(self.estimator).input_tags.pairwise

    def _scores(self, model: Any, X: Any) -> Array:
        return self._as_scores(model, model_output(model, X, "probabilities" if self._gives else self.kind_))

    def _as_scores(self, model: Any, output: Array) -> Array:
        by_name = hasattr(model, "classes_") and not self._on_indices
        columns = look_up(np.asarray(model.classes_), self.classes_) if by_name else None
        known = _as_margins(output, self._gives) if self._gives else output
        return with_every_class(model, known, len(self.classes_), self.kind_, columns)

    @with_shared_text
    def predict_proba(self, X: Any) -> Array:
        """Predict calibrated probabilities.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The features.

        $returns_probabilities
        """
        check_is_fitted(self, "calibrators_")
        inputs = (
            [np.asarray(X)[:, rows] for rows in self._kernel_rows]
            if self._kernel_rows
            else [X] * len(self.estimators_)
        )
        scores = map(self._scores, self.estimators_, inputs)
        return mean_probabilities(zip(self.calibrators_, scores, strict=True))

    @with_shared_text
    def predict(self, X: Any) -> Array:
        """Find the most probable class of each row, after calibration.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The features.

        $returns_labels
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def get_metadata_routing(self) -> MetadataRouter:
        """Tell scikit-learn's metadata routing where `fit` sends its arguments.

        Returns
        -------
        MetadataRouter
            The routes to the estimator and to the splitter.
        """
        return (
            MetadataRouter(owner=self)
            .add_self_request(self)
            .add(estimator=self.estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))
            .add(splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
        )

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags = get_tags(self.estimator).input_tags
        return tags


def _only_wants_indices(estimator: Any, error: ValueError) -> bool:
    """Whether an error is a refusal of the labels, and recoding them would change nothing else.

    scikit-learn's own models take any labels. Weights that name classes would move to others.
    """
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    is_from_scikit_learn = frame.f_globals.get("__name__", "").startswith("sklearn.")
    options = estimator.get_params() if hasattr(estimator, "get_params") else {}
    names_classes = any(key.endswith("class_weight") and isinstance(options[key], dict) for key in options)
    is_about_labels = re.search("class|label", str(error), re.IGNORECASE) is not None
    return is_about_labels and not (is_from_scikit_learn or names_classes)


def _recoded(name: str, value: Any, classes: Array) -> Any:
    """An argument of `fit`, with the labels of any validation rows as 0..d-1."""
    if value is not None and name.endswith("y_val"):
        return look_up(np.ravel(value), classes)
    if value is None or not name.endswith("eval_set"):
        return value
    if isinstance(value, tuple) and len(value) == 2 and not isinstance(value[0], tuple):
        return _recoded(name, [value], classes)[0]
    return [(X, look_up(np.ravel(y), classes)) for X, y in value]


def _cut(value: Any, n_rows: int, rows: Array) -> Any:
    """Those rows of an argument of `fit`, if it has a value for each row."""
    if hasattr(value, "__array__") and not hasattr(value, "shape"):
        value = np.asarray(value)
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    return _safe_indexing(*indexable(value), rows) if tuple(shape[:1]) == (n_rows,) else value


def _kind_of_output(outputs: Sequence[Array]) -> str | None:
    """What `predict_proba` gave, if not probabilities: a booster may give "sigmoids" or raw "margins"."""
    if any(output.min() < LOWEST_PROBABILITY or output.max() > HIGHEST_PROBABILITY for output in outputs):
        return "margins"
    for output in outputs:
        if output.ndim == 2 and np.abs(output.sum(axis=1) - 1).max() > sum_tolerance(output.shape[1]):
            return "sigmoids"
    return None


def _as_margins(output: Array, kind: str) -> Array:
    if kind == "sigmoids":
        return logit(output.clip(SIGMOID_CLIP, 1 - SIGMOID_CLIP))
    # XGBoost gives the one margin m of two classes as (1 − m, m).
    if output.shape[1:] == (2,) and np.allclose(output.sum(axis=1), 1, atol=1e-4):
        output = output[:, 1]
    return np.column_stack([-output / 2, output / 2]) if output.ndim == 1 else output
