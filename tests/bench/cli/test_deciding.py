"""Thresholds and months in `evaluate`, the columns that `apply` adds, and the map of `fit`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import recalibrators as rc
from tests.support import SAMPLES, assert_keeps_fields, csv_rows, overconfident

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug"]


def fraud(seed, n, drift=0):
    rng = np.random.default_rng(seed)
    log_odds = rng.normal(-3, 1.2, n)
    labels = np.where(rng.random(n) < expit(log_odds + drift), "fraud", "ok")
    return pd.DataFrame({"p_fraud": expit(log_odds + 3), "y": labels, "w": 1 + np.arange(n) % 3})


@pytest.fixture
def model(cli):
    fraud(0, 20_000).to_csv("old.csv", index=False)
    fraud(1, 2000).to_csv("new.csv", index=False)
    cli("fit old.csv --label y --method platt --output model.json")
    return rc.load("model.json")


@pytest.fixture
def drawn(monkeypatch):
    figures = []
    monkeypatch.setattr("bir_bench.report.figures.save_figure", lambda figure, _: figures.append(figure))
    return figures


def test_costs_are_shown_before_and_after_with_weights(cli, model, drawn):
    new = pd.read_csv("new.csv")
    line = "evaluate new.csv --model model.json --costs 1,9 --weight w"
    content = json.loads(cli(f"{line} --format json").stdout)
    assert_keeps_fields(content, json.loads((SAMPLES / "before-after-decisions-v1.json").read_text()))
    costs = []
    for when, p in {"before": new["p_fraud"], "after": model.predict_proba(new[["p_fraud"]])[:, 1]}.items():
        is_fraud = new["y"] == "fraud"
        costs.append(np.average(np.where(p >= 0.1, ~is_fraud, 9 * is_fraud), weights=new["w"]))
        (decision,) = content[when]["decisions"]
        assert (decision["class"], decision["threshold"]) == ("fraud", 0.1)
        assert decision["cost"] == pytest.approx(costs[-1])
    assert f"saves {1000 * (costs[0] - costs[1]):.1f} in costs" in cli(f"{line} --plot out.png").stdout
    curves = {line.get_label(): line.get_ydata() for line in drawn[0].axes[-1].lines}
    assert (
        curves["after"][0]
        == curves["flag every row"][0]
        == pytest.approx(np.average(is_fraud, weights=new["w"]))
    )
    assert curves["after"].mean() > curves["before"].mean()


@pytest.mark.parametrize("output_format", ["text", "markdown", "latex"])
def test_a_threshold_only_adds_to_the_report(cli, model, output_format):
    line = f"evaluate new.csv --label y --format {output_format}"
    assert "Flagging" not in cli(line).stdout
    assert "Flagging fraud" in cli(f"{line} --threshold 0.5 --threshold 1").stdout


def test_a_year_is_one_table_and_one_plot(cli, model, drawn):
    months = [fraud(10 + k, 2000, drift=k >= 6).assign(month=name) for k, name in enumerate(MONTHS)]
    pd.concat(months[::-1]).to_csv("year.csv", index=False)
    line = "evaluate year.csv --model model.json --by month"
    result = cli(f"{line} --fail-if-miscalibrated --plot out.png", status=1)
    lines = result.stdout.splitlines()
    assert [text[:3] for text in lines if "2,000" in text[:14]] == MONTHS and len(lines) < 25
    assert result.stderr.endswith("miscalibrated in 'Jul', 'Aug'\n")
    assert [label.get_text() for label in drawn[0].axes[0].get_xticklabels()] == MONTHS
    assert json.loads(cli(f"{line} --format json").stdout)["failing"] == ["Jul", "Aug"]
    rows = csv_rows(cli(f"{line} --threshold 0.5 --format csv").stdout)
    flagged = [
        int(row["value"]) for row in rows if (row["scores"], row["metric"]) == ("before", "flagged at 0.5")
    ]
    assert flagged == [(month["p_fraud"] >= 0.5).sum() for month in months]


READERS = {
    "csv": (lambda frame, name: frame.to_csv(name, index=False), pd.read_csv),
    "parquet": (pd.DataFrame.to_parquet, pd.read_parquet),
    "xlsx": (
        lambda frame, name: frame.to_excel(name, index=False),
        lambda name: pd.read_excel(name, engine="openpyxl"),
    ),
    "jsonl": (
        lambda frame, name: frame.to_json(name, orient="records", lines=True, double_precision=15),
        lambda name: pd.read_json(name, lines=True, precise_float=True),
    ),
}


@pytest.mark.parametrize("ending", READERS)
def test_a_suffix_keeps_the_raw_scores_and_adds_the_interval(cli, model, ending):
    write, read = READERS[ending]
    cli("fit old.csv --label y --method venn-abers --output model.json")
    write(fraud(2, 50), f"in.{ending}")
    cli(f"apply model.json in.{ending} --suffix _cal --interval --output out.{ending}")
    before, after, calibrator = read(f"in.{ending}"), read(f"out.{ending}"), rc.load("model.json")
    assert list(after) == [*before, "p_fraud_cal", "p_fraud_cal_low", "p_fraud_cal_high"]
    pd.testing.assert_frame_equal(after[list(before)], before)
    expected = (
        calibrator.predict_proba(before[["p_fraud"]]),
        *calibrator.predict_interval(before[["p_fraud"]]),
    )
    assert_allclose(after.iloc[:, 3:].T, np.array(expected)[:, :, 1], atol=1e-12)


def test_a_suffix_copies_lists_records_and_arrays(cli, refused):
    scores, y = overconfident(200)
    calibrator = rc.make("venn-abers").fit(scores, y)
    rc.save(calibrator, "model.json")
    expected = calibrator.predict_proba(scores)

    pd.DataFrame({"scores": list(scores)}).to_parquet("in.parquet")
    cli("apply model.json in.parquet --suffix _cal --output out.parquet")
    assert_allclose([*pq.read_table("out.parquet").to_pydict().values()], [scores, expected])

    Path("in.jsonl").write_text("".join(json.dumps({"p": dict(enumerate(row))}) + "\n" for row in scores))
    rows = [*map(json.loads, cli("apply model.json in.jsonl --suffix _cal --interval").stdout.splitlines())]
    written = [[[*row[key].values()] for row in rows] for key in ("p", "p_cal", "p_cal_low", "p_cal_high")]
    assert_allclose(written, [scores, expected, *calibrator.predict_interval(scores)])

    np.savez("in.npz", scores=scores)
    cli("apply model.json in.npz --suffix _cal --output out.npz")
    assert_allclose([np.load("out.npz")[key] for key in ("scores", "scores_cal")], [scores, expected])
    assert "already has" in refused("apply model.json out.npz --suffix _cal --output again.npz")
    np.save("in.npy", scores)
    assert "one array" in refused("apply model.json in.npy --suffix _cal --output out.npy")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--suffix _cal", "already has 'p_fraud_cal'"),
        ("--suffix=", "overwrite"),
        ("--interval", "venn-abers"),
    ],
)
def test_a_refusal_touches_no_file(refused, model, options, words):
    fraud(2, 50).assign(P_Fraud_cal=0.5).to_csv("in.csv", index=False)
    Path("out.csv").write_text("old")
    assert words in refused(f"apply model.json in.csv {options} --output out.csv")
    assert Path("out.csv").read_text() == "old"


def test_scores_that_are_calibrated_already_get_a_warning(cli, model):
    assert "Warning" not in cli("apply model.json new.csv --output once.csv").stderr
    for line in ("apply model.json once.csv", "evaluate once.csv --model model.json"):
        assert "calibrated already" in cli(line).stderr
    pd.read_csv("new.csv").query("y == 'fraud' or w == 1").to_csv("more-fraud.csv", index=False)
    assert "Warning" not in cli("apply model.json more-fraud.csv").stderr


def test_the_map_of_a_fit_is_the_saved_calibrators(cli, refused, model, drawn):
    cli("fit new.csv --label y --method venn-abers --output model.json --plot map.png")
    raw, calibrated = drawn[0].axes[0].lines[-1].get_data()
    assert_allclose(calibrated, rc.load("model.json").predict_proba(raw)[:, 1])
    scores, y = overconfident(200, 9)
    np.savez("in.npz", scores=scores, labels=y)
    cli("fit in.npz --method ts --output model.json --plot map.png")
    assert len(drawn[1].axes) == 6
    assert ".png" in refused("fit new.csv --label y --output other.json --plot map.txt")
    assert not Path("other.json").exists()


def test_the_advice_on_a_top_class_file_works(cli, refused):
    scores, y = overconfident(500)
    frame = pd.DataFrame({"y": y, "pred": scores.argmax(axis=1), "conf": scores.max(axis=1)})
    frame.to_csv("in.csv", index=False)
    assert refused("fit in.csv --label y --output m.json").endswith("give it as --label, with --scores conf")
    assert "every class's score" in refused("evaluate in.csv --label y --threshold 0.5")
    frame.assign(right=1 * (frame["pred"] == y), half=np.arange(500) % 2).to_csv("in.csv", index=False)
    assert "no verdict on these 2" in cli("evaluate in.csv --label y --by half --plot out.svg").stdout
    cli("fit in.csv --label right --scores conf --output m.json")
    calibrated = [float(row["conf"]) for row in csv_rows(cli("apply m.json in.csv").stdout)]
    assert np.mean(calibrated) == pytest.approx(np.mean(frame["pred"] == y), abs=0.02)


def test_other_refusals_name_what_works(refused):
    scores, hot = np.random.default_rng(0).random((2, 50, 3))
    np.savez("in.npz", scores=scores, labels=1 * (hot < scores))
    assert "Several labels a row" in refused("evaluate in.npz")
    with pytest.raises(rc.DataError, match="Several labels a row"):
        rc.make("ts").fit(scores, hot < scores)
    assert "called 'ir'" in refused("compare in.npz --method isotonic")
    with pytest.raises(rc.DataError, match="called 'platt'"):
        rc.make("sigmoid")


def test_subgroups_add_up_with_light_weights_and_a_boolean_is_named_freely(cli):
    frame = pd.DataFrame({"p": [0.2, 0.6] * 20, "y": [False, True] * 20, "w": np.repeat([0.5, 2], 20)})
    frame.assign(month=np.repeat(["Jan", "Feb"], 20)).to_json("in.jsonl", orient="records", lines=True)
    line = "evaluate in.jsonl --label y --weight w --by month --threshold 0.5 --positive-class true"
    parts = json.loads(cli(f"{line} --format json").stdout)["subgroups"]
    assert [part["decisions"][0]["flagged"] for part in parts] == [5, 20]
    cli("fit in.jsonl --label y --method platt --output model.json")
    assert "True 6%" in cli("shift model.json --shares 1=0.06 --output shifted.json").stderr


def test_a_top_class_file_tells_of_a_subgroup_without_weight(cli):
    scores, y = overconfident(90)
    frame = pd.DataFrame({"y": y, "pred": scores.argmax(axis=1), "conf": scores.max(axis=1)})
    frame.assign(site=np.arange(90) % 3, w=np.arange(90) % 3).to_csv("in.csv", index=False)
    assert (
        "subgroup '0', whose weights are all zero"
        in cli("evaluate in.csv --label y --by site --weight w").stderr
    )
