"""Text that many docstrings share. Under `@with_shared_text`, a line `$name` becomes `SHARED[name]`."""

import inspect
from string import Template
from typing import TypeVar

Documented = TypeVar("Documented")

SHARED = {
    "y": """y : array-like of shape (n,)
    The true label of each row, as numbers or text.""",
    "p": """p : array-like of shape (n, d) or (n,)
    The model's scores, with a column for each class, or only the positive class's column of two.
    The headers of a data frame, such as `cat` or `p_cat`, may name the classes in any order.""",
    "classes": """classes : array-like of shape (d,), optional
    The class of each score column. Without it or headers, integer labels from 0 index the columns,
    and other labels are taken in sorted order.""",
    "sample_weight": """sample_weight : array-like of shape (n,), optional
    A weight counts as that many repeats of its row. Weights that average below 1 are scaled to average 1.""",
    "weights_and_groups": """sample_weight : array-like of shape (n,), optional
    Each row's weight in every mean. For the uncertainty, a row of any weight is one observation.
groups : array-like of shape (n,), optional
    Each row's group, such as its patient. A group is one observation, and no fold splits it.""",
    "input_kind": """input_kind : {"probabilities", "logits"}, default="probabilities"
    What the scores are. Any real scores, such as an SVM's margins, count as logits.""",
    "n_bins": """n_bins : int, default=15
    The number of bins for a binned calibration error, at most 1,000.""",
    "bins": """bins : {"equal", "quantile"}, default="equal"
    Whether those bins have equal widths, or hold equal shares of the rows.""",
    "metric_bins": """bins : {"equal", "quantile", "paper"}, default="equal"
    Whether those bins have equal widths, hold equal shares of the rows, or are as in the paper's tables.""",
    "norm": """norm : {"l1", "l2", "max"}, default="l1"
    Whether to take the weighted mean of the bins' gaps, their root mean square, or the largest.""",
    "seed": """random_state : int or None, default=0
    The seed of any folds and simulated labels.""",
    "plot_class": """plot_class : label, optional
    A class to show in any case, before the other classes.""",
    "old_shares": """old_shares : dict or array-like of shape (d,), optional
    The class shares that the calibrator was fitted for. The default is its `class_shares_`, which
    only files from early releases lack.""",
    "documents": """Parameters
----------
compare : str, optional
    What any advice should tell the reader to run in order to compare calibrators.
subject : str, optional
    Which rows these are, such as a subgroup's name.

Returns
-------
list of Document
    The tables and notes, in order.""",
    "random_state": """random_state : int, RandomState or None, default=0
    The seed of the fit's random choices.""",
    "floor": """floor : float or "auto", default="auto"
    Smaller probabilities are raised to this before their logarithm is taken. "auto" takes the floor
    with which temperature scaling fits best. Logits need none.""",
    "floor_for_zeros": """floor : float or "auto", default="auto"
    Smaller probabilities are raised to this before their logarithm is taken. "auto" is at most 1e-15,
    unless some are exactly 0: then it is chosen from the rows. Logits need none.""",
    "matrix_penalties": """reg_lambda : float or "auto", default="auto"
    The penalty λ. "auto" chooses from 100, 1, 0.01 and 0.0001 by cross-validated log loss.
reg_mu : float, optional
    The penalty μ. The default is λ.""",
    "reg_scale": """reg_scale : float, default=1.0
    A factor on the penalties. The method as published has 1.""",
    "classes_": """classes_ : ndarray of shape (d,)
    The labels, in the order of the output's columns.""",
    "floor_": """floor_ : float
    The floor that was used.""",
    "structured_": """temperature_, mixing_ : float
    The temperature of the first step, and the share of the uniform vector in its output.""",
    "members_": """members_ : list of Calibrator
    The members, each fitted on all rows. Those of negligible weight are left out.
weights_ : ndarray
    The weight of each of `members_`.""",
    "cells_": """support_ : ndarray of shape (k, d)
    The output in each cell, U.
objective_ : float
    The mean squared error J on the rows of the fit.""",
    "returns_self": """Returns
-------
self
    The fitted estimator.""",
    "returns_probabilities": """Returns
-------
ndarray of shape (n, d)
    Rows that sum to 1, with the columns in the order of `classes_`.""",
    "returns_labels": """Returns
-------
ndarray of shape (n,)
    A label from `classes_` for each row. Of tied classes, it is the first.""",
    "two_classes": """This model is 90% sure of its answers, but only 70% of them are right.

>>> import recalibrators as rc
>>> scores = [0.1] * 100 + [0.9] * 100
>>> y = [0] * 70 + [1] * 30 + [0] * 30 + [1] * 70""",
    "three_classes": """This model is 90% sure of its answers, but only 60% of them are right.

>>> import recalibrators as rc
>>> scores = [[0.9, 0.05, 0.05], [0.05, 0.9, 0.05], [0.05, 0.05, 0.9]] * 100
>>> y = [0, 1, 2] * 60 + [1, 2, 0] * 20 + [2, 0, 1] * 20""",
    "iris": """>>> import recalibrators as rc
>>> from sklearn.datasets import load_iris
>>> from sklearn.preprocessing import scale
>>> X, y = load_iris(return_X_y=True)
>>> X = scale(X)""",
}
SHARED["metric_inputs"] = "\n".join(
    SHARED[key] for key in ("y", "p", "classes", "sample_weight", "input_kind")
)


def with_shared_text(item: Documented) -> Documented:
    """Fill in a function's or class's docstring. Under `python -OO` it has none."""
    if item.__doc__:
        item.__doc__ = Template(inspect.cleandoc(item.__doc__)).substitute(SHARED)
    return item
