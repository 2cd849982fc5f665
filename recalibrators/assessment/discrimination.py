"""Confidence intervals for AUC and average precision, which say how well the scores rank the rows."""

from dataclasses import replace

import numpy as np

from recalibrators.assessment.uncertainty import (
    NO_ESTIMATE,
    Estimate,
    class_shares,
    n_units,
    sum_by_unit,
    t_quantile,
    wilson_estimate,
)
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.metrics.ranking import SortedScores, class_areas, ranking_keys


def auc_and_average_precision(rows: Rows) -> tuple[Estimate, Estimate]:
    """The AUC and average precision of the positive class, or their means over each class against the rest.

    Both get Wilson's interval, with as many trials as give a binomial share the same variance. For the AUC
    that variance is Newcombe's (2006). For average precision, each case is a trial (Boyd, Eng and Page,
    2013). With groups, the counts of cases and controls are divided by the AUC's design effect.
    """
    areas = class_areas(rows)
    if not areas:
        return NO_ESTIMATE, NO_ESTIMATE
    auc, average_precision = np.transpose(list(areas.values()))
    cases, controls = _effective_counts(replace(rows, groups=None), list(areas))
    if rows.groups is not None:
        design_effects = np.array([_design_effect(rows, column, area.auc) for column, area in areas.items()])
        # At the worst, each group counts as one row.
        least_cases, least_controls = _effective_counts(rows, list(areas))
        cases = np.maximum(cases / design_effects, least_cases)
        controls = np.maximum(controls / design_effects, least_controls)
    return (
        _mean_over_classes(auc, _newcombes_trials(auc, cases, controls), rows),
        _mean_over_classes(average_precision, cases, rows),
    )


def _effective_counts(rows: Rows, columns: list[int]) -> tuple[Array, Array]:
    """Kish's effective number of units with each of these classes, and with any other."""
    of_each_class = np.array([each.cases for each in class_shares(rows)])
    cases = of_each_class[columns]
    controls = of_each_class.sum() - cases  # a group of several classes is in this sum several times
    return cases, controls.clip(1, n_units(rows))


def _design_effect(rows: Rows, column: int, auc: float) -> float:
    """The AUC's sandwich variance by groups (Obuchowski, 1997) over that by rows (DeLong), and at least 1.

    A row's influence value comes from its placement: the share of the other side that it is ranked rightly
    against.
    """
    keys, is_case = ranking_keys(rows, column), rows.labels == column
    influence = np.empty(len(keys))
    for own, sign in ((is_case, 1), (~is_case, -1)):
        others = SortedScores(sign * keys[~own], rows.weights[~own])
        below = np.searchsorted(others.scores, sign * keys[own], "left")
        up_to = np.searchsorted(others.scores, sign * keys[own], "right")
        placements = (others.weight_of_first(below) + others.weight_of_first(up_to)) / (2 * others.total)
        influence[own] = (placements - auc) * rows.weights[own] / rows.weights[own].sum()
    by_rows, by_groups = influence @ influence, np.sum(sum_by_unit(influence, rows) ** 2)
    return max(float(by_groups / by_rows), 1.0) if by_rows > 1e-24 else np.inf


def _newcombes_trials(auc: Array, cases: Array, controls: Array) -> Array:
    """A(1 − A) over the AUC's variance. That is Hanley and McNeil's, with both counts set to their mean."""
    mean_count = (cases + controls) / 2
    return cases * controls / (1 + (mean_count - 1) * ((1 - auc) / (2 - auc) + auc / (1 + auc)))


def _mean_over_classes(shares: Array, trials: Array, rows: Rows) -> Estimate:
    """The mean of d shares, with Wilson's interval for (d/2) / mean(1/trials) trials.

    The d/2 is a rule of thumb: a row that is misplaced for one class is misplaced for a second too.
    """
    n_independent = max(len(shares) / 2, 1)
    return wilson_estimate(float(shares.mean()), n_independent / float(np.mean(1 / trials)), t_quantile(rows))
