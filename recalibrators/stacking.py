"""The weights of a blend's members, by cross-validation (stacking).

The *members* are fitted on folds. Their weights maximise the held-out likelihood, and are shrunk toward the
first member, which is the safe one. `auto` then averages that blend with the scores as they are, by their
posterior probabilities, in which the held-out likelihood stands for the marginal one (pseudo-BMA; Yao et al.,
2018).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from recalibrators.base import Calibrator
from recalibrators.brenier.curve import ALREADY_RIGHT
from recalibrators.compute import Array
from recalibrators.selection import stratified_folds

N_FOLDS = 4
#: The weights are chosen on at most about this many held-out rows.
SELECTION_ROWS = 20_000
#: The Dirichlet prior of the weights: the first member starts with so many rows, and the others with none.
PRIOR_ROWS = 4
#: The prior log odds of the first member alone, against the fitted blend.
PRIOR_LOG_ODDS = 1.0
EM_STEPS = 200
#: A model is nearly perfect if its held-out log loss sums to less than this,
LEAST_LOSS = 30.0
#: and its mean is less than this.
LEAST_MEAN_LOSS = 0.1
MOST_POWER = 1000
#: With each so much log likelihood that the blend gains on the raw scores, their last share falls by 1/e.
FADING = 30.0
#: A member with less weight than this is not worth fitting, storing and running.
NEGLIGIBLE = 0.005
#: Nor is it worth more folds, if it cannot be hoped to lower the log loss by this share.
LEAST_HOPE = 0.002


@dataclass(frozen=True)
class Member:
    """A calibrator that a blend may hold, and all that is special about it."""

    calibrator: Calibrator
    #: With more classes it costs far more time than it is worth, and is left out.
    most_classes: float = np.inf
    #: It is left out of the final fit if its weight is below this.
    least_weight: float = NEGLIGIBLE
    #: It takes only two classes, replaces all other members there, and must keep the order of the scores.
    is_binary_curve: bool = False
    #: It is the hypothesis that the scores are right. It is weighed against the blend, and not within it.
    is_null_hypothesis: bool = False
    #: It stays sound where there are too few errors to fit a smooth map, and so gets extra weight there.
    suits_few_errors: bool = False


def stacking_weights(likelihoods: Array, row_weights: Array) -> Array:
    """The members' weights w, from the probability L that each gave each held-out row's label.

    `likelihoods` is members × rows. EM finds the posterior mode on the simplex, which maximises

        Σ_i row_weights_i·ln(w·L_i) + PRIOR_ROWS·ln w₀.

    The result is the mean of that mode and of the first member alone, by their posterior probabilities.
    """
    first_alone = np.eye(len(likelihoods))[0]
    likelihoods = likelihoods + 1e-300
    mode = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(EM_STEPS):
        mode = mode * (likelihoods @ (row_weights / (mode @ likelihoods))) + PRIOR_ROWS * first_alone
        mode /= mode.sum()
    log_likelihood_ratio = row_weights @ np.log(mode @ likelihoods / (first_alone @ likelihoods))
    posterior = expit(log_likelihood_ratio - PRIOR_LOG_ODDS)
    return posterior * mode + (1 - posterior) * first_alone


def likelihood_power(likelihoods: Array, row_weights: Array) -> float:
    """The power to which the held-out likelihood is raised (tempering): 1, or more if errors are few.

    A nearly perfect model loses so little log likelihood that no member could gain enough to outweigh the
    priors. With the log loss L of the first member's `likelihoods` on n rows, the power is

        min(LEAST_LOSS, LEAST_MEAN_LOSS·n) / L,  kept between 1 and MOST_POWER.
    """
    least_loss = min(LEAST_LOSS, LEAST_MEAN_LOSS * row_weights.sum())
    loss = -row_weights @ np.log(likelihoods)
    return least_loss / np.clip(loss, least_loss / MOST_POWER, least_loss)


def weight_of_null_hypothesis(log_likelihood_ratio: float, power: float, n_rows: float) -> float:
    """The weight of the scores as they are, beside a blend that has this log likelihood ratio against them.

    It is their posterior probability, from the prior `ALREADY_RIGHT`. Of the rest they keep the share

        PRIOR_ROWS / (n + PRIOR_ROWS) · exp(−max(ratio, 0) / FADING).

    Without that, rows that have no error would sharpen the blend until the first new error ruined it.
    """
    posterior = expit(logit(ALREADY_RIGHT) - power * log_likelihood_ratio)
    share_of_rest = PRIOR_ROWS / (n_rows + PRIOR_ROWS) * np.exp(-max(log_likelihood_ratio, 0) / FADING)
    return float(posterior + (1 - posterior) * share_of_rest)


def member_weights(members: Sequence[Member], likelihoods: Array, row_weights: Array) -> Array:
    """Every member's weight, from held-out `likelihoods` of shape members × rows.

    The fitted members are stacked first. Then those that suit few errors get their extra weight, and last the
    null hypothesis gets its own. The first member is stacked whatever it is, and gets neither.
    """
    likelihoods = likelihoods + 1e-300
    power = likelihood_power(likelihoods[0], row_weights)
    others = range(1, len(members))
    stacked = [0, *(place for place in others if not members[place].is_null_hypothesis)]
    blend = np.zeros(len(members))
    blend[stacked] = stacking_weights(likelihoods[stacked], power * row_weights)
    for place in (place for place in others if members[place].suits_few_errors):
        blend = _mixed_with(blend, place, (1 - 1 / power) / 2)  # from 0 up to a half, as errors get few
    for place in (place for place in others if members[place].is_null_hypothesis):
        log_likelihood_ratio = row_weights @ np.log(blend @ likelihoods / likelihoods[place])
        share = weight_of_null_hypothesis(log_likelihood_ratio, power, row_weights.sum())
        blend = _mixed_with(blend, place, share)
    return blend


def _mixed_with(blend: Array, place: int, share: float) -> Array:
    """Give one member this share of all weight, on top of what it keeps of its own."""
    return (1 - share) * blend + share * np.eye(len(blend))[place]


def may_matter(member: Member, likelihoods: Array, of_first: Array, row_weights: Array) -> bool:
    """Whether the held-out rows so far leave hope that a member will improve on the first.

    If the best mix of the two gains g in log likelihood, its share of the member lies √(2g) standard errors
    above 0. The hope is the gain at one standard error more. Heavy rows are no more evidence for that
    than Kish's effective number of rows.
    """
    row_weights = row_weights / max(row_weights @ row_weights / row_weights.sum(), 1)
    log_ratios = np.log(likelihoods + 1e-300) - np.log(of_first + 1e-300)
    if member.is_null_hypothesis:  # it needs no gain to get weight
        weight = weight_of_null_hypothesis(-row_weights @ log_ratios, 1, row_weights.sum())
        if weight >= member.least_weight:
            return True
    shares = np.geomspace(0.01, 1, 15)[:, None]
    gain = max((np.log(1 - shares + shares * np.exp(log_ratios)) @ row_weights).max(), 0)
    hope = (np.sqrt(2 * gain) + 1) ** 2 / 2
    return bool(hope > LEAST_HOPE * -row_weights @ np.log(of_first + 1e-300))


def race(
    members: Sequence[Member],
    splits: list[tuple[Array, Array]],
    likelihoods_on: Callable[[Member, Array, Array], Array],
    row_weights: Array,
) -> Array:
    """The members' weights by cross-validation, in which a hopeless member skips the other folds (racing)."""
    likelihoods, blend = np.empty((len(members), len(row_weights))), np.zeros(len(members))
    rivals, seen = list(range(1, len(members))), 0
    for training, held_out in splits:
        if seen:
            so_far = likelihoods[0, :seen], row_weights[:seen]
            rivals = [
                place for place in rivals if may_matter(members[place], likelihoods[place, :seen], *so_far)
            ]
        if not rivals:
            return np.eye(len(members))[0]
        for place in [0, *rivals]:
            likelihoods[place, seen : seen + len(held_out)] = likelihoods_on(
                members[place], training, held_out
            )
        seen += len(held_out)
    left = [0, *rivals]
    blend[left] = member_weights([members[place] for place in left], likelihoods[left], row_weights)
    return blend


def held_out_splits(
    shuffled: Array, groups: Array | None, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """Pairs of training and held-out rows: one for each fold, or one if rows are plenty, or none if few."""
    are_plenty = len(shuffled) >= 2 * SELECTION_ROWS
    rows = np.sort(shuffled[: 2 * SELECTION_ROWS if are_plenty else SELECTION_ROWS])
    # The folds are not stratified. Equal class shares in all would flatter members that fit class biases.
    one_class = np.zeros_like(rows)
    folds = stratified_folds(
        one_class, 2 if are_plenty else N_FOLDS, rng, None if groups is None else groups[rows]
    )
    if len(rows) < 2 * N_FOLDS or len(folds) < 2:
        return []
    splits = [(rows[~is_held_out], rows[is_held_out]) for is_held_out in folds]
    return splits[:1] if are_plenty else splits
