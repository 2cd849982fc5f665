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
    d = sample.points.shape[1]
    scores = sample.points * sample.scale + sample.centre
    row_sums = np.kron(np.eye(k), np.ones(d))
    result = minimize(
        lambda flat: pot_objective(scores, sample.responses, flat.reshape(k, d), sample.weights),
        rng.dirichlet(np.ones(d), size=k).ravel(),
        method="SLSQP",
        bounds=[(0, 1)] * (k * d),
        constraints={"type": "eq", "fun": lambda flat: row_sums @ flat - 1, "jac": lambda _: row_sums},
        options={"maxiter": MAX_ITERATIONS, "ftol": FTOL},
    )
    return result.x.reshape(k, d)
