import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import recalibrators as rc
from recalibrators.baselines.order_invariant import Network
from tests.support import central_differences, overconfident


@pytest.fixture
def network():
    fitted = rc.make("oi", input_kind="logits", reg_lambda=1.0).fit(*overconfident(30, 4))
    fitted.parameters_ = 0.5 * np.random.default_rng(0).normal(size=len(fitted.parameters_))
    return fitted


LOGITS = np.random.default_rng(1).integers(-3, 4, (200, 4)) / 2


def test_any_parameters_keep_order_and_ties(network):
    output = network.predict_proba(LOGITS)
    assert_array_equal(
        np.sign(output[:, :, None] - output[:, None]), np.sign(LOGITS[:, :, None] - LOGITS[:, None])
    )


def test_permuting_columns_permutes_the_output(network):
    assert_allclose(
        network.predict_proba(LOGITS[:, [2, 0, 3, 1]]), network.predict_proba(LOGITS)[:, [2, 0, 3, 1]]
    )


def test_a_strong_penalty_gives_the_softmax_of_logits_times_ln_2():
    fitted = rc.make("oi", input_kind="logits", reg_lambda=1e7).fit(LOGITS, np.arange(200) % 4)
    assert_allclose(fitted.predict_proba(LOGITS), softmax(LOGITS * np.log(2), axis=1), atol=1e-6)


def test_the_gradient_agrees_with_central_differences(network):
    loss_and_gradient = Network(-np.sort(-LOGITS), len(network.parameters_)).loss_and_gradient
    data = (np.arange(200) % 4, np.full(200, 1 / 200), 0.01)
    expected = central_differences(lambda point: loss_and_gradient(point, *data)[0], network.parameters_)
    assert_allclose(loss_and_gradient(network.parameters_, *data)[1], expected, atol=1e-7)


def test_it_finds_the_true_temperature():
    test = overconfident(300, seed=1)[0]
    output = rc.make("oi").fit(*overconfident(1500)).predict_proba(test)
    assert np.abs(output - softmax(np.log(test) / 2, axis=1)).mean() < 0.02


def test_oi_zero_is_the_network_with_all_parameters_0(network):
    network.parameters_[:] = 0
    zero = rc.make("oi-zero", input_kind="logits").fit(*overconfident(30, 4))
    assert_allclose(zero.predict_proba(LOGITS), network.predict_proba(LOGITS))
    clipped = zero.set_params(clip_logits=True).predict_proba([[3, 1, np.exp(-1), -2]])
    assert_allclose(clipped, [[0.4, 0.4, 0.2, 0]], atol=1e-12)
