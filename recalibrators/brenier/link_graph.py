"""The link of `link_kernel` as a graph: a loop that finds the τ of all rows at once.

It takes Newton steps inside a bracket, and then bisects. The limit of trips is worked out from the fitted
curve, so that bisection alone would get there.
"""

import numpy as np

from recalibrators.brenier.link_kernel import Curve
from recalibrators.compute import Array
from recalibrators.graphs.maps import centre_on_max
from recalibrators.graphs.tensor import INT32, Tensor, op, repeat, where

#: A row is settled once |ln Σp| is below this. Every p falls as τ grows, so none is further from its root.
SETTLED = 1e-8
#: Newton's method can swing to and fro across a kink, so after this many trips only bisection is left.
NEWTON_TRIPS = 12


def _curve_at(u: Tensor, curve: Curve) -> tuple[Tensor, Tensor]:
    """φ(u), and the slope of ln φ there."""
    last_axis = np.array([2], np.int64)
    is_below = op("Unsqueeze", u, last_axis) < curve.knots[1:]
    segment = op("ReduceSum", is_below.cast(INT32), last_axis, keepdims=0)
    rate = op("Gather", curve.rates, segment)
    return op("Exp", op("Gather", curve.heights, segment) + rate * u), rate


def link_graph(logits: Tensor, scale: float, bias: Array, steepness: Array, curve: Curve) -> Tensor:
    """The probabilities of each row, by Newton's method on ln Σp inside a bracket, and then by bisection.

    A row's largest z is 0, so Σp ≥ 1 at τ = 0, and at `ceiling` no p exceeds 1/2d. No slope of ln Σp exceeds
    `steepest`, which tells how many halvings settle any row. The loop ends as soon as all rows are settled,
    and those that wait keep their τ, so that no row depends on another.
    """
    z = centre_on_max(logits * scale + bias)
    ceiling = -curve.inverse(-np.log(2 * len(bias))) / steepness.min()
    steepest = max(curve.rates) * steepness.max()
    halvings = int(np.ceil(np.log2([ceiling, steepest, 1 / SETTLED]).sum()))

    def step(trip: Tensor, tau: Tensor, low: Tensor, high: Tensor, _: Tensor) -> tuple[Tensor, list[Tensor]]:
        p, rate = _curve_at((z - tau) * steepness, curve)
        total = p.row_sum()
        p, excess = p / total, op("Log", total)
        newton = excess / ((p * rate) @ steepness[:, None])
        is_short, is_open = excess > 0, abs(excess) > SETTLED
        low, high = where(is_short, tau, low), where(is_short, high, tau)
        # τ is now one end of the bracket, and the step points at the other.
        is_safe = (abs(newton) < high - low) & (trip < np.int64(NEWTON_TRIPS))
        moved = where(is_safe, tau + newton, (low + high) / 2)
        return is_open.any(), [where(is_open, moved, tau), low, high, p]

    zero = z.row_max()
    return repeat(step, [zero, zero, zero + ceiling, z], NEWTON_TRIPS + halvings + 1)[-1]
