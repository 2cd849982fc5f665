"""The verdict on the command line, with --by, --bins, --model and the gates."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.random import default_rng

import recalibrators as rc
from benchmarks import simulations as sim
from tests.support import SAMPLES, assert_keeps_fields, csv_rows, overconfident

SCORES, LABELS = overconfident(900)
SITES = np.array(["site10", "site9", "=x"])[np.arange(900) % 3]
# Only site9 stays overconfident.
SCORES[SITES != "site9"] = np.sqrt(SCORES[SITES != "site9"])
SCORES /= SCORES.sum(axis=1, keepdims=True)
EVALUATE = "evaluate in.csv --label y"


def write(**others):
    frame = pd.DataFrame(SCORES).add_prefix("p").assign(y=LABELS, site=SITES)
    frame.assign(**others).to_csv("in.csv", index=False)


@pytest.fixture(autouse=True)
def sites(isolated):
    write()


def test_the_command_prints_what_the_library_does(cli):
    expected = repr(rc.evaluate(LABELS, SCORES)).replace("rc.compare", "bir-bench compare")
    assert cli(EVALUATE).stdout.split() == expected.split()


@pytest.mark.parametrize(("options", "bins"), [("--bins 4", "equal"), ("--bins 4 --equal-mass", "quantile")])
def test_bins_reach_the_metrics_and_csv_has_no_prose(cli, options, bins):
    rows = csv_rows(cli(f"{EVALUATE} {options} --format csv").stdout)
    expected = rc.metrics.evaluate(LABELS, SCORES, n_bins=4, bins=bins)
    assert {row["metric"]: float(row["value"]) for row in rows} == pytest.approx(expected)


def test_by_evaluates_each_subgroup_alone(cli):
    weights, groups = 1 + np.arange(900) % 4, np.arange(900) // 6
    write(w=weights, g=groups)
    line = f"{EVALUATE} --by site --weight w --group g"
    found, rows = (
        json.loads(cli(f"{line} --format json").stdout),
        csv_rows(cli(f"{line} --format csv").stdout),
    )
    assert found["by"] == "site" and len(found["subgroups"]) == 3
    for part in found["subgroups"]:
        own = part["subgroup"] == SITES
        expected = rc.evaluate(LABELS[own], SCORES[own], sample_weight=weights[own], groups=groups[own])
        assert part["metrics"] == [pytest.approx(each._asdict()) for each in expected.metrics.values()]
    assert [row["subgroup"] for row in rows[::6]] == ["'=x", "site10", "site9"]
    assert [float(row["low"]) for row in rows] == [m["low"] for s in found["subgroups"] for m in s["metrics"]]


@pytest.mark.parametrize("output_format", ["text", "markdown", "latex"])
def test_each_subgroup_gets_its_verdict(cli, output_format):
    text = cli(f"{EVALUATE} --by site --format {output_format}").stdout
    assert "site = site9: The model is miscalibrated" in text and text.count("is miscalibrated") == 1
    assert "fails in 1 of 3 subgroups: site9." in text and text.count("documentclass") <= 1


def test_odd_subgroups_are_no_obstacle(cli):
    write(part=np.minimum(np.arange(900), 8), w=np.minimum(np.arange(900), 1))
    result = cli(f"{EVALUATE} --by part --weight w --plot parts.svg")
    assert sum(line.endswith("too few rows") for line in result.stdout.splitlines()) == 7
    assert "subgroup '0', whose weights are all zero" in result.stderr
    assert Path("parts.svg").read_text().count('id="reliability"') == 4 * 2  # the failing one, and the others
    assert "too few rows to tell in 3" in cli(f"{EVALUATE} --by site --group site").stdout


def test_a_limit_that_is_passed_ends_with_status_1_after_the_output(cli):
    found = rc.evaluate(LABELS, SCORES)
    gain, brier = found.gain.value, found.metrics["brier"].value
    within = cli(f"{EVALUATE} --format csv --fail-above gain={gain + 1e-4} --fail-above brier={brier + 1e-4}")
    limits = f"--fail-above gain={gain - 1e-4} --fail-above log_loss=9 --fail-above brier={brier - 1e-4}"
    error = cli(f"{EVALUATE} --output out.csv {limits}", status=1).stderr.splitlines()[-1]
    assert "gain is" in error and "brier is" in error and "log_loss" not in error
    assert Path("out.csv").read_text() == within.stdout


def test_a_limit_holds_for_every_subgroup(cli):
    assert "Warning" not in cli(f"{EVALUATE} --fail-above gain=0.07").stderr
    assert "too few groups to tell" in cli(f"{EVALUATE} --by site --group site --fail-above gain=0.07").stderr
    error = cli(f"{EVALUATE} --by site --fail-above gain=0.07", status=1).stderr
    assert "in 'site9'" in error and "site10" not in error


def write_two_classes(name, arguments, **others):
    labels = np.array(["ok", "fraud"])[arguments["y"]]
    pd.DataFrame({"p_fraud": arguments["p"], "y": labels, **others}).to_csv(name, index=False)


@pytest.mark.parametrize(
    ("arguments", "verdict"),
    [
        (sim.wrong_odds(default_rng(0), 5000, 1 / 2), "miscalibrated"),
        (sim.rare_positives(default_rng(0), 50_000, shift=0.06, mean=0), "slightly off"),
        (sim.wrong_odds(default_rng(0), 5000, 1), "calibrated"),
        (sim.wrong_odds(default_rng(0), 500, 1), "too few rows"),
    ],
)
def test_the_gate_fails_on_miscalibrated_alone(cli, arguments, verdict):
    write_two_classes("in.csv", arguments)
    result = cli(f"{EVALUATE} --fail-if-miscalibrated --format json", status=int(verdict == "miscalibrated"))
    found = json.loads(result.stdout)
    assert found["verdict"] == verdict and set(found["gain"]) == {"value", "low", "high"}
    (fraud,) = (rate for rate in found["rates"] if rate["class"] == "fraud")
    assert (fraud["predicted"], fraud["observed"]) == pytest.approx([arguments[key].mean() for key in "py"])
    assert ("too few rows to tell" in result.stderr) == (verdict == "too few rows")


def test_fail_below_and_the_old_fail_above_accuracy(cli):
    auc = rc.evaluate(LABELS, SCORES).auc.value
    assert "Warning" not in cli(f"{EVALUATE} --fail-below auc={auc - 1e-4} --fail-below accuracy=0.1").stderr
    assert "auc is" in cli(f"{EVALUATE} --fail-below auc={auc + 1e-4}", status=1).stderr
    error = cli(f"{EVALUATE} --fail-above accuracy=0.1", status=1).stderr
    assert "Did you mean --fail-below?" in error and "accuracy is" in error


@pytest.fixture
def fitted(cli):
    """A calibrator for old.csv, and new.csv of the same kind."""
    for seed, name in enumerate(["old.csv", "new.csv"]):
        arguments = sim.rare_positives(default_rng(seed), 4000, shift=3, mean=-4.5)
        write_two_classes(name, arguments, site=np.arange(4000) % 2, shard=np.arange(4000) % 10)
    cli("fit old.csv --label y --method svs --output model.json")
    return rc.load("model.json")


def test_a_model_is_judged_before_and_after(cli, fitted):
    new = pd.read_csv("new.csv", float_precision="round_trip")
    expected = rc.before_after(fitted, new["y"], new[["p_fraud"]])
    result = cli("evaluate new.csv --model model.json --fail-if-miscalibrated --plot both.svg")
    assert result.stdout.split() == repr(expected).split() and "Warning" not in result.stderr
    assert "on fraud now makes the same decisions as 0.5 did" in result.stdout
    assert Path("both.svg").read_text().count('id="reliability"') == 2
    rows = csv_rows(cli("evaluate new.csv --model model.json --format csv").stdout)
    assert [row["scores"] for row in rows] == ["before"] * 6 + ["after"] * 6


@pytest.mark.parametrize("options", ["", "--by shard"])
def test_the_rows_of_the_fit_get_one_warning(cli, fitted, options):
    assert cli(f"evaluate old.csv --model model.json {options}").stderr.count("fitted on these rows") == 1


@pytest.mark.parametrize(("options", "sample"), [("", "before-after"), ("--by site", "before-after-by")])
def test_json_before_and_after_keeps_the_fields_of_version_1(cli, fitted, options, sample):
    found = json.loads(cli(f"evaluate new.csv --model model.json --format json {options}").stdout)
    assert_keeps_fields(found, json.loads((SAMPLES / f"{sample}-v1.json").read_text()))


def test_a_model_finds_its_columns_in_any_order_and_knows_its_kind(cli):
    frame = pd.DataFrame(np.log(SCORES), columns=["dog", "cat", "eel"])
    frame["y"] = frame.columns[LABELS]
    frame[:450].to_csv("old.csv", index=False)
    frame[450:].iloc[:, ::-1].assign(other=0.5).to_csv("new.csv", index=False)
    cli("fit old.csv --label y --logits --method ts --output model.json")
    found = json.loads(cli("evaluate new.csv --model model.json --format json").stdout)
    expected = rc.metrics.evaluate(LABELS[450:], SCORES[450:])
    assert {each["metric"]: each["value"] for each in found["before"]["metrics"]} == pytest.approx(expected)
    assert "fitted on these rows" in cli("evaluate old.csv --model model.json").stderr


def test_a_label_that_the_model_lacks_is_refused(cli, refused, fitted):
    pd.read_csv("new.csv").replace("ok", "fine").to_csv("new.csv", index=False)
    assert "'fine'" in refused("evaluate new.csv --model model.json")


def test_fit_warns_once_of_a_handful_of_rows(cli):
    arguments = sim.rare_positives(default_rng(0), 500)
    write_two_classes("in.csv", arguments)
    said = cli("fit in.csv --label y --output model.json").stderr
    assert said.count("handful") == 1 and f"class 'fraud' has {arguments['y'].sum()}" in said


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *[(f"--fail-above {limit}", "METRIC=VALUE") for limit in ("gain", "gain=x", "gain=nan", "0.1")],
        ("--fail-above ece=0.1", "confidence_ce"),
        ("--fail-below auc", "auc=0.8"),
        ("--plot-class 1", "needs --plot"),
        ("--plot x.png --plot-class 7", "--plot-class '7'"),
        ("--model none.json", "cannot read none.json"),
        ("--bins 0", "--bins"),
        *[(f"--threshold {value}", "from 0 to 1") for value in ("1.5", "-0.1", "nan")],
        ("--costs 1,-2", "a miss must be a number of at least 0"),
        ("--costs 0,0", "both cost 0"),
        *[(f"--costs {text}", "FALSE_ALARM,MISS") for text in ("5", "1,2,3", "a,b")],
        ("--threshold 0.5", "--positive-class"),
        ("--threshold 0.5 --positive-class 7", "--positive-class '7'"),
        ("--positive-class 1", "needs --threshold"),
        ("--output x.svg --plot x.svg", "both x.svg"),
        ("--by place", "no column 'place'"),
        ("--by y", "both the label and a subgroup"),
        ("--by gap", "line 2, column 'gap': the subgroup is missing"),
        ("--by id", "900 values, beyond the limit of 500"),
    ],
)
def test_mistakes_are_refused(refused, monkeypatch, options, words):
    monkeypatch.setattr("recalibrators.checks.subgroups.MAX_SUBGROUPS", 500)
    write(gap=["", *SITES[1:]], id=np.arange(900))
    assert words in refused(f"{EVALUATE} {options}")


def test_a_range_that_is_off_fails_the_gate(cli):
    p = sim.usual_scores(rng := default_rng(0), 30_000)
    pd.DataFrame({"p": p, "y": 1 * (rng.random(len(p)) < np.where(p > 0.9, 0.7, p))}).to_csv(
        "in.csv", index=False
    )
    assert "0.9 and above" in cli(f"{EVALUATE} --fail-if-miscalibrated", status=1).stdout.splitlines()[0]


@pytest.mark.parametrize(("header", "mean"), [("score", 0), ("logprob", 0), ("logprob", -4)])
def test_logarithms_of_one_class_get_an_option_that_works_and_is_remembered(cli, refused, header, mean):
    y, p, _ = sim.rare_positives(default_rng(0), 2000, mean=mean).values()
    pd.DataFrame({header: np.log(p), "y": y}).to_csv("in.csv", index=False)
    assert refused(EVALUATE).endswith("exponentiate them with --exp")
    assert ("--exp" in cli(f"{EVALUATE} --logits").stderr) == (mean == 0)
    assert "drop it or --logits" in refused(f"{EVALUATE} --exp --logits")
    found = json.loads(cli(f"{EVALUATE} --exp --format json").stdout)
    assert found["rates"][1]["predicted"] == pytest.approx(p.mean()) and not found["miscalibrated"]
    cli("fit in.csv --label y --exp --method none --output m.json")
    assert [float(row[header]) for row in csv_rows(cli("apply m.json in.csv").stdout)] == pytest.approx(p)


def test_many_columns_get_one_short_notice(cli):
    y, p = sim.stretched(default_rng(0), 2000, 50).values()
    np.savez("in.npz", scores=p, labels=y)
    (notice,) = cli("evaluate in.npz").stderr.splitlines()
    assert "50 columns" in notice and len(notice) < 100


def test_the_plot_of_a_top_class_is_of_its_confidence(cli, monkeypatch):
    drawn = []
    monkeypatch.setattr("bir_bench.report.figures.save_figure", lambda figure, _: drawn.append(figure))
    pd.DataFrame({"y": LABELS, "pred": SCORES.argmax(axis=1), "conf": SCORES.max(axis=1)}).to_csv("in.csv")
    cli(f"{EVALUATE} --plot out.png")
    (curve,) = (line for line in drawn[0].axes[0].lines if line.get_gid() == "reliability")
    assert curve.get_xdata().min() == pytest.approx(SCORES.max(axis=1).min(), abs=0.01)
