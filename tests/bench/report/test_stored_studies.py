"""`diff`, and `report` in every format and of several files."""

import json
from pathlib import Path

import pytest

import bir_bench
from tests.support import SAMPLES

LINE = "calibrate --dataset glass --model nb --metric brier --metric accuracy --trials 2"
STORED = sorted(SAMPLES.glob("results-*.json"))


def edited(source, target, change):
    stored = json.loads(Path(source).read_text())
    change(stored)
    Path(target).write_text(json.dumps(stored))


def shift(metric, by):
    def change(stored):
        row = next(row for row in stored["rows"] if row["metric"] == metric)
        row["values"] = [value + by for value in row["values"]]

    return change


@pytest.fixture
def old(cli):
    cli(f"{LINE} --method ts --method ir --output old.json")


@pytest.mark.parametrize(
    ("change", "options", "status", "counts"),
    [
        (shift("brier", 0.02), "", 1, "1 worse, 3 same"),
        (shift("brier", 0.02), "--tolerance 0.03", 0, "4 same"),
        (shift("brier", -0.02), "", 0, "1 better, 3 same"),
        (shift("accuracy", -0.02), "", 1, "1 worse, 3 same"),
        (shift("accuracy", 0.02), "", 0, "1 better, 3 same"),
        (shift("brier", 1e-9), "", 0, "4 same"),
        (lambda stored: stored["rows"].pop(), "--tolerance 9", 1, "1 gone, 3 same"),
    ],
)
def test_diff_fails_if_a_number_is_worse_or_gone(cli, old, change, options, status, counts):
    edited("old.json", "new.json", change)
    assert f": {counts}." in cli(f"diff old.json new.json {options}", status=status).stdout


def test_new_numbers_new_names_and_times_do_not_fail_a_diff(cli, old):
    cli(f"{LINE} --method Ours=ts --method ir --method none --metric seconds --output new.json")
    assert "2 new, 4 same" in cli("diff old.json new.json").stdout
    edited("new.json", "slow.json", shift("seconds", 5))
    cli("diff new.json slow.json")


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--seed 1", "seed is 0 in one and 1 in the other"),
        ("--trials 3", "trials is 2 in one and 3"),
        ("--test-size 0.3", "test_size is 0.2 in one and 0.3"),
        ("--folds 2", "folds is 3 in one and 2"),
        ("--bins 5", "bins is 15 in one and 5"),
        ("--protocol pooled", "protocol is averaged in one and pooled"),
    ],
)
def test_other_splits_are_refused_with_the_difference(cli, refused, old, option, words):
    cli(f"{LINE} --method ts {option} --output new.json")
    assert words in refused("diff old.json new.json")
    assert words in refused("report old.json new.json --merge")


def test_other_data_under_one_name_and_bad_tolerances_are_refused(refused, old):
    edited("old.json", "new.json", lambda stored: stored["datasets"]["glass"].update(sha256="0"))
    assert "glass is not the same data" in refused("diff old.json new.json")
    for tolerance in ("-1", "nan", "inf"):
        assert "--tolerance" in refused(f"diff old.json old.json --tolerance {tolerance}")
    assert "cannot read none.json" in refused("diff old.json none.json")


@pytest.mark.parametrize("to", ["text", "markdown", "latex", "latex-fragment", "csv", "json"])
def test_report_gives_what_calibrate_gave(cli, to):
    line = f"{LINE} --method Ours=ts(floor=tune(0.1,0.01)) --method ir --primary Ours --against ir"
    cli(f"{line} --output a.json")
    expected = cli(f"{line} --spread --format {to}").stdout
    assert cli(f"report a.json --spread --format {to} --cache-dir empty").stdout == expected
    assert not Path("empty").exists()


def test_merged_studies_equal_one_study_of_all(cli, old):
    cli(f"{LINE} --method ir --method Raw=none --output more.json")
    cli(f"{LINE.replace('glass', 'car')} --method ts --method ir --method Raw=none --output car.json")
    whole = cli(f"{LINE} --dataset car --method ts --method ir --method Raw=none --format markdown").stdout
    assert cli("report old.json more.json car.json --merge --format markdown").stdout == whole


def test_studies_of_other_models_and_data_merge_and_open_again(cli, old):
    cli("calibrate --dataset car --model svm --metric brier --trials 2 --method ts --output car.json")
    cli("report old.json car.json --merge --output both.json")
    assert bir_bench.load("both.json").tasks == [("glass", "nb"), ("car", "svm")]
    assert "5 same" in cli("diff both.json both.json").stdout
    cli("report both.json")


def test_one_name_for_two_things_is_not_merged(cli, refused, old):
    cli(f"{LINE} --method ts=bin --output other.json")
    assert "ts has another id" in refused("report old.json other.json --merge")
    edited("old.json", "new.json", shift("brier", 0.1))
    with pytest.raises(ValueError, match="ts has another brier on glass"):
        bir_bench.load("old.json", "new.json")


def test_a_merge_does_not_choose_between_two_primary_comparisons(cli):
    for method in ("ts", "ir"):
        cli(f"{LINE} --method {method} --primary {method} --output {method}.json")
    assert bir_bench.load("ts.json", "ts.json").primary == ("ts", "none")
    assert bir_bench.load("ts.json", "ir.json").primary is None


def test_several_studies_are_named_by_their_files(cli, refused, old):
    Path("new.json").write_text(Path("old.json").read_text())
    for to in ("html", "markdown", "text"):
        text = cli("report --output - --format", to, Path("old.json").absolute(), "new.json").stdout
        assert "old.json" in text and "new.json" in text and str(Path.cwd()) not in text
    assert "add --merge" in refused("report old.json new.json --format csv")


@pytest.mark.parametrize("command", ["compare", "evaluate", "calibrate --predictions", "calibrate --dataset"])
def test_a_results_file_is_told_from_a_table(refused, old, command):
    message = refused(f"{command} old.json")
    assert "is a results file" in message and "bir-bench report old.json" in message


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.name)
def test_stored_results_of_every_release_load_merge_and_diff(cli, path):
    stored = json.loads(path.read_text())
    results = bir_bench.load(path)
    assert len(results.to_frame()) == sum(len(row["values"]) for row in stored["rows"])
    for key in ("gaps", "reliability", "warnings", "tuning"):
        assert json.loads(results.render("json")).get(key) == stored.get(key)
    for name, rows in {"a.json": stored["rows"][:-1], "b.json": stored["rows"][1:]}.items():
        edited(path, name, lambda stored, rows=rows: stored.update(rows=rows))
    assert bir_bench.load("a.json", "b.json").rows == results.rows
    cli("diff a.json", path)
    cli("diff", path, "a.json", status=1)


def test_an_old_file_and_a_new_run_share_their_splits(cli):
    settings = bir_bench.load(SAMPLES / "results-v1.json").settings
    chosen = {key: settings[key] for key in ("datasets", "protocol", "trials", "seed")}
    bir_bench.run(**chosen, models=["svm"], methods={"new": "ets"}, jobs=1).save("new.json")
    assert bir_bench.load(SAMPLES / "results-v1.json", "new.json").settings["methods"][-1] == "new"
