"""A new metric is one function and one record: studies, `evaluate` and its gates then know it."""

import json

import numpy as np
import pandas as pd
import pytest

import recalibrators as rc
from tests.support import overconfident

SCORES, LABELS = overconfident(400)


def spherical_by_row(labels, p):
    return p[np.arange(len(p)), labels] / np.linalg.norm(p, axis=1)


def spherical(y, p, *, classes=None, sample_weight=None):
    return float(np.average(spherical_by_row(y, p), weights=sample_weight))


@pytest.fixture(autouse=True)
def record(monkeypatch):
    metric = rc.metrics.Metric(spherical, "spherical score", spherical_by_row, higher_is_better=True)
    monkeypatch.setitem(rc.metrics.TABLE, metric.name, metric)
    pd.DataFrame(SCORES).assign(y=LABELS).to_csv("in.csv", index=False)


def test_a_study_ranks_by_it_in_its_direction_and_under_its_title(cli):
    line = "calibrate --predictions in.csv --label y --method none --method ts --rank-by spherical"
    rows = json.loads(cli(f"{line} --format json").stdout)["rows"]
    values = {row["method"]: row["value"] for row in rows if row["metric"] == "spherical"}
    assert values["ts"] > values["none"]
    assert "By spherical score, ts wins" in cli(line).stdout


def test_evaluate_reports_it_with_an_interval_and_its_gates_know_its_direction(cli):
    estimate = rc.evaluate(LABELS, SCORES).metrics["spherical"]
    assert estimate.low < estimate.value == pytest.approx(spherical(LABELS, SCORES))
    assert f"{estimate.value:.4f}" in cli("evaluate in.csv --label y --fail-below spherical=0.1").stdout
    assert "spherical is 0." in cli("evaluate in.csv --label y --fail-below spherical=0.99", status=1).stderr
    assert "fails the better models" in cli("evaluate in.csv --label y --fail-above spherical=1").stderr


def test_the_default_six_stay():
    assert len(rc.metrics.evaluate(LABELS, SCORES)) == 6
