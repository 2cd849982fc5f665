"""The verdict on the command line, with --by, --bins and --fail-above."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recalibrators as rc
from tests.support import csv_rows, overconfident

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
    assert text.count("Binned errors are above 0") == 1 and text.count("documentclass") <= 1


def test_odd_subgroups_are_no_obstacle(cli):
    write(part=np.minimum(np.arange(900), 8), w=np.minimum(np.arange(900), 1))
    result = cli(f"{EVALUATE} --by part --weight w --plot parts.svg")
    assert "part = 1: Too few rows (1)" in result.stdout
    assert (
        "subgroup '0', whose weights are all zero" in result.stderr and "6 largest of the 8" in result.stderr
    )
    assert Path("parts.svg").read_text().count('id="reliability"') == 4 * 6
    assert cli(f"{EVALUATE} --by site --group site").stdout.count("Too few groups (1)") == 3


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


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *[(f"--fail-above {limit}", "METRIC=VALUE") for limit in ("gain", "gain=x", "gain=nan", "0.1")],
        ("--fail-above ece=0.1", "confidence_ce"),
        ("--bins 0", "--bins"),
        ("--by place", "no column 'place'"),
        ("--by y", "both the label and a subgroup"),
        ("--by gap", "line 2, column 'gap': the subgroup is missing"),
        ("--by id", "900 values, beyond the limit of 500"),
    ],
)
def test_mistakes_are_refused(refused, monkeypatch, options, words):
    monkeypatch.setattr("bir_bench.predictions.evaluating.MAX_SUBGROUPS", 500)
    write(gap=["", *SITES[1:]], id=np.arange(900))
    assert words in refused(f"{EVALUATE} {options}")
