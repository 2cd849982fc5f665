"""In which way miscalibrated predictions are off, in words."""

import numpy as np

from recalibrators.assessment.display import counted
from recalibrators.assessment.gain import sample_to_fit
from recalibrators.assessment.quick import Fitting, Inputs
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.metrics import LOG_LOSS_CLIP, residuals

#: A fault is named if it accounts for this share of the saving.
NOTABLE = 0.1
MOST_NAMED = 3


def faults(rows: Rows, savings: Array, rng: np.random.Generator) -> list[str]:
    """Phrases that follow "it is". `rows` hold probabilities; `savings` are held-out, in log loss."""
    ruled_out = rows.table[np.arange(len(savings)), rows.labels] <= LOG_LOSS_CLIP
    parts, found = rows.weights * savings, []
    # Rows whose true class was ruled out would make even a timid model look too confident.
    if not ruled_out.all():
        saving = parts[~ruled_out].sum() / rows.weights[~ruled_out].sum()
        found = _systematic_faults(sample_to_fit(rows, ~ruled_out, rng), saving)
    if parts[ruled_out].sum() > NOTABLE * parts.sum():
        found.append(f"certain that the true class is impossible in {counted(ruled_out.sum(), 'row')}")
    return found or ["off in no simple way"]


def _systematic_faults(rows: Rows, saving: float) -> list[str]:
    """A temperature and class biases are each blamed for what the other cannot mend."""
    fitting = Fitting(Inputs.of(rows.table, 1e-100), rows.labels, rows.weights)
    fits = [fitting.solve(names) for names in (["slope"], ["bias"], ["slope", "bias"])]
    by_slope, by_bias, by_both = (
        fitting.loss(rows.table) - fitting.loss(fitting.inputs.probabilities(terms)) for terms in fits
    )
    # Each parameter saves a half by chance alone, on the rows that it was fitted on.
    by_chance, total = (len(rows.classes) - 1) / 2, saving * rows.weights.sum()
    notable = max(NOTABLE * total, 3)
    notable_bias = max(notable, 3 * np.sqrt(by_chance)) + by_chance
    sloped, biased = by_both - by_bias > notable, by_both - by_slope > notable_bias
    if not (sloped or biased):  # either may stand in for the other, as with a rare class
        sloped = by_slope > max(notable, by_bias - by_chance)
        biased = not sloped and by_bias > notable_bias
    terms, found = fits[2 if biased else 0], []
    if biased:
        unmended = fitting.inputs.probabilities(terms | {"bias": 0 * terms["bias"]})
        found.append(_bias(residuals(rows.labels, unmended, rows.weights).sum(axis=0), rows.classes))
    if sloped:
        found.append("too confident" if terms["slope"][0] < 0 else "too timid")
    if by_slope > by_bias:
        found.reverse()
    if total > 2 * max(by_both - by_chance, 3):
        found.append("off in a way that no temperature or class bias mends")
    return found


def _bias(excess: Array, classes: Array) -> str:
    """Names the classes that get the most probability beyond their due, or those that stand out by lack."""
    direction, excess = ("against", -excess) if -excess.min() > 2 * excess.max() else ("toward", excess)
    worst = [c for c in np.argsort(-excess) if excess[c] >= excess.max() / 2]
    names = ", ".join(repr(name) for name in classes[worst[:MOST_NAMED]].tolist())
    more = f" and {len(worst) - MOST_NAMED} more" if len(worst) > MOST_NAMED else ""
    return f"biased {direction} {'class' if len(worst) == 1 else 'classes'} {names}{more}"
