"""One block of LegendreTron: the gradient of Φ(u) = softplus(w₁)·N(u) + softplus(w₀)·‖u‖²/2.

N is an input-convex network. Its parameters are one table `theta[layer, unit, slot]`, whose slots are the
weights on u, the weights on the layer below, and the four below. Layer 0 and the second half of layers 1
to 3 are *plain* units, which read only u. The first half are *mixed*. Layer 4 is one mixed output unit
without biases, and its two bias slots hold w₀ and w₁. Unused slots stay 0.

Everything is analytic, so an input u + iεc gives the derivatives along c in the imaginary parts.
"""

import numpy as np

from recalibrators.compute import Array
from recalibrators.kernels import allocating_kernel, inner_kernel

BIAS, MIXED_BIAS, SHIFT, LOG_SCALE = -4, -3, -2, -1
OUTPUT = 4


def random_block(n_inputs: int, width: int, rng: np.random.Generator) -> Array:
    """Weights uniform on ±1/√(fan-in); w₀ and w₁ standard normal. Shifts and scales come from data."""
    bound, half = np.zeros((OUTPUT + 1, width, n_inputs + width + 4)), width // 2
    bound[:OUTPUT, :, :n_inputs] = bound[:OUTPUT, :, BIAS] = bound[OUTPUT, 0, :n_inputs] = n_inputs**-0.5
    bound[1:OUTPUT, :half, n_inputs:BIAS] = bound[1:OUTPUT, :half, MIXED_BIAS] = width**-0.5
    bound[OUTPUT, 0, n_inputs:BIAS] = width**-0.5
    theta = bound * rng.uniform(-1, 1, bound.shape)
    theta[OUTPUT, 0, [BIAS, MIXED_BIAS]] = rng.standard_normal(2)
    return theta


def standardise(theta: Array, inputs: Array) -> None:
    """Set the mixed units' shifts and scales, layer by layer, from a first batch."""
    for layer in range(1, OUTPUT + 1):
        units = slice(1 if layer == OUTPUT else theta.shape[1] // 2)
        sums = gradients(theta, inputs.astype(complex))[2][:, layer, units]
        theta[layer, units, LOG_SCALE] = -np.log(sums.std(axis=0) + 1e-6)
        if layer < OUTPUT:
            theta[layer, units, SHIFT] = -sums.mean(axis=0)


@inner_kernel
def _activate(x: complex) -> tuple[complex, complex]:
    """softplus and its derivative, the sigmoid, for an infinitesimal imaginary part."""
    small = np.exp(-abs(x.real))
    sigmoid = (1.0 if x.real > 0 else small) / (1 + small)
    softplus = complex(max(x.real, 0.0) + np.log1p(small), x.imag * sigmoid)
    return softplus, complex(sigmoid, x.imag * sigmoid * (1 - sigmoid))


@allocating_kernel
def gradients(theta: Array, inputs: Array) -> tuple[Array, Array, Array]:
    """∇_u Φ for each row, ∇_θ of the sum of Φ over rows, and each mixed unit's sum before its shift."""
    (n, size), width = inputs.shape, theta.shape[1]
    positive, slope, grown = np.logaddexp(0, theta), (1 + np.tanh(theta / 2)) / 2, np.exp(theta)
    by_input, by_theta = np.zeros((n, size), np.complex128), np.zeros(theta.shape, np.complex128)
    sums, state = np.zeros((n, OUTPUT + 1, width)), np.zeros((4, OUTPUT + 1, width), np.complex128)
    shifted, value, gate, adjoint = state[0], state[1], state[2], state[3]
    for i in range(n):
        u = inputs[i]
        for layer in range(OUTPUT + 1):
            for unit in range(1 if layer == OUTPUT else width):
                row, mixed = theta[layer, unit], layer > 0 and unit < width // 2
                total = complex(row[BIAS] + row[MIXED_BIAS] / width if layer < OUTPUT else 0.0)
                for c in range(size):
                    total += row[c] * u[c]
                if mixed:
                    for below in range(width):
                        total += positive[layer, unit, size + below] / width * value[layer - 1, below]
                    sums[i, layer, unit], shifted[layer, unit] = total.real, total + row[SHIFT]
                    total = shifted[layer, unit] * (grown[layer, unit, LOG_SCALE] + 0.001)
                value[layer, unit], gate[layer, unit] = (
                    _activate(total) if layer < OUTPUT else (total, 1 + 0j)
                )
                adjoint[layer, unit] = 0
        adjoint[OUTPUT, 0] = positive[OUTPUT, 0, MIXED_BIAS]
        by_theta[OUTPUT, 0, MIXED_BIAS] += slope[OUTPUT, 0, MIXED_BIAS] * value[OUTPUT, 0]
        for c in range(size):
            by_input[i, c] = positive[OUTPUT, 0, BIAS] * u[c]
            by_theta[OUTPUT, 0, BIAS] += slope[OUTPUT, 0, BIAS] / 2 * u[c] * u[c]
        for layer in range(OUTPUT, -1, -1):
            for unit in range(1 if layer == OUTPUT else width):
                back, into = adjoint[layer, unit] * gate[layer, unit], by_theta[layer, unit]
                if layer > 0 and unit < width // 2:
                    into[LOG_SCALE] += back * shifted[layer, unit] * grown[layer, unit, LOG_SCALE]
                    back *= grown[layer, unit, LOG_SCALE] + 0.001
                    for below in range(width):
                        into[size + below] += (
                            slope[layer, unit, size + below] / width * back * value[layer - 1, below]
                        )
                        adjoint[layer - 1, below] += positive[layer, unit, size + below] / width * back
                    if layer < OUTPUT:
                        into[SHIFT] += back
                        into[MIXED_BIAS] += back / width
                if layer < OUTPUT:
                    into[BIAS] += back
                for c in range(size):
                    into[c] += back * u[c]
                    by_input[i, c] += back * theta[layer, unit, c]
    return by_input, by_theta, sums
