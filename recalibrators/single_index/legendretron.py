"""LegendreTron, LT (Lam et al., 2023): a linear map, two gradients of convex networks, and a softmax."""

import numpy as np

from recalibrators.checks.errors import check_number
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.simplex import one_hot, softmax
from recalibrators.single_index.base import SingleIndexModel
from recalibrators.single_index.convex_block import gradients, random_block, standardise

BATCH, WEIGHT_DECAY, COMPLEX_STEP = 64, 0.01, 1e-20


def forward(linear: Array, blocks: Array, features: Array) -> tuple[list[Array], Array]:
    """The input of each block, and the probabilities. The last class is the reference."""
    stages = [features @ linear[:-1] + linear[-1]]
    for theta in blocks:
        stages.append(gradients(theta, stages[-1].astype(complex))[0].real)
    return stages[:-1], softmax(np.column_stack([stages[-1], np.zeros(len(features))]))


def loss_gradient(linear: Array, blocks: Array, features: Array, targets: Array) -> Array:
    """The gradient of the mean log loss, flat: first the linear map's part, then the blocks'."""
    stages, probabilities = forward(linear, blocks, features)
    back, parts = (probabilities - targets)[:, :-1] / len(features), []
    for theta, inputs in zip(blocks[::-1], stages[::-1], strict=True):
        by_input, by_theta, _ = gradients(theta, inputs + 1j * COMPLEX_STEP * back)
        back = by_input.imag / COMPLEX_STEP
        parts.append(by_theta.imag.ravel() / COMPLEX_STEP)
    return np.concatenate([(features.T @ back).ravel(), back.sum(axis=0), *parts[::-1]])


@with_shared_text
class LegendreTron(SingleIndexModel):
    """LegendreTron (``lt``): a linear model whose link is learned by convex networks (Lam et al., 2023).

    It is trained with Adam on batches of 64 rows, as in the authors' script for tabular data.

    Parameters
    ----------
    width : int, default=2
        The number of hidden units, which must be even. The authors' script uses 2; the paper quotes 4.
    n_epochs : int, default=240
        How many passes are made over the rows.
    $random_state

    Attributes
    ----------
    linear_ : ndarray of shape (n_features + 1, d - 1)
        The linear map, with the intercepts in its last row.
    blocks_ : ndarray
        The parameters of the two convex networks.
    $classes_

    Examples
    --------
    $iris
    >>> model = rc.LegendreTron(n_epochs=60).fit(X, y)
    >>> model.predict(X[[0, 100]])
    array([0, 2])
    """

    def __init__(
        self, *, width: int = 2, n_epochs: int = 240, random_state: int | np.random.RandomState | None = 0
    ) -> None:
        self.width = width
        self.n_epochs = n_epochs
        self.random_state = random_state

    def check_options(self) -> None:
        check_number("width", self.width, 2, integer=True)
        check_number("n_epochs", self.n_epochs, 1, integer=True)
        if self.width % 2:
            raise ValueError(f"width must be even; got {self.width}")

    def _fit(self, features: Array, labels: Array, n_classes: int) -> None:
        if (features == features[0]).all():
            raise ValueError("LegendreTron needs at least two distinct rows")
        rng, targets = np.random.default_rng(self.random_state), one_hot(labels, n_classes)
        linear = rng.uniform(-1, 1, (features.shape[1] + 1, n_classes - 1)) / np.sqrt(features.shape[1])
        blocks = np.array([random_block(n_classes - 1, self.width, rng) for _ in range(2)])
        flat = np.concatenate([linear.ravel(), blocks.ravel()])
        linear, blocks = flat[: linear.size].reshape(linear.shape), flat[linear.size :].reshape(blocks.shape)
        mean, square, steps = np.zeros_like(flat), np.zeros_like(flat), 0
        for epoch in range(self.n_epochs):
            for batch in np.split(rng.permutation(len(labels)), range(BATCH, len(labels), BATCH)):
                if steps == 0:
                    first = features[batch] if np.ptp(features[batch], axis=0).any() else features
                    for index, theta in enumerate(blocks):
                        standardise(theta, forward(linear, blocks, first)[0][index])
                gradient = (
                    loss_gradient(linear, blocks, features[batch], targets[batch]) + WEIGHT_DECAY * flat
                )
                mean, square, steps = (
                    0.9 * mean + 0.1 * gradient,
                    0.999 * square + 0.001 * gradient**2,
                    steps + 1,
                )
                rate = 0.01 * 0.95 ** (epoch // 4)
                flat -= rate * mean / (1 - 0.9**steps) / (np.sqrt(square / (1 - 0.999**steps)) + 1e-8)
        self.linear_, self.blocks_ = linear, blocks

    def _predict(self, features: Array) -> Array:
        return forward(self.linear_, self.blocks_, features)[1]
