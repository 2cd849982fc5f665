"""Least squares over cyclically monotone values, by a primal-dual interior-point method.

Values u_i at points z_i are cyclically monotone exactly when they are the slopes of a convex function, that
is, when there are heights φ with φ_j ≥ φ_i + u_i·(z_j − z_i) for all pairs. Minimising Σ w_i ‖y_i − u_i‖²
under these is a convex quadratic programme. Few pairs matter: it starts with near neighbours, and after
each Newton step takes in the pairs that are most violated.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

from recalibrators.brenier.pairs import (
    CURVATURE,
    ROUNDING,
    earlier_neighbours,
    neighbour_pairs,
    worst_breaches,
)
from recalibrators.compute import Array

NEIGHBOURS = 3
#: A point this near an earlier one has its height measured from that one's.
NEAR = 1e-3
#: In more dimensions the factors of the Newton system fill in, and dense ones are quicker.
SPARSE_DIMENSIONS = 3
FIRST_SLACK, FIRST_PRODUCT = 0.3, 0.02
#: A step goes this far toward the boundary, and aims at no less than this share of the duality gap.
REACH, LEAST_SHARE = 0.95, 0.1
#: At most this many corrections of a step, each trying to lengthen it by this much.
CORRECTIONS, STRETCH = 3, 0.3
#: J below this, with responses of variance 1, counts as 0.
NEGLIGIBLE = 1e-12


class Iterate(NamedTuple):
    """The unknowns ψ and u, with a positive slack and multiplier for each constraint; or their change."""

    levels: Array
    values: Array
    slack: Array
    multiplier: Array

    @property
    def products(self) -> Array:
        """Slack × multiplier, which is 0 at the minimum."""
        return self.slack * self.multiplier

    @property
    def gap(self) -> float:
        """The duality gap: how far Σ w‖y − u‖² may lie above its minimum."""
        return 2 * float(self.slack @ self.multiplier)

    def moved(self, change: "Iterate", primal: float, dual: float) -> "Iterate":
        """After a step of length `dual` for the multipliers and `primal` for the rest."""
        lengths = primal, primal, primal, dual
        return Iterate(*(old + length * by for old, by, length in zip(self, change, lengths, strict=True)))


class Constraints(NamedTuple):
    """One row each: rise·ψ − normal·u_owner ≥ bound, with normals of length about 1."""

    owner: Array
    rise: sparse.csr_array
    normal: Array
    bound: Array

    def joined(self, more: "Constraints") -> "Constraints":
        """These rows, then those."""
        return Constraints(
            np.concatenate([self.owner, more.owner]),
            sparse.vstack([self.rise, more.rise], format="csr"),
            np.concatenate([self.normal, more.normal]),
            np.concatenate([self.bound, more.bound]),
        )

    def sides(self, at: Iterate) -> Array:
        """The left-hand sides."""
        return self.rise @ at.levels - np.einsum("ij,ij->i", self.normal, at.values[self.owner])


def monotone_fit(
    points: Array,
    responses: Array,
    weights: Array,
    walls: Array,
    *,
    margin: float,
    max_steps: int,
    tol: float,
) -> tuple[Array, Array]:
    """The values u and heights φ, for two or more distinct points in random order, all on a scale of 1.

    Each value also keeps to wall·u ≥ −1/m for the m rows of `walls`. Each point lies `margin` above the
    others' planes, or less where they are very near. The steps end when J is within `tol` of its minimum, as
    a share. Pairs may still be violated then, but only where exchanging their values hardly changes J.
    """
    n, weights = len(points), weights / weights.mean()
    neighbours = earlier_neighbours(points, NEIGHBOURS)
    basis = _height_basis(points, neighbours[:, 0])
    pairs = neighbour_pairs(neighbours)
    constraints = _of_walls(walls, n).joined(_of_pairs(pairs, points, basis, margin))
    slack = np.full(len(constraints.bound), FIRST_SLACK)
    now = Iterate(np.zeros(n - 1), np.zeros_like(responses), slack, FIRST_PRODUCT / slack)

    def errors(rows: Array | slice, values: Array) -> Array:
        return weights[rows] * np.square(responses[rows] - values).sum(axis=1)

    allowed = 0.0
    for _ in range(max_steps):
        # Closing the gap further than asked would only make the new pairs harder to meet.
        change = _corrected(_newton(constraints, now, responses, weights), now, least_gap=allowed / 3)
        ahead, now = now.moved(change, 1, 1), now.moved(change, *_lengths(now, change))
        allowed = tol * errors(slice(None), now.values).sum() + NEGLIGIBLE * n
        # Pairs that the whole step would violate are taken in early, while they are easy to meet.
        probe = ahead if now.gap > allowed else now
        found = worst_breaches(points, probe.values, basis @ probe.levels, margin, pairs)
        more = _of_pairs(found, points, basis, margin)
        pairs, constraints, now = np.concatenate([pairs, found]), constraints.joined(more), _admit(now, more)
        beyond_half = (constraints.sides(now) - constraints.bound / 2)[-len(pairs) :]
        planes, below = pairs[beyond_half < -ROUNDING].T
        harm = np.abs(errors(below, now.values[planes]) - errors(below, now.values[below])).sum()
        if now.gap + harm <= allowed:
            break
    return now.values, basis @ now.levels


def _height_basis(points: Array, parents: Array) -> sparse.csr_array:
    """The matrix T of φ = T·ψ. The first height is 0, and a near point's ψ is its rise over its parent.

    Confident scores crowd within 1e-9 of each other, where differences of heights would lose every digit.
    """
    n = len(points)
    near = 1 + np.flatnonzero(np.linalg.norm(points - points[parents], axis=1)[1:] < NEAR)
    to_parent = sparse.csr_array((np.ones(len(near)), (near, parents[near])), shape=(n, n))
    basis = ancestors = sparse.eye_array(n, format="csr")
    while (ancestors := ancestors @ to_parent).nnz:
        basis = basis + ancestors
    return basis[:, 1:]


def _of_pairs(pairs: Array, points: Array, basis: sparse.csr_array, margin: float) -> Constraints:
    """Each pair's inequality, divided by its distance."""
    planes, above = pairs.T
    apart = points[above] - points[planes]
    distance = np.linalg.norm(apart, axis=1)
    rise = sparse.diags_array(1 / distance) @ (basis[above] - basis[planes])
    bound = np.minimum(margin / distance, CURVATURE * distance)
    return Constraints(planes, rise, apart / distance[:, None], bound)


def _of_walls(walls: Array, n: int) -> Constraints:
    owner = np.repeat(np.arange(n), len(walls))
    bound = -np.ones(len(owner)) / len(walls)
    return Constraints(owner, sparse.csr_array((len(owner), n - 1)), np.tile(-walls, (n, 1)), bound)


def _admit(now: Iterate, more: Constraints) -> Iterate:
    """Start new constraints at the mean product, with a slack as large as their room or their violation."""
    product = now.products.mean()
    slack = np.maximum(np.abs(more.sides(now) - more.bound), np.sqrt(product) / 10)
    return now._replace(
        slack=np.append(now.slack, slack), multiplier=np.append(now.multiplier, product / slack)
    )


def _newton(
    constraints: Constraints, now: Iterate, responses: Array, weights: Array
) -> Callable[[Array], Iterate]:
    """The Newton direction toward any given products of slack and multiplier.

    A constraint holds one value only, so the values are eliminated d at a time, which leaves a system in ψ.
    """
    (n, d), (owner, rise, normal, bound) = responses.shape, constraints
    stiffness, shortfall = now.multiplier / now.slack, now.slack + bound - constraints.sides(now)
    places = (owner[:, None] * d + np.arange(d)).ravel()
    normals = sparse.csr_array(
        (normal.ravel(), places, d * np.arange(len(owner) + 1)), shape=(len(owner), n * d)
    )
    stiff = sparse.diags_array(stiffness)
    stiff_normals = (stiff @ normals).T.tocsr()
    blocks = (stiff_normals @ normal).reshape(n, d, d) + weights[:, None, None] * np.eye(d)
    roots = np.linalg.inv(np.linalg.cholesky(blocks + ROUNDING * blocks * np.eye(d)))
    whiten = sparse.bsr_array((roots, np.arange(n), np.arange(n + 1))).tocsr()
    coupling = whiten @ (stiff_normals @ rise)
    direct = rise.T.tocsr() @ (stiff @ rise)
    system = direct - coupling.T.tocsr() @ coupling
    solve = _factorise(system, sparse.diags_array(ROUNDING * direct.diagonal()), d > SPARSE_DIMENSIONS)
    pull = (weights[:, None] * (responses - now.values)).ravel()

    def direction(products: Array) -> Iterate:
        force = products / now.slack + stiffness * shortfall
        free = whiten @ (pull - normals.T @ force)
        levels = solve(rise.T @ force + coupling.T @ free)
        values = whiten.T @ (free + coupling @ levels)
        slack = rise @ levels - normals @ values - shortfall
        return Iterate(
            levels, values.reshape(n, d), slack, products / now.slack - stiffness * slack - now.multiplier
        )

    return direction


def _factorise(system: sparse.csr_array, damping: sparse.dia_array, dense: bool) -> Callable[[Array], Array]:
    """A solver of the system. It is positive definite but for rounding, which the damping must outweigh."""
    damped = system + damping
    if not dense:  # pivoting is needless, and would spoil the order that keeps the factors sparse
        return splu(
            damped.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        ).solve
    try:
        factor = cho_factor(damped.toarray().T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return _factorise(system, 100 * damping, dense)
    return partial(cho_solve, factor, check_finite=False)


def _corrected(direction: Callable[[Array], Iterate], now: Iterate, least_gap: float) -> Iterate:
    """Predict how far the gap could fall, and aim at products that are all equal at that level (Mehrotra).

    Then pull in the products that a longer step would leave far from it, while that helps (Gondzio).
    """
    guess = direction(np.zeros_like(now.slack))
    primal, dual = _lengths(now, guess)
    share = (now.moved(guess, primal, dual).gap / now.gap) ** 3
    level = now.products.mean() * min(max(share, LEAST_SHARE, least_gap / now.gap), 1)
    aim = level - np.sqrt(primal * dual) * guess.products
    change = direction(aim)
    for _ in range(CORRECTIONS):
        lengths = _lengths(now, change)
        products = now.moved(change, *(min(length + STRETCH, 1) for length in lengths)).products
        aim += np.maximum(np.clip(products, level / 10, 10 * level) - products, -10 * level)
        trial = direction(aim)
        if sum(_lengths(now, trial)) <= sum(lengths):
            break
        change = trial
    return change


def _lengths(now: Iterate, change: Iterate) -> tuple[float, float]:
    """The steps, at most 1, that go most of the way to the first slack and the first multiplier of 0."""
    steepest = (-change.slack / now.slack).max(), (-change.multiplier / now.multiplier).max()
    return REACH / max(steepest[0], REACH), REACH / max(steepest[1], REACH)
