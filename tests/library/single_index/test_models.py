from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

import recalibrators as rc
from recalibrators.brenier.slsqp import pot_objective
from recalibrators.single_index import convex_block
from recalibrators.single_index.legendretron import forward, loss_gradient
from tests.support import central_differences, improvement_by_reassignment

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 3))
Y = (2 * X @ RNG.normal(size=(3, 4)) + RNG.gumbel(size=(150, 4))).argmax(axis=1)
QUICK = {"log": {}, "cls": {"n_rounds": 5}, "lt": {"n_epochs": 30}, "bir30": {"n_rounds": 2}}


@parametrize_with_checks([rc.make_single_index(name, **options) for name, options in QUICK.items()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_cls_starts_with_least_squares_and_never_gets_worse():
    targets = np.eye(4)[Y]
    fits = [rc.CalibratedLeastSquares(n_rounds=rounds).fit(X, Y) for rounds in range(1, 9)]
    assert_allclose(fits[-1].coefs_[0], np.linalg.lstsq(X, targets)[0])
    errors = [np.square(targets - fit.predict_proba(X)).sum() for fit in fits]
    assert all(after <= before + 4e-6 for before, after in pairwise(errors))
    assert errors[-1] < errors[0]


def test_cls_by_its_last_round_is_almost_uniform():
    assert_allclose(
        rc.CalibratedLeastSquares(prediction="last_round").fit(X, Y).predict_proba(X), 0.25, atol=0.02
    )


def network(width):
    rng = np.random.default_rng(1)
    linear, blocks = (
        rng.normal(size=(4, 3)),
        np.array([convex_block.random_block(3, width, rng) for _ in range(2)]),
    )
    for index, theta in enumerate(blocks):
        convex_block.standardise(theta, forward(linear, blocks, X)[0][index])
    return linear, blocks


@pytest.mark.parametrize(("width", "n_parameters"), [(2, 122), (4, 244)])
def test_lt_gradient_agrees_with_central_differences(width, n_parameters):
    linear, blocks = network(width)
    flat = np.concatenate([linear.ravel(), blocks.ravel()])
    used = flat != 0
    assert used.sum() == n_parameters

    def loss(values):
        point = np.zeros_like(flat)
        point[used] = values
        return -np.log(
            forward(point[:12].reshape(4, 3), point[12:].reshape(blocks.shape), X[:20])[1][range(20), Y[:20]]
        ).mean()

    gradient = loss_gradient(linear, blocks, X[:20], np.eye(4)[Y[:20]])
    assert_allclose(gradient[used], central_differences(loss, flat[used]), atol=1e-6)
    assert not gradient[~used].any()


def test_an_lt_block_is_the_gradient_of_a_strongly_convex_function():
    theta = network(4)[1][0]
    jacobian = central_differences(
        lambda u: convex_block.gradients(theta, u[None].astype(complex))[0][0].real, X[0]
    )
    assert_allclose(jacobian, jacobian.T, atol=1e-7)
    assert np.linalg.eigvalsh(jacobian).min() >= np.logaddexp(0, theta[4, 0, convex_block.BIAS]) - 1e-7


def test_lt_without_its_networks_is_logistic_regression():
    linear, blocks = network(2)
    blocks[:, 4, 0, convex_block.MIXED_BIAS] = -60
    logits = (X @ linear[:-1] + linear[-1]) * np.logaddexp(0, blocks[:, 4, 0, convex_block.BIAS]).prod()
    assert_allclose(forward(linear, blocks, X)[1], softmax(np.column_stack([logits, np.zeros(150)]), axis=1))


def test_lt_repeats_exactly_and_needs_two_distinct_rows():
    assert_array_equal(*(rc.LegendreTron(n_epochs=3).fit(X, Y).predict_proba(X) for _ in range(2)))
    with pytest.raises(ValueError, match="two distinct rows"):
        rc.LegendreTron().fit(0 * X, Y)


def test_brenier_learns_the_index_from_a_random_start():
    start, fitted = (
        rc.BrenierSingleIndex(15, init="random", n_rounds=rounds).fit(X, Y) for rounds in (1, 30)
    )
    index = X @ fitted.coef_.T
    assert fitted.objective_ < 0.7 * start.objective_
    assert fitted.objective_ == pytest.approx(pot_objective(index, np.eye(4)[Y], fitted.support_))
    assert improvement_by_reassignment(index, fitted.predict_proba(X)) < 1e-8


def test_the_printed_algorithm_shrinks_its_index_and_ends_with_an_optimal_plan():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 2))
    y = (X[:, 0] + 0.3 * rng.standard_normal(60) > 0).astype(int)
    model = rc.BrenierSingleIndex(3, n_rounds=1, solver="slsqp").fit(X, y)
    assert np.linalg.norm(model.coef_) < 0.1 * np.linalg.norm(LogisticRegression().fit(X, y).coef_)
    assert model.objective_ == pytest.approx(pot_objective(X @ model.coef_.T, np.eye(2)[y], model.support_))
    assert model.predict_proba(X).sum(axis=1) == pytest.approx(1)
