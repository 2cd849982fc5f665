import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import IsotonicRegression

import recalibrators as rc
from recalibrators.simplex import normalise
from tests.support import overconfident


def test_controls():
    scores = [[0.7, 0.2, 0.1], [0.2, 0.7, 0.1], [0.5, 0.3, 0.2]]
    assert_allclose(rc.make("prior").fit(scores, [0, 2, 0]).predict_proba(scores), [[2 / 3, 0, 1 / 3]] * 3)
    assert_allclose(
        rc.make("none", input_kind="logits").fit(np.log(scores), [0, 2, 0]).predict_proba(np.log(scores) + 7),
        scores,
    )


def test_binning_by_hand():
    scores, labels = [0.1, 0.2, 0.3, 0.4], [0, 0, 0, 1]
    # Over [0, 1] all four rows share a bin, and the other bin is empty.
    assert_allclose(
        rc.make("bin", n_bins=2).fit(scores, labels).predict_proba([0.3, 0.9])[:, 1], [2 / 6, 1 / 2]
    )
    observed = rc.make("bin", n_bins=2, span="observed").fit(scores, labels)
    assert_allclose(observed.predict_proba([0.0, 0.2, 0.3, 0.9])[:, 1], [1 / 4, 1 / 4, 2 / 4, 2 / 4])


@pytest.mark.parametrize("decimals", [2, 17])
def test_isotonic_agrees_with_scikit_learn(decimals):
    (scores, labels), queries = overconfident(400, 4), overconfident(100, 4, seed=1)[0]
    scores, weights = normalise(scores.round(decimals)), np.linspace(0.1, 3, 400)
    fits = [
        IsotonicRegression(out_of_bounds="clip").fit(scores[:, c], labels == c, weights) for c in range(4)
    ]
    expected = normalise(np.column_stack([fit.predict(queries[:, c]) for c, fit in enumerate(fits)]))
    assert_allclose(rc.make("ir").fit(scores, labels, weights).predict_proba(queries), expected, atol=1e-12)


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 1, 0, 2]])
def test_isotonic_pools_repeated_scores(order):
    scores, labels = np.array([0.2, 0.2, 0.2, 0.6])[order], np.array([1, 1, 1, 0])[order]
    assert_allclose(rc.make("ir").fit(scores, labels).predict_proba([0, 0.2, 0.6, 1])[:, 1], 0.75)


def test_isotonic_makes_a_row_of_zeros_uniform():
    fitted = rc.make("ir").fit(0.4 + 0.2 * np.eye(3) - 0.4 / 3, [0, 1, 2])
    assert_allclose(normalise(np.zeros((1, 3))), 1 / 3)
    assert_allclose(fitted.predict_proba(np.full((1, 3), 1 / 3)), 1 / 3)
