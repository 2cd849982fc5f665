"""A base model and a calibrator, cross-validated into one classifier."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin, MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import StratifiedGroupKFold, check_cv
from sklearn.utils import _safe_indexing, get_tags, indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import _check_method_params, check_is_fitted, column_or_1d, has_fit_parameter

from recalibrators.checks.errors import check_choice, warn
from recalibrators.checks.labels import look_up
from recalibrators.checks.rows import as_counts, check_groups, check_weights
from recalibrators.compute import Array
from recalibrators.fitting import fit_calibrator, mean_probabilities, model_scores, score_kind, with_options
from recalibrators.registry import make

__all__ = ["CalibratedClassifier", "fit_calibrator", "mean_probabilities", "model_scores", "score_kind"]


class CalibratedClassifier(ClassifierMixin, MetaEstimatorMixin, BaseEstimator):
    """Calibrate a classifier on scores for rows that it was not trained on.

    Parameters
    ----------
    estimator : classifier
        Read through `predict_proba`, or through `decision_function` if it has none or if the calibrator's
        `input_kind` is "logits". Wrap one that is already trained in scikit-learn's `FrozenEstimator`.
    calibrator : str or calibrator
        A method's id, or any calibrator. It is told which kind of scores it gets.
    cv : int, splitter or iterable
        An integer means that many stratified folds, not shuffled, which keep any `groups` whole.
    ensemble : bool or "auto"
        True averages one calibrated model a fold. False fits one calibrator on the pooled out-of-fold
        scores, and refits the estimator on all rows. "auto" is True unless the estimator is frozen.
    n_jobs : int or None
        How many folds are fitted at once, as in scikit-learn.

    Attributes
    ----------
    classes_ : the labels, in the order of the output's columns
    estimators_, calibrators_ : lists of the fitted pairs

    >>> from sklearn.datasets import load_iris
    >>> from sklearn.svm import SVC
    >>> X, y = load_iris(return_X_y=True)
    >>> CalibratedClassifier(SVC(), "ts").fit(X, y).predict_proba(X).shape
    (150, 3)
    """

    # With metadata routing, groups come here when the splitter or the estimator asks for them.
    __metadata_request__fit: ClassVar = {"groups": False}
    # These defaults also serve pickles that lack the attributes.
    n_jobs: int | None = None
    #: Whether the base models were trained on 0..d-1 in place of the labels.
    _on_indices = True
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
        X, y : the features and labels
        sample_weight : n weights, for the estimator and the calibrator
        groups : n names or numbers. A group's rows stay in one fold, here and inside the calibrator.
        **fit_params : for the estimator's `fit`. Those with a value a row are cut into the folds.
        """
        check_choice("ensemble", self.ensemble, (True, False, "auto"))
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
        models, scores = zip(*self._train_all(X, targets, labels, jobs, for_estimator), strict=True)
        held_out = [(scores[fold], test) for fold, (_, test) in enumerate(folds)]
        if not ensemble:
            held_out = [(np.concatenate(scores[: len(folds)]), np.concatenate([test for _, test in folds]))]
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

        def on(y: Array) -> list[tuple[Any, Array]]:
            self._on_indices = y is labels
            return Parallel(n_jobs=self.n_jobs)(delayed(self._train)(X, y, *job, params) for job in jobs)

        try:
            return on(targets)
        except Exception:
            if not (isinstance(self.estimator, FrozenEstimator) or np.array_equal(targets, labels)):
                with suppress(Exception):  # the first error is the one about what the user passed
                    return on(labels)
            raise

    def _train(
        self, X: Any, y: Array, train: Array, test: Array, params: Mapping[str, Any]
    ) -> tuple[Any, Array]:
        """A model trained on some rows, and its scores for others."""
        model = clone(self.estimator)
        X = np.asarray(X)[:, train] if self._cuts_a_kernel() else X
        if not isinstance(model, FrozenEstimator):
            model.fit(_safe_indexing(X, train), y[train], **_check_method_params(X, params, train))
        return model, self._scores(model, _safe_indexing(X, test)) if len(test) else np.empty(0)

    def _cuts_a_kernel(self) -> bool:
        """Whether X has a column for each row, of which a model may see only those of its training rows."""
        has_tags = isinstance(self.estimator, BaseEstimator)
        frozen = isinstance(self.estimator, FrozenEstimator)
        return has_tags and not frozen and get_tags(self.estimator).input_tags.pairwise

    def _scores(self, model: Any, X: Any) -> Array:
        by_name = hasattr(model, "classes_") and not self._on_indices
        columns = look_up(np.asarray(model.classes_), self.classes_) if by_name else None
        return model_scores(model, X, len(self.classes_), self.kind_, columns)

    def predict_proba(self, X: Any) -> Array:
        """Return calibrated probabilities in the order of `classes_`."""
        check_is_fitted(self, "calibrators_")
        inputs = (
            [np.asarray(X)[:, rows] for rows in self._kernel_rows]
            if self._kernel_rows
            else [X] * len(self.estimators_)
        )
        scores = map(self._scores, self.estimators_, inputs)
        return mean_probabilities(zip(self.calibrators_, scores, strict=True))

    def predict(self, X: Any) -> Array:
        """Return the first most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def get_metadata_routing(self) -> MetadataRouter:
        """Where `fit` sends its metadata, when scikit-learn's routing is on."""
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
