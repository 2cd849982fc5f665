"""Noticing rows that are near copies of each other, which let a method see its test rows."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

from recalibrators.baselines.scaling import StructuredMatrixScaling
from recalibrators.baselines.temperature import TemperatureScaling
from recalibrators.checks.rows import Rows
from recalibrators.fitting import fit_calibrator

SAMPLE_ROWS, MATRIX_CLASSES = 2000, 100


def rows_repeat(rows: Rows, rng: np.random.Generator) -> bool:
    """Whether a row's nearest neighbour knows its label suspiciously well.

    Among independent rows, copying the neighbour's label errs more often than the best rule does (Cover and
    Hart, 1967). A calibrator's top class stands in for that rule.
    """
    rows = rows.take(rng.permutation(len(rows.labels)))  # so that ties do not follow the file's order
    p, labels, sample = rows.probabilities(), rows.labels, slice(SAMPLE_ROWS)
    found = NearestNeighbors(n_neighbors=2).fit(p).kneighbors(p[sample], return_distance=False)
    nearest = np.where(found[:, 0] == np.arange(len(found)), found[:, 1], found[:, 0])
    rule = StructuredMatrixScaling() if p.shape[1] <= MATRIX_CLASSES else TemperatureScaling()
    rule_errs = fit_calibrator(rule, p[sample], labels[sample]).predict(p[sample]) != labels[sample]
    neighbour_errs = labels[nearest] != labels[sample]
    lead = rule_errs.sum() - neighbour_errs.sum()
    is_large = lead > 0.25 * rule_errs.sum()
    is_beyond_chance = lead > 3 * np.sqrt((rule_errs != neighbour_errs).sum())
    return bool(is_large and is_beyond_chance)
