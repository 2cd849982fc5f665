"""The verdict's words agree with its figures, and its figures with each other."""

import re

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.random import default_rng
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

import recalibrators as rc
from benchmarks import simulations as sim

pytestmark = pytest.mark.filterwarnings("error")
X = default_rng(0).normal(0, 2, 10_000)
Y = 1 * (default_rng(1).random(10_000) < expit(X))


@pytest.mark.parametrize("shift", [-1, -0.2, 0, 1.02, 2])
@pytest.mark.parametrize(("mean", "slope"), [(-3.5, 1.3), (-3.5, 0.7), (0, 1.5), (2, 1)])
def test_a_bias_is_named_only_in_the_direction_of_the_rates_beside_it(mean, slope, shift):
    x = (rng := default_rng(0)).normal(mean, 0.6, 10_000)
    y, p = 1 * (rng.random(len(x)) < expit(x)), expit(slope * x + shift)
    result = rc.evaluate(y, p)
    words = [fault.split()[1] for fault in result.faults if fault.startswith("biased")]
    error = np.sqrt(np.sum(p * (1 - p))) / len(p)
    right = "toward" if p.mean() > y.mean() else "against"
    assert words in ([], [right]) and (not words or abs(p.mean() - y.mean()) > 2 * error)
    if words:
        quoted = re.findall(r"predicts ([\d.]+)% class 1, and ([\d.]+)% occurs", result.finding())
        assert any(
            np.allclose(np.array(pair, float) / 100, [p.mean(), y.mean()], atol=6e-4) for pair in quoted
        )
    if (mean, slope, shift) == (-3.5, 1.3, -0.2):
        assert words == ["against"]


def test_ranks_and_slopes_come_from_the_logits():
    result = rc.evaluate(Y, 50 * X, input_kind="logits")
    slope = LogisticRegression(C=1e12, tol=1e-10).fit(X[:, None], Y).coef_.item()
    assert result.slope.value == pytest.approx(slope / 50, rel=1e-3) and abs(result.intercept.value) < 3
    for logits in (50 * X, X + 44, 1000 * X):
        aucs = (
            rc.evaluate(Y, logits, input_kind="logits").auc.value,
            rc.metrics.auc(Y, logits, input_kind="logits"),
        )
        assert aucs == pytest.approx([roc_auc_score(Y, X)] * 2)


def test_so_do_those_of_more_classes():
    y, p = sim.stretched(default_rng(0), 4000, 4).values()
    logits = 300 * np.log(p)
    margins = [logits[:, c] - np.logaddexp.reduce(np.delete(logits, c, 1), axis=1) for c in range(4)]
    result = rc.evaluate(y, logits, input_kind="logits")
    assert result.auc.value == pytest.approx(np.mean([roc_auc_score(y == c, margins[c]) for c in range(4)]))
    assert result.slope.value == pytest.approx(rc.evaluate(y, p).slope.value / 300, rel=1e-3)


def test_a_calibrator_gets_no_credit_for_undoing_the_rounding():
    fitted = rc.make("ts", input_kind="logits").fit(50 * X[:5000], Y[:5000])
    change = rc.before_after(fitted, Y[5000:], 50 * X[5000:])
    assert change.after.auc.value == pytest.approx(change.before.auc.value)
    rankings = rc.compare(Y, 500 * X, ["ts"], input_kind="logits").rankings
    assert rankings["ts"].auc == pytest.approx(rankings["none"].auc)


@pytest.mark.parametrize("shift", [0, -2])
def test_scores_that_hardly_vary_have_much_to_gain(shift):
    y = 1 * (default_rng(1).random(len(X)) < expit(X + shift))
    p = expit(np.log(y.mean() / (1 - y.mean())) + X / 5000)
    result = rc.evaluate(y, p)
    assert (result.verdict, result.faults[0]) == ("miscalibrated", "too timid")
    assert result.gain.value == pytest.approx(
        rc.metrics.log_loss(y, p) - rc.metrics.log_loss(y, expit(X + shift)), rel=0.05
    )


def test_compares_sample_keeps_a_rare_class():
    class TakesNoWeights:
        def fit(self, scores, labels):
            self.rate = labels.mean()

        def predict_proba(self, scores):
            return np.tile([1 - self.rate, self.rate], (len(scores), 1))

    for seed in range(3):
        arguments = sim.rare_positives(default_rng(seed), 100_000, shift=np.log(2), mean=-8)
        methods = {"platt": "platt", "plain": TakesNoWeights()}
        comparison = rc.compare(**arguments, methods=methods, max_rows=10_000, random_state=seed)
        assert (comparison.winner, comparison.n_rows, comparison.problems) == ("platt", 10_000, {})
        losses = {each.method: each.log_loss for each in comparison.verdicts}
        assert losses["none"] == pytest.approx(rc.metrics.log_loss(**arguments), rel=0.02)
        assert losses["plain"] == pytest.approx(losses["prior"], rel=0.1)


def test_an_overconfident_network_is_shown_its_confidence_and_no_class():
    y, p = sim.stretched(default_rng(0), 5000, 100, 1.5).values()
    headline = rc.evaluate(y, p).finding()
    assert (
        f"{p.max(axis=1).mean():.1%} sure" in headline and f"{np.mean(y == p.argmax(axis=1)):.1%}" in headline
    )
    assert not re.search(r"class \d", headline)


def test_a_slope_that_decides_is_quoted_and_rates_that_agree_are_not():
    result = rc.evaluate(Y[:3000], expit(1.25 * X[:3000]))
    assert result.miscalibrated and f"slope is {result.slope.value:.2f}" in result.finding()
    assert f"{result.rates[1].observed:.1%}" not in result.finding()


@pytest.mark.parametrize("d", [2, 5])
def test_the_question_of_the_labels_order_leads(d):
    y, p = sim.stretched(default_rng(0), 2000, d).values()
    result = rc.evaluate(default_rng(1).permutation(y), p)
    assert result.verdict == "miscalibrated"
    assert repr(result).startswith("Are the labels in the order") and "compare" not in result.sentence()


def test_exact_zeros_get_a_note_and_a_mark_of_their_own():
    y, p, _ = sim.rare_positives(default_rng(0), 1000, mean=-4).values()
    p[:300], y[:300] = 0, 0
    assert "leave out the 300 rows with a score of exactly 0" in " ".join(repr(rc.evaluate(y, p)).split())
    (axes,) = rc.plot_reliability(y, p, Figure()).axes
    lines = {line.get_gid(): line for line in reversed(axes.lines)}
    assert (axes.get_yscale(), lines["certain"].get_marker()) == ("logit", "v")
    assert np.nanmin(lines["reliability"].get_ydata()) >= 1 / 700


def test_a_bare_column_of_the_first_class_gets_the_call_that_names_it():
    labels, p = np.array(["ok", "fraud"])[Y], expit(X)
    with pytest.warns(rc.DataWarning, match=re.escape("classes=['ok', 'fraud']")):
        rc.make("ts").fit(p, labels)
    fitted = rc.make("ts").fit(p, labels, classes=["ok", "fraud"])
    assert fitted.predict_proba([0.9])[0, 1] == pytest.approx(0.9, abs=0.02)


def test_with_too_few_cases_of_each_class_the_top_class_is_judged():
    y, p = sim.stretched(default_rng(0), 3000, 200).values()
    result = rc.evaluate(y, p, classes=range(200))
    assert result.verdict == "too few rows"
    assert result.finding().startswith(
        f"The top class looks calibrated: it is {p.max(axis=1).mean():.1%} sure"
    )


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("weight", [1e100, 1e300, 1e308])
def test_huge_weights_give_valid_outputs(d, weight):
    y, p = sim.stretched(default_rng(0), 300, d, 1.5).values()
    weights = np.full(300, weight)
    output = rc.make("auto").fit(p, y, weights).predict_proba(p)
    assert rc.metrics.log_loss(y, output) < rc.metrics.log_loss(y, p, sample_weight=weights)
    assert rc.evaluate(y, p, sample_weight=weights).gain == pytest.approx(rc.evaluate(y, p).gain)


@pytest.mark.parametrize("between_groups", [0, 1.5])
def test_the_interval_of_the_auc_is_as_wide_as_groups_make_it(between_groups):
    def sample(rng):
        groups = np.arange(2000) // 40
        x = rng.normal(size=2000) * np.exp(between_groups / 2 * rng.normal(size=50))[groups]
        return {
            "y": 1 * (rng.random(2000) < expit(x)),
            "p": softmax(np.c_[0 * x, x], axis=1),
            "groups": groups,
        }

    spread = np.std(
        [roc_auc_score(rows["y"], rows["p"][:, 1]) for rows in map(sample, map(default_rng, range(200)))]
    )
    widths = [np.diff(rc.evaluate(**sample(default_rng(seed))).auc[1:]) for seed in range(10)]
    assert np.mean(widths) == pytest.approx(4 * spread, rel=0.25)


@pytest.mark.parametrize("classes", [[0, 1], [1, 0]])
def test_a_wrong_intercept_is_not_taken_for_a_wrong_slope(classes):
    p = expit(X - 2) if classes[1] else expit(2 - X)
    result = rc.evaluate(Y, p, classes=classes)
    assert result.intercept.low < 2 < result.intercept.high and result.slope_p_value > 0.015


@pytest.mark.parametrize("is_right", [["False", "True"], [np.nan, 1], [2, 1], [True]])
def test_whether_the_top_class_is_right_must_be_true_or_false_in_each_row(is_right):
    with pytest.raises(rc.DataError, match="is_right must"):
        rc.evaluate_top_class(is_right, [0.6, 0.7])


def test_a_class_may_be_called_confidence():
    y, p = sim.stretched(default_rng(0), 3000, 3, 2).values()
    names = np.array(["anger", "confidence", "fear"])
    numbered, named = rc.evaluate(y, p), rc.evaluate(names[y], p, classes=names)
    assert [each[1:] for each in named.ranges] == [each[1:] for each in numbered.ranges]
    assert len({each.event for each in named.ranges}) == len(rc.reliability(names[y], p, classes=names)) == 4
