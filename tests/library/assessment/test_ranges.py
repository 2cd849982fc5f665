"""The table by range of score, and the verdict, plot and advice that follow from it."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.random import default_rng
from scipy import stats

import recalibrators as rc
from benchmarks import simulations as sim
from recalibrators.assessment.ranges import ranges_of
from recalibrators.checks.rows import Rows
from tests.support import SHARED_DATA, needs_shared_data

pytestmark = pytest.mark.filterwarnings("error")


def wrong_at_the_top(n=100_000, seed=0):
    """Above 0.9, the true rate is 0.75."""
    rng = default_rng(seed)
    p = sim.usual_scores(rng, n)
    return {"y": 1 * (rng.random(n) < np.where(p > 0.9, 0.75, p)), "p": p}


def off(arguments):
    arguments = dict(arguments)
    rows = Rows.read(arguments.pop("p"), **arguments).as_probabilities()
    return [line for line in ranges_of(rows) if line.is_off]


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("simulation", [sim.stretched, sim.exact_zeros])
@pytest.mark.parametrize("d", [2, 3])
def test_the_ranges_part_the_rows_and_hold_their_means(d, simulation, weighted):
    y, p = simulation(default_rng(0), 4000, d).values()
    weights = default_rng(1).uniform(1, 5, 4000) if weighted else np.ones(4000)
    events = {c: (p[:, c], y == c) for c in range(d)} | {"confidence": (p.max(axis=1), y == p.argmax(axis=1))}
    ranges = rc.evaluate(y, p, sample_weight=weights).ranges
    assert list(dict.fromkeys(line.event for line in ranges)) == ([1] if d == 2 else ["confidence", 0, 1, 2])
    for event in {line.event for line in ranges}:
        (predicted, happened), own = events[event], [line for line in ranges if line.event == event]
        assert [line.low for line in own] == [0] + [line.high for line in own[:-1]]
        place = np.searchsorted([line.low for line in own], predicted, "right") - 1
        for index, line in enumerate(own):
            rows = place == index
            assert (line.holds(predicted) == rows).all() and line.rows == rows.sum() >= 20
            means = np.average([predicted[rows], happened[rows]], 1, weights[rows])
            assert (line.predicted, line.observed) == pytest.approx(means)


def test_the_ranges_are_fine_in_both_tails_and_the_same_in_any_row_order():
    arguments = sim.stretched(default_rng(0), 20_000, 2)
    ranges = rc.evaluate(**arguments).ranges
    assert max(ranges[0].rows, ranges[-1].rows) < 60 and len(ranges) <= 12
    turned = rc.evaluate(arguments["y"][::-1], arguments["p"][::-1]).ranges
    assert turned == ranges


def test_a_fault_in_the_highest_scores_decides_and_leads():
    y, p = wrong_at_the_top().values()
    result = rc.evaluate(y, p)
    (line,) = (line for line in result.ranges if line.is_off)
    assert (result.verdict, line.label, line.rows) == ("miscalibrated", "0.9 and above", np.sum(p >= 0.9))
    for words in (line.label, f"{p[p >= 0.9].mean():.1%}", f"{y[p >= 0.9].mean():.1%}"):
        assert words in result.finding().partition(";")[0]
    assert "keep the scores" not in result.sentence() and f"{line.observed:.1%}*" in repr(result)
    assert (result.findings[0].subject, result.findings[0].is_material) == (line, True)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["ranges"][-1]["is_off"] is True


def test_a_fault_in_the_lowest_scores_is_named():
    p = sim.usual_scores(rng := default_rng(0), 100_000)
    result = rc.evaluate(1 * (rng.random(len(p)) < np.where(p < 0.01, 4 * p, p)), p)
    assert result.verdict == "miscalibrated" and "below 0.01" in result.finding()


@pytest.mark.parametrize(
    "change", [lambda rng, rows: rows, sim.with_negatives_thinned, lambda rng, rows: sim.in_copies(rows)]
)
def test_a_fault_is_found_where_it_is_also_with_weights_and_groups(change):
    n_found = 0
    for rng in map(default_rng, range(20)):
        p = sim.usual_scores(rng, 20_000)
        lines = off(change(rng, sim.off_in_a_range(rng, p, 0.85, 0.95, 1 / 2.5)))
        n_found += any(line.low < 0.6 < line.high or line.low == 0.6 for line in lines)
    assert n_found >= 18


@pytest.mark.parametrize(("column", "event"), [(None, "confidence"), (2, 2)])
def test_with_more_classes_the_top_class_and_each_class_are_scanned(column, event):
    arguments = sim.off_for_one_of_many(default_rng(0), 40_000, column, 0.97, 1, 1 / 5)
    result = rc.evaluate(**arguments)
    assert result.verdict == "miscalibrated"
    assert min(line.low for line in result.ranges if line.is_off and line.event == event) > 0.7
    assert column is None or list(rc.reliability(**arguments))[1] == 2


@pytest.mark.parametrize(
    "simulation",
    [
        lambda rng: sim.stretched(rng, 2000, 2),
        lambda rng: sim.rare_positives(rng, 2000),
        lambda rng: sim.thinned_negatives(rng, 1000),
        lambda rng: sim.weighted(rng, 1000, 3),
        lambda rng: sim.repeated_subjects(rng, 3000, 2, times=30),
        lambda rng: sim.sites(rng, 2000, 2, n_sites=50),
    ],
)
def test_calibrated_scores_seldom_have_a_range_that_is_off(simulation):
    assert sum(bool(off(simulation(default_rng(seed)))) for seed in range(200)) <= stats.binom.ppf(
        0.95, 200, 0.005
    )


def test_a_fault_too_small_to_matter_is_not_miscalibrated():
    p = sim.usual_scores(rng := default_rng(0), 1_000_000)
    assert rc.evaluate(**sim.off_in_a_range(rng, p, 0, 1, 1.03)).verdict == "slightly off"


def test_a_few_wrong_labels_do_not_condemn_a_score_of_zero_but_many_do():
    p = np.r_[np.zeros(2000), np.full(2000, 0.5)]
    few, many = (np.r_[np.arange(2000) < count, np.arange(2000) % 2] for count in (2, 12))
    assert (off({"y": few, "p": p}), [line.label for line in off({"y": many, "p": p})]) == ([], ["exactly 0"])


@needs_shared_data
def test_a_forests_zeros_are_the_evidence():
    stored = np.load(SHARED_DATA / "field" / "bank-forest.npz")
    result = rc.evaluate(stored["labels"], stored["scores"])
    assert "exactly 0" in result.finding() and "biased" not in result.sentence()


@pytest.mark.parametrize("plot_class", [0, 1])
def test_the_plot_marks_the_range_that_is_off(plot_class):
    arguments = wrong_at_the_top(30_000)
    (line,) = off(arguments)
    (axes,) = rc.plot_reliability(**arguments, ax=Figure(), plot_class=plot_class).axes
    (cross,) = (each.get_xydata()[0] for each in axes.lines if each.get_gid() == "off")
    assert (cross if plot_class else 1 - cross) == pytest.approx([line.predicted, line.observed])
    assert "ranges that are off" in axes.texts[0].get_text()
    (axes,) = rc.plot_reliability(**sim.stretched(default_rng(0), 3000, 2), ax=Figure()).axes
    assert not axes.texts


def test_compare_chooses_a_method_that_mends_the_range_on_new_rows():
    old, new = (
        sim.off_in_a_range(rng, sim.usual_scores(rng, 20_000), 0.98, 1, 1 / 2.5)
        for rng in map(default_rng, (0, 1))
    )
    comparison = rc.compare(**old, methods=["ts", "ir"])
    assert comparison.winner == "ir" and "ir mends that" in " ".join(repr(comparison).split())
    assert comparison.to_dict()["ranges"][0]["mended_by"] == ["ir"] and "rely" not in comparison.advice
    change = rc.before_after(rc.make("ir").fit(old["p"], old["y"]), new["y"], new["p"])
    assert change.before.verdict == "miscalibrated" != change.after.verdict


@pytest.mark.parametrize(
    ("methods", "note"), [(["ts"], "none of these methods"), (["auto", "bin"], "mended only by bin")]
)
def test_compare_says_where_its_advice_does_not_mend_the_range(methods, note):
    """The true rate falls at 0.9, which no increasing curve can follow."""
    comparison = rc.compare(**wrong_at_the_top(), methods=methods)
    assert "do not rely on the rows with a score of 0.9 and above" in comparison.advice
    assert note in " ".join(repr(comparison).split())


def test_every_result_gives_its_table_to_pandas():
    y, p = sim.stretched(default_rng(0), 600, 3, 2).values()
    result = rc.evaluate(y, p)
    metrics, ranges, rates = (
        pd.DataFrame(result.to_records(name)) for name in ("metrics", "ranges", "rates")
    )
    assert metrics.set_index("metric")["value"].to_dict() == {k: v.value for k, v in result.figures().items()}
    assert ranges.groupby("event", sort=False)["rows"].sum().tolist() == [600] * 4
    assert rates["observed"].tolist() == pytest.approx(np.bincount(y) / 600)
    change = rc.before_after(
        rc.make("ts").fit(*reversed(sim.stretched(default_rng(1), 600, 3, 2).values())), y, p
    )
    assert (
        pd.DataFrame(change.to_records()).set_index("metric")["before"]["brier"]
        == result.metrics["brier"].value
    )
    assert pd.DataFrame(rc.compare(y, p, ["ts"]).to_records())["method"][0] == "ts"
    top = rc.evaluate_top_class(y == p.argmax(axis=1), p.max(axis=1))
    assert pd.DataFrame(top.to_records())["metric"].tolist() == ["confidence_ce", "accuracy"]
    assert pd.DataFrame(top.to_records("ranges"))["rows"].sum() == 600
    curves = rc.reliability(y, p)
    assert (
        pd.DataFrame(curves.to_records()).query("event == 1")["observed"].tolist()
        == curves[1].observed.tolist()
    )
    with pytest.raises(ValueError, match="table must be one of 'metrics', 'ranges'"):
        top.to_records("rates")
