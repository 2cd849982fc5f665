"""The link's inner loops: p_c = φ((z_c − τ)·k_c), with the τ that makes each row sum to 1.

Here z is a row's tempered and shifted logits and k_c > 0 a class's steepness. ln φ is piecewise linear and
increasing, with φ(0) = 1. It is given by a `Curve`.
"""

from typing import NamedTuple

import numpy as np

from recalibrators.compute import Array, inner_kernel, kernel

#: The ln p at which each segment ends, from the top down. The last goes on for ever.
ENDS = np.array([0, -0.25, -0.7, -1.4, -2.3, -3.5, -5, -7, -10, -14])
N_SEGMENTS = len(ENDS)
#: Below this a probability is as good as 0, and its exponential is slow.
LEAST_LOG = -200.0
EXACT = 1e-13


class Curve(NamedTuple):
    """ln φ(u) = ENDS[s] + rates[s]·(u − knots[s]) on segment s, which lies just below knots[s]."""

    knots: Array
    rates: Array

    @classmethod
    def of(cls, rates: Array) -> "Curve":
        """The curve with these slopes."""
        return cls(np.concatenate([[0], np.cumsum(np.diff(ENDS) / rates[:-1])]), rates)


class Row(NamedTuple):
    """Scratch space for one row: z, and each class's ln p, p, d ln p / dz and segment."""

    z: Array
    logs: Array
    p: Array
    rate: Array
    segment: Array


@inner_kernel
def _evaluate(row: Row, steepness: Array, curve: Curve, tau: float) -> tuple[float, float]:
    """Fill in the row at this τ. Returns Σ p and Σ p·rate, which is −dΣp/dτ."""
    total, flow = 0.0, 0.0
    for c in range(len(row.z)):
        u, s = (row.z[c] - tau) * steepness[c], 0
        for knot in range(1, N_SEGMENTS):
            s += u < curve.knots[knot]
        row.logs[c] = max(ENDS[s] + curve.rates[s] * (u - curve.knots[s]), LEAST_LOG)
        row.rate[c], row.segment[c] = curve.rates[s] * steepness[c], s
    for c in range(len(row.z)):
        row.p[c] = np.exp(row.logs[c])
        total += row.p[c]
        flow += row.p[c] * row.rate[c]
    return total, flow


@inner_kernel
def _solve(row: Row, steepness: Array, curve: Curve, tau: float, tol: float) -> tuple[float, float, float]:
    """Newton's method on ln Σp from `tau`, kept inside a bracket. The row's largest z is 0, so τ ≥ 0.

    It stops at a step below `tol`, or when the sum is exact. Leaves the row at the last τ tried,
    and returns the next τ, the step to it, and Σ p·rate.
    """
    low, high, moved, flow = 0.0, np.inf, np.inf, 1.0
    for _ in range(200):
        total, flow = _evaluate(row, steepness, curve, tau)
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


@inner_kernel
def _load(row: Row, logits: Array, i: int, scale: float, bias: Array) -> None:
    top = -np.inf
    for c in range(len(bias)):
        row.z[c] = scale * logits[i, c] + bias[c]
        top = max(top, row.z[c])
    for c in range(len(bias)):
        row.z[c] -= top


@kernel
def _new_row(d: int) -> Row:
    return Row(np.empty(d), np.empty(d), np.empty(d), np.empty(d), np.empty(d, np.int64))


@kernel
def link(logits: Array, scale: float, bias: Array, steepness: Array, curve: Curve) -> Array:
    """The probabilities of each row, with z = scale·logits + bias."""
    p, row = np.empty(logits.shape), _new_row(len(bias))
    for i in range(len(logits)):
        _load(row, logits, i, scale, bias)
        _solve(row, steepness, curve, 0.0, 0.0)
        total = 0.0
        for c in range(len(bias)):
            total += row.p[c]
        for c in range(len(bias)):
            p[i, c] = row.p[c] / total
    return p


@kernel
def likelihood(
    logits: Array,
    labels: Array,
    weights: Array,
    taus: Array,
    scale: float,
    bias: Array,
    steepness: Array,
    curve: Curve,
    least: float,
    tol: float,
) -> tuple[float, Array, Array]:
    """Σ w·ln(p_y + least) and its derivatives. `taus` holds each row's last τ, and is updated.

    A change that moves each z_c by v_c moves ln p_y by rate_y·(v_y − Σ q_c·v_c), with shares q ∝ p·rate.
    Returns the sum; each row's derivatives by ln scale and by the ln rates of the curve; and for each class,
    the derivatives by its bias and its ln steepness, their expected squares, and their observed squares.
    """
    n, d = logits.shape
    total, by_row, by_class = 0.0, np.empty((n, 1 + N_SEGMENTS)), np.zeros((6, d))
    row, mass, moment, width = _new_row(d), np.empty(N_SEGMENTS), np.empty(N_SEGMENTS), 1 / steepness
    for i in range(n):
        _load(row, logits, i, scale, bias)
        taus[i], step, flow = _solve(row, steepness, curve, taus[i], tol)
        y, by_scale = labels[i], 0.0
        hit = np.exp(row.logs[y] - row.rate[y] * step)
        total += weights[i] * np.log(hit + least)
        lead, per_flow = row.rate[y] * hit / (hit + least), 1 / flow
        for s in range(N_SEGMENTS):
            mass[s], moment[s] = 0.0, 0.0
        for c in range(d):
            q, depth = row.p[c] * row.rate[c] * per_flow, row.z[c] - taus[i] + width[c]
            pull, information = lead * ((c == y) - q), weights[i] * row.p[c] * row.rate[c] ** 2 * (1 - q)
            by_scale += pull * logits[i, c]
            mass[row.segment[c]] += pull * width[c]
            moment[row.segment[c]] += pull * width[c] * row.logs[c]
            by_class[0, c] += weights[i] * pull
            by_class[1, c] += weights[i] * pull * depth
            by_class[2, c] += information
            by_class[3, c] += information * depth**2
            by_class[4, c] += weights[i] * pull**2
            by_class[5, c] += weights[i] * (pull * depth) ** 2
        by_row[i, 0], below = scale * by_scale, 0.0
        for s in range(N_SEGMENTS - 1, -1, -1):
            crossed = below * (ENDS[s + 1] - ENDS[s]) if s + 1 < N_SEGMENTS else 0.0
            by_row[i, 1 + s] = (crossed + moment[s] - mass[s] * ENDS[s]) / curve.rates[s]
            below += mass[s]
    return total, by_row, by_class
