"""The link's inner loops: p_c = φ((z_c − τ)·k_c), with the τ that makes each row sum to 1.

Here z is a row's tempered and shifted logits and k_c > 0 a class's steepness. ln φ is piecewise linear and
increasing, with φ(0) = 1. It is given by a `Curve`. The loops over classes have no branches and call no
library, so that they compile to vector instructions.
"""

from functools import partial
from math import factorial
from typing import NamedTuple

import numpy as np

from recalibrators.compute import Array
from recalibrators.kernels import inner_kernel, kernel, summing_kernel

#: The ln p at which each segment ends, from the top down. The last goes on for ever.
ENDS = np.array([0, -0.25, -0.7, -1.4, -2.3, -3.5, -5, -7, -10, -14])
N_SEGMENTS = len(ENDS)
#: Below this a probability is as good as 0.
LEAST_LOG = -200.0
BOTTOMS = np.append(ENDS[1:], LEAST_LOG)
EXACT = 1e-13
TAYLOR = np.array([1 / factorial(power) for power in range(12, -1, -1)])

fused_kernel = partial(inner_kernel, fastmath={"contract"})


class Curve(NamedTuple):
    """ln φ(u) = heights[s] + rates[s]·u on segment s, just below knots[s]. Tuples stay in registers."""

    knots: tuple[float, ...]
    rates: tuple[float, ...]
    heights: tuple[float, ...]

    @classmethod
    def of(cls, rates: Array) -> "Curve":
        """The curve with these slopes."""
        knots = np.concatenate([[0], np.cumsum(np.diff(ENDS) / rates[:-1])])
        return cls(*(tuple(map(float, part)) for part in (knots, rates, ENDS - rates * knots)))

    def inverse(self, log: float) -> float:
        """The u at which ln φ(u) is `log`."""
        return float((np.clip(log, BOTTOMS, ENDS) - ENDS) @ np.reciprocal(self.rates))


class Link(NamedTuple):
    """The map's numbers."""

    scale: float
    bias: Array
    steepness: Array
    curve: Curve


class Scratch(NamedTuple):
    """Scratch space for one row: z, and each class's ln p, p, d ln p / dz, and pull on the likelihood."""

    z: Array
    logs: Array
    p: Array
    rate: Array
    pull: Array

    @classmethod
    def of(cls, n_classes: int) -> "Scratch":
        """With nothing in it yet."""
        return cls(*np.empty((5, n_classes)))


@fused_kernel
def _exp(x: float) -> float:
    """exp(x) = 2^k·exp(x − k·ln 2), for |x| < 700. The low bits of k + 2^52 + 1023 are 2^k's exponent."""
    k = np.rint(x * (1 / np.log(2)))
    rest, series = x - k * np.log(2), 0.0
    for term in range(len(TAYLOR)):
        series = series * rest + TAYLOR[term]
    return series * np.int64(np.float64(k + (2.0**52 + 1023)).view(np.int64) << 52).view(np.float64)


@fused_kernel
def _fill(row: Scratch, steepness: Array, curve: Curve, tau: float) -> None:
    for c in range(len(row.z)):
        u, height, rate = (row.z[c] - tau) * steepness[c], curve.heights[0], curve.rates[0]
        for s in range(1, N_SEGMENTS):
            height = curve.heights[s] if u < curve.knots[s] else height
            rate = curve.rates[s] if u < curve.knots[s] else rate
        row.logs[c], row.rate[c] = max(height + rate * u, LEAST_LOG), rate * steepness[c]
    for c in range(len(row.z)):
        row.p[c] = _exp(row.logs[c])


@summing_kernel
def _sums(row: Scratch) -> tuple[float, float]:
    """Σ p, and Σ p·rate, which is −dΣp/dτ."""
    total, flow = 0.0, 0.0
    for c in range(len(row.z)):
        total += row.p[c]
        flow += row.p[c] * row.rate[c]
    return total, flow


@inner_kernel
def _solve(
    row: Scratch, steepness: Array, curve: Curve, tau: float, tol: float
) -> tuple[float, float, float]:
    """Newton's method on ln Σp from `tau`, kept inside a bracket. The row's largest z is 0, so τ ≥ 0.

    It stops at a step below `tol`, or when the sum is exact. Leaves the row at the last τ tried,
    and returns the next τ, the step to it, and Σ p·rate.
    """
    low, high, moved, flow = 0.0, np.inf, np.inf, 1.0
    for _ in range(200):
        _fill(row, steepness, curve, tau)
        total, flow = _sums(row)
        excess = np.log(total)
        step = excess * total / flow
        if abs(excess) < EXACT or abs(step) < tol:
            return max(tau + step, 0.0), step, flow
        low, high = (tau, high) if excess > 0 else (low, tau)
        # Across a kink Newton's method can swing to and fro, so it must at least keep pace with bisection.
        is_safe = high == np.inf or (low <= tau + step <= high and abs(step) < moved / 2)
        step = step if is_safe else (low + high) / 2 - tau
        tau, moved = tau + step, abs(step)
    return tau, 0.0, flow


@summing_kernel
def _load(row: Scratch, logits: Array, i: int, scale: float, bias: Array) -> None:
    top = -np.inf
    for c in range(len(bias)):
        row.z[c] = scale * logits[i, c] + bias[c]
        top = max(top, row.z[c])
    for c in range(len(bias)):
        row.z[c] -= top


def link(logits: Array, scale: float, bias: Array, steepness: Array, curve: Curve) -> Array:
    """The probabilities of each row, with z = scale·logits + bias."""
    p = np.empty(logits.shape)
    _link_rows(logits, scale, bias, steepness, curve, Scratch.of(len(bias)), p)
    return p


@kernel
def _link_rows(
    logits: Array, scale: float, bias: Array, steepness: Array, curve: Curve, row: Scratch, p: Array
) -> None:
    for i in range(len(logits)):
        _load(row, logits, i, scale, bias)
        _solve(row, steepness, curve, 0.0, 0.0)
        total = _sums(row)[0]
        for c in range(len(bias)):
            p[i, c] = row.p[c] / total


@summing_kernel
def _add_shared(row: Scratch, logits: Array, width: Array, curve: Curve, pivot: float, sums: Array) -> None:
    """Derivatives by the scale and the ln rates. A rate acts on its part of the way from pivot to ln p."""
    total = 0.0
    for c in range(len(logits)):
        total += row.pull[c] * logits[c]
        row.pull[c] *= width[c]
    sums[0] = total
    for s in range(N_SEGMENTS):
        total, start = 0.0, min(max(pivot, BOTTOMS[s]), ENDS[s])
        for c in range(len(logits)):
            total += row.pull[c] * (min(max(row.logs[c], BOTTOMS[s]), ENDS[s]) - start)
        sums[1 + s] = total / curve.rates[s]


@fused_kernel
def _add_own(row: Scratch, turn: Array, tau: float, per_flow: float, weight: float, sums: Array) -> None:
    """Each class's derivative, with its expected and observed squares: by the bias, then the steepness."""
    for power in range(2):
        for c in range(len(turn)):
            lever = row.z[c] - tau - turn[c] if power else 1.0
            flow = row.p[c] * row.rate[c]
            sums[0, power, c] += weight * row.pull[c] * lever
            sums[1, power, c] += weight * flow * row.rate[c] * (1 - flow * per_flow) * lever**2
            sums[2, power, c] += weight * (row.pull[c] * lever) ** 2


def likelihood(
    logits: Array,
    labels: Array,
    weights: Array,
    taus: Array,
    link: Link,
    pivot: float,
    least: float,
    tol: float,
) -> tuple[float, Array, Array]:
    """Σ w·ln(p_y + least) and its derivatives. `taus` holds each row's last τ, and is updated.

    A change that moves each z_c by v_c moves ln p_y by rate_y·(v_y − Σ q_c·v_c), with shares q ∝ p·rate.
    Rates and steepnesses turn the curve about ln p = `pivot`, which class c has at z_c − τ = turn[c].
    Returns the sum; each row's derivatives by ln scale and by the ln rates of the curve; and for each class,
    the derivatives by its bias and its ln steepness, their expected squares, and their observed squares.
    """
    n, d = logits.shape
    by_row, by_class = np.empty((n, 1 + N_SEGMENTS)), np.zeros((3, 2, d))
    turn = link.curve.inverse(pivot) / link.steepness
    width, row = 1 / link.steepness, Scratch.of(d)
    total = _sum_rows(
        logits, labels, weights, taus, *link, pivot, turn, width, least, tol, row, by_row, by_class
    )
    return total, by_row, by_class


@kernel
def _sum_rows(
    logits: Array,
    labels: Array,
    weights: Array,
    taus: Array,
    scale: float,
    bias: Array,
    steepness: Array,
    curve: Curve,
    pivot: float,
    turn: Array,
    width: Array,
    least: float,
    tol: float,
    row: Scratch,
    by_row: Array,
    by_class: Array,
) -> float:
    total = 0.0
    for i in range(len(logits)):
        _load(row, logits, i, scale, bias)
        taus[i], step, flow = _solve(row, steepness, curve, taus[i], tol)
        y = labels[i]
        hit = np.exp(row.logs[y] - row.rate[y] * step)
        total += weights[i] * np.log(hit + least)
        lead, per_flow = row.rate[y] * hit / (hit + least), 1 / flow
        for c in range(len(bias)):
            row.pull[c] = -lead * per_flow * row.p[c] * row.rate[c]
        row.pull[y] += lead
        _add_own(row, turn, taus[i], per_flow, weights[i], by_class)
        _add_shared(row, logits[i], width, curve, pivot, by_row[i])
        by_row[i, 0] *= scale
    return total
