"""`evaluate`, `compare`, `fit` and `apply`."""

import io
import json
import shlex
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import recalibrators as rc
from tests.support import (
    SAMPLES,
    SHARED_DATA,
    assert_keeps_fields,
    csv_rows,
    needs_shared_data,
    overconfident,
)

SCORES, LABELS = overconfident(500)
CLASSES = np.array(["bird", "cat", "dog"])
COLUMNS = [f"p_{name}" for name in CLASSES]
FIT = "fit pets.csv --label y --method ts --output model.json"


def write(name, scores, labels=LABELS):
    frame = pd.DataFrame(scores, columns=COLUMNS).assign(
        y=CLASSES[labels], note="=1+1", id=[f"{i:04}" for i in range(len(labels))]
    )
    frame[["id", "p_dog", "y", "p_bird", "p_cat", "note"]].to_csv(name, index=False)


def read(source, **options):
    return pd.read_csv(source, dtype={"id": str}, float_precision="round_trip", **options)


@pytest.fixture(autouse=True)
def pets(isolated):
    write("pets.csv", SCORES)


def test_evaluate_gives_the_metrics_with_intervals(cli):
    result = cli("evaluate - --label y --format csv --plot plot.png", stdin=Path("pets.csv").read_bytes())
    rows = {
        row.pop("metric"): {key: float(value or 0) for key, value in row.items()}
        for row in csv_rows(result.stdout)
    }
    assert {name: row["value"] for name, row in rows.items()} == pytest.approx(
        rc.metrics.evaluate(LABELS, SCORES)
    )
    assert all(
        list(row) == ["value", "low", "high", "if_calibrated"] and row["low"] < row["value"] < row["high"]
        for row in rows.values()
    )
    hit = rows["accuracy"]
    assert hit["high"] - hit["value"] == pytest.approx(
        1.96 * np.sqrt(hit["value"] * (1 - hit["value"]) / 500), rel=0.15
    )
    assert "'p_dog' as 'dog'" in result.stderr
    assert Path("plot.png").stat().st_size > 10_000


def test_a_calibrated_model_scores_about_what_is_shown_for_one(cli):
    write("true.csv", softmax(np.log(SCORES) / 2, axis=1))
    good, bad = (
        json.loads(cli(f"evaluate {name} --label y --format json").stdout)["metrics"][1]
        for name in ("true.csv", "pets.csv")
    )
    assert good["value"] == pytest.approx(good["if_calibrated"], rel=0.3)
    assert bad["value"] > 2 * bad["if_calibrated"]


def test_compare_ends_with_a_command_that_works(cli):
    write("my logits.csv", np.log(SCORES))
    output = cli("compare --label y --logits --method ts --method bin", "my logits.csv").stdout
    assert max(map(len, output.splitlines()[:-1])) <= 80
    _, command, *words = shlex.split(output.splitlines()[-1])
    cli(command, *words)
    assert rc.load("model.json").temperature_ == pytest.approx(2, rel=0.15)


def test_compare_ranks_held_out_scores_and_admits_when_nothing_helps(cli):
    write("true.csv", softmax(np.log(SCORES) / 2, axis=1))
    result = cli("compare true.csv --label y --method ts --method bir200 --metric brier --format csv")
    rows = {row["method"]: row for row in csv_rows(result.stdout)}
    assert "No method clearly helps" in result.stderr
    assert list(rows)[2:] == ["bir200", "prior"]  # on its own rows bir200 would lead
    assert float(rows["ts"]["difference"]) == pytest.approx(
        float(rows["ts"]["brier"]) - float(rows["none"]["brier"])
    )
    assert "random 100 of the 500" in cli("compare true.csv --label y --method ts --max-rows 100").stderr


@pytest.mark.parametrize("command", ["evaluate", "compare --method ts"])
def test_json_output_keeps_the_fields_of_version_1(cli, command):
    sample = json.loads((SAMPLES / f"{command.split()[0]}-v1.json").read_text())
    assert_keeps_fields(json.loads(cli(f"{command} pets.csv --label y --format json").stdout), sample)


def test_apply_replaces_the_scores_and_nothing_else(cli, monkeypatch):
    monkeypatch.setattr("bir_bench.files.table.BLOCK_CELLS", 600)
    assert "% bir-link" in cli("fit pets.csv --label y --output model.json").stderr
    before, after = read("pets.csv"), read(io.StringIO(cli("apply model.json pets.csv").stdout))
    assert list(after) == list(before)
    assert after.drop(columns=COLUMNS).equals(before.drop(columns=COLUMNS))
    assert_allclose(after[COLUMNS], rc.make("auto").fit(SCORES, LABELS).predict_proba(SCORES), atol=1e-12)


def test_apply_finds_renamed_columns_and_keeps_the_dialect(cli):
    cli(FIT)
    read("pets.csv").drop(columns="y").rename(columns=lambda c: c.removeprefix("p_").upper()).to_csv(
        "new.csv", sep=";", decimal=","
    )
    after = read(
        io.StringIO(cli("apply model.json -", stdin=Path("new.csv").read_bytes()).stdout),
        sep=";",
        decimal=",",
    )
    assert_array_equal(after[["BIRD", "CAT", "DOG"]], rc.load("model.json").predict_proba(SCORES))


def test_apply_writes_each_format(cli):
    cli(FIT)
    expected = read(io.StringIO(cli("apply model.json pets.csv").stdout))
    read("pets.csv").assign(count=pd.array([None, *range(499)], dtype="Int32")).to_parquet("in.parquet")
    for source, target in [
        ("pets.csv", "out.tsv"),
        ("pets.csv", "out.csv.gz"),
        ("in.parquet", "out.parquet"),
        ("in.parquet", "out.xlsx"),
    ]:
        cli(f"apply model.json {source} --output {target}")
    for found in (
        read("out.tsv", sep="\t"),
        read("out.csv.gz"),
        pd.read_parquet("out.parquet"),
        pd.read_excel("out.xlsx", dtype={"id": str}),
    ):
        assert_allclose(found[COLUMNS], expected[COLUMNS], atol=1e-15)
        assert found["id"].tolist() == expected["id"].tolist()
    assert pd.read_parquet("out.parquet", dtype_backend="pyarrow")["count"].dtype == "int32[pyarrow]"
    assert openpyxl.load_workbook("out.xlsx").active["F2"].data_type == "s"


def test_npz_and_a_model_saved_in_python(cli):
    np.savez("in.npz", scores=SCORES, labels=LABELS, extra=np.eye(2))
    rc.save(fitted := rc.make("bir15").fit(SCORES, LABELS), "library.json")
    cli("fit in.npz --method bir15 --output model.json")
    for model in ("library.json", "model.json"):
        cli(f"apply {model} in.npz --output out.npz")
        assert_array_equal(np.load("out.npz")["scores"], fitted.predict_proba(SCORES))
        assert_array_equal(np.load("out.npz")["extra"], np.eye(2))


def test_one_column_of_logits_through_pipes(cli):
    scores, labels = overconfident(200, 2)
    margins = np.log(scores[:, 1] / scores[:, 0])
    pd.DataFrame({"margin": margins, "y": labels}).to_csv("binary.csv", index=False)
    pd.DataFrame({"margin": margins}).to_csv("new.csv", index=False)
    model = cli("fit binary.csv --label y --logits --method ts --output -").stdout
    found = read(io.StringIO(cli("apply - new.csv", stdin=model).stdout))["margin"]
    assert_allclose(
        found, rc.make("ts", input_kind="logits").fit(margins, labels).predict_proba(margins)[:, 1]
    )


def test_a_late_fault_leaves_the_old_output_whole(cli, refused, monkeypatch, tmp_path):
    monkeypatch.setattr("bir_bench.files.table.BLOCK_CELLS", 600)
    cli(FIT)
    Path("bad.csv").write_text(Path("pets.csv").read_text() + "9,0.5,cat,oops,0.5,x\n")
    for name in ("old.csv", "old.parquet", "old.xlsx"):
        Path(name).write_text("old")
        assert "line 502, column 'p_bird'" in refused(f"apply model.json bad.csv --output {name}")
        assert Path(name).read_text() == "old"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("evaluate absent.csv --label y", "cannot read absent.csv"),
        ("evaluate pets.csv", "--label"),
        ("evaluate pets.csv --label y --plot plot.bmp", ".png, .pdf or .svg"),
        ("evaluate pets.csv --label y --encoding rot13", "unknown text encoding"),
        ("fit pets.csv --label y --method tss --output m.json", "unknown method"),
        ("fit pets.csv --label y --output pets.csv", "also an input"),
        ("apply model.json pets.csv --output ./pets.csv", "also an input"),
        ("apply model.json pets.csv --output model.json", "also an input"),
        ("apply model.json pets.csv --logits", "fitted on probabilities"),
        ("apply model.json pets.csv --output out.npz", "only an npz input"),
        ("apply pets.csv pets.csv", "not a saved calibrator"),
        ("apply absent.json pets.csv", "cannot read absent.json"),
        ("apply model.json other.csv", "--scores"),
        ("apply model.json wider.csv", "p_eel"),
    ],
)
def test_mistakes_are_refused(cli, refused, line, words):
    cli(FIT)
    Path("other.csv").write_text("x,z,w\n0.2,0.3,0.5\n")
    Path("wider.csv").write_text("p_bird,p_cat,p_eel\n0.2,0.3,0.5\n")
    assert words in refused(line)


@needs_shared_data
@pytest.mark.parametrize("name", ["cifar10_wrn", "news20"])
def test_real_predictions_as_csv(cli, name):
    data = np.load(SHARED_DATA / "predictions" / f"{name}.npz")
    for half in ("cal", "test"):
        pd.DataFrame(data[f"{half}_scores"]).add_prefix("p").assign(y=data[f"{half}_labels"]).to_csv(
            f"{half}.csv", index=False
        )
    assert "--method" in cli("compare cal.csv --label y --method ts --method sms").stdout
    cli("fit cal.csv --label y --output model.json")
    output = read(io.StringIO(cli("apply model.json test.csv").stdout)).drop(columns="y")
    assert rc.metrics.log_loss(data["test_labels"], output) < 0.9 * rc.metrics.log_loss(
        data["test_labels"], data["test_scores"]
    )


def test_columns_that_seem_mixed_up_get_a_warning(cli):
    write("mixed.csv", SCORES[:, [1, 2, 0]])
    assert "in another order" in cli("fit mixed.csv --label y --method ts --output m.json").stderr
    assert "Warning" not in cli(FIT).stderr


def test_a_model_serves_the_column_order_of_its_file(cli):
    assert (
        "in this order: bird, cat, dog" in cli("fit pets.csv --label y --method dir --output m.json").stderr
    )
    calibrator, in_file_order = rc.load("m.json"), read("pets.csv")[["p_dog", "p_bird", "p_cat"]]
    assert_allclose(calibrator.predict_proba(in_file_order), calibrator.predict_proba(SCORES))
    np.savez("in.npz", scores=in_file_order)
    cli("apply m.json in.npz --output out.npz")
    assert_allclose(np.load("out.npz")["scores"], calibrator.predict_proba(SCORES)[:, [2, 0, 1]])


def test_apply_does_not_take_any_number_for_the_score(cli, refused):
    Path("binary.csv").write_text("prob,y\n0.2,0\n0.9,1\n0.6,0\n")
    Path("shop.csv").write_text("id,discount\n1,0.25\n")
    cli("fit binary.csv --label y --method ts --output m.json")
    assert "--scores" in refused("apply m.json shop.csv")


def test_parquet_keeps_its_pandas_index(cli):
    cli(FIT)
    shuffled = read("pets.csv").sample(frac=1, random_state=0)
    shuffled.to_parquet("in.parquet")
    cli("apply model.json in.parquet --output out.parquet")
    assert pd.read_parquet("out.parquet").drop(columns=COLUMNS).equals(shuffled.drop(columns=COLUMNS))


def test_probabilities_that_are_called_logits_get_a_warning(cli):
    write("logits.csv", np.log(SCORES))
    pd.DataFrame({"score": SCORES[:, 1], "y": (LABELS == 1).astype(int)}).to_csv("one.csv", index=False)
    assert "Warning" not in cli("fit logits.csv --label y --logits --method ts --output m.json").stderr
    for line in (
        "evaluate pets.csv --label y --logits",
        "evaluate one.csv --label y --logits",
        "apply m.json pets.csv",
    ):
        assert cli(line).stderr.count("every row looks like probabilities") == 1


def test_apply_says_that_logits_need_another_fit(cli, refused):
    write("logits.csv", np.log(SCORES))
    cli(FIT)
    assert "fit again with --logits" in refused("apply model.json logits.csv --output out.csv")


def test_predicted_labels_and_labels_out_of_step_are_noticed(cli):
    write("predicted.csv", SCORES, SCORES.argmax(axis=1))
    write("shuffled.csv", SCORES, LABELS[::-1])
    signs = {"predicted": "or the predicted ones?", "shuffled": "Even recalibrated"}
    for name in ("pets", *signs):
        result = cli(f"evaluate {name}.csv --label y")
        found = [key for key, sign in signs.items() if sign in result.stdout + result.stderr]
        assert found == [name] * (name in signs)


@pytest.mark.parametrize("kind", ["probabilities", "logits"])
def test_a_fit_on_one_column_is_the_librarys(cli, kind):
    score, y = (np.log if kind == "logits" else np.abs)(SCORES[:, 1]), (LABELS == 1).astype(int)
    pd.DataFrame({"score": score, "y": y}).to_csv("one.csv", index=False)
    cli(f"fit one.csv --label y --method svs --output m.json {'--logits' * (kind == 'logits')}")
    fitted, expected = rc.load("m.json"), rc.make("svs", input_kind=kind).fit(score, y)
    assert fitted.n_features_in_ == 1
    assert_allclose(fitted.predict_proba(score), expected.predict_proba(score), atol=1e-12)


def test_json_by_subgroup_keeps_the_fields_of_version_1(cli):
    found = json.loads(cli("evaluate pets.csv --label y --by note --format json").stdout)
    assert_keeps_fields(found, json.loads((SAMPLES / "evaluate-by-v1.json").read_text()))


def test_the_librarys_warnings_during_a_fit_are_shown_once(cli, monkeypatch):
    assert cli(FIT.replace(" ts ", " bir2 ")).stderr.count("Warning: n_bins gives 2 cells") == 1
    fit = rc.TemperatureScaling._fit

    def warning_fit(*arguments):
        for _ in range(3):
            warnings.warn("it did not converge", RuntimeWarning, stacklevel=1)
        fit(*arguments)

    monkeypatch.setattr(rc.TemperatureScaling, "_fit", warning_fit)
    assert cli(FIT).stderr.count("Warning: it did not converge.") == 1


def test_a_methods_own_error_is_not_blamed_on_the_input(cli, monkeypatch):
    monkeypatch.setattr(rc.TemperatureScaling, "_fit", lambda *_: np.ones(2) + np.ones(3))
    assert "Error: ts failed: ValueError: operands" in cli(FIT, status=1).stderr
    assert not Path("model.json").exists()
