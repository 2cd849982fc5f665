import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import softmax

import recalibrators as rc
from recalibrators.brenier import link_fit
from recalibrators.brenier.link_kernel import ENDS, N_SEGMENTS, Curve, link
from tests.support import central_differences, improvement_by_reassignment, overconfident


def slow_link(z, steepness, rates):
    """One row, by interpolation and a root search."""
    logs = np.append(ENDS, -1e6)
    knots = np.append(0, np.cumsum(np.diff(logs) / rates))

    def p(tau):
        return np.exp(np.interp((z - tau) * steepness, knots[::-1], logs[::-1]))

    return p(brentq(lambda tau: p(tau).sum() - 1, z.max(), z.max() + 1e6, xtol=1e-14))


@pytest.mark.parametrize("d", [2, 5, 100])
@pytest.mark.parametrize("wildness", [0.3, 3])
def test_the_kernel_agrees_with_its_slow_twin(d, wildness):
    rng = np.random.default_rng(d)
    logits, bias = 4 * rng.normal(size=(40, d)), rng.normal(size=d)
    steepness, rates = rng.lognormal(size=d), rng.lognormal(sigma=wildness, size=N_SEGMENTS)
    expected = [slow_link(0.7 * row + bias, steepness, rates) for row in logits]
    assert_allclose(link(logits, 0.7, bias, steepness, Curve.of(rates)), expected, atol=1e-9)
    plain = link(logits, 0.7, bias, np.ones(d), Curve.of(np.ones(N_SEGMENTS)))
    assert_allclose(plain, softmax(0.7 * logits + bias, axis=1), atol=1e-12)


def test_the_gradient_agrees_with_central_differences(monkeypatch):
    monkeypatch.setattr(link_fit, "LAST_STEP", 0)
    scores, labels = overconfident(50, 4)
    problem = link_fit.Likelihood(np.log(scores), labels, np.linspace(0.5, 2, 50), 1e-3, 1.2, -1.7)
    v = 0.3 * np.random.default_rng(0).normal(size=link_fit.SHARED + 8)
    expected = central_differences(lambda at: problem.slope(at).value, v)
    assert_allclose(problem.slope(v).gradient, expected, atol=1e-5)


def biased(n, d, seed, spread):
    """Logits that are too sharp and off by a bias, whose truth has heavier tails than a softmax."""
    rng = np.random.default_rng(seed)
    logits = 3 * rng.normal(size=(n, d))
    truth = 0.85 * softmax(logits, axis=1) + 0.15 * softmax(logits / 4, axis=1)
    labels = (np.log(truth) + rng.gumbel(size=(n, d))).argmax(axis=1)
    return 2 * logits + spread * np.linspace(-1, 1, d), labels


@pytest.mark.parametrize("method", ["bir-link", "bir-order"])
def test_it_is_cyclically_monotone_and_positive(method):
    fitted = rc.make(method, input_kind="logits").fit(*biased(1000, 4, 0, 3))
    queries = biased(300, 4, 1, 0)[0]
    output = fitted.predict_proba(queries)
    assert improvement_by_reassignment(queries, output) < 1e-9
    assert output.min() > 0
    reverses = (np.diff(np.take_along_axis(output, queries.argsort(axis=1), axis=1)) < 0).any()
    assert reverses == (method == "bir-link")


def loss(method, n, d, spread):
    (test, truth), classes = biased(5000, d, 1, spread), range(d)
    fitted = rc.make(method, input_kind="logits").fit(*biased(n, d, 0, spread), classes=classes)
    return rc.metrics.log_loss(truth, fitted.predict_proba(test))


def test_the_curve_beats_a_temperature_and_biases_come_only_with_evidence():
    assert loss("bir-order", 3000, 10, 0) < 0.99 * loss("ts", 3000, 10, 0)
    assert loss("bir-link", 300, 100, 0) < 1.005 * loss("bir-order", 300, 100, 0)


@pytest.mark.parametrize(("d", "spread"), [(2, 100), (4, 30)])
def test_a_bias_that_swamps_the_scores_is_removed(d, spread):
    assert loss("bir-link", 1000, d, spread) < 1.03 * loss("bir-link", 1000, d, 0)


def test_biases_cannot_escape_their_prior_where_no_probability_is_large():
    rng = np.random.default_rng(0)
    logits = 0.7 * rng.normal(size=(8000, 100))
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    fitted = rc.make("bir-link", input_kind="logits").fit(logits[:3000], labels[:3000], classes=range(100))
    best = rc.metrics.log_loss(labels[3000:], softmax(logits[3000:], axis=1))
    assert rc.metrics.log_loss(labels[3000:], fitted.predict_proba(logits[3000:])) < best + 0.005


def test_averaging_over_priors_agrees_with_quadrature():
    grid, priors = np.linspace(-8, 8, 4001), np.array([100, 1, 0.25])
    density = np.exp(9 * grid - 3 * grid**2) * (np.sqrt(priors) @ np.exp(-np.outer(priors, grid**2) / 2))
    slope = link_fit.Slope(0, np.array([9 - 6 * 0.4]), np.array([[6.0]]), None)
    precision = link_fit.shared_precision(priors[:, None, None], slope, np.array([0.4]))
    assert 9 / (6 + precision.item()) == pytest.approx(np.average(grid, weights=density))
