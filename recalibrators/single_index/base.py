"""What the single-index classifiers share: scikit-learn's input handling."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from recalibrators.compute import Array


class SingleIndexModel(ClassifierMixin, BaseEstimator, ABC):
    """A classifier on features, which should be standardised."""

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit features `X` to labels `y` of at least two classes."""
        self.check_options()
        features, targets = validate_data(self, X, y, dtype=np.float64, order="C")
        check_classification_targets(targets)
        self.classes_, labels = np.unique(targets, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class; at least two are needed")
        self._fit(features, labels, len(self.classes_))
        return self

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return probabilities in the order of `classes_`."""
        check_is_fitted(self)
        return self._predict(validate_data(self, X, dtype=np.float64, order="C", reset=False))

    def predict(self, X: ArrayLike) -> Array:
        """Return the first most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    @abstractmethod
    def check_options(self) -> None:
        """Refuse bad options by name."""

    @abstractmethod
    def _fit(self, features: Array, labels: Array, n_classes: int) -> None: ...

    @abstractmethod
    def _predict(self, features: Array) -> Array: ...
