"""The rates, slope, intercept, AUC and average precision of `rc.evaluate`, against independent references."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng
from scipy import stats
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, log_softmax, logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, roc_auc_score

import recalibrators as rc
from benchmarks import simulations as sim

pytestmark = pytest.mark.filterwarnings("error")
WEIGHTS = {"equal": np.ones(3000), "unequal": default_rng(1).uniform(1, 5, 3000)}


def test_rates_are_weighted_means_and_the_interval_is_wilsons():
    arguments = sim.stretched(default_rng(0), 3000, 4, 2)
    y, p = arguments.values()
    for weights in WEIGHTS.values():
        for label, rate in rc.evaluate(y, p, sample_weight=weights).rates.items():
            assert rate[:2] == pytest.approx(np.average([p[:, label], y == label], 1, weights))
    rate = rc.evaluate(y, p).rates[2]
    wilson = stats.binomtest(np.sum(y == 2), 3000).proportion_ci(method="wilson")
    assert (rate.low, rate.high, rate.cases) == pytest.approx((*wilson, np.sum(y == 2)), rel=1e-4)


@pytest.mark.parametrize("count", [14, 18, 22])
def test_a_rare_count_has_about_the_binomials_tail(count):
    found = rc.evaluate(np.arange(1000) < count, [0.01] * 1000)
    assert found.rates[True].p_value == pytest.approx(2 * stats.binom.sf(count - 1, 1000, 0.01), rel=0.1)


def test_copies_within_a_group_add_no_evidence():
    y, p, _ = sim.wrong_odds(default_rng(0), 3000, 1 / 1.5).values()
    once = rc.evaluate(y, p)
    copied = rc.evaluate(y.repeat(3), p.repeat(3), groups=np.arange(9000) // 3)
    assert copied.rates[1][:5] == pytest.approx(once.rates[1][:5])
    assert copied.rates[1].error >= once.rates[1].error * (1 - 1e-9)
    assert [*copied.slope, *copied.auc] == pytest.approx([*once.slope, *once.auc])


@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
def test_slope_and_intercept_are_those_of_logistic_regression(weights):
    y, p, _ = sim.rare_positives(default_rng(0), 3000, shift=1, mean=-3).values()
    p = expit(1.4 * logit(p))
    found = rc.evaluate(y, p, sample_weight=weights)
    slope = LogisticRegression(C=1e12, tol=1e-10).fit(logit(p)[:, None], y, weights).coef_.item()
    intercept = brentq(lambda a: weights @ (y - expit(a + logit(p))), -5, 5)
    assert (found.slope.value, found.intercept.value) == pytest.approx((slope, intercept), abs=1e-4)
    assert found.slope.low < 1 / 1.4 < found.slope.high < 1


def test_beyond_two_classes_the_slope_is_the_inverse_temperature():
    y, p = sim.stretched(default_rng(0), 3000, 5, by=2).values()
    best = minimize_scalar(lambda b: -log_softmax(b * np.log(p), axis=1)[np.arange(3000), y].mean())
    slope = rc.evaluate(y, p).slope
    assert slope.value == pytest.approx(best.x, abs=1e-4) and slope.low < 0.5 < slope.high


@pytest.mark.parametrize("weights", WEIGHTS.values(), ids=WEIGHTS)
@pytest.mark.parametrize("d", [2, 4])
@pytest.mark.parametrize("simulation", [sim.stretched, sim.exact_zeros], ids=["distinct", "tied"])
def test_auc_and_average_precision_are_scikit_learns(simulation, d, weights):
    y, p = simulation(default_rng(0), 3000, d).values()
    p = p.round(3) if simulation is sim.stretched and d == 2 else p
    found = rc.evaluate(y, p, sample_weight=weights)
    for ours, theirs in ((found.auc, roc_auc_score), (found.average_precision, average_precision_score)):
        each = [theirs(y == c, p[:, c], sample_weight=weights) for c in (range(d) if d > 2 else [1])]
        assert ours.value == pytest.approx(np.mean(each)) and ours.low < ours.value < ours.high


@pytest.mark.parametrize(
    ("common", "rare", "positive"),
    [("ok", "fraud", "fraud"), ("a", "b", "b"), (0, 1, 1), (1, 0, 1), ("yes", "no", "yes")],
)
def test_the_positive_class_goes_by_its_name_or_else_is_the_rare_one(common, rare, positive):
    y, p, _ = sim.rare_positives(default_rng(0), 1000, mean=-3).values()
    found = rc.evaluate(np.where(y, rare, common), pd.DataFrame({str(rare): p, str(common): 1 - p}))
    assert found.main_class == positive


@pytest.mark.parametrize(
    ("y", "p"),
    [([0] * 40, [0.1] * 40), ([0, 1] * 20, [0.1, 0.9] * 20), ([0, 1] * 20, [0.5] * 40), ([1], [0.3])],
)
def test_what_the_rows_do_not_determine_is_null_in_json(y, p):
    found = rc.evaluate(y, p, classes=[0, 1])
    assert np.isnan(found.slope.value) and "slope" not in repr(found)
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["slope"]["value"] is None
