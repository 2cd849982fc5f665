"""`auto` with two classes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit, softmax
from sklearn.metrics import roc_auc_score

import recalibrators as rc
from recalibrators.brenier import curve
from tests.support import central_differences


def rows(n, seed, mean=0.0, spread=2.0):
    """True log odds, and labels that follow them."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(mean, spread, n)
    return truth, (rng.random(n) < expit(truth)).astype(int)


def excess_loss(truth, probabilities):
    """The expected log loss over that of the true probabilities, less 1."""
    p = expit(np.column_stack([-truth, truth]))
    return (p * np.log(probabilities)).sum() / (p * np.log(p)).sum() - 1


def mean_excess(method, n, distort, **population):
    truth = rows(20_000, 99, **population)[0]
    samples = (rows(n, seed, **population) for seed in range(8))
    fits = (rc.make(method, input_kind="logits").fit(distort(x), y, classes=[0, 1]) for x, y in samples)
    return np.mean([excess_loss(truth, fit.predict_proba(distort(truth))) for fit in fits])


def small_bins(corners):
    x, labels = rows(40, 0)
    return curve.Bins(1.7 * x + 0.5, labels, np.linspace(0.5, 1.5, 40), np.array(corners))


def test_the_score_is_the_gradient_of_the_likelihood():
    bins, point = small_bins([-1.0, 0.5]), np.array([0.3, -0.2, 0.4, 0.1])
    score = bins.score_and_information(point[None])[0][0]
    assert_allclose(score, central_differences(bins.log_likelihood, point), atol=1e-6)


def test_the_posterior_agrees_with_plain_sampling_from_the_priors():
    bins, rng, x = small_bins([0.0]), np.random.default_rng(0), np.array([-4.0, 0, 3])
    priors = zip(*curve._priors(bins), strict=True)
    draws = np.vstack([rng.multivariate_normal(mean, np.linalg.inv(own), 10_000) for mean, own in priors])
    both = np.vstack([draws, np.zeros(3)])
    shares = np.r_[np.full(len(draws), (1 - curve.ALREADY_RIGHT) / len(draws)), curve.ALREADY_RIGHT]
    weights, outputs = softmax(np.log(shares) + bins.log_likelihood(both)), expit(bins.values(both, x))
    mean = weights @ outputs
    spread = np.sqrt(weights @ (outputs - mean) ** 2)
    curves, log_weights = curve.posterior(bins)
    error = softmax(log_weights) @ expit(bins.values(curves, x)) - mean
    # An error of a tenth of the posterior's spread adds 1% to the mean squared error.
    assert (abs(error) < 0.1 * spread).all()


@pytest.mark.parametrize("population", [{}, {"mean": -4.9, "spread": 1.5}])
def test_calibrated_scores_are_left_alone(population):
    harm = mean_excess("auto", 300, lambda x: x, **population)
    assert harm < 0.01
    assert harm < mean_excess("platt", 300, lambda x: x, **population) / 3


@pytest.mark.parametrize(
    "distort",
    [
        lambda x: 3 * x,
        lambda x: x + 3,
        lambda x: x**3,
        lambda x: 1e4 * x,
        lambda x: 1e-4 * x,
        lambda x: x + 1e4,
    ],
)
def test_any_increasing_distortion_is_mended(distort):
    assert mean_excess("auto", 3000, distort) < 0.01


def test_a_step_is_followed():
    x = rows(20_000, 0)[0]
    truth = np.where(x > 0.5, 2.0, -2.0)
    labels = np.random.default_rng(1).random(len(x)) < expit(truth)
    fitted = rc.make("auto", input_kind="logits").fit(x, labels)
    assert excess_loss(truth, fitted.predict_proba(x)) < 0.04


@pytest.mark.filterwarnings("ignore::recalibrators.DataWarning")
@pytest.mark.parametrize("n", [2, 30, 3000])
@pytest.mark.parametrize("distort", [expit, lambda x: expit(-x), lambda x: expit(x).round(1), np.ones_like])
def test_the_order_of_any_scores_is_kept(n, distort):
    x, labels = rows(n, 0)
    fitted = rc.make("auto").fit(distort(x), labels, classes=[0, 1])
    scores = np.r_[0, 1e-200, 1e-30, expit(np.linspace(-20, 20, 400)), 1]
    output = fitted.predict_proba(scores)
    assert (np.diff(np.log(output[:, 1]) - np.log(output[:, 0])) > 0).all()


def test_tiny_scores_of_a_rare_class_keep_their_auc():
    x, labels = rows(3000, 0, mean=-5)
    scores = expit(4 * x)
    calibrated = rc.make("auto").fit(scores, labels).predict_proba(scores)[:, 1]
    assert roc_auc_score(labels, calibrated) == pytest.approx(roc_auc_score(labels, scores), abs=1e-12)


def test_exact_zeros_get_about_the_rate_that_was_seen():
    x, labels = rows(5000, 0, mean=-2)
    votes = expit(x).round(1).clip(0, 0.9)
    at_zero = rc.make("auto").fit(votes, labels).predict_proba([0.0])[0, 1]
    assert logit(at_zero) == pytest.approx(logit(labels[votes == 0].mean()), abs=0.2)


def test_both_classes_are_treated_alike():
    x, labels = rows(200, 0)
    straight = rc.make("auto").fit(expit(2 * x), labels).predict_proba(expit(x))
    mirrored = rc.make("auto").fit(expit(-2 * x), 1 - labels).predict_proba(expit(-x))
    assert_allclose(mirrored[:, ::-1], straight, atol=0.01)


@pytest.mark.parametrize(("n_scores", "n_copies"), [(2, 1), (10, 1), (10, 3)])
def test_a_table_of_counts_is_believed(n_scores, n_copies):
    x = np.linspace(-3, 1, n_scores).repeat(n_copies)
    positives = np.random.default_rng(0).binomial(10_000, expit(x))
    scores, labels = expit(1.3 * np.r_[x, x] + 1), np.repeat([1, 0], len(x))
    fitted = rc.make("auto").fit(scores, labels, np.r_[positives, 10_000 - positives])
    assert_allclose(fitted.predict_proba(expit(1.3 * x + 1))[:, 1], expit(x), atol=0.015)


def thinned(x, labels):
    kept = (labels == 1) | (np.arange(len(x)) % 20 == 0)
    return {"X": x[kept], "y": labels[kept], "sample_weight": np.where(labels[kept], 1, 20)}


def heavy(x, labels):
    return {"X": x[:1000], "y": labels[:1000], "sample_weight": np.full(1000, 100)}


def repeated(x, labels):
    return {"X": x[:1000].repeat(20), "y": labels[:1000].repeat(20), "groups": np.arange(1000).repeat(20)}


@pytest.mark.parametrize("sample", [thinned, heavy, repeated])
@pytest.mark.parametrize(("offset", "most"), [(0, 0.01), (2, 0.03)])
def test_weights_and_groups_are_not_taken_for_more_evidence(sample, offset, most):
    truth, losses = rows(20_000, 99, mean=-4, spread=1.5)[0], []
    for seed in range(6):
        x, labels = rows(10_000, seed, mean=-4, spread=1.5)
        fitted = rc.make("auto", input_kind="logits").fit(**sample(x + offset, labels))
        losses.append(excess_loss(truth, fitted.predict_proba(truth + offset)))
    assert np.mean(losses) < most


def test_a_floor_that_was_asked_for_holds():
    x, labels = rows(200, 0)
    output = rc.make("auto", floor=0.01).fit(expit(x), labels).predict_proba([1e-9, 1e-8])
    assert output[0, 1] == pytest.approx(output[1, 1], rel=1e-6)
