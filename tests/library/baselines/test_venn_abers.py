import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import IsotonicRegression

import recalibrators as rc
from recalibrators import persistence
from tests.support import overconfident


def by_definition(scores, hits, weights, new):
    """Two isotonic fits for each new score."""

    def fitted(score, label):
        rows = np.append(scores, score), np.append(hits, label), np.append(weights, 1)
        return IsotonicRegression().fit(*rows).predict([score])[0]

    return np.array([[fitted(score, label) for score in new] for label in (0, 1)])


@pytest.mark.parametrize("seed", range(40))
def test_it_equals_its_definition_with_ties_and_weights(seed):
    rng = np.random.default_rng(seed)
    n, steps = rng.integers(1, 60), rng.choice([1, 4, 20, 1000])
    scores = rng.integers(1, steps + 1, n) / (steps + 1)
    y = 1 * (rng.random(n) < [scores, 1 - scores, scores > 0.4, scores > 0, 0 * scores][seed % 5])
    weights = [np.ones(n), rng.integers(1, 5, n), 1 + 3 * rng.random(n)][seed % 3]
    new = np.concatenate([scores[:10], rng.random(10), [0, 1]])
    calibrator = rc.make("venn-abers").fit(scores, y, weights, classes=[0, 1])
    p0, p1 = by_definition(scores, y, weights, new)
    low, high = calibrator.predict_interval(new)
    assert_allclose(low, np.column_stack([1 - p1, p0]), atol=1e-12)
    assert_allclose(high, np.column_stack([1 - p0, p1]), atol=1e-12)
    assert_allclose(calibrator.predict_proba(new)[:, 1], p1 / (1 - p0 + p1), atol=1e-12)


@pytest.mark.parametrize("kind", ["probabilities", "logits"])
def test_each_of_several_classes_is_taken_against_the_rest(kind):
    scores, y = overconfident(100)
    given = np.log(scores) + np.arange(100)[:, None] if kind == "logits" else scores
    saved = persistence.dumps(rc.make("venn-abers", input_kind=kind).fit(given[:90], y[:90]))
    calibrator = persistence.loads(saved)[0]
    p0, p1 = np.stack(
        [by_definition(own[:90], y[:90] == c, np.ones(90), own[90:]) for c, own in enumerate(scores.T)], 2
    )
    assert_allclose(calibrator.predict_interval(given[90:]), [p0, p1], atol=1e-12)
    merged = p1 / (1 - p0 + p1)
    assert_allclose(calibrator.predict_proba(given[90:]), merged / merged.sum(axis=1, keepdims=True))


def test_logits_that_round_to_certainty_stay_apart():
    calibrator = rc.make("venn-abers", input_kind="logits").fit([50] * 9 + [60] * 9, [0] * 9 + [1] * 9)
    assert_allclose(
        calibrator.predict_interval([50, 60]), [[[0.9, 0], [0, 0.9]], [[1, 0.1], [0.1, 1]]], atol=1e-12
    )
