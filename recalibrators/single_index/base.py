"""What the single-index classifiers share: scikit-learn's input handling."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text


class SingleIndexModel(ClassifierMixin, BaseEstimator, ABC):
    """A classifier on features, which should be standardised."""

    @with_shared_text
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the classifier.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The features, which should be standardised.
        y : array-like of shape (n,)
            The true label of each row. At least two classes must occur.

        $returns_self
        """
        self.check_options()
        features, targets = validate_data(self, X, y, dtype=np.float64, order="C")
        check_classification_targets(targets)
        self.classes_, labels = np.unique(targets, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds only one class; at least two are needed")
        self._fit(features, labels, len(self.classes_))
        return self

    @with_shared_text
    def predict_proba(self, X: ArrayLike) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The features, standardised as at the fit.

        $returns_probabilities
        """
        check_is_fitted(self)
        return self._predict(validate_data(self, X, dtype=np.float64, order="C", reset=False))

    @with_shared_text
    def predict(self, X: ArrayLike) -> Array:
        """Find the most probable class of each row.

        Parameters
        ----------
        X : array-like of shape (n, n_features)
            The features, standardised as at the fit.

        $returns_labels
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    @abstractmethod
    def check_options(self) -> None:
        """Raise a ValueError that names any invalid option. `fit` calls this first."""

    @abstractmethod
    def _fit(self, features: Array, labels: Array, n_classes: int) -> None: ...

    @abstractmethod
    def _predict(self, features: Array) -> Array: ...
