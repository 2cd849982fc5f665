"""An analysis of deviance: how much of the gain comes from a wrong slope, and how much from class biases.

Three nested models are fitted: the slope alone, the biases alone, and both. Each one's *saving* is the log
likelihood that it gains over the scores as they are, which is half its fall in deviance.
"""

from typing import NamedTuple

import numpy as np

from recalibrators.assessment.quick_calibrator import Centring, Features, Likelihood, sample_to_fit
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.metrics import LOG_LOSS_CLIP

#: A cause is notable only if it accounts for this share of the gain.
NOTABLE_SHARE = 0.1
#: It must also save this much. That is a deviance of 6, at which a test of one parameter rejects at 1.5%.
NOTABLE_SAVING = 3
#: The biases must also save so many standard deviations more than they would by chance.
BEYOND_CHANCE = 3


class Causes(NamedTuple):
    """What accounts for a notable part of the gain."""

    #: The fitted slope, if that is a cause.
    slope: float | None = None
    has_biases: bool = False
    #: Whether the slope alone saves more than the biases alone.
    slope_leads: bool = False
    #: Whether the slope and the biases together leave most of the gain unexplained.
    has_remainder: bool = False
    #: The number of rows that give their true class no chance, if those are a cause.
    n_impossible: int = 0


def causes_of(rows: Rows, gains: Array, has_wrong_rate: bool, rng: np.random.Generator) -> Causes:
    """The causes of the `gains`, each row's cross-validated gain in log loss. `rows` hold probabilities."""
    # These rows are set apart, as they would make even a timid model look too confident.
    is_impossible = rows.table[np.arange(len(gains)), rows.labels] <= LOG_LOSS_CLIP
    weighted = rows.weights * gains
    causes = Causes()
    if not is_impossible.all():
        mean_gain = weighted[~is_impossible].sum() / rows.weights[~is_impossible].sum()
        causes = _slope_or_biases(sample_to_fit(rows, ~is_impossible, rng), mean_gain, has_wrong_rate)
    if weighted[is_impossible].sum() > NOTABLE_SHARE * abs(weighted.sum()):
        return causes._replace(n_impossible=int(is_impossible.sum()))
    return causes


def _slope_or_biases(rows: Rows, mean_gain: float, has_wrong_rate: bool) -> Causes:
    features = Features.of(rows.table, 1e-100, Centring.suited_to(rows.table))
    likelihood = Likelihood(features, rows.labels, rows.weights)
    slope_fit = likelihood.fit(["slope"])
    biases_fit = likelihood.fit(["bias"])
    joint_fit = likelihood.fit(["slope", "bias"], slope_fit)
    slope_saving, biases_saving, joint_saving = (
        likelihood.loss(rows.table) - likelihood.loss(features.probabilities(fit))
        for fit in (slope_fit, biases_fit, joint_fit)
    )
    total_gain = mean_gain * rows.weights.sum()
    threshold = max(NOTABLE_SHARE * total_gain, NOTABLE_SAVING)
    # By Wilks's theorem, chance gives the d − 1 free biases a saving with mean and variance (d − 1)/2.
    null_mean = (len(rows.classes) - 1) / 2
    threshold_for_biases = null_mean + max(threshold, BEYOND_CHANCE * np.sqrt(null_mean))

    slope_is_needed = joint_saving - biases_saving > threshold
    biases_are_needed = joint_saving - slope_saving > threshold_for_biases
    if slope_is_needed or biases_are_needed:
        has_slope = slope_is_needed
        has_biases = biases_are_needed or (has_wrong_rate and joint_saving - slope_saving > threshold)
    else:
        # Either can stand in for the other, as with a rare class. A wrong rate decides, or else the larger
        # saving.
        has_slope = not has_wrong_rate and slope_saving > max(threshold, biases_saving - null_mean)
        has_biases = has_wrong_rate or (not has_slope and biases_saving > threshold_for_biases)

    explained = max(joint_saving - null_mean, NOTABLE_SAVING)
    fit = joint_fit if has_biases else slope_fit
    return Causes(
        slope=1 + float(fit["slope"][0]) if has_slope else None,
        has_biases=bool(has_biases),
        slope_leads=bool(slope_saving > biases_saving),
        has_remainder=bool(explained < total_gain / 2),
    )
