"""--weight and --group, and files whose scores are not what they seem."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

import recalibrators as rc
from bir_bench.predictions.request import shell_line
from tests.support import csv_rows, overconfident

SCORES, LABELS = overconfident(300)
WEIGHTS, GROUPS = np.random.default_rng(0).uniform(0, 1, 300), np.arange(300) // 3


def write(name, scores, labels, **others):
    pd.DataFrame(scores).add_prefix("p").assign(y=labels, **others).to_csv(name, index=False)


def test_the_commands_give_the_librarys_numbers(cli):
    pd.DataFrame(np.log(SCORES), columns=[*"abc"]).assign(y=LABELS, w=WEIGHTS, g=GROUPS).to_csv("in.csv")
    options = "in.csv --label y --logits --weight w --group g"
    same = {"sample_weight": WEIGHTS, "groups": GROUPS}
    found = {
        row["metric"]: float(row["value"]) for row in csv_rows(cli(f"evaluate {options} --format csv").stdout)
    }
    assert found == pytest.approx(rc.metrics.evaluate(LABELS, SCORES, sample_weight=WEIGHTS))
    result = cli(f"compare {options} --method ts --format json")
    expected = rc.compare(LABELS, np.log(SCORES), ["ts"], input_kind="logits", **same).verdicts
    assert [m["high"] for m in json.loads(result.stdout)["methods"]] == pytest.approx(
        [v.high for v in expected]
    )
    assert "--weight w --group g" in result.stderr
    cli(f"fit {options} --output model.json")
    fitted = rc.make("auto", input_kind="logits").fit(np.log(SCORES), LABELS, **same)
    assert_allclose(rc.load("model.json").predict_proba(SCORES), fitted.predict_proba(SCORES), atol=1e-6)


@pytest.mark.parametrize(
    ("cell", "options", "words"),
    [
        ("", "--weight w", "line 3, column 'w': the weight is missing"),
        ("-1", "--weight w", "line 3, column 'w': the weight must be finite and not negative"),
        ("x", "--weight w", "line 3, column 'w': 'x' is not a number"),
        ("0", "--weight w", "every weight is zero"),
        ("", "--group w", "line 3, column 'w': the group is missing"),
        ("1", "--group v", "no column 'v'"),
        ("1", "--weight y", "both the label and a weight"),
    ],
)
def test_bad_weights_and_groups_are_named(refused, cell, options, words):
    Path("in.csv").write_text(f"p0,p1,w,y\n.7,.3,0,0\n.2,.8,{cell},1\n")
    assert words in refused(f"evaluate in.csv --label y {options}")


def repeated(seed, n, times, d=3, noise=0.01):
    rng = np.random.default_rng(seed)
    logits = 1.5 * rng.standard_normal((n, d))
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1).repeat(times)
    return softmax(logits.repeat(times, axis=0) + noise * rng.standard_normal((n * times, d)), axis=1), labels


def test_repeated_rows_get_a_warning_and_in_groups_nothing_helps(cli):
    write("in.csv", *repeated(0, 150, 10), row_id=np.arange(150).repeat(10))
    line = "compare in.csv --label y --method bin --method ir --method bir50 --method ts"
    alone, grouped = cli(line), cli(f"{line} --group row_id")
    assert "rows seem to repeat" in alone.stderr and "--group COLUMN" in alone.stderr
    assert "Next, fit" in alone.stdout
    assert "No method clearly helps" in grouped.stdout
    assert "repeat" not in grouped.stderr


@pytest.mark.parametrize("d", [2, 3, 10])
@pytest.mark.parametrize("seed", range(3))
def test_only_repeats_are_taken_for_repeats(seed, d):
    scores, labels = repeated(seed, 300, 2, d, noise=0)
    with pytest.warns(UserWarning, match="repeat"):
        rc.compare(labels, scores, [])
    scores, labels = repeated(seed, 1000, 1, d)
    order, coarse = np.argsort(labels), softmax(np.log(scores).round() + 3 * np.eye(d)[0], axis=1)
    with pytest.warns(UserWarning, match="nothing else") as caught:
        rc.compare(labels, scores, [])
        rc.compare(labels[order], coarse[order], [])
        rc.checks.errors.warn("nothing else")
    assert len(caught) == 1


@pytest.mark.parametrize("names", [(0, 1), ("no", "yes")])
@pytest.mark.parametrize(
    ("column", "shift"), [("prediction_label", 0), ("Label", 0), ("prediction_label", -9)]
)
def test_a_score_of_the_predicted_class_is_refused(cli, refused, names, column, shift):
    scores, labels = overconfident(300, 2)
    positive, names = expit(np.log(scores[:, 1] / scores[:, 0]) / 4 + shift), np.array(names)
    frame = pd.DataFrame({"y": names[labels], column: names[(positive > 0.5) * 1]})
    frame.assign(prediction_score=np.maximum(positive, 1 - positive)).to_csv("top.csv", index=False)
    frame.assign(prediction_score=positive).to_csv("positive.csv", index=False)
    cli("fit positive.csv --label y --method ts --output model.json")
    for line in ("fit top.csv --label y --output m.json", "apply model.json top.csv"):
        assert f"whichever class '{column}' predicts" in refused(line)


def test_high_scores_beside_a_threshold_or_a_flag_are_read(cli):
    rng = np.random.default_rng(0)
    score = rng.uniform(0.5, 1, 300)
    frame = {"y": (rng.random(300) < score) * 1, "pred": (score > 0.8) * 1, "male": rng.integers(2, size=300)}
    pd.DataFrame(frame).assign(score=score).to_csv("in.csv", index=False)
    cli("evaluate in.csv --label y")


def test_the_advice_runs_for_a_name_that_looks_like_an_option(cli):
    write("-my file.csv", SCORES, LABELS)
    advice = cli("compare --label y --method ts --jobs 1 --", "-my file.csv").stdout.splitlines()[-1]
    cli(*shlex.split(advice)[1:])
    assert rc.load("model.json").temperature_ > 1


def test_windows_gets_its_own_quotes():
    words = ["fit", r"C:\my data\a.csv", "--classes", "a,b", "R&D", "y"]
    assert shell_line(words, windows=True) == r'fit "C:\my data\a.csv" --classes "a,b" "R&D" y'


def test_a_date_that_python_cannot_hold_is_no_score(cli):
    columns = {"until": pa.array([2**30] * 300, pa.date32()), "p0": SCORES[:, 0], "p1": 1 - SCORES[:, 0]}
    pq.write_table(pa.table(columns | {"y": LABELS.clip(0, 1)}), "in.parquet")
    assert "'p1' as '1'" in cli("evaluate in.parquet --label y").stderr
