"""Cyclically monotone maps with known values, for `regression.py`. Each is the gradient of a convex function.

`SmoothBrenierRegression` was designed on those of DESIGN. No choice was made on those of KEPT_ASIDE.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, softmax
from scipy.stats import ortho_group

from recalibrators.compute import Array

Map = Callable[[Array], Array]


def length(z: Array) -> Array:
    return np.linalg.norm(z, axis=1, keepdims=True)


def total(z: Array) -> Array:
    return z.sum(axis=1, keepdims=True)


def rotated(monotone_map: Map) -> Map:
    """The same map along other axes, which couples all coordinates."""

    def turned(z: Array) -> Array:
        rotation = ortho_group.rvs(z.shape[1], random_state=0)
        return monotone_map(z @ rotation) @ rotation.T

    return turned


def skewed(monotone_map: Map) -> Map:
    """The gradient of Φ(Az) for a random matrix A, where the map is that of Φ."""

    def stretched(z: Array) -> Array:
        matrix = np.random.default_rng(0).standard_normal((z.shape[1],) * 2) / np.sqrt(z.shape[1])
        return monotone_map(z @ matrix) @ matrix.T

    return stretched


def springs(z: Array) -> Array:
    """The gradient of Σ log cosh(z_j+1 − z_j), times 1.5."""
    differences = np.diff(np.eye(z.shape[1]), axis=0)
    return 1.5 * np.tanh(z @ differences.T) @ differences


def onto_simplex(z: Array) -> Array:
    """The nearest probability vector."""
    descending = -np.sort(-z, axis=1)
    thresholds = (descending.cumsum(axis=1) - 1) / np.arange(1, z.shape[1] + 1)
    return np.maximum(z - thresholds.max(axis=1, keepdims=True), 0)


def denoiser(z: Array) -> Array:
    """The posterior mean of one of 12 fixed points, seen through Gaussian noise of variance 0.5."""
    centres = np.random.default_rng(0).standard_normal((12, z.shape[1]))
    return softmax(2 * z @ centres.T - np.square(centres).sum(axis=1), axis=1) @ centres


def larger_quadratic(z: Array) -> Array:
    """The gradient of the larger of two quadratics, which jumps on a curved border."""
    curvatures = np.resize([2.0, 0.5], z.shape[1])
    first, second = curvatures * z, z / curvatures
    return np.where(total(z * first) > total(z * second), first, second)


def convex_network(z: Array) -> Array:
    """The gradient of a random network with two softplus layers, whose second has positive weights."""
    rng = np.random.default_rng(0)
    first = rng.standard_normal((z.shape[1], 16)) * 2 / np.sqrt(z.shape[1])
    second = rng.exponential(size=(16, 4)) / 4
    hidden = z @ first + rng.standard_normal(16)
    outer = np.logaddexp(0, hidden) @ second - 1.2 * second.sum(axis=0)
    return (expit(outer) @ second.T * expit(hidden)) @ first.T


DESIGN: dict[str, Map] = {
    "Linear: z + 0.3·Σz": lambda z: z + 0.3 * total(z),
    "One ridge: z + tanh(Σz)": lambda z: z + np.tanh(total(z)),
    "3·softmax(2z)": lambda z: 3 * softmax(2 * z, axis=1),
    "Cubic: z³/3 + z": lambda z: z**3 / 3 + z,
    "Saturating: 2z/√(0.1 + ‖z‖²)": lambda z: 2 * z / np.sqrt(0.1 + length(z) ** 2),
    "A kink: 2·max(z, 0)": lambda z: 2 * np.maximum(z, 0),
    "Clipping to a rotated box": rotated(lambda z: np.clip(2 * z, -1.5, 1.5)),
    "Waves: z + sin(2z)/2": lambda z: z + np.sin(2 * z) / 2,
    "Radial growth: ‖z‖²·z/d": lambda z: length(z) ** 2 * z / z.shape[1],
    "A chain of saturating springs": springs,
    "A skewed softmax": skewed(lambda z: 3 * softmax(3 * z, axis=1)),
    "A skewed saturating map": skewed(lambda z: 3 * z / np.sqrt(0.2 + length(z) ** 2)),
    "Stairs: round(z)": np.round,
    "The denoiser of a mixture": denoiser,
}
KEPT_ASIDE: dict[str, Map] = {
    "Projection onto a simplex": lambda z: 3 * onto_simplex(z),
    "Projection onto a ball": lambda z: 2 * z / np.maximum(1, 1.5 * length(z) / np.sqrt(z.shape[1])),
    "Exponential: exp(0.8z)": lambda z: np.exp(0.8 * z),
    "Rotated square roots": rotated(lambda z: 1.5 * np.sign(z) * np.sqrt(np.abs(z))),
    "The larger of two quadratics": larger_quadratic,
    "A random convex network": convex_network,
    "Each coordinate's rank": lambda z: 3 * z.argsort(axis=1).argsort(axis=1) / z.shape[1],
    "The gradient of the squared 4-norm": lambda z: 2 * z**3 / length(z**2),
    "Rotated shrinking toward 0": rotated(lambda z: 2 * (z - np.clip(z, -0.7, 0.7))),
}
