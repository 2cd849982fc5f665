"""The paper's own solver: SLSQP with finite differences around POT. The reference for tests and timings."""

import numpy as np
from scipy.optimize import minimize

from recalibrators.brenier.sample import Sample
from recalibrators.compute import Array

MAX_ITERATIONS = 100
FTOL = 1e-6


def pot_objective(points: Array, responses: Array, support: Array, weights: Array | None = None) -> float:
    """J(U) with the plan from POT's network simplex."""
    import ot  # takes a second to import, and only this solver needs it

    masses = np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum()
    cells = np.full(len(support), 1 / len(support))
    plan, log = ot.emd(masses, cells, ot.dist(points, support), numItermax=1_000_000_000, log=True)
    if log["warning"] is not None:
        raise RuntimeError(f"POT did not solve the transport: {log['warning']}")
    return float(masses @ np.square(responses - plan @ support / masses[:, None]).sum(axis=1))


def slsqp_support(sample: Sample, k: int, rng: np.random.Generator) -> Array:
    """Minimise J over k points of the simplex, from a random start."""
    start = rng.dirichlet(np.ones(sample.points.shape[1]), size=k)
    return support_step(sample.points * sample.scale + sample.centre, sample.responses, start, sample.weights)


def support_step(points: Array, responses: Array, start: Array, weights: Array | None = None) -> Array:
    """Minimise J over the support U, whose rows stay on the simplex."""
    k, d = start.shape
    row_sums = np.kron(np.eye(k), np.ones(d))
    result = minimize(
        lambda flat: pot_objective(points, responses, flat.reshape(k, d), weights),
        start.ravel(),
        method="SLSQP",
        bounds=[(0, 1)] * (k * d),
        constraints={"type": "eq", "fun": lambda flat: row_sums @ flat - 1, "jac": lambda _: row_sums},
        options={"maxiter": MAX_ITERATIONS, "ftol": FTOL},
    )
    return result.x.reshape(k, d)


def index_step(features: Array, responses: Array, support: Array, start: Array, penalty: float) -> Array:
    """Minimise J(W, U) + λ‖W‖²/2 over the index W, which maps features to scores: Algorithm 1's W-step."""

    def objective(flat: Array) -> float:
        scores = features @ flat.reshape(start.shape)
        return pot_objective(scores, responses, support) + penalty / 2 * float(flat @ flat)

    options = {"maxiter": MAX_ITERATIONS, "ftol": FTOL}
    return minimize(objective, start.ravel(), method="SLSQP", options=options).x.reshape(start.shape)
