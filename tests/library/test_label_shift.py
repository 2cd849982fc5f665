import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import recalibrators as rc
from tests.support import SAMPLES

NAMES = np.array(["bird", "cat", "dog"])
EVEN, NEW = [1 / 3] * 3, [0.8, 0.18, 0.02]


def population(n, shares, seed=0, apart=2.0):
    """Each class's features are normal about a corner. Gives a model's scores, labels and the true answer."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, n, p=shares)
    log_likelihoods = apart * rng.normal(apart * np.eye(3)[labels])
    truth = softmax(log_likelihoods + np.log(shares), axis=1)
    return softmax(1.5 * log_likelihoods + [1, 0, 0], axis=1), NAMES[labels], truth


@pytest.fixture(scope="module")
def fitted():
    return rc.make("vs").fit(*population(6000, EVEN)[:2])


@pytest.mark.parametrize("method", ["auto", "vs"])
def test_a_shift_gives_the_new_populations_true_probabilities(method):
    calibrator = rc.make(method).fit(*population(4000, EVEN)[:2])
    scores, _, truth = population(2000, NEW, seed=1)
    shifted = rc.shift(calibrator, dict(zip(NAMES[::-1], NEW[::-1], strict=True)))
    assert np.abs(shifted.predict_proba(scores) - truth).mean() < 0.01
    assert np.abs(calibrator.predict_proba(scores) - truth).mean() > 0.05


def test_a_shift_by_hand_counts_the_weights():
    prior = rc.make("prior").fit([0.2, 0.7], [0, 1], [3, 1])
    assert prior.class_shares_ == {0: 0.75, 1: 0.25}
    assert_allclose(rc.shift(prior, [0.1, 0.9]).predict_proba([0.5]), [[0.1, 0.9]])
    assert_allclose(rc.shift(prior, [0.5, 0.5], old_shares=[0.25, 0.75]).predict_proba([0.5]), [[0.9, 0.1]])


def test_two_shifts_are_the_last_one(fitted):
    scores = population(20, NEW)[0]
    twice = rc.shift(rc.shift(fitted, [0.1, 0.1, 0.8]), pd.Series(NEW, NAMES))
    assert_allclose(twice.predict_proba(scores), rc.shift(fitted, NEW).predict_proba(scores))
    assert twice.class_shares_ == pytest.approx(dict(zip(NAMES, NEW, strict=True)))


def test_a_share_of_zero_rules_its_class_out_for_good():
    shifted = rc.shift(rc.make("ir").fit(*population(200, EVEN)[:2]), [0.5, 0.5, 0])
    assert_allclose(shifted.predict_proba([[0, 0, 1]]).sum(), 1)
    assert shifted.predict_proba([[0, 0, 1]])[0, 2] == 0
    with pytest.raises(rc.DataError, match="class dog had a share of 0"):
        rc.shift(shifted, NEW)


def test_a_shifted_calibrator_is_saved_whole_and_is_never_refitted(fitted):
    shifted, (scores, labels, _) = rc.shift(fitted, NEW), population(20, NEW)
    rc.save(shifted, "model.json")
    loaded = rc.load("model.json")
    assert_array_equal(loaded.predict_proba(scores), shifted.predict_proba(scores))
    assert loaded.class_shares_ == shifted.class_shares_
    with pytest.raises(TypeError, match="cannot be fitted"):
        shifted.fit(scores, labels)


def test_the_estimate_is_where_em_converges_and_near_the_truth(fitted):
    scores = population(20_000, NEW, seed=1)[0]
    old, probabilities = np.array([*fitted.class_shares_.values()]), fitted.predict_proba(scores)
    shares = old
    for _ in range(300):
        moved = probabilities * shares / old
        shares = (moved / moved.sum(axis=1, keepdims=True)).mean(axis=0)
    with warnings.catch_warnings(action="error"):
        found = rc.estimate_shares(fitted, scores)
    assert list(found) == list(NAMES)
    assert_allclose([*found.values()], shares, atol=1e-4)
    assert_allclose([*found.values()], NEW, atol=0.012)


@pytest.mark.parametrize("method", ["auto", "bir-link", "sms", "vs"])
def test_the_rows_of_the_fit_show_no_shift_even_if_a_rare_class_fell_short(method):
    _, labels, truth = population(1000, [0.7, 0.28, 0.02], apart=1)
    kept = (labels != "dog") | (np.arange(1000) % 3 > 0)
    calibrator = rc.make(method).fit(truth[kept], labels[kept])
    assert calibrator.class_shares_["dog"] == pytest.approx(
        calibrator.predict_proba(truth[kept])[:, 2].mean(), rel=1e-3
    )
    with warnings.catch_warnings(action="ignore"):
        found = rc.estimate_shares(calibrator, np.tile(truth[kept], (100, 1)))
    assert found == pytest.approx(calibrator.class_shares_, rel=0.05)


def test_many_new_rows_do_not_make_up_for_a_small_fit():
    small = rc.make("vs").fit(*population(300, EVEN, apart=1)[:2])
    rc.save(small, "model.json")
    with pytest.warns(rc.DataWarning, match="say little about the share of class .*dog"):
        rc.estimate_shares(rc.load("model.json"), population(200_000, NEW, seed=1, apart=1)[0])


def test_scores_that_say_little_give_a_warning():
    weak = rc.make("vs").fit(*population(2000, EVEN, apart=0.1)[:2])
    with pytest.warns(rc.DataWarning, match="say little about the share"):
        rc.estimate_shares(weak, population(200, NEW, apart=0.1)[0])


@pytest.mark.parametrize("method", ["ts", "ets", "bir-order"])
def test_a_calibrator_without_class_biases_gives_a_warning(method):
    scores, labels, _ = population(200, EVEN)
    with pytest.warns(rc.DataWarning, match="no class biases"):
        rc.shift(rc.make(method).fit(scores, labels), NEW)


def test_a_file_of_an_earlier_release_needs_its_old_shares():
    old = rc.load(SAMPLES / "calibrators-v1" / "auto.json")
    with pytest.raises(rc.DataError, match="old_shares"):
        rc.shift(old, NEW)
    assert_allclose(rc.shift(old, NEW, old_shares=EVEN).factors_, [2.4, 0.54, 0.06])


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ([1.1, -0.1, 0], "class bird must be"),
        ([0.5, 0.6, -0.1], "class dog must be"),
        ([0.5, np.nan, 0.5], "class cat must be"),
        ([0.5, 0.4, 0.2], "sum to 1, and sum to 1.1"),
        ([0.5, 0.5], "each of the 3 classes"),
        ({"bird": 0.5, "cat": 0.5}, "leave nothing for class dog"),
        ({"bird": 0.5, "cat": 0.3, "cow": 0.2}, "name cow"),
        ({"bird": "half", "cat": 0.3, "dog": 0.2}, "class bird must be"),
    ],
)
def test_bad_shares_are_refused(fitted, shares, message):
    with pytest.raises(ValueError, match=message):
        rc.shift(fitted, shares)


def test_the_shares_that_are_left_out_are_implied():
    prior = rc.make("prior").fit(np.full((10, 3), 1 / 3), [0] * 2 + [1] * 2 + [2] * 6)
    assert rc.shift(prior, {0: 0.6}).class_shares_ == pytest.approx({0: 0.6, 1: 0.1, 2: 0.3})
    assert rc.shift(prior, {0: 0.5, 2: 0.2}).class_shares_ == pytest.approx({0: 0.5, 1: 0.3, 2: 0.2})
    with pytest.raises(rc.DataError, match="leave nothing for class 2"):
        rc.shift(prior, {0: 0.5, 1: 0.5})
    with pytest.raises(rc.DataError, match="all classes but one"):
        rc.shift(prior, {0: 0.5}, old_shares={0: 0.5})


def test_scores_that_no_mix_of_the_classes_explains_get_a_warning(recwarn):
    rng = np.random.default_rng(0)
    old, new = rng.random(4000) < 0.5, rng.random(20_000) < 0.05
    calibrator = rc.make("platt", input_kind="logits").fit(rng.normal(2 * old - 1), old)
    rc.save(calibrator, "model.json")
    calibrator, scores = rc.shift(rc.load("model.json"), {True: 0.3}), rng.normal(2 * new - 1)
    shares = rc.estimate_shares(calibrator, scores)
    low, high = shares.intervals[True]
    assert 0.02 < low < 0.05 < high < 0.1 and not recwarn.list
    assert shares.intervals[False] == pytest.approx((1 - high, 1 - low))
    with pytest.warns(rc.DataWarning, match="no mix of the classes"):
        rc.estimate_shares(calibrator, scores[(scores > -1) | (rng.random(len(scores)) < 0.3)])
