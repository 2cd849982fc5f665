"""Platt, beta, spline and vector scaling, against scikit-learn and SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline
from scipy.optimize import minimize
from scipy.special import expit, log_softmax, logit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression

import recalibrators as rc
from recalibrators.baselines import vector
from recalibrators.simplex import normalise
from tests.support import overconfident

WEIGHTS = np.linspace(0.5, 2, 400)


class PassingOn(ClassifierMixin, BaseEstimator):
    """A classifier whose decision function is its input, and that has no probabilities to prefer."""

    def fit(self, X, y):
        self.classes_ = np.unique(y)
        return self

    def decision_function(self, X):
        return X[:, 0] if X.shape[1] == 1 else X

    def predict(self, X):
        return (X[:, 0] > 0).astype(int) if X.shape[1] == 1 else X.argmax(axis=1)


def unpenalised(features, hits, weights=None):
    return LogisticRegression(C=1e12, tol=1e-10, max_iter=1000).fit(features, hits, weights)


@pytest.mark.filterwarnings("ignore:Since FrozenEstimator")
@pytest.mark.parametrize("d", [2, 4])
def test_platt_is_scikit_learns_sigmoid_on_the_log_odds(d):
    (scores, labels), queries = overconfident(400, d), overconfident(50, d, seed=1)[0]
    columns = slice(1, 2) if d == 2 else slice(None)
    theirs = CalibratedClassifierCV(FrozenEstimator(PassingOn().fit(scores, labels)), method="sigmoid")
    theirs.fit(logit(scores[:, columns]), labels, WEIGHTS)
    ours = rc.make("platt").fit(scores, labels, WEIGHTS)
    assert_allclose(ours.predict_proba(queries), theirs.predict_proba(logit(queries[:, columns])), atol=1e-4)


@pytest.mark.parametrize("distort", [lambda x: 1e-5 * x, lambda x: 1e5 * x, lambda x: x + 1e4])
def test_platt_is_the_same_in_any_unit_and_at_any_offset(distort):
    scores, labels = overconfident(400, 2)
    x, platt = logit(scores[:, 1]), rc.make("platt", input_kind="logits")
    expected = platt.fit(x, labels).predict_proba(x)
    assert_allclose(platt.fit(distort(x), labels).predict_proba(distort(x)), expected, atol=1e-5)


@pytest.mark.parametrize("d", [2, 4])
def test_beta_is_a_logistic_regression_on_two_logarithms(d):
    scores, labels = overconfident(400, d)
    columns = []
    for c in range(d):
        features = np.column_stack([np.log(scores[:, c]), -np.log1p(-scores[:, c])])
        columns.append(unpenalised(features, labels == c, WEIGHTS).predict_proba(features)[:, 1])
    ours = rc.make("beta").fit(scores, labels, WEIGHTS)
    assert_allclose(ours.predict_proba(scores), normalise(np.column_stack(columns)), atol=1e-4)


def test_beta_drops_a_term_that_would_make_it_decrease():
    rng = np.random.default_rng(0)
    p = rng.uniform(0.01, 0.99, 2000)
    labels = rng.random(2000) < expit(-0.7 * np.log(p) - 1.5 * np.log1p(-p) - 2)
    fitted, reference = rc.make("beta").fit(p, labels), unpenalised(-np.log1p(-p)[:, None], labels)
    assert_allclose(fitted.coef_[1], [0, reference.coef_.item()], atol=1e-4)


def test_the_spline_minimises_its_penalised_loss_and_follows_a_bend():
    rng = np.random.default_rng(0)
    x = rng.uniform(-4, 4, 3000)
    truth = expit(x / 2 + np.sin(1.5 * x))
    labels = rng.random(3000) < truth
    fitted = rc.make("spline", input_kind="logits").fit(x, labels)
    knots = fitted.knots_[1]
    before, after = (knots[1] - knots[0]) * np.arange(-3, 0), (knots[-1] - knots[-2]) * np.arange(1, 4)
    basis = BSpline.design_matrix(x, np.r_[knots[0] + before, knots, knots[-1] + after], 3).toarray()
    design = np.column_stack([np.ones(3000), x, basis])
    positives = labels.sum()
    targets = np.where(labels, (positives + 1) / (positives + 2), 1 / (3002 - positives))

    def loss(v):
        odds = design @ v
        return np.mean(np.logaddexp(0, odds) - targets * odds) + fitted.reg_lambda_ * v[2:] @ v[2:]

    best = minimize(loss, np.zeros(design.shape[1]), tol=1e-10).x
    output = fitted.predict_proba(x)[:, 1]
    assert_allclose(output, expit(design @ best), atol=1e-3)
    straight = rc.make("platt", input_kind="logits").fit(x, labels).predict_proba(x)[:, 1]
    assert np.abs(output - truth).mean() < np.abs(straight - truth).mean() / 3


def test_vector_scaling_minimises_log_loss():
    scores, labels = overconfident(400, 4)
    logits = np.log(scores) * [1, 2, 0.5, 1] + [0, 3, -1, 0]

    def loss(v):
        return -WEIGHTS @ log_softmax(logits * v[:4] + v[4:], axis=1)[np.arange(400), labels]

    best = minimize(loss, np.zeros(8), tol=1e-9).x
    ours = rc.make("vs", input_kind="logits").fit(logits, labels, WEIGHTS)
    assert_allclose(ours.predict_proba(logits), softmax(logits * best[:4] + best[4:], axis=1), atol=1e-4)


@pytest.mark.parametrize("d", [30, 400])
def test_vector_scaling_of_rare_and_absent_classes_reaches_the_minimum_in_few_passes(d, monkeypatch):
    scores, labels = overconfident(1000, d)
    labels[labels == 1] = 0
    x, passes, evaluate = np.log(scores) / 2, [], vector.VectorProblem.loss_and_gradient
    monkeypatch.setattr(
        vector.VectorProblem, "loss_and_gradient", lambda *a: passes.append(1) or evaluate(*a)
    )
    w, b = vector.fit_vector(vector.VectorProblem(x, labels, np.ones(1000), 1e-4))
    errors = softmax(w * x + b, axis=1) - np.eye(d)[labels]
    assert_allclose([(errors * x).sum(axis=0), errors.sum(axis=0)], -2e-4 * np.array([w - 1, b]), atol=1e-3)
    assert len(passes) < 60


@pytest.mark.parametrize("method", ["platt", "beta", "spline", "vs"])
def test_tiny_scores_keep_their_order_and_zeros_lie_just_below_the_rest(method):
    scores, labels = overconfident(400, 2)
    output = rc.make(method).fit(1e-20 * scores[:, 1], labels).predict_proba([1e-22, 0.9e-20])
    assert output[0, 1] < 0.3 < 0.6 < output[1, 1]
    votes = np.where(labels, scores[:, 1].clip(0.01), scores[:, 1]).clip(0, 0.99).round(2)
    assert 0.005 <= rc.make(method).fit(votes, labels).floor_ <= 0.01


def test_splines_refuse_many_classes():
    with pytest.raises(rc.UnsuitableError, match="at most 100 classes"):
        rc.make("spline").fit(*overconfident(50, 101), classes=range(101))
