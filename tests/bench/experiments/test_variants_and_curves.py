"""What a researcher adds to a study: variants, metrics and sizes."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import log_loss, roc_auc_score

import recalibrators as rc
from bir_bench.experiments.results import Results
from bir_bench.experiments.settings import make_settings
from bir_bench.report.figures import curves_figure
from bir_bench.stats.curves import learning_curves
from tests.support import SAMPLES, csv_rows, overconfident, study_of

SCORES, LABELS = overconfident(600)
TEST = SCORES[300:], LABELS[300:]
STUDY = "calibrate --predictions split.npz"
METRICS = """
import numpy as np

def hit(y, p):
    return p[np.arange(len(y)), y].mean()

def miss(y, p, power=1, bins=3):
    p[:] = p ** power  # no other metric may see this
    return bins / 3 * (1 - hit(y, p))

def sharpness(y, p):
    return p.max(axis=1).mean()

def stated(y, p):
    return hit(y, p)
stated.greater_is_better = False

def rate(y, p):
    return abs(p[:, 1].mean() - (y == 1).mean())

def broken(y, p):
    return float("nan")
"""


@pytest.fixture(autouse=True)
def files(isolated):
    np.savez(
        "split.npz",
        cal_scores=SCORES[:300],
        cal_labels=LABELS[:300],
        test_scores=TEST[0],
        test_labels=TEST[1],
    )
    Path("my_metrics.py").write_text(METRICS)


def cells(result):
    return {(row["method"], row["metric"]): row for row in csv_rows(result.stdout)}


def test_variants_run_side_by_side_with_their_own_options(cli):
    methods = ["ts", "ts(floor=0.05)", "recalibrators:TemperatureScaling( floor = 5e-2 )"]
    found = cells(cli(f"{STUDY} --format csv", *(f"--method={method}" for method in methods)))
    values = [float(found[method, "log_loss"]["value"]) for method in methods]
    fitted = rc.make("ts", floor=0.05).fit(SCORES[:300], LABELS[:300])
    assert values[1:] == pytest.approx([log_loss(TEST[1], fitted.predict_proba(TEST[0]))] * 2)
    assert values[0] != pytest.approx(values[1])
    assert (
        "Temperature scaling (floor=0.05)" in cli(f"{STUDY} --method ts(floor=0.05) --format markdown").stdout
    )


def test_a_variant_starts_from_its_plain_methods_options():
    settings = make_settings("calibrate", protocol="paper")
    assert settings.options_of("ms(reg_mu=1)", "glass") == settings.options_of("ms", "glass")


@pytest.mark.parametrize(
    "options",
    [
        "(open('ran','w'))",
        "(floor=open('ran','w'))",
        "(0.1)",
        "(floor=1",
        "(floor=1)(a=2)",
        "(**{})",
        "(a=1,a=2)",
    ],
)
def test_only_named_literals_are_options(refused, options):
    assert "cannot read the options of ts(" in refused(f"{STUDY} --method ts{options}")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--method ts(flor=1)", "unknown option 'flor'"),
        ("--method ts(floor=7)", "floor must be"),
        ("--metric ece", "unknown metric 'ece'"),
        ("--metric brier(norm='l2')", "unknown option 'norm'"),
        ("--metric l1_ce(norm='l3')", "norm must be"),
        ("--metric my_metrics:absent", "cannot load"),
        ("--metric my_metrics:hit(k=1)", "is called as function(labels, probabilities)"),
        ("--metric builtins:dict", "does not tell its parameters"),
        ("--rank-by ece", "unknown metric 'ece'"),
        ("--against nope", "unknown method 'nope'"),
        ("--bins 0", "bins must be"),
        ("--calibration-rows 9 --calibration-rows 0", "calibration_rows must be"),
    ],
)
def test_mistakes_are_named(refused, options, words):
    assert words in refused(f"{STUDY} {options}")


def test_more_metrics_and_other_bins(cli):
    p, y = TEST
    expected = {
        "my_metrics:miss(power=2)": 1 - (p[range(300), y] ** 2).mean(),
        "auc": roc_auc_score(y, p, multi_class="ovr"),
        "confidence_ce": rc.metrics.confidence_ce(y, p, n_bins=4),
        "adaptive_ce": rc.metrics.adaptive_ce(y, p, n_bins=4),
        "classwise_ce(norm='max')": rc.metrics.classwise_ce(y, p, n_bins=4, norm="max"),
        "sklearn.metrics:log_loss": log_loss(y, p),
    }
    line = f"{STUDY} --method none --format csv"
    cli(line)  # what this caches must not serve other bins
    found = cells(cli(f"{line} --bins 4", *(f"--metric={metric}" for metric in expected)))
    assert {metric: float(found["none", metric]["value"]) for metric in expected} == pytest.approx(expected)


def test_the_better_direction_is_stated_or_tried_out(cli):
    names = ["auc", *(f"my_metrics:{name}" for name in ("hit", "miss", "stated", "sharpness"))]
    result = cli(f"{STUDY} --method none --method ts --format json", *(f"--metric={name}" for name in names))
    stored = json.loads(result.stdout)
    assert stored["settings"]["higher_is_better"] == ["auc", "my_metrics:hit"]
    best = {row["metric"]: row["method"] for row in stored["rows"] if row["bold"]}
    assert [best[name] for name in names[1:4]] == ["none", "none", "ts"]
    assert result.stderr.count("Warning") == result.stderr.count("my_metrics:sharpness") == 1
    assert "Taking a higher my_metrics:hit as better" in result.stderr


def test_an_error_in_the_overall_rate_is_no_gain(cli):
    result = cli(f"{STUDY} --method ts --metric my_metrics:rate --metric l1_ce(n_bins=1) --format json")
    assert "higher_is_better" not in json.loads(result.stdout)["settings"]
    assert "Warning" not in result.stderr


def test_editing_the_module_that_configures_a_metric_computes_it_again():
    line = [sys.executable, "-m", "bir_bench", *STUDY.split(), "--method=none", "--jobs=1", "--format=csv"]
    for power in (1, 22):
        code = f"import functools, my_metrics\nit = functools.partial(my_metrics.miss, power={power})"
        Path("made.py").write_text(code)
        (row,) = csv_rows(subprocess.check_output([*line, "--metric=made:it"], text=True))
        assert float(row["value"]) == pytest.approx(1 - (TEST[0][range(300), TEST[1]] ** power).mean())


def test_two_spellings_of_a_variant_are_one():
    settings = make_settings("calibrate", methods=["ts(floor=0.01)"], against=["ts(floor = 1e-2)"])
    assert settings.methods == settings.against == ("ts(floor=0.01)",)


def test_a_caption_gives_the_rows_that_there_were(cli):
    text = cli(f"{STUDY} --method ts --calibration-rows 900 --bins 5 --format latex-fragment").stdout
    assert "on split, with 300 calibration rows" in text
    assert re.search(r"caption.*binned errors have 5 bins", text)


def test_a_metric_that_fails_costs_no_other(cli):
    result = cli(f"{STUDY} --method ts --metric brier --metric my_metrics:broken --format csv", status=1)
    assert [bool(row["value"]) for row in cells(result).values()] == [True, False]
    assert "my_metrics:broken: ValueError: it gave nan" in result.stderr
    assert "Error: the metric my_metrics:broken failed" in result.stderr


def test_seconds_are_measured_in_every_trial(cli):
    line = "calibrate --dataset glass --model nb --protocol paper --method ir --metric seconds --trials 3"
    (row,) = json.loads(cli(f"{line} --format json").stdout)["rows"]
    assert len(set(row["values"])) == 3
    assert min(row["values"]) > 0


def test_what_the_summary_needs_is_run_too(cli):
    text = cli(f"{STUDY} --method ts --metric brier --rank-by auc --against vs").stdout
    assert "Summary by AUC" in text
    assert "Each method against vs, by AUC" in text
    assert "Summary by Brier" not in text


def test_a_learning_curve_holds_what_single_runs_give(cli):
    line = f"{STUDY} --method none --method ts --metric brier --trials 2"
    sizes = "--calibration-rows 100 --calibration-rows 30 --calibration-rows 900"
    rows = csv_rows(cli(f"{line} {sizes} --format csv").stdout)
    assert list(rows[0])[-1] == "calibration_rows"
    assert [row["calibration_rows"] for row in rows] == ["30", "30", "100", "100", "300", "300"]
    assert rows[2:4] == csv_rows(cli(f"{line} --calibration-rows 100 --format csv").stdout)
    latex = cli(f"{line} {sizes} --format latex").stdout
    assert r"\caption{Results on split, with 30 calibration rows; " in latex
    assert r"\label{tab:summary-brier-100}" in latex
    cli(f"{line} {sizes} --output curve.json")
    cli("report curve.json --curves curve.pdf")
    assert Path("curve.pdf").read_bytes().startswith(b"%PDF")
    assert all(
        part in Path("report.html").read_text() for part in ("Learning curves", "Reliability diagrams")
    )
    drawn = curves_figure(Results.from_json("it", Path("curve.json").read_bytes())).axes[0].lines[1]
    assert drawn.get_xydata() == pytest.approx(np.c_[[30, 100, 300], [float(r["value"]) for r in rows[1::2]]])


def test_many_tasks_share_a_curve_of_median_changes():
    ratios = np.array([0.01, 0.8, 0.9, 0.95, 1.5])[:, None, None]
    results = study_of(none=np.full_like(ratios, 0.2), ts=0.2 * ratios)
    results.settings["calibration_rows"] = [10, 100]
    results.rows = [row._replace(calibration_rows=size) for size in (10, 100) for row in results.rows]
    for about in results.datasets.values():
        about["calibration_rows"] = 100
    ((curves,),) = learning_curves(results)
    assert (curves.reference, curves.values["ts"]) == ("none", pytest.approx([-10, -10]))


def test_a_config_may_list_sizes_or_give_one():
    for text, sizes in {"[100, 30]": (30, 100), "30": (30,)}.items():
        Path("c.toml").write_text(f'predictions = ["split.npz"]\ncalibration_rows = {text}\nrank_by = "auc"')
        assert make_settings("calibrate", Path("c.toml")).sizes == sizes


def test_the_stored_sample_of_a_curve_opens(cli, refused):
    results = Results.from_json("it", (SAMPLES / "results-v2.json").read_bytes())
    assert [(part.point, len(part.rows)) for part in results.by_size()] == [(30, 6), (100, 6)]
    assert results.prefers_higher("auc")
    cli("report --rank-by auc --against none", SAMPLES / "results-v2.json")
    assert "Each method against Uncalibrated, by AUC" in Path("report.html").read_text()
    assert "unknown metric for --rank-by 'l1_ce'" in refused(
        "report --rank-by l1_ce", SAMPLES / "results-v2.json"
    )
    assert "needs several sizes" in refused("report --curves c.pdf", SAMPLES / "results-v1.json")


def test_the_stored_diagram_keeps_the_means_of_the_test_rows(cli):
    stored = json.loads(cli(f"{STUDY} --method none --format json").stdout)
    (curve,) = stored["reliability"]
    p, y = TEST
    means = [np.dot(curve[key], curve["share"]) for key in ("predicted", "observed")]
    assert means == pytest.approx([p.max(axis=1).mean(), (p.argmax(axis=1) == y).mean()], abs=1e-3)


def test_tables_of_stored_predictions_lead_with_a_proper_score(cli):
    assert cli(f"{STUDY} --method ts").stdout.splitlines()[1].split()[:3] == ["method", "brier", "log_loss"]


def test_a_repeat_of_a_single_option_gets_a_warning(cli):
    stderr = cli(f"{STUDY} --method ts --method none --seed 1 --seed=2 --spread --spread").stderr
    assert [line for line in stderr.splitlines() if "Warning" in line] == [
        "Warning: --seed takes one value, so only the last, 2, is used."
    ]
