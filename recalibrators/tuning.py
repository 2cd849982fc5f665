"""Choosing a calibrator's options by cross-validation within the rows of its fit."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.model_selection import GridSearchCV, ParameterGrid

from recalibrators.base import Calibrator
from recalibrators.checks.errors import UnsuitableError, check_choice, check_number
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.fitting import (
    describe_error,
    fit_calibrator,
    model_scores,
    open_options,
    readable,
    rebuilt,
    require_probabilities,
)
from recalibrators.metrics.table import TABLE, proper_scores
from recalibrators.selection import stratified_folds


@with_shared_text
class TunedCalibrator(Calibrator):
    """A calibrator whose options are chosen by a cross-validated grid search, on the rows of its fit alone.

    The folds are stratified, and keep the `groups` of `fit` whole. Its weights count in each candidate's fit
    and in its score. The best candidate, or the first of equally good ones, is then fitted on all rows. One
    that fails is left out with a warning.

    Parameters
    ----------
    calibrator : estimator or class
        Anything with ``fit(scores, labels)`` and ``predict_proba(scores)``. Only copies of it are fitted.
    param_grid : dict
        The values to try for each option. Every combination of them is a candidate.
    scoring : {"log_loss", "brier"}, default="log_loss"
        The proper score that chooses.
    cv : int, default=5
        The number of folds.
    input_kind : {"probabilities", "logits"}, optional
        What the scores are. The default is the calibrator's own, or else "probabilities".
    random_state : int, optional
        A seed for the calibrator, if it takes one and was given none. The folds are not random.

    Attributes
    ----------
    best_params_ : dict
        The chosen value of each option.
    best_estimator_ : estimator
        The calibrator with those values, fitted. If it is one of this package's, it can be saved.
    losses_ : list of tuple
        Each candidate's options and its cross-validated loss, which is infinite if it failed.
    $classes_

    Examples
    --------
    >>> import numpy as np
    >>> import recalibrators as rc
    >>> rng = np.random.default_rng(0)
    >>> scores = rng.random(300)
    >>> labels = rng.random(300) < scores
    >>> rc.TunedCalibrator(rc.make("bin"), {"n_bins": [1, 5, 100]}).fit(scores, labels).best_params_
    {'n_bins': 5}
    """

    def __init__(
        self,
        calibrator: Any,
        param_grid: Mapping[str, Sequence[Any]],
        *,
        scoring: str = "log_loss",
        cv: int = 5,
        input_kind: str | None = None,
        random_state: int | None = None,
    ) -> None:
        self.calibrator = calibrator
        self.param_grid = param_grid
        self.scoring = scoring
        self.cv = cv
        self.input_kind = input_kind or getattr(calibrator, "input_kind", "probabilities")
        self.random_state = random_state

    def check_options(self) -> None:
        """Raise a ValueError that names any invalid option, also of the calibrator."""
        check_choice("scoring", self.scoring, proper_scores())
        check_number("cv", self.cv, 2, 1000, integer=True)
        if not (isinstance(self.param_grid, Mapping) and self.param_grid):
            raise ValueError('param_grid must give the values to try, such as {"width": [0.1, 1, 10]}')
        if "input_kind" in self.param_grid:
            raise ValueError("input_kind follows from the scores, and cannot be tuned")
        try:
            candidates = [*map(self._candidate, ParameterGrid(self.param_grid))]
        except TypeError as error:
            raise ValueError(f"param_grid does not fit the calibrator: {error}") from None
        for candidate in candidates:
            if isinstance(candidate, Calibrator):
                candidate.check_options()

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        classes: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        super().fit(X, y, sample_weight, classes=classes, groups=groups)
        if isinstance(self.best_estimator_, Calibrator):  # it was fitted on column numbers
            for name in ("classes_", "n_features_in_", "_headers"):
                setattr(self.best_estimator_, name, getattr(self, name))
        return self

    fit.__doc__ = Calibrator.fit.__doc__

    def _candidate(self, options: Mapping[str, Any]) -> Any:
        context: dict[str, Any] = {"input_kind": self.input_kind}
        if self.random_state is not None:
            context["random_state"] = self.random_state
        taken = {name: context[name] for name in context.keys() & open_options(self.calibrator)}
        return rebuilt(self.calibrator, **(taken | dict(options)))

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        inputs = readable(scores, self.input_kind, open_options(self.calibrator))
        every_row = np.arange(len(labels))
        folds = [
            (every_row[~held_out], every_row[held_out])
            for held_out in stratified_folds(labels, self.cv, groups=self._groups)
        ]
        if len(folds) < 2:
            raise UnsuitableError("tuning needs at least two rows, and with groups at least two of those")
        errors: dict[str, Exception] = {}

        def fitted(options: Mapping[str, Any], rows: Array) -> Any:
            groups = None if self._groups is None else self._groups[rows]
            return fit_calibrator(self._candidate(options), inputs[rows], labels[rows], weights[rows], groups)

        def summed_loss(options: Mapping[str, Any], train: Array, test: Array) -> float:
            try:
                predicted = model_scores(fitted(options, train), inputs[test], scores.shape[1])
                mean = TABLE[self.scoring].function(
                    labels[test],
                    require_probabilities(predicted),
                    classes=np.arange(scores.shape[1]),
                    sample_weight=weights[test],
                )
            except Exception as error:
                errors.setdefault(repr(options), error)
                return np.inf
            return mean * weights[test].sum()

        candidates = list(ParameterGrid(self.param_grid))
        losses = _cross_validate(summed_loss, candidates, folds) / weights.sum()
        if np.isinf(losses).all():
            raise next(iter(errors.values()))
        for options, error in errors.items():
            warnings.warn(f"tuning left out {options}: {describe_error(error)}", stacklevel=4)
        self.losses_ = list(zip(candidates, losses.tolist(), strict=True))
        self.best_params_ = candidates[int(losses.round(12).argmin())]
        self.best_estimator_ = fitted(self.best_params_, every_row)

    def _predict(self, scores: Array) -> Array:
        inputs = readable(scores, self.input_kind, open_options(self.calibrator))
        return model_scores(self.best_estimator_, inputs.copy(), scores.shape[1])


class _OnRows(BaseEstimator):
    """What the search fits. Its X is row numbers, so that weights and groups follow their rows."""

    def __init__(self, summed_loss: Callable[..., float], options: Mapping[str, Any] | None = None) -> None:
        self.summed_loss = summed_loss
        self.options = options

    def fit(self, train: Array, y: None = None) -> Self:
        self.train_ = train
        return self

    def score(self, test: Array, y: None = None) -> float:
        return -self.summed_loss(self.options, self.train_, test)


def _cross_validate(
    summed_loss: Callable[..., float], candidates: list[dict[str, Any]], folds: list[tuple[Array, Array]]
) -> Array:
    """Each candidate's loss, summed over all held-out rows."""
    search = GridSearchCV(_OnRows(summed_loss), {"options": candidates}, cv=folds, refit=False, n_jobs=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One or more of the test scores are non-finite")
        warnings.filterwarnings("ignore", "invalid value", module="sklearn.model_selection")
        search.fit(np.arange(sum(len(test) for _, test in folds)))
    return -len(folds) * search.cv_results_["mean_test_score"]
