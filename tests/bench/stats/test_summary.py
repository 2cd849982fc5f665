"""The summary that ends a study: its statistics against references, its false alarms, and its words."""

import re
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import pytest
from scipy import stats

from benchmarks.false_alarms import NOISES, declares, finds_the_better, simulated
from bir_bench.experiments.results import Results
from bir_bench.paper.tables import publish
from bir_bench.report.figures import study_diagram
from bir_bench.report.formats import render
from bir_bench.report.names import legend, method_names
from bir_bench.report.summary import Summary
from bir_bench.stats.marks import signed_rank_test
from bir_bench.stats.paired import Statistic, holm
from bir_bench.stats.standings import Standing, rankings
from recalibrators.registry import CALIBRATORS, EXTRAS, SINGLE_INDEX
from tests.support import ROOT, SAMPLES, study_of

RNG = np.random.default_rng


def noisy(datasets, trials=2, models=1, **levels):
    """Each method's losses lie within about 1% of its level."""
    rng = RNG(0)
    return {m: level * rng.lognormal(0, 0.01, (datasets, models, trials)) for m, level in levels.items()}


def words(results):
    text = click.unstyle(render(results, "text"))
    assert max(map(len, text.splitlines())) <= 80
    assert not re.search(r"\b(nan|inf)\b", text)
    return " ".join(text.split())


def standing(ranking, method):
    return next(found for found in (*ranking.ranked, *ranking.unranked) if found.method == method)


def test_ranks_wins_and_change_by_hand():
    (ranking,) = rankings(study_of(none=[[[2, 2]], [[2, 2]], [[4, 4]]], ts=[[[1, 1]], [[3, 1]], [[1, 1]]]))
    ts = standing(ranking, "ts")
    assert ranking.mean_ranks == pytest.approx({"ts": 3.5 / 3, "none": 5.5 / 3})
    duel = ranking.duels["ts", "none"]
    assert (duel.win_rate.value, ts.is_best.value) == pytest.approx((2.5 / 3, 2.5 / 3))
    assert duel.record == (2, 1, 0)
    assert (duel.change.value, *duel.change.interval) == pytest.approx((-1 / 2, -3 / 4, 0))


def test_intervals_and_friedman_agree_with_scipy():
    losses = noisy(7, trials=1, none=1, ts=0.9, sms=0.9)
    (ranking,) = rankings(study_of(**losses))
    none, ts, sms = (values.ravel() for values in losses.values())
    expected = stats.quantile_test(ts / none - 1).confidence_interval(0.95)
    assert ranking.duels["ts", "none"].change.interval == pytest.approx(expected)
    p_values = holm(np.array([stats.ttest_rel(np.log(each), np.log(none)).pvalue for each in (ts, sms)]))
    assert [ranking.clear[m, "none"] for m in ("ts", "sms")] == pytest.approx(
        2 * p_values / 0.48, rel=1e-6, abs=0
    )
    wilson = stats.binomtest(7, 7).proportion_ci(method="wilson")
    assert ranking.duels["ts", "none"].win_rate.interval == pytest.approx(wilson)
    assert ranking.friedman == pytest.approx(stats.friedmanchisquare(none, ts, sms).pvalue)


@pytest.mark.parametrize("datasets", [9, 14, 30])
def test_signed_ranks_and_the_median_agree_with_scipy(datasets):
    none, ts = noisy(datasets, trials=1, none=1, ts=0.99).values()
    (ranking,) = rankings(study_of(none=none, ts=ts))
    logs, finding = np.log(ts / none).ravel(), ranking.pair_tests[frozenset({"ts", "none"})]
    assert finding.by_ranks
    assert finding.p_value == pytest.approx(stats.wilcoxon(logs, method="exact").pvalue / 0.8)
    change = ranking.duels["ts", "none"].change
    assert change.value == pytest.approx(np.expm1(np.median(logs)))
    assert change.interval == pytest.approx(np.expm1(stats.quantile_test(logs).confidence_interval(0.95)))


def test_signed_ranks_with_ties_and_zeros_are_exact():
    draws = RNG(0).integers(-2, 4, (20, 9)).astype(float)
    expected = [stats.wilcoxon(row, method=stats.PermutationMethod()).pvalue for row in draws[:6]]
    assert signed_rank_test(draws)[:6] == pytest.approx(expected)


def test_one_odd_data_set_sways_neither_the_change_nor_the_test():
    losses = noisy(14, none=1, ts=0.95, sms=0.9, bin=1.1)
    losses["sms"][0] = 1e-4
    (ranking,) = rankings(study_of(**losses))
    assert (
        -0.12
        < min(ranking.duels["sms", "none"].change.interval)
        < max(ranking.duels["sms", "none"].change.interval)
        < -0.08
    )
    assert {("sms", "none"), ("ts", "none"), ("sms", "ts")} <= ranking.clear.keys()


def test_with_few_data_sets_mean_ranks_find_wins_that_vary_in_size():
    gains = np.geomspace(1e-3, 0.9, 6)[:, None, None]
    shares = {"none": 0, "bin": 0.1, "ts": 0.2, "ms": 0.3, "sms": 1}
    (ranking,) = rankings(study_of(**{method: 1 - share * gains for method, share in shares.items()}))
    z = 4 / np.sqrt(5 * 6 / (6 * 6))  # Demšar's statistic for 5 methods on 6 data sets
    assert ranking.clear["sms", "none"] == pytest.approx(2 * stats.norm.sf(z) * 2 * 4 / 0.48)


def test_wins_ties_and_losses_against_a_chosen_baseline():
    ts = np.ones((4, 2, 1))
    mine = np.array([0.5, 0.5, 0.5, 0.5, 0.5, 1, 1, 2]).reshape(ts.shape)
    results = study_of(ts=ts, mine=mine).summarised([], ["ts"])
    assert "Each method against ts, by Brier score method wins ties losses change p" in words(results)
    assert re.search(r"mine 5 2 1 −41%", words(results))
    assert r"\label{tab:against-ts-brier}" in render(results, "latex-fragment")


def test_ranking_by_a_binned_error_shows_where_the_control_stands():
    results = study_of(metrics=["l1_ce", "brier"], **noisy(6, none=1, ts=0.8, prior=0.1))
    assert "prior" not in rankings(results)[0].mean_ranks
    by_error = results.summarised(["l1_ce"], [])
    assert [ranking.score for ranking in rankings(by_error)] == ["l1_ce"]
    assert "prior, ignores the scores and has a mean rank of 1.0, ahead of 2 of 2 methods" in words(by_error)
    assert study_diagram(by_error).axes[0].get_title() == "Mean rank by L1 calibration error (1 is best)"


@pytest.mark.parametrize("shift", [0, -5])
def test_a_metric_may_prefer_higher_values_and_be_negative(shift):
    losses = {method: values + shift for method, values in noisy(9, none=0.5, ts=0.6).items()}
    results = study_of(metrics=["m:f"], **losses).summarised(["m:f"], [])
    results.settings["higher_is_better"] = ["m:f"]
    (ranking,) = rankings(results)
    duel = ranking.duels["ts", "none"]
    assert (list(ranking.clear), duel.record) == ([("ts", "none")], (9, 0, 0))
    assert duel.change is None if shift else duel.change.value == pytest.approx(0.2, abs=0.02)
    assert "ts wins" in words(results)


def test_friedman_corrects_for_ties():
    losses = RNG(0).integers(1, 4, (4, 9, 1, 1))
    (ranking,) = rankings(study_of(**dict(zip("abcd", losses, strict=True))))
    assert ranking.friedman == pytest.approx(stats.friedmanchisquare(*losses[..., 0, 0]).pvalue)


def test_holm_by_hand():
    assert holm(np.array([0.04, 0.01, 0.03, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])


def test_more_tasks_of_a_data_set_are_no_more_evidence():
    losses = noisy(4, none=1, ts=0.99)
    once, often = (
        rankings(study_of(**{m: v.repeat(n, axis=1) for m, v in losses.items()}))[0] for n in (1, 8)
    )
    assert once.clear == pytest.approx(often.clear)
    assert once.duels["ts", "none"].change.interval == pytest.approx(
        often.duels["ts", "none"].change.interval
    )
    assert standing(once, "ts").rank.interval == pytest.approx(standing(often, "ts").rank.interval)


def test_a_data_set_with_many_models_weighs_as_one():
    none, ts = np.ones((2, 3, 1)), np.array([[[0.5]] * 3, [[2.0]] * 3])
    none[1, 1:] = ts[1, 1:] = np.nan
    assert rankings(study_of(none=none, ts=ts))[0].mean_ranks == pytest.approx({"none": 1.5, "ts": 1.5})


@pytest.mark.parametrize(("protocol", "overlap"), [("averaged", 0.25), ("predictions", 3)])
def test_trials_of_one_data_set_get_nadeau_and_bengios_variance(protocol, overlap):
    losses = noisy(1, trials=10, none=1, ts=0.8)
    results = study_of(**losses)
    results.settings["protocol"] = protocol
    results.datasets["d0"] |= {"rows": 1000, "calibration_rows": 250}
    logs = np.log(losses["ts"] / losses["none"])
    margin = stats.t.isf(0.025, 9) * logs.std(ddof=1) * np.sqrt(1 / 10 + overlap)
    expected = np.expm1([logs.mean() - margin, logs.mean() + margin])
    assert rankings(results)[0].duels["ts", "none"].change.interval == pytest.approx(expected)
    assert "The trials overlap" in words(results)
    assert words(results).endswith("ts wins: it is clearly better than none.")


@pytest.mark.parametrize("cause", ["one trial", "fixed seed", "subsampled", "constant"])
def test_one_split_tells_nothing_apart(cause):
    losses = noisy(1, trials=1 if cause == "one trial" else 10, none=1, ts=0.5)
    results = study_of(**losses | ({"none": np.ones((1, 1, 10))} if cause == "constant" else {}))
    results.settings["pipeline"] = {"fixed_seed": 42 if cause == "fixed seed" else None}
    results.datasets["d0"]["split"] = cause if cause == "subsampled" else "shuffled"
    assert "no interval and no test" in words(results)
    assert words(results).endswith("no two methods can be told apart; ts ranks first, which may be chance.")


@pytest.mark.parametrize("metric", ["brier", "l1_ce"])
def test_a_constant_control_does_not_pass_for_one_split(metric):
    losses = noisy(1, trials=10, none=1, ts=0.5) | {"prior": np.full((1, 1, 10), 2)}
    (ranking,) = rankings(study_of(metrics=[metric], **losses).summarised([metric], ["prior"]))
    assert ("ts", "none") in ranking.clear


def test_equally_good_methods_are_rarely_told_apart():
    rng, sizes = RNG(0), [(2, 15), (3, 2), (5, 6), (10, 3), (14, 9), (25, 2)]
    alarms = [declares(simulated(rng, *size, noise)) for size in sizes for noise in NOISES for _ in range(20)]
    assert np.mean(alarms) <= 0.07


def test_losses_of_zero_and_ties_raise_few_false_alarms():
    draws = RNG(0).choice([0, 0.1, 0.2], (200, 3, 3, 1, 1))
    assert np.mean([declares(study_of(none=a, ts=b, sms=c)) for a, b, c in draws]) <= 0.07


@pytest.mark.parametrize(("datasets", "gain"), [(5, 0.25), (25, 0.1)])
def test_a_better_method_is_found(datasets, gain):
    rng = RNG(0)
    assert np.mean([finds_the_better(simulated(rng, datasets, 3, "normal", gain)) for _ in range(20)]) >= 0.9


def test_steady_wins_of_very_different_sizes_are_found_by_rank():
    gains = np.geomspace(1e-4, 0.9, 12)[:, None, None]
    (ranking,) = rankings(study_of(none=np.ones_like(gains), ts=1 - gains))
    assert list(ranking.clear) == [("ts", "none")]


@pytest.mark.parametrize("datasets", [2, 3, 4, 5])
def test_friedman_and_the_diagram_need_five_data_sets(datasets):
    results = study_of(**noisy(datasets, none=1, ts=0.5, bin=2))
    assert ("Friedman" in words(results)) == (study_diagram(results) is not None) == (datasets == 5)


def test_the_verdict_and_the_bars_show_what_is_clear():
    results = study_of(**noisy(8, none=1, ts=0.5, sms=0.5, bin=2))
    first, second = list(rankings(results)[0].mean_ranks)[:2]
    assert f"{first} ranks first, clearly ahead of none and bin, but not of {second}." in words(results)
    assert "Clearly worse than none: bin." in words(results)
    assert "tell 5 of 6 pairs apart" in words(results)
    assert rankings(results)[0].cliques == [(0, 1)]
    assert len(study_diagram(results).axes[0].collections) == 1


def test_equal_methods_and_losses_of_zero():
    zeros = np.zeros((12, 1, 2))
    assert "no two methods can be told apart; none and ts rank first" in words(study_of(none=zeros, ts=zeros))
    assert "ts wins" in words(study_of(none=zeros + 1, ts=zeros))
    assert "none wins" in words(study_of(none=zeros, ts=zeros + 1))


def test_a_few_gaps_cost_tasks_and_many_cost_the_rank():
    losses = noisy(10, none=1, ts=0.8, sms=0.7, irp=0.5)
    losses["sms"][0] = losses["irp"][5:] = np.nan
    results = study_of(**losses)
    (ranking,) = rankings(results)
    assert (list(ranking.mean_ranks), len(ranking.tasks)) == (["sms", "ts", "none"], 9)
    assert ranking.duels["irp", "none"].change.value == pytest.approx(-0.5, abs=0.01)
    assert "Left out because of gaps: 1 task. Not ranked because of gaps: irp." in words(results)
    assert "irp wins" in words(study_of(none=losses["none"], irp=losses["irp"]))


def test_without_none_the_share_of_first_places_is_shown():
    text = words(study_of(**noisy(6, ts=1, sms=0.5)))
    assert "is best" in text
    assert "change" not in text
    assert "sms wins" in text


def test_it_says_why_there_is_no_summary():
    assert "needs a proper score" in words(study_of(metrics=["accuracy"], **noisy(2, none=1, ts=1)))
    assert "prior is only a control" in words(study_of(**noisy(2, prior=1, ts=1)))
    assert "ummary" not in words(study_of(**noisy(2, ts=1)))


@pytest.mark.parametrize("to", ["text", "markdown", "latex", "latex-fragment"])
def test_the_summary_ends_every_format(to):
    text = render(Results.from_json("sample", (SAMPLES / "results-v1.json").read_bytes()), to)
    assert text.index("Summary by Brier score") > text.index("Mean of 4 trials")
    assert "By log loss, no two methods can be told apart" in text[text.index("Summary by log loss") :]


def test_every_method_has_a_name_of_its_own():
    ids = [*dict.fromkeys([*CALIBRATORS, *EXTRAS, *SINGLE_INDEX, "bir7"])]
    assert not set(method_names(ids).values()) & set(ids)
    assert max(map(len, legend(ids, 80))) <= 80
    plug_ins = ["a:Mine", "b:Mine", "a.b:Other", "short"]
    assert list(method_names(plug_ins).values()) == ["a:Mine", "b:Mine", "Other", "short"]
    assert legend(["ts", *plug_ins], 80) == ["ts  Temperature scaling"]


def test_report_writes_the_diagram_of_one_study(cli, refused):
    stored = ROOT / "results" / "calibrate-averaged.json"
    cli("report --diagram ranks.pdf", stored)
    assert Path("ranks.pdf").read_bytes().startswith(b"%PDF")
    assert "5 data sets or more" in refused("report --diagram few.pdf", SAMPLES / "results-v1.json")
    assert "one study" in refused("report --diagram few.pdf", stored, SAMPLES / "results-v1.json")
    assert ".pdf, .svg or .png" in refused("report --diagram few.doc", stored)
    assert not list(Path().glob("few.*"))


def test_published_results_come_with_their_diagram(tmp_path):
    results = study_of(**noisy(5, none=1, ts=0.5))
    results.settings["seed"] = 0
    publish(results, tmp_path)
    assert (tmp_path / "calibrate-averaged-ranks.pdf").read_bytes().startswith(b"%PDF")
    assert "Temperature scaling wins" in (tmp_path / "calibrate-averaged.md").read_text(encoding="utf-8")


def test_a_primary_comparison_is_tested_alone():
    rng = np.random.default_rng(0)
    losses = {f"m{i}": rng.uniform(0.2, 0.3, (12, 1, 2)) for i in range(8)}
    gains = np.r_[-0.02, -0.05, np.linspace(0.01, 0.1, 10) + 0.001]
    results = study_of(("brier", "log_loss"), **losses, ours=losses["m0"] * np.exp(-gains)[:, None, None])
    assert ("ours", "m0") not in rankings(results.summarised(against="m0"))[0].clear
    asked = results.summarised(against="m0", primary="ours")
    first, second = rankings(asked)
    assert first.clear["ours", "m0"] == pytest.approx(stats.wilcoxon(gains).pvalue)
    assert ("ours", "m0") not in second.clear
    for to in ("text", "markdown", "latex-fragment"):
        words = " ".join(render(asked, to).split())
        assert "ours is clearly better" in words and "wins 10 of 12" in words and "tested alone" in words
    assert not asked.summarised(against="m1").primary


def test_copies_of_a_table_count_once(cli):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(120, 3)).round(3)
    rows = np.c_[X, X[:, 0] + rng.normal(size=120) > 0]
    for copy in range(7):
        order = rng.permutation(120) if copy == 6 else np.arange(120)
        np.savetxt(f"t{copy}.csv", rows[order], "%g", ",", header="a,b,c,y", comments="")
    line = "calibrate --target y --model nb --method none --method bin --metric brier --format markdown"
    one = cli(f"{line} --dataset t0.csv").stdout
    seven = cli(line, *(f"--dataset=t{copy}.csv" for copy in range(7))).stdout
    assert seven.partition("### Summary")[2] == one.partition("### Summary")[2] != ""
    assert "The same data as t0, and counted once with it: t1, t2, t3, t4, t5, t6." in seven


def test_no_bar_and_no_words_join_a_clear_pair_when_ranks_tie():
    rng = np.random.default_rng(0)
    none = rng.uniform(0.2, 0.3, (20, 1, 1))
    either_way = np.tile([0.5, 2], 10)[:, None, None]
    results = study_of(none=none, odd=none * either_way, worse=none * rng.uniform(1.1, 1.2, none.shape))
    (ranking,) = rankings(results)
    assert ranking.mean_ranks == {"none": 1.5, "odd": 2, "worse": 2.5}
    ranks = {"none": 1.5, "odd": 1.5, "worse": 3}
    tied = replace(ranking, ranked=[Standing(method, Statistic(rank)) for method, rank in ranks.items()])
    assert [*tied.clear] == [("none", "worse")]
    assert tied.cliques == [(0, 1)]
    assert "but not" not in Summary(results, {method: method for method in ranks}).verdict(tied)
