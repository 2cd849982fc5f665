"""A smooth convex function, as a sum of terms c·N(Ax + b)^p / p, and its derivatives.

N is convex and positive, so a term is convex everywhere as long as c ≥ 0 and p ≥ 1. Its gradient saturates
at p = 1, has a kink or is linear at p = 2, and grows like a cube at p = 4. Here a point is a column:
`points` has the shape (d + 1, n), and its last row is all ones, so that Ax + b is one product.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from recalibrators.compute import Array

#: A term's gradient grows like ‖x‖^(p − 1): it saturates at the least power, and is cubic at the largest.
MIN_POWER, MAX_POWER = 1.0, 4.0


class CoreValues(NamedTuple):
    """N(s), its gradient q, and its Hessian, which is diag(diagonal) − outer·qqᵀ."""

    value: Array
    gradient: Array
    diagonal: Array
    outer: Array | float


def smooth_norm(pieces: Array) -> CoreValues:
    """N(s) = √(1 + ‖s‖²)."""
    value = np.sqrt(1 + np.square(pieces).sum(axis=0))
    return CoreValues(value, pieces / value, 1 / value, 1 / value)


def smooth_maximum(pieces: Array) -> CoreValues:
    """N(s) = ln(1 + Σ exp s_j). With one piece it is the softplus."""
    largest = np.maximum(pieces.max(axis=0), 0)
    exponentials = np.exp(pieces - largest)
    total = exponentials.sum(axis=0) + np.exp(-largest)
    gradient = exponentials / total
    value = np.maximum(largest + np.log(total), 1e-12)  # a derivative divides by it
    return CoreValues(value, gradient, gradient, 1.0)


Core = Callable[[Array], CoreValues]
#: A saved model names a core by its place here.
CORES: tuple[Core, ...] = (smooth_norm, smooth_maximum)


@dataclass(frozen=True, eq=False)
class Term:
    """c·N(Ax + b)^p / p, where `core` is N and `affine` is (A | b), with a row for each piece.

    A fit moves the entries of `affine` that `is_free` marks, the coefficient, and the power. A quadratic is
    the smooth norm of one piece, with its power held at 2.
    """

    core: Core
    affine: Array
    power: float
    coefficient: float = 1.0
    is_free: Array = field(default_factory=lambda: np.array(False))
    is_quadratic: bool = False

    def value(self, points: Array) -> Array:
        """The term at each point, of shape (n,)."""
        return self.coefficient * self.core(self.affine @ points).value ** self.power / self.power

    def unit_gradient(self, points: Array) -> Array:
        """The term's gradient in x if its coefficient were 1: N^(p − 1)·Aᵀq, of shape (d, n)."""
        core = self.core(self.affine @ points)
        return self.affine[:, :-1].T @ (core.gradient * core.value ** (self.power - 1))

    def pack(self, affine: Array | float, power: float, coefficient: float) -> Array:
        """One number for each parameter that a fit moves, in the order of the `jacobian`."""
        entries = np.full(self.affine.shape, affine)[self.is_free]
        return np.concatenate([entries, [] if self.is_quadratic else [power], [coefficient]])

    @property
    def parameters(self) -> Array:
        """The values of those parameters."""
        return self.pack(self.affine, self.power, self.coefficient)

    def with_parameters(self, values: Array) -> "Term":
        """The term with other values for them."""
        affine = self.affine.copy()
        affine[self.is_free] = values[: self.is_free.sum()]
        power = self.power if self.is_quadratic else float(values[-2])
        return replace(self, affine=affine, power=power, coefficient=float(values[-1]))

    def jacobian(self, points: Array) -> Array:
        """The derivative of the term's gradient by each parameter, of shape (parameters, d, n).

        With g and H the gradient and Hessian of N^p / p, the term's gradient is c·Aᵀg. Its derivative by
        A_jl is c·(e_l·g_j + (AᵀH)_j·x_l), and that by b_j is c·(AᵀH)_j.
        """
        slopes = self.affine[:, :-1]
        core = self.core(self.affine @ points)
        growth = core.value ** (self.power - 1)
        direction = slopes.T @ core.gradient
        along_direction = core.gradient * growth * ((self.power - 1) / core.value - core.outer)
        along_slopes = np.atleast_2d(core.diagonal * growth)
        by_piece = slopes[:, :, None] * along_slopes[:, None] + along_direction[:, None] * direction

        pieces, columns = np.nonzero(self.is_free)
        by_entry = by_piece[pieces] * (self.coefficient * points[columns])[:, None]
        in_slopes = np.flatnonzero(columns < len(direction))
        by_entry[in_slopes, columns[in_slopes]] += (
            self.coefficient * growth * core.gradient[pieces[in_slopes]]
        )

        by_coefficient = (growth * direction)[None]
        by_power = [] if self.is_quadratic else [self.coefficient * np.log(core.value) * by_coefficient]
        return np.concatenate([by_entry, *by_power, by_coefficient])


class Potential(NamedTuple):
    """Φ(x) = level·x + the sum of the terms."""

    terms: list[Term]
    level: Array

    def value(self, points: Array) -> Array:
        """Φ at each point, of shape (n,)."""
        return self.level @ points[:-1] + sum(term.value(points) for term in self.terms)

    def gradient(self, points: Array) -> Array:
        """∇Φ at each point, of shape (d, n)."""
        total = self.level[:, None] * points[-1]
        for term in self.terms:
            total += term.coefficient * term.unit_gradient(points)
        return total


def as_points(inputs: Array) -> Array:
    """A table of shape (n, d) as `points`."""
    points = np.ones((inputs.shape[1] + 1, len(inputs)))
    points[:-1] = inputs.T
    return points
