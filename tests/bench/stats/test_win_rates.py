"""Win rates, failures that count as losses, and two kinds of task that are ranked apart."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.datasets import load_breast_cancer

import bir_bench
from bir_bench.report.arena import LABEL_GAP, _spread_out
from bir_bench.report.formats import render
from bir_bench.stats.standings import rankings
from bir_bench.stats.win_rates import records
from tests.support import ROOT, study_of

NAN = float("nan")


def with_failures(results):
    results.gaps = [gap._replace(status="failed") for gap in results.gaps]
    return results


def test_win_rates_and_harm_by_hand():
    # The first data set has two models, and the second has one.
    results = study_of(
        none=[[[0.2], [0.2]], [[0.4], [NAN]]],
        a=[[[0.1], [0.3]], [[0.4], [NAN]]],
        b=[[[0.3], [0.1]], [[0.1], [NAN]]],
    )
    found = records(results, "brier")
    assert {name: each.win_rate.value for name, each in found.items()} == {
        "b": 0.75,
        "none": 0.375,
        "a": 0.375,
    }
    assert [found[name].worst_harm for name in ("none", "a", "b")] == pytest.approx([0, 0.5, 0.5])


def test_the_interval_covers_the_true_win_rate():
    rng, methods = np.random.default_rng(0), ["none", "a", "b", "c"]
    runs = (study_of(**dict(zip(methods, rng.random((4, 6, 1, 1)), strict=True))) for _ in range(300))
    intervals = np.array([records(results, "brier")["a"].win_rate.interval for results in runs])
    covering = (intervals[:, 0] <= 0.5) & (intervals[:, 1] >= 0.5)
    assert stats.binomtest(covering.sum(), len(covering), 0.95).pvalue > 0.01
    assert np.mean(intervals[:, 0] > 0.1) > 0.4


@pytest.mark.parametrize("metric", ["brier", "accuracy"])
def test_a_method_gains_nothing_by_failing_where_it_is_bad(metric):
    rng = np.random.default_rng(0)
    none, ts, honest = rng.uniform(0.3, 0.4, (3, 10, 1, 2))
    better = 1 if metric == "accuracy" else -1
    honest[:8] += 0.2 * better
    honest[8:] -= 0.2 * better
    evasive = np.where(np.arange(10)[:, None, None] < 8, honest, NAN)
    studies = [with_failures(study_of([metric], none=none, ts=ts, mine=mine)) for mine in (honest, evasive)]
    first, second = (rankings(results.summarised(rank_by=metric))[0] for results in studies)
    assert second.mean_ranks == first.mean_ranks and second.duels["mine", "none"].record == (8, 0, 2)
    assert records(studies[1], metric)["mine"].win_rate.value == pytest.approx(0.8)
    assert "failed counts as lost" in render(studies[1].summarised(rank_by=metric), "markdown")


class TwoClasses(ClassifierMixin, BaseEstimator):
    def fit(self, scores, labels):
        return self

    def predict_proba(self, scores):
        return 0.9 * scores + 0.05

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def test_the_kinds_of_task_are_ranked_apart_only_if_their_methods_differ(cli):
    study = dict(datasets=["glass", {"cancer": load_breast_cancer(return_X_y=True)}], models="nb", trials=2)
    study |= dict(metrics=["brier", "seconds"], jobs=1)
    assert len(bir_bench.run(**study, methods=["none", "ts"]).parts()) == 1
    results = bir_bench.run(**study, methods=["none", "ts", TwoClasses], primary="TwoClasses", against="ts")
    assert [gap[2:5] for gap in results.gaps] == [("TwoClasses", "skipped", "it is for two classes")]
    assert [part.settings["methods"] for part in results.parts()] == [
        ["none", "ts", "TwoClasses"],
        ["none", "ts"],
    ]
    for to in ("text", "markdown", "latex-fragment", "html"):
        words = " ".join(results.render(to).split())
        assert "By Brier score, with two classes" in words and "with more than two classes" in words
        assert "Not ranked" not in words and "Skipped on every task with more than two classes" in words
    results.save("a.json")
    assert cli("win-rates a.json --plot a.png").stdout.count("Win rates on 1 task") == 2
    assert Path("a.png").stat().st_size


def test_a_slow_method_is_left_out_by_its_limit_and_the_table_says_so(cli, refused):
    Path("c.toml").write_text('methods = ["none", "ts", "ir"]\n[max_classes]\nir = 4')
    line = "calibrate --config c.toml --dataset glass --dataset car --model nb --trials 1"
    cli(f"{line} --output a.json")
    assert [gap[:4] for gap in bir_bench.load("a.json").gaps] == [("glass", "nb", "ir", "skipped")]
    assert "on 1 task (left out for its time" in cli("win-rates a.json --format markdown").stdout
    assert "--metric seconds" in refused("win-rates a.json --plot a.png")
    for limit, words in {"ir = 1": "max_classes of ir", "irr = 4": "unknown method 'irr'"}.items():
        Path("c.toml").write_text(f"[max_classes]\n{limit}")
        assert words in refused(line)


def test_labels_keep_their_order_and_a_gap():
    heights = _spread_out(np.array([90, 50, 50, 50, 10.0]))
    assert heights == pytest.approx([90, 50 + LABEL_GAP, 50, 50 - LABEL_GAP, 10])


def test_the_committed_tables_and_the_manuals_claims_follow_from_the_committed_trials(cli):
    folder = ROOT / "results" / "arena"
    tables = cli("win-rates --format markdown", folder / "arena.json").stdout
    assert tables == (folder / "win-rates.md").read_text(encoding="utf-8")
    two, more = bir_bench.load(folder / "arena.json").parts()
    assert [len(part.settings["methods"]) for part in (two, more)] == [20 + 5, 19 + 5]
    for score, place_of_auto in {"brier": 4, "log_loss": 2}.items():
        of_two, of_more = ([*records(part, score)] for part in (two, more))
        assert (of_two[0], of_two.index("auto") + 1) == ("bir-link", place_of_auto)
        assert of_more[:3] == ["auto", "bir-link", "peer-catboost"]
        for method in ("bir15", "bir30", "bir50"):
            assert of_more.index(method) > of_more.index("none")
            assert 10 <= of_two.index(method) < of_two.index("none")
