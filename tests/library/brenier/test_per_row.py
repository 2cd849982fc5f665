"""One cell a row, against POT, a dense solver of the whole programme, and isotonic regression."""

import tracemalloc
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.isotonic import IsotonicRegression

import recalibrators as rc
from recalibrators.brenier import interior, pairs, per_row
from recalibrators.brenier.slsqp import pot_objective
from recalibrators.persistence import dumps, loads
from tests.support import improvement_by_reassignment, overconfident


def cubic(n, d=2):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(n, d))
    return points, points**3 / 3 + points + rng.normal(size=(n, d))


def least_objective(points, responses, weights, simplex):
    """The programme over (u, φ) with every pair written out, by SLSQP."""
    n, d = points.shape
    rows = np.zeros((n * (n - 1), n * d + n))
    for row, (i, j) in zip(rows, permutations(range(n), 2), strict=True):
        row[i * d : (i + 1) * d], row[n * d + i], row[n * d + j] = points[i] - points[j], -1, 1
    constraints = [LinearConstraint(rows, 0)]
    if simplex:
        values = np.eye(n * d, n * d + n)
        constraints += [LinearConstraint(values, 0), LinearConstraint(values.reshape(n, d, -1).sum(1), 1, 1)]
    shares, target = (
        np.append(np.repeat(weights / weights.sum(), d), np.zeros(n)),
        np.append(responses, np.zeros(n)),
    )
    return minimize(
        lambda x: (shares @ (x - target) ** 2, 2 * shares * (x - target)),
        np.full(n * d + n, 1 / d),
        jac=True,
        method="SLSQP",
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 500},
    ).fun


@pytest.mark.parametrize("weights", [np.ones(14), np.linspace(0.5, 9, 14)])
def test_the_minimum_is_global(weights):
    (points, responses), (scores, labels) = cubic(14), overconfident(14)
    regression = rc.BrenierIsotonicRegression().fit(points, -responses, weights)
    assert regression.objective_ == pytest.approx(
        least_objective(points, -responses, weights, False), rel=1e-5
    )
    calibrator = rc.BrenierCalibrator(None, tol=1e-6).fit(scores, labels[::-1], weights)
    least = least_objective(scores, np.eye(3)[labels[::-1]], weights, True)
    assert calibrator.objective_ == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize(
    "reshape",
    [lambda z: z, np.round, lambda z: z[:, :1] * [1, 2], lambda z: z * [1e3, 1] + 50],
    ids=["plain", "repeats on a lattice", "on a line", "stretched"],
)
def test_regression_has_pots_objective_and_beats_fewer_cells(reshape):
    points, responses = cubic(60)
    points = reshape(points)
    fitted = rc.BrenierIsotonicRegression().fit(points, responses)
    assert fitted.support_.shape == (60, 2)
    assert fitted.objective_ == pytest.approx(pot_objective(points, responses, fitted.support_), abs=1e-9)
    assert fitted.objective_ == pytest.approx(np.square(fitted.predict(points) - responses).sum() / 60)
    for k in (60, 30, 15):
        assert fitted.objective_ < rc.BrenierIsotonicRegression(k).fit(points, responses).objective_ * (
            1 + 1e-6
        )


@pytest.mark.parametrize(("d", "max_iter"), [(3, 50), (6, 50), (3, 1), (3, 4)])
def test_the_plan_is_optimal_however_early_the_steps_end(d, max_iter):
    scores, labels = overconfident(80, d)
    fitted = rc.BrenierCalibrator(None, max_iter=max_iter).fit(scores, labels)
    assert fitted.objective_ == pytest.approx(
        pot_objective(scores, np.eye(d)[labels], fitted.support_), abs=1e-9
    )
    assert fitted.support_.min() >= 0
    assert (fitted.support_.sum(axis=1) == 1).all()
    queries = np.random.default_rng(1).dirichlet(np.ones(d), 80)
    cells = (cdist(queries, fitted.support_, "sqeuclidean") - fitted.potential_).argmin(axis=1)
    assert_allclose(loads(dumps(fitted))[0].predict_proba(queries), fitted.support_[cells], atol=1e-6)


def test_scores_that_crowd_at_the_vertices_still_beat_fewer_cells():
    scores, labels = overconfident(120, 4)
    scores = softmax(8 * np.log(scores), axis=1)
    fitted = rc.BrenierCalibrator(None).fit(scores, labels)
    assert fitted.objective_ < rc.BrenierCalibrator(60).fit(scores, labels).objective_
    assert improvement_by_reassignment(scores, fitted.predict_proba(scores)) < 1e-8


def test_a_system_that_rounding_left_indefinite_is_damped_until_it_factorises():
    system = sparse.csr_array([[1, 1 + 1e-11, 0], [1 + 1e-11, 1, 0], [0, 0, 2]])
    solve = interior._factorise(system, 1e-14 * sparse.eye_array(3), dense=True)
    assert_allclose(solve(np.array([2.0, 2, 2])), 1, atol=1e-4)


def test_two_classes_are_isotonic_regression_beyond_the_descents_limit():
    scores, labels = overconfident(2100, 2)
    fitted = rc.BrenierCalibrator(None, input_kind="logits").fit(np.log(scores), labels)
    expected = IsotonicRegression().fit_transform(np.log(scores) @ [-1, 1], labels)
    assert_allclose(fitted.predict_proba(np.log(scores))[:, 1], expected, atol=1e-9)


def test_logits_that_differ_by_a_constant_share_their_mean_label():
    logits = np.vstack([np.array([1.0, 0, 0]) + np.arange(4)[:, None], [0, 5, 0], [0, 0, 5]])
    fitted = rc.BrenierCalibrator(None, input_kind="logits", tol=1e-9).fit(logits, [0, 0, 0, 1, 1, 2])
    assert_allclose(fitted.predict_proba(logits[:4]), [[0.75, 0.25, 0]] * 4, atol=1e-4)


def test_row_order_does_not_matter_and_weights_are_repeats():
    (points, responses), rng = cubic(40), np.random.default_rng(1)
    counts = rng.integers(0, 4, 40)
    rows = rng.permutation(np.repeat(np.arange(40), counts))
    weighted = rc.BrenierIsotonicRegression().fit(points, responses, counts)
    repeated = rc.BrenierIsotonicRegression().fit(points[rows], responses[rows])
    assert_allclose(weighted.predict(points), repeated.predict(points), atol=1e-6)
    assert weighted.objective_ == pytest.approx(repeated.objective_)


def test_no_table_of_all_pairs_is_stored():
    points, responses = cubic(3000)
    rc.BrenierIsotonicRegression().fit(points[:5], responses[:5])
    tracemalloc.start()
    rc.BrenierIsotonicRegression(max_iter=1).fit(points, responses)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3000**2 / 3


def test_the_scan_finds_each_planes_deepest_new_breach():
    (points, values), heights = cubic(50), np.random.default_rng(1).normal(size=50)
    known = pairs.neighbour_pairs(pairs.earlier_neighbours(points, 3))
    apart = points - points[:, None]
    depth = (heights[:, None] + np.einsum("ijc,ic->ij", apart, values) - heights) / (
        cdist(points, points) + np.eye(50)
    )
    depth[*known.T] = 0
    expected = [[i, row.argmax()] for i, row in enumerate(depth) if row.max() > 0]
    assert pairs.worst_breaches(points, values, heights, 0.0, known).tolist() == expected


@pytest.mark.parametrize(
    ("n", "d", "limit"), [(50_001, 2, "50,000"), (10_001, 3, "10,000"), (2001, 60, "2,000")]
)
def test_too_many_rows_are_refused(n, d, limit):
    with pytest.raises(rc.UnsuitableError, match=f"limit of {limit}.*n_bins"):
        rc.BrenierIsotonicRegression().fit(*cubic(n, d))


def test_too_many_columns_go_to_the_descent(monkeypatch):
    monkeypatch.setattr(per_row, "MAX_ENTRIES", 100)
    fits = [rc.BrenierCalibrator(k).fit(*overconfident(30)) for k in (None, 30)]
    assert_allclose(fits[0].support_, fits[1].support_)
