"""The gain: what recalibrating would save, measured on rows that the calibrator did not see.

That calibrator is quick and flexible, and takes only those liberties that its rows ask for. A class's new
logit is  slope·ln p + bias[class] + bend(p) + own_bend[class](p).  The bends are straight between fixed
knots. Every parameter has a normal prior, and the fit is convex.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit

from recalibrators.assessment.ranking import positive_column
from recalibrators.assessment.uncertainty import n_independent, n_outcomes, random_folds
from recalibrators.baselines.scaling import StructuredMatrixScaling
from recalibrators.baselines.temperature import choose_floor
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.display import counted
from recalibrators.fitting import fit_calibrator
from recalibrators.metrics import LOG_LOSS_CLIP, ROW_SCORES, residuals
from recalibrators.simplex import SMALLEST_FLOAT, floored_log, softmax

#: In log odds.
KNOTS = np.array([-35, -18, -12, -9, -7, -5.5, -4, -3, -2, -1.2, -0.4, 0.4, 1.2, 2, 3, 5])
#: The standard deviation of each term's prior.
SPREADS = {"slope": 10.0, "bias": 5.0, "bend": 1 + np.abs(KNOTS) / 2, "own_bend": 0.5 + np.abs(KNOTS) / 8}
MATRIX_CLASSES = 30
#: A fault is named if it accounts for this share of the saving.
NOTABLE = 0.1
MOST_NAMED = 3

#: A value for each term's parameters: 1, d × 1, knots, and d × knots of them.
Terms = dict[str, Array]
LOSSES = ("log_loss", "brier")
#: A fit reads about this many entries at most, but that many rows if there are any.
FIT_ENTRIES, FIT_ROWS = 250_000, 3000


@dataclass(frozen=True)
class Inputs:
    """Each entry's ln p: above a floor, and as it is."""

    logs: Array
    unfloored: Array

    @classmethod
    def of(cls, p: Array, floor: float) -> "Inputs":
        logs = floored_log(p, SMALLEST_FLOAT)
        return cls(np.maximum(logs, np.log(floor)), logs)

    @cached_property
    def _place(self) -> Array:
        return np.interp(self.unfloored, log_expit(KNOTS), np.arange(len(KNOTS)))

    @cached_property
    def knot(self) -> Array:
        """Each entry's knot in a d × knots table."""
        own = np.minimum(self._place.astype(np.intp), len(KNOTS) - 2)
        return own + len(KNOTS) * np.arange(self.logs.shape[1])

    @cached_property
    def onward(self) -> Array:
        """How far it is toward the next."""
        return self._place - self.knot % len(KNOTS)

    def probabilities(self, terms: Terms) -> Array:
        """The calibrator's output."""
        logits = (1 + terms["slope"]) * self.logs + terms["bias"].T
        table = (terms["bend"] + terms["own_bend"]).ravel()
        if table.any():
            logits += table[self.knot] + np.diff(table)[self.knot] * self.onward
        return softmax(logits)

    def sum_at_knots(self, here: Array, onward: Array) -> Array:
        """The d × knots sums of what each entry gives to its knot and to the next."""
        size = self.logs.shape[1] * len(KNOTS)
        sums = [np.bincount(self.knot.ravel(), part.ravel(), size) for part in (here, onward)]
        return (sums[0] + np.roll(sums[1], 1)).reshape(-1, len(KNOTS))


@dataclass(frozen=True)
class Fitting:
    """Rows to fit on. Their weights add up to the number of outcomes that they are worth."""

    inputs: Inputs
    labels: Array
    weights: Array

    def loss(self, q: Array) -> float:
        """The total log loss of an output."""
        return -float(self.weights @ floored_log(q[np.arange(len(q)), self.labels], SMALLEST_FLOAT))

    def gradient(self, q: Array, names: Collection[str] = SPREADS) -> Terms:
        """Of that loss, at least for the named terms."""
        errors, inputs = residuals(self.labels, q, self.weights), self.inputs
        found = {"slope": np.array([np.vdot(errors, inputs.logs)]), "bias": _column_sums(errors)}
        if "bend" in names or "own_bend" in names:
            onward = errors * inputs.onward
            table = inputs.sum_at_knots(errors - onward, onward)
            found |= {"bend": table.sum(axis=0), "own_bend": table}
        return found

    def curvature(self, q: Array) -> Terms:
        """The diagonal of its Hessian; for the shared bend, about that."""
        logs, onward, variances = self.inputs.logs, self.inputs.onward, self.weights[:, None] * q * (1 - q)
        centred = logs - np.einsum("ij,ij->i", q, logs)[:, None]
        table = self.inputs.sum_at_knots(variances * (1 - onward) ** 2, variances * onward**2)
        return {
            "slope": np.array([self.weights @ np.einsum("ij,ij,ij->i", q, centred, centred)]),
            "bias": _column_sums(variances),
            "bend": table.sum(axis=0),
            "own_bend": table,
        }

    def solve(self, names: Collection[str], start: Terms | None = None) -> Terms:
        """The most probable values of the named terms. The others stay as at `start`, or else at 0."""
        d = self.inputs.logs.shape[1]
        shapes = {"slope": (1,), "bias": (d, 1), "bend": KNOTS.shape, "own_bend": (d, len(KNOTS))}
        origin = start or {name: np.zeros(shape) for name, shape in shapes.items()}
        curvature = self.curvature(self.inputs.probabilities(origin))
        # Steps are measured in standard errors, which makes the problem about round.
        units = {name: (curvature[name] + SPREADS[name] ** -2.0) ** -0.5 for name in names}
        ends = np.cumsum([unit.size for unit in units.values()])

        def terms_at(point: Array) -> Terms:
            steps = zip(units.items(), np.split(point, ends[:-1]), strict=True)
            return origin | {
                name: origin[name] + unit * step.reshape(unit.shape) for (name, unit), step in steps
            }

        def objective(point: Array) -> tuple[float, Array]:
            terms = terms_at(point)
            q, pulls = self.inputs.probabilities(terms), {n: terms[n] / SPREADS[n] ** 2 for n in names}
            gradient = self.gradient(q, names)
            return (
                self.loss(q) + sum(np.vdot(pulls[name], terms[name]) for name in names) / 2,
                np.concatenate([(units[n] * (gradient[n] + pulls[n])).ravel() for n in names]),
            )

        options = {"maxiter": 30, "gtol": 0.02, "ftol": 1e-6}
        return terms_at(
            minimize(objective, np.zeros(ends[-1]), jac=True, method="L-BFGS-B", options=options).x
        )


def _column_sums(table: Array) -> Array:
    """As d × 1. NumPy's `sum` takes three times as long over short rows."""
    return np.einsum("ij->j", table)[:, None]


def promise(gradient: Array, curvature: Array, spread: Array | float) -> float:
    """About how much total log loss a term would save on new rows: Akaike's rule, from a score test."""
    return float(np.sum((gradient**2 / 2 - curvature) / (curvature + spread**-2.0)))


def fit_quickly(p: Array, labels: Array, weights: Array) -> Callable[[Array], Array]:
    """A map from probabilities to calibrated ones. The weights add up to the rows' number of outcomes.

    It starts from a temperature, adds the most promising term while there is one, and ends with structured
    matrix scaling if classes are still taken for one another.
    """
    d, floor = p.shape[1], choose_floor(p, labels, weights)[0]
    fitting, terms = Fitting(Inputs.of(p, floor), labels, weights), None
    # With two classes a slope can pass for a bias, and the score test would miss it.
    names = ["slope", "bias"] if d == 2 else ["slope"]
    while True:
        terms = fitting.solve(names, terms)
        q = fitting.inputs.probabilities(terms)
        gradient, curvature = fitting.gradient(q), fitting.curvature(q)
        promises = {n: promise(gradient[n], curvature[n], SPREADS[n]) for n in SPREADS if n not in names}
        if max(promises.values(), default=0) <= 0:
            break
        names.append(max(promises, key=promises.__getitem__))
    matrix = None
    if 2 < d <= MATRIX_CLASSES and _confuses_classes(q, labels, weights):
        matrix = fit_calibrator(StructuredMatrixScaling(floor=SMALLEST_FLOAT), q, labels, weights)
    # One imagined outcome, spread over the classes, keeps any single new row from costing much.
    doubt = 1 / (weights.sum() + 1)

    def recalibrate(new: Array) -> Array:
        output = Inputs.of(new, floor).probabilities(terms)
        return (1 - doubt) * (output if matrix is None else matrix.predict_proba(output)) + doubt / d

    return recalibrate


def _confuses_classes(q: Array, labels: Array, weights: Array) -> bool:
    """Whether one class's probability foretells another's errors."""
    gradient, curvature = residuals(labels, q, weights).T @ q, (weights[:, None] * q * (1 - q)).T @ q**2
    return promise(gradient, curvature, 1.0) > 0


def recalibrated_losses(rows: Rows, rng: np.random.Generator) -> dict[str, Array]:
    """Each row's `LOSSES` under a calibrator fitted on other groups. `rows` hold probabilities.

    One group alone has no others, and keeps its losses.
    """
    if n_independent(rows) < 2:
        return {name: ROW_SCORES[name](rows.labels, rows.table) for name in LOSSES}
    losses = {name: np.empty(len(rows.labels)) for name in LOSSES}
    n_folds = 5 if rows.table.size <= 2 * FIT_ENTRIES else 2
    for held_out in random_folds(rows, n_folds, rng):
        own, others = sample_to_fit(rows, ~held_out, rng), np.flatnonzero(held_out)
        judge = partial(_fill, losses, rows, others, fit_quickly(own.table, own.labels, own.weights))
        map_blocks(judge, row_blocks(len(others), len(rows.classes)))
    return losses


def _fill(
    losses: dict[str, Array], rows: Rows, held_out: Array, recalibrate: Callable[[Array], Array], block: slice
) -> None:
    some = held_out[block]
    q = recalibrate(rows.table[some])
    for name in LOSSES:
        losses[name][some] = ROW_SCORES[name](rows.labels[some], q)


def sample_to_fit(rows: Rows, allowed: Array, rng: np.random.Generator) -> Rows:
    """Few enough of the allowed rows for a quick fit, with weights that add up to their outcomes."""
    chosen, most = np.flatnonzero(allowed), max(FIT_ENTRIES // len(rows.classes), FIT_ROWS)
    own = rows.take(chosen if len(chosen) <= most else np.sort(rng.choice(chosen, most, replace=False)))
    return replace(own, weights=own.weights / own.weights.sum() * n_outcomes(own))


def faults(rows: Rows, savings: Array, has_wrong_rate: bool, rng: np.random.Generator) -> list[str]:
    """In which ways a miscalibrated model is off, as phrases that follow "it is".

    `rows` hold probabilities, and `savings` are held-out, in log loss.
    """
    ruled_out = rows.table[np.arange(len(savings)), rows.labels] <= LOG_LOSS_CLIP
    parts, found = rows.weights * savings, []
    # Rows whose true class was ruled out would make even a timid model look too confident.
    if not ruled_out.all():
        saving = parts[~ruled_out].sum() / rows.weights[~ruled_out].sum()
        found = _systematic_faults(sample_to_fit(rows, ~ruled_out, rng), saving, has_wrong_rate)
    if parts[ruled_out].sum() > NOTABLE * abs(parts.sum()):
        found.append(f"certain that the true class is impossible in {counted(ruled_out.sum(), 'row')}")
    return found or ["off in no simple way"]


def _systematic_faults(rows: Rows, saving: float, has_wrong_rate: bool) -> list[str]:
    """A temperature and class biases are each blamed for what the other cannot mend."""
    fitting = Fitting(Inputs.of(rows.table, 1e-100), rows.labels, rows.weights)
    fits = [fitting.solve(["slope"]), fitting.solve(["bias"])]
    fits.append(fitting.solve(["slope", "bias"], fits[0]))
    by_slope, by_bias, by_both = (
        fitting.loss(rows.table) - fitting.loss(fitting.inputs.probabilities(terms)) for terms in fits
    )
    # Each parameter saves a half by chance alone, on the rows that it was fitted on.
    by_chance, total = (len(rows.classes) - 1) / 2, saving * rows.weights.sum()
    notable = max(NOTABLE * total, 3)
    notable_bias = max(notable, 3 * np.sqrt(by_chance)) + by_chance
    sloped, biased = by_both - by_bias > notable, by_both - by_slope > notable_bias
    if not (sloped or biased):  # either may stand in for the other, as with a rare class
        sloped = by_slope > max(notable, by_bias - by_chance) and not has_wrong_rate
        biased = not sloped and (by_bias > notable_bias or has_wrong_rate)
    biased = biased or (has_wrong_rate and by_both - by_slope > notable)
    terms, found = fits[2 if biased else 0], []
    if biased:
        unmended = fitting.inputs.probabilities(terms | {"bias": np.zeros_like(terms["bias"])})
        found.append(_bias(unmended, rows))
    if sloped:
        found.append("too confident" if terms["slope"][0] < 0 else "too timid")
    if by_slope > by_bias:
        found.reverse()
    if total > 2 * max(by_both - by_chance, 3):
        found.append("off in a way that no temperature or class bias mends")
    return found


def _bias(q: Array, rows: Rows) -> str:
    """Names the classes that get the most probability beyond their due, or those that stand out by lack.

    Each excess is measured in its own standard errors, so that a rare class's counts too.
    """
    classes = rows.classes
    excess = residuals(rows.labels, q, rows.weights).sum(axis=0) / np.sqrt(rows.weights @ (q * (1 - q)) + 1)
    if len(classes) == 2:
        classes, excess = classes[[positive_column(rows)]], excess[[positive_column(rows)]]
    direction, excess = ("against", -excess) if -excess.min() > 2 * excess.max() else ("toward", excess)
    worst = [c for c in np.argsort(-excess) if excess[c] >= excess.max() / 2]
    names = ", ".join(repr(name) for name in classes[worst[:MOST_NAMED]].tolist())
    more = f" and {len(worst) - MOST_NAMED} more" if len(worst) > MOST_NAMED else ""
    return f"biased {direction} {'class' if len(worst) == 1 else 'classes'} {names}{more}"
