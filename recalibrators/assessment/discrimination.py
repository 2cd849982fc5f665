"""Confidence intervals for AUC and average precision, which say how well the scores rank the rows."""

import numpy as np

from recalibrators.assessment.uncertainty import (
    NO_ESTIMATE,
    Estimate,
    class_shares,
    t_quantile,
    wilson_estimate,
)
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.metrics.ranking import class_areas


def auc_and_average_precision(rows: Rows) -> tuple[Estimate, Estimate]:
    """Those of the positive class, or the means of each class against the rest. `rows` hold probabilities.

    Both get Wilson's interval, with as many trials as give a binomial share the same variance. For the AUC
    that variance is Newcombe's (2006). For average precision, each case is a trial (Boyd, Eng and Page,
    2013).
    """
    areas = class_areas(rows)
    if not areas:
        return NO_ESTIMATE, NO_ESTIMATE
    auc, average_precision = np.transpose(list(areas.values()))
    cases_of_each_class = np.array([each.cases for each in class_shares(rows)])
    cases = cases_of_each_class[list(areas)]
    controls = np.maximum(cases_of_each_class.sum() - cases, 1)
    return (
        _mean_over_classes(auc, _newcombes_trials(auc, cases, controls), rows),
        _mean_over_classes(average_precision, cases, rows),
    )


def _newcombes_trials(auc: Array, cases: Array, controls: Array) -> Array:
    """A(1 − A) over the AUC's variance. That is Hanley and McNeil's, with both counts set to their mean."""
    mean_count = (cases + controls) / 2
    return cases * controls / (1 + (mean_count - 1) * ((1 - auc) / (2 - auc) + auc / (1 + auc)))


def _mean_over_classes(shares: Array, trials: Array, rows: Rows) -> Estimate:
    """A row that is misplaced for one class is so for another. So d classes count as d/2 independent ones."""
    n_independent = max(len(shares) / 2, 1)
    return wilson_estimate(float(shares.mean()), n_independent / float(np.mean(1 / trials)), t_quantile(rows))
