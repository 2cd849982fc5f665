"""The numbers of `rc.evaluate`, what it reads, and how it prints."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from lxml import html
from numpy.random import default_rng
from scipy import optimize, stats

import recalibrators as rc
from benchmarks import simulations as sim
from recalibrators.assessment import quick_calibrator, uncertainty
from recalibrators.assessment.uncertainty import difference_with_interval
from recalibrators.checks.rows import Rows
from tests.support import central_differences, overconfident

SCORES, LABELS = overconfident(300)
WEIGHTS, GROUPS = default_rng(0).uniform(0, 3, 300), np.arange(300) // 3


def plain_rows(n):
    return Rows.read(np.full(n, 0.5), np.arange(n) % 2)


@pytest.mark.parametrize("bins", [{}, {"n_bins": 7}, {"n_bins": 7, "bins": "quantile"}])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_the_values_are_the_metrics(bins, weights):
    found = rc.evaluate(LABELS, SCORES, sample_weight=weights, **bins).metrics
    expected = rc.metrics.evaluate(LABELS, SCORES, sample_weight=weights, **bins)
    assert {name: each.value for name, each in found.items()} == pytest.approx(expected)


def test_the_ece_of_other_tools_at_ten_bins():
    found = rc.evaluate([0, 1], [[0.92, 0.08], [1, 0]], n_bins=10)
    assert found.metrics["confidence_ce"].value == pytest.approx(0.46)


@pytest.mark.parametrize("options", [{"bins": "paper"}, {"n_bins": 0}, {"input_kind": "odds"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rc.evaluate(LABELS, SCORES, **options)


def test_intervals_cover_the_truth(monkeypatch):
    monkeypatch.setattr("recalibrators.assessment.evaluation.SIMULATED_ENTRIES", 0)
    monkeypatch.setattr("recalibrators.assessment.gain.fit_quickly", lambda *_: np.asarray)  # for speed
    truth = rc.metrics.evaluate(**sim.stretched(default_rng(1000), 500_000, 3, 1.5))
    runs = [rc.evaluate(**sim.stretched(default_rng(seed), 1000, 3, 1.5)).metrics for seed in range(400)]
    for name in ("brier", "log_loss", "accuracy"):
        assert 0.92 <= np.mean([run[name].low <= truth[name] <= run[name].high for run in runs]) <= 0.98


@pytest.mark.parametrize("wrong", [0, 1, 100, 200])
def test_accuracy_has_wilsons_interval(wrong):
    found = rc.evaluate(np.arange(200) >= wrong, [0.9] * 200).metrics["accuracy"]
    expected = stats.binomtest(200 - wrong, 200).proportion_ci(method="wilson")
    assert (found.low, found.high) == pytest.approx(expected, abs=5e-4)  # ours takes t for z


def test_copies_in_a_group_are_no_more_evidence():
    once = rc.evaluate(LABELS, SCORES)
    copied = rc.evaluate(LABELS.repeat(4), SCORES.repeat(4, axis=0), groups=np.arange(300).repeat(4))
    for name, finding in once.metrics.items():
        assert copied.metrics[name][1:4] == pytest.approx(finding[1:4])
    assert copied.gain == pytest.approx(once.gain, abs=1e-4)


def test_the_scale_of_weights_changes_nothing():
    small, large = (rc.evaluate(LABELS, SCORES, sample_weight=scale * WEIGHTS) for scale in (1e-3, 1e6))
    assert small.gain == pytest.approx(large.gain)
    assert small.metrics["accuracy"][1:4] == pytest.approx(large.metrics["accuracy"][1:4])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "groups"), [(1, None), (300, ["one"] * 300)])
def test_one_row_or_one_group_leaves_the_whole_range(n, groups):
    found = rc.evaluate(LABELS[:n], SCORES[:n], groups=groups, classes=[0, 1, 2])
    assert [found.metrics[name][2:4] for name in ("accuracy", "brier")] == [(0, 1), (0, 2)]
    assert found.gain == (0, -np.inf, np.inf)
    assert "inf" not in repr(found)


def test_a_difference_has_owens_interval():
    values = default_rng(0).lognormal(0, 1.5, 100)
    for end in difference_with_interval(values, plain_rows(100))[1:]:
        gaps = values - end
        bounds = -0.999 / gaps.max(), -0.999 / gaps.min()
        dual = optimize.minimize_scalar(lambda bet, gaps=gaps: -np.log1p(bet * gaps).sum(), bounds=bounds)
        assert -2 * dual.fun == pytest.approx(stats.t.ppf(0.975, 99) ** 2, rel=1e-3)


def test_a_tiny_steady_difference_is_not_clear():
    assert difference_with_interval(np.full(100, 0.01), plain_rows(100)).low == pytest.approx(-0.02, abs=1e-4)


@pytest.mark.parametrize("name", quick_calibrator.PRIOR_SDS)
def test_the_quick_calibrators_gradient(name):
    fitting = quick_calibrator.Likelihood(
        quick_calibrator.Features.of(SCORES, 1e-6, quick_calibrator.Centring(np.array([-1, -2, 0]))),
        LABELS,
        WEIGHTS,
    )
    terms = {
        key: 0.1 * default_rng(0).standard_normal(v.shape) for key, v in fitting.gradient(SCORES).items()
    }

    def loss(point):
        return fitting.loss(fitting.features.probabilities(terms | {name: point.reshape(terms[name].shape)}))

    gradient = fitting.gradient(fitting.features.probabilities(terms))[name].ravel()
    assert gradient == pytest.approx(central_differences(loss, terms[name].ravel()), abs=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("library", [pd, pl])
def test_frames_with_text_labels_are_read_by_their_headers(library):
    names = np.array(["bird", "cat", "dog"])
    columns = {f"p_{names[c]}": SCORES[:, c] for c in (2, 0, 1)}
    frame = library.DataFrame(columns | {"y": names[LABELS], "w": WEIGHTS, "g": GROUPS.astype(str)})
    ours = {"y": frame["y"], "p": frame[list(columns)], "sample_weight": frame["w"], "groups": frame["g"]}
    arrays = {"y": LABELS, "p": SCORES, "sample_weight": WEIGHTS, "groups": GROUPS}
    found, expected = rc.evaluate(**ours), rc.evaluate(**arrays)
    assert found.classes == ["dog", "bird", "cat"]
    assert found.gain == pytest.approx(expected.gain, abs=1e-4)
    assert found.metrics["brier"][1:4] == pytest.approx(expected.metrics["brier"][1:4])
    first, second = (rc.compare(**each, methods=["ts"]).verdicts[0] for each in (ours, arrays))
    assert first[1:-1] == pytest.approx(second[1:-1])


def test_polars_categories_and_a_series_of_scores():
    y, p = pl.Series(["no", "yes", "yes"], dtype=pl.Categorical), pl.Series("p_yes", [0.2, 0.6, 0.9])
    assert rc.evaluate(y, p).metrics["brier"].value == pytest.approx(2 * (0.04 + 0.16 + 0.01) / 3)
    with pytest.raises(ValueError, match="row 1: the label is missing"):
        rc.evaluate(pl.Series(["no", None, "yes"]), p)


def test_it_prints_the_verdict_and_then_tables():
    arguments = sim.rare_positives(default_rng(0), 300, shift=4)
    found = rc.evaluate(np.array(["a", "<b>"])[arguments["y"]], arguments["p"], classes=["a", "<b>"])
    assert " ".join(repr(found).split()).startswith(found.sentence())
    assert max(map(len, repr(found).splitlines())) <= 80 and "\x1b" not in repr(found)
    assert "twice scikit-learn's" in repr(found)
    page = html.fromstring(found._repr_html_())
    assert "'<b>'" in page[0].text == found.sentence()
    for name, figure in found.figures().items():
        assert page.xpath(f"//tr[th='{name}']/td[1]/text()") == [f"{figure.value:.4f}"]


@pytest.mark.parametrize("d", [2, 4, 10, 300])
def test_it_stays_short_however_many_classes_there_are(d):
    assert len(repr(rc.evaluate(**sim.stretched(default_rng(0), 1000, d, 2))).splitlines()) <= 45


def test_l1_ce_gets_a_note_only_where_its_bins_are_sparse():
    few, many = (repr(rc.evaluate(**sim.stretched(default_rng(0), 1000, d))) for d in (2, 10))
    assert "l1_ce has too few rows" in many
    assert "l1_ce has too few rows" not in few


def test_pooling_many_differences_hardly_moves_their_interval(monkeypatch):
    differences = default_rng(0).lognormal(0, 2, 100_000) - 7
    rows = Rows.read(np.full(100_000, 0.5), np.arange(100_000) % 2)
    pooled = uncertainty.difference_with_interval(differences, rows)
    monkeypatch.setattr(uncertainty, "MOST_EXACT_VALUES", 100_000)
    assert pooled == pytest.approx(uncertainty.difference_with_interval(differences, rows), abs=1e-4)
