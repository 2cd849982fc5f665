from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.isotonic import IsotonicRegression

import recalibrators as rc
from recalibrators.brenier import descent
from recalibrators.brenier.sample import make_sample
from recalibrators.brenier.slsqp import pot_objective
from recalibrators.brenier.start import spread_start
from tests.support import central_differences, improvement_by_reassignment, overconfident


@pytest.mark.parametrize(("n", "d", "k"), [(200, 2, 7), (300, 4, 30), (101, 10, 15), (5000, 3, 6)])
@pytest.mark.parametrize("kind", ["probabilities", "logits"])
def test_objective_is_pots_and_the_potential_gives_the_predictions(n, d, k, kind):
    scores, labels = overconfident(n, d)
    scores = scores if kind == "probabilities" else 50 + 3 * np.log(scores)
    fitted = rc.BrenierCalibrator(k, input_kind=kind).fit(scores, labels)
    assert fitted.objective_ == pytest.approx(
        pot_objective(scores, np.eye(d)[labels], fitted.support_), abs=1e-9
    )
    assert fitted.support_.shape == (k, d)
    assert_array_equal(fitted.support_.sum(axis=1), 1)
    queries = (scores[1:] + scores[:-1]) / 2
    cells = (cdist(queries, fitted.support_, "sqeuclidean") - fitted.potential_).argmin(axis=1)
    assert_allclose(fitted.predict_proba(queries), fitted.support_[cells], atol=1e-6)


def test_a_full_step_is_along_the_negative_gradient():
    scores, labels = overconfident(50)
    sample = make_sample(scores, lambda rows: np.eye(3)[labels[rows]], np.ones(50))
    support = np.random.default_rng(0).dirichlet(np.ones(3), 7)
    moved = descent.steps_from(sample, descent.evaluate(sample, support), np.asarray)(1.0).support
    gradient = central_differences(
        lambda u: pot_objective(scores, np.eye(3)[labels], u.reshape(7, 3)), support.ravel()
    )
    assert_allclose((moved - support).ravel(), -7 / 2 * gradient, atol=1e-7)


def test_the_default_solver_is_about_as_good_as_the_papers():
    scores, labels = overconfident(120)
    slow = rc.BrenierCalibrator(6, solver="slsqp").fit(scores, labels)
    assert slow.objective_ == pytest.approx(pot_objective(scores, np.eye(3)[labels], slow.support_))
    assert rc.BrenierCalibrator(6).fit(scores, labels).objective_ < 1.02 * slow.objective_


def test_more_starts_are_no_worse():
    one, many = (rc.BrenierCalibrator(20, n_init=n).fit(*overconfident(200, 5)).objective_ for n in (1, 6))
    assert many < one


def test_a_subsampled_descent_loses_little(monkeypatch):
    scores, labels = overconfident(20_000, 4)
    quick = rc.BrenierCalibrator(8).fit(scores, labels).objective_
    monkeypatch.setattr(descent, "SUBSAMPLE_PER_CELL", 10**9)
    assert quick < 1.003 * rc.BrenierCalibrator(8, tol=1e-6).fit(scores, labels).objective_


def test_theorem_2_the_barycentric_map_is_cyclically_monotone():
    scores, labels = overconfident(101, 4)
    sample = make_sample(scores, lambda rows: np.eye(4)[labels[rows]], np.ones(101))
    support = rc.BrenierCalibrator(15).fit(scores, labels).support_
    plan, fitted = descent.evaluate(sample, support).plan, np.zeros((101, 4))
    np.add.at(fitted, plan.rows, plan.mass[:, None] / 15 * support[plan.cells])
    assert improvement_by_reassignment(sample.points, fitted) < 1e-9
    assert improvement_by_reassignment(sample.points, sample.responses) > 1


@pytest.mark.parametrize("potential", ["transport", "semi_discrete"])
def test_theorem_3_the_laguerre_map_is_cyclically_monotone(potential):
    scores, labels = overconfident(200, 4)
    fitted = rc.BrenierCalibrator(15, potential=potential).fit(scores, labels)
    queries = np.vstack([scores, np.random.default_rng(1).dirichlet(np.ones(4), 200)])
    assert improvement_by_reassignment(queries, fitted.predict_proba(queries)) < 1e-8


def test_the_semi_discrete_potential_balances_the_density_estimate():
    (scores, labels), rng = overconfident(300), np.random.default_rng(5)
    spread = np.sqrt(scores.var(axis=0).mean()) * 300 ** (-1 / 7)
    draws = scores[rng.integers(300, size=40_000)] + spread * rng.normal(size=(40_000, 3))
    errors = {}
    for potential in ("transport", "semi_discrete"):
        fitted = rc.BrenierCalibrator(6, potential=potential).fit(scores, labels)
        cells = (cdist(draws, fitted.support_, "sqeuclidean") - fitted.potential_).argmin(axis=1)
        errors[potential] = np.abs(np.bincount(cells) / len(draws) - 1 / 6).max()
    assert errors["semi_discrete"] < 0.015 < errors["transport"]


def noisy_sigmoid(n):
    rng = np.random.default_rng(0)
    z = rng.uniform(-4, 4, n)
    return z, 5 / (1 + np.exp(-z)) - 2 + rng.normal(size=n)


def test_theorem_1_one_dimension_is_isotonic_regression():
    z, y = noisy_sigmoid(80)
    z, weights = z.round(1), np.arange(1, 81)
    expected = IsotonicRegression().fit_transform(z, y, sample_weight=weights)
    fitted = rc.BrenierIsotonicRegression().fit(z, y, weights)
    assert_allclose(fitted.predict(z), expected)
    assert fitted.objective_ == pytest.approx(np.average((y - expected) ** 2, weights=weights))
    cells = (cdist(z[:, None], fitted.support_, "sqeuclidean") - fitted.potential_).argmin(axis=1)
    assert_allclose(fitted.support_[cells, 0], expected)


def test_the_general_solver_approaches_isotonic_regression():
    z, y = noisy_sigmoid(60)
    exact = rc.BrenierIsotonicRegression().fit(z, y).objective_
    coarse, finer, full = (rc.BrenierIsotonicRegression(k).fit(z, y).objective_ for k in (3, 15, 60))
    assert coarse > finer > full == pytest.approx(exact)
    # Also from the start that knows nothing of one dimension.
    sample = make_sample(z[:, None], lambda rows: y[rows, None], np.ones(60))
    start = spread_start(sample, 60, np.random.default_rng(0))
    assert (
        exact <= descent.solve(sample, start, np.asarray, max_solves=300, tol=1e-6).objective < 1.05 * exact
    )


@pytest.mark.parametrize("unit", [1, 1e-12, 1e9])
def test_regression_recovers_the_gradient_of_a_convex_function_off_the_simplex(unit):
    points = np.random.default_rng(0).normal(size=(80, 3))
    fitted = rc.BrenierIsotonicRegression().fit(points, unit * points**3)
    assert_allclose(fitted.predict(points) / unit, points**3, atol=1e-6)


def test_vector_regression_is_monotone_and_reports_its_objective():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(120, 2))
    responses = 10 + 3 * points + rng.normal(size=(120, 2))
    fitted = rc.BrenierIsotonicRegression(20).fit(points, responses)
    assert fitted.objective_ == pytest.approx(pot_objective(points, responses, fitted.support_))
    assert improvement_by_reassignment(points, fitted.predict(points)) < 1e-8
    assert fitted.score(points, responses) > 0.8
    with pytest.raises(ValueError, match="same width"):
        fitted.fit(points, responses[:, 0])


def test_a_symmetrised_fit_preserves_order_weakly():
    scores, labels = overconfident(150)
    fitted = rc.BrenierCalibrator(12).fit(scores, (labels + 1) % 3)
    queries = np.vstack([np.random.default_rng(0).dirichlet(np.ones(3), 300), [0.4, 0.4, 0.2]])
    values = np.mean(
        [fitted.predict_proba(queries[:, p])[:, np.argsort(p)] for p in map(list, permutations(range(3)))],
        axis=0,
    )
    agreement = (queries[:, :, None] - queries[:, None]) * (values[:, :, None] - values[:, None])
    assert agreement.min() > -1e-9
    assert values[-1, 0] == pytest.approx(values[-1, 1])


@pytest.mark.filterwarnings("ignore:n_bins gives")
@pytest.mark.parametrize("k", [1, 2, 3, 5, 12, 30, "auto", None])
def test_repeated_rows_predict_their_mean_label(k):
    fitted = rc.BrenierCalibrator(k).fit([[0.5, 0.5]] * 12, [0] * 9 + [1] * 3)
    assert_allclose(fitted.predict_proba([[0.5, 0.5]]), [[0.75, 0.25]])
    assert fitted.objective_ == pytest.approx(0.375)
    assert_allclose(
        rc.BrenierCalibrator(k).fit([0.2, 0.2, 0.2, 0.6], [1, 1, 1, 0]).predict_proba([0, 0.2, 0.6])[:, 1],
        0.75,
    )


def test_row_order_does_not_matter_and_weights_are_repeats():
    scores, labels = overconfident(150)
    scores, rng = scores.round(2), np.random.default_rng(0)
    counts = rng.integers(0, 4, 150)
    rows = rng.permutation(np.repeat(np.arange(150), counts))
    weighted = rc.BrenierCalibrator(10).fit(scores, labels, counts)
    repeated = rc.BrenierCalibrator(10).fit(scores[rows], labels[rows])
    assert_allclose(weighted.predict_proba(scores), repeated.predict_proba(scores), atol=1e-12)
    assert weighted.objective_ == pytest.approx(repeated.objective_)


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (3, 1e4)])
def test_shifting_and_scaling_logits_keeps_the_fit(scale, shift):
    scores, labels = overconfident(200, 4)
    outputs = [
        rc.make("bir15", input_kind="logits").fit(z, labels).predict_proba(z)
        for z in (np.log(scores), scale * np.log(scores) + shift)
    ]
    assert_allclose(*outputs, atol=1e-9)


def test_the_number_of_cells():
    def cells(n, d, k="auto"):
        return len(rc.BrenierCalibrator(k).fit(*overconfident(n, d), classes=range(d)).support_)

    assert cells(8, 3, 50) == 8
    assert cells(100, 3) < cells(3000, 3) < cells(3000, 12)
    with pytest.warns(UserWarning, match="too few to predict all 5 classes"):
        cells(50, 5, 3)
    with pytest.raises(rc.UnsuitableError, match="limit of 2,000"):
        cells(3000, 3, 2001)
