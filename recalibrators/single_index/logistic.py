"""Multinomial logistic regression: the single-index model whose link is the softmax."""

from recalibrators.checks.errors import check_choice, check_number
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.single_index.base import SingleIndexModel


@with_shared_text
class MultinomialLogistic(SingleIndexModel):
    """Multinomial logistic regression (``log``): the single-index model whose link is the softmax.

    Parameters
    ----------
    C : float, default=1.0
        The inverse of the penalty's strength.
    fit_intercept : bool, default=True
        Whether each class has an intercept. False comes closer to the paper's table.

    Attributes
    ----------
    model_ : LogisticRegression
        The fitted scikit-learn model.
    $classes_

    Examples
    --------
    $iris
    >>> model = rc.MultinomialLogistic().fit(X, y)
    >>> model.predict(X[[0, 100]])
    array([0, 2])
    """

    def __init__(self, *, C: float = 1.0, fit_intercept: bool = True) -> None:
        self.C = C
        self.fit_intercept = fit_intercept

    def check_options(self) -> None:
        check_number("C", self.C, 1e-12)
        check_choice("fit_intercept", self.fit_intercept, (True, False))

    def _fit(self, features: Array, labels: Array, n_classes: int) -> None:
        from sklearn.linear_model import LogisticRegression  # loading a calibrator must not wait for it

        model = LogisticRegression(fit_intercept=self.fit_intercept, max_iter=1000)
        # scikit-learn 1.10 replaces C by its inverse.
        penalty = {"alpha": 1 / self.C} if "alpha" in model.get_params() else {"C": self.C}
        self.model_ = model.set_params(**penalty).fit(features, labels)

    def _predict(self, features: Array) -> Array:
        return self.model_.predict_proba(features)
