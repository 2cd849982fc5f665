"""The verdict of `rc.evaluate`. `benchmarks/verdicts.py` measures the same on many more runs."""

import warnings
from functools import partial

import numpy as np
import pytest
from numpy.random import default_rng
from scipy import stats
from scipy.special import softmax

import recalibrators as rc
from benchmarks import simulations as sim
from recalibrators.assessment.rates import class_rates
from recalibrators.assessment.slope import SLOPE_LEVEL, slope_p_value
from recalibrators.checks.errors import DataWarning
from recalibrators.checks.rows import Rows
from tests.support import SHARED_DATA, needs_shared_data

pytestmark = pytest.mark.filterwarnings("error")

CALIBRATED = {
    "2 classes": partial(sim.stretched, n=200, d=2),
    "10 classes": partial(sim.stretched, n=200, d=10),
    "100 classes": partial(sim.stretched, n=200, d=100),
    "subjects": partial(sim.repeated_subjects, n=400, d=3),
    "sites": partial(sim.sites, n=400, d=3),
    "sites, 10 classes": partial(sim.sites, n=1000, d=10),
    "weights": partial(sim.weighted, n=300, d=3),
    "rare positives": partial(sim.rare_positives, n=200),
    "thinned negatives": partial(sim.thinned_negatives, n=200),
    "exact zeros": partial(sim.exact_zeros, n=200, d=5),
}


def biased(n, d, bias, by=1.0):
    arguments = sim.stretched(default_rng(0), n, d, by)
    return arguments | {"p": softmax(np.log(arguments["p"]) + bias * np.eye(d)[1], axis=1)}


@pytest.mark.parametrize("name", CALIBRATED)
def test_calibrated_predictions_seldom_show_a_gain(name):
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # a sample may lack class 0
        runs = [rc.evaluate(**CALIBRATED[name](default_rng(seed))) for seed in range(20)]
    assert sum(run.gain.low > 0 for run in runs) <= 1


def alarms(simulation, runs):
    """How often the test of the rates or of the slope objects. Without the gain, many runs are quick."""
    count = 0
    for seed in range(runs):
        arguments = simulation(default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            rows = Rows.read(arguments.pop("p"), **arguments).as_probabilities()
        count += any(rate.is_off for rate in class_rates(rows).values()) or slope_p_value(rows) < SLOPE_LEVEL
    return count


@pytest.mark.parametrize("name", CALIBRATED)
def test_the_rates_and_the_slope_raise_few_false_alarms(name):
    assert alarms(CALIBRATED[name], 200) <= stats.binom.ppf(0.95, 200, 0.05)


@pytest.mark.parametrize(
    "simulation",
    [
        partial(sim.wrong_odds, n=5000, times=1 / 1.5),
        partial(sim.wrong_odds, n=5000, times=1.5),
        partial(sim.wrong_odds, n=2000, times=1 / 2),
        partial(sim.one_rare_class, n=3000, times=1 / 3),
        partial(sim.stretched, n=200, d=10, by=1.5),
    ],
)
def test_the_rates_and_the_slope_find_what_the_gain_misses(simulation):
    assert alarms(simulation, 100) >= 85


def test_a_rare_events_wrong_rate_leads_the_verdict():
    arguments = sim.wrong_odds(default_rng(0), 20_000, 1 / 2)
    y, p = arguments["y"], arguments["p"]
    found = rc.evaluate(np.array(["fraud", "ok"])[1 - y], np.c_[p, 1 - p])
    assert (found.verdict, found.faults) == ("miscalibrated", ["biased against class 'fraud'"])
    assert f"predicts {p.mean():.1%} fraud, and {y.mean():.1%} occurs" in found.sentence()


def test_a_rare_class_that_is_far_off_is_never_slight():
    arguments = sim.one_rare_class(default_rng(0), 30_000, times=1 / 1.6)
    found = rc.evaluate(**arguments)
    assert found.gain.value < 0.01 * found.metrics["log_loss"].value
    assert found.verdict == "miscalibrated" and "class 6" in found.finding()
    assert repr(found).split("-\n")[1].startswith("6 ")


def test_a_clear_but_small_fault_is_slight():
    found = rc.evaluate(**sim.stretched(default_rng(0), 50_000, 3, by=1.07))
    assert (found.verdict, found.miscalibrated, found.faults) == ("slightly off", True, ["too confident"])
    assert "keep the scores" in found.sentence() and "compare" not in found.sentence()


def test_a_class_with_few_cases_gets_no_all_clear():
    for arguments in (sim.rare_positives(default_rng(0), 1000), sim.one_rare_class(default_rng(0), 600)):
        found, rare = rc.evaluate(**arguments), max(arguments["classes"])
        assert found.verdict == "too few rows"
        assert f"only {np.sum(arguments['y'] == rare)} cases of class {rare}" in found.sentence()


def test_repeats_pass_for_evidence_unless_they_are_grouped():
    arguments = sim.repeated_subjects(default_rng(0), 3000, 10, times=50)
    assert not rc.evaluate(**arguments).miscalibrated
    assert rc.evaluate(**arguments | {"groups": None}).miscalibrated


@pytest.mark.parametrize("catastrophes", [0, 1, 3])
@pytest.mark.parametrize(("by", "fault"), [(1.5, "too confident"), (0.6, "too timid")])
def test_stretched_logits_are_found_also_beside_catastrophes(by, fault, catastrophes):
    for seed in range(3):
        arguments = sim.with_catastrophes(sim.stretched(default_rng(seed), 2000, 10, by), catastrophes)
        found = rc.evaluate(**arguments)
        assert found.miscalibrated is True
        assert found.faults[0] == fault
        assert found.gain.low > 0.05


def test_the_split_is_near_that_of_the_true_probabilities():
    truth, sharp = (sim.stretched(default_rng(0), 5000, 5, by) for by in (1, 2))
    found = rc.evaluate(**sharp)
    for name, (saved, remaining) in found.splits.items():
        best = rc.metrics.METRICS[name](**truth)
        assert saved.value + remaining == pytest.approx(found.metrics[name].value)
        assert remaining == pytest.approx(best, rel=0.005)
        assert saved.low < found.metrics[name].value - best < saved.high
    assert found.gain == found.splits["log_loss"].saved


@pytest.mark.parametrize(
    ("arguments", "faults"),
    [
        (biased(2000, 5, 1), ["biased toward class 'b'"]),
        (biased(2000, 10, -2), ["biased against class 'b'"]),
        (biased(2000, 3, 2, by=2), ["too confident", "biased toward class 'b'"]),
        (
            sim.with_catastrophes(biased(1000, 3, 0), 4),
            ["certain that the true class is impossible in 4 rows"],
        ),
    ],
)
def test_the_sentence_names_the_fault_its_size_and_the_next_step(arguments, faults):
    names = np.array([*"abcdefghij"])
    found = rc.evaluate(names[arguments["y"]], arguments["p"])
    assert found.faults == faults
    assert all(
        words in found.sentence()
        for words in ("miscalibrated", *faults, f"{found.gain.value:.2g}", "rc.compare")
    )


def test_shifted_logits_of_rare_positives_are_a_bias_and_no_mix_up():
    found = rc.evaluate(**sim.rare_positives(default_rng(0), 5000, shift=4.6))
    assert found.faults == ["biased toward class 1"]


def test_faults_beyond_temperature_and_biases_are_found():
    confused = sim.stretched(default_rng(0), 3000, 10)
    swapped = (confused["y"] < 2) & (default_rng(1).random(3000) < 0.4)
    confused["y"][swapped] = 1 - confused["y"][swapped]
    for arguments, suited in ((sim.bent(default_rng(0), 8000), "bin"), (confused, "sms")):
        found = rc.evaluate(**arguments)
        gains = {v.method: -v.difference for v in rc.compare(**arguments, methods=["ts", suited]).verdicts}
        assert gains["ts"] < found.gain.low < gains[suited] < found.gain.high
        assert "no temperature or class bias mends" in found.sentence()


def test_the_other_verdicts():
    calibrated, few = (rc.evaluate(**sim.stretched(default_rng(0), n, 3)) for n in (3000, 30))
    assert calibrated.verdict == "calibrated" and "keep the scores" in calibrated.sentence()
    assert few.verdict == "too few rows" and "Too few rows (30)" in few.sentence() and not few.conclusive
    useless = rc.evaluate(default_rng(0).choice(3, 3000, p=[0.5, 0.3, 0.2]), [[0.5, 0.3, 0.2]] * 3000)
    assert useless.verdict == "uninformative" and not useless.miscalibrated
    assert "no better than the class frequencies" in useless.sentence()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"groups": np.zeros(500)}, "Too few groups (1)"),
        ({"groups": np.arange(500) % 3}, "Too few groups (3)"),
        ({"sample_weight": np.r_[1e6, np.ones(499)]}, "Too few rows (500, which by weight count as 1)"),
    ],
)
def test_many_rows_may_be_little_evidence(options, words):
    found = rc.evaluate(**sim.stretched(default_rng(0), 500, 3, by=3), **options)
    assert words in found.sentence()
    assert (found.miscalibrated, found.gain.low, found.gain.high) == (False, -np.inf, np.inf)


def test_a_thousand_classes_and_rows_beyond_what_a_fit_reads(monkeypatch):
    monkeypatch.setattr("recalibrators.assessment.quick_calibrator.FIT_ROWS", 250)
    assert rc.evaluate(**sim.stretched(default_rng(0), 800, 1000, by=2)).faults == ["too confident"]


@needs_shared_data
def test_real_predictions():
    news = np.load(SHARED_DATA / "predictions" / "news20.npz")
    found = rc.evaluate(news["test_labels"], news["test_scores"])
    assert found.faults[0] == "too timid" and "l1_ce has too few rows" in repr(found)
    paths = sorted(SHARED_DATA.glob("published/**/*gpt2*/scores.npy"))
    assert len(paths) == 3
    for path in paths:
        found = rc.evaluate(np.load(path.with_name("targets.npy")), np.load(path), input_kind="logits")
        assert found.miscalibrated and found.faults[0].startswith("biased toward")
