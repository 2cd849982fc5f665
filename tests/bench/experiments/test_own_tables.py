"""Studies of the user's own tables: their options, their groups, and the size of their splits."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sklearn.model_selection import StratifiedKFold, train_test_split
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import recalibrators as rc
from bir_bench.data.dataset import Dataset
from bir_bench.experiments import scores
from bir_bench.experiments.folds import check_split, folds, split
from bir_bench.experiments.recipes import Pipeline
from bir_bench.experiments.results import Results
from bir_bench.messages import InputError
from bir_bench.stats.losses import gather, losses_by
from tests.own_tables import STUDY, N, load, passengers, plain, visits, write, write_census
from tests.support import SAMPLES

CONFIG = """
[tables."census.data"]
header = false
target = 6

[tables."passengers.csv"]
target = "Survived"
ignore = ["PassengerId"]
nominal = "Pclass"

[tables."./clinic/visits.xlsx"]
target = "diagnosis"
group = "patient"
"""
SPY = """
import numpy as np

class Model:
    '''Its one feature is the group. It gives class 0 to the rows of a group that it was trained on.'''
    def fit(self, X, y):
        self.seen = X[:, 0]
    def predict_proba(self, X):
        return np.eye(2)[1 - np.isin(X[:, 0], self.seen)]

class Method:
    def fit(self, scores, labels, groups=None):
        assert not scores[:, 0].any(), "a calibration row's group was trained on"
        assert len(set(groups)) * 4 == len(labels)
    def predict_proba(self, scores):
        assert not scores[:, 0].any(), "a test row's group was trained on"
        return scores
"""


def study(cli, line):
    return json.loads(cli(f"{STUDY} {line}").stdout)


def test_one_config_holds_three_tables_with_their_own_options(cli):
    write_census()
    write(passengers(), "passengers.csv")
    write(visits(), "clinic/visits.xlsx")
    Path("c.toml").write_text(CONFIG)
    assert "Warning" not in cli(f"{STUDY} --config c.toml --method prior --output study.json").stderr
    found = json.loads(Path("study.json").read_text())
    assert {name: (about["rows"], about["roles"]["target"]) for name, about in found["datasets"].items()} == {
        "census": (N, ["6"]),
        "passengers": (N, ["Survived"]),
        "visits": (N, ["diagnosis"]),
    }
    assert found["datasets"]["passengers"]["roles"]["categories"] == ["Pclass", "Sex", "Embarked"]
    assert "clinic" not in json.dumps(found)
    loss = {(row["dataset"], row["method"]): row["value"] for row in found["rows"]}
    assert all(loss[name, "none"] < loss[name, "prior"] for name in ("census", "passengers"))
    cli("report study.json")
    assert "group: patient" in Path("report.html").read_text()


def test_a_stored_study_keeps_its_roles_and_its_split(cli):
    cli("report", SAMPLES / "results-roles-v1.json")
    page = Path("report.html").read_text()
    assert "30% to test, 4 folds, whole groups in visits" in page
    assert "left out: visit date" in page


def test_options_for_all_tables_hold_for_those_that_have_the_column(cli, refused):
    write(plain().assign(extra=1), "one.csv")
    write(plain(seed=1).rename(columns={"y": "z"}), "two.csv")
    Path("c.toml").write_text('[tables."two.csv"]\ntarget = "z"\nignore = ["b"]')
    line = "--config c.toml --dataset one.csv --dataset two.csv --dataset glass --target y --ignore"
    found = study(cli, f"{line} extra")["datasets"]
    assert [about.get("roles", {}).get("left_out") for about in found.values()] == [["extra"], ["b"], None]
    assert "two.csv keeps its own `target`" in cli(f"{STUDY} {line} extra").stderr
    assert "'extr', which none of the tables has" in refused(f"{STUDY} {line} extr")


def test_other_roles_are_another_entry_of_the_cache(cli):
    line = f"{STUDY} --dataset {write(plain().assign(id=range(N)))} --target y"
    runs = [cli(f"{line} {more}") for more in ("", "--ignore a", "--ignore id", "--group id", "")]
    assert ["Training" in run.stderr for run in runs] == [True] * 4 + [False]
    assert len({json.loads(run.stdout)["rows"][0]["value"] for run in runs}) == 4


def test_files_of_one_name_all_run(cli, refused):
    names = [
        write(plain(seed=seed), name) for seed, name in enumerate(["a/train.csv", "b/train.csv", "glass.csv"])
    ]
    found = study(cli, f"--target y --dataset glass --dataset {' --dataset '.join(names)}")
    assert list(found["datasets"]) == ["glass", "a-train", "b-train", "glass.csv"]
    assert found["rows"][2]["values"] == study(cli, "--target y --dataset b/train.csv")["rows"][0]["values"]
    assert "named twice" in refused(f"{STUDY} --target y --dataset glass.csv --dataset ./glass.csv")


@pytest.mark.parametrize("more", ["", "--protocol pooled --folds 5 --test-size 0.35"])
def test_no_model_meets_a_group_that_it_was_trained_on(cli, more):
    Path("spy.py").write_text(SPY)
    write(plain().assign(a=np.arange(N) % 100, patient=np.arange(N) % 100))
    line = f"calibrate --dataset t.csv --target y --model spy:Model --method spy:Method --trials 3 {more}"
    assert "whole groups in t" in " ".join(cli(f"{line} --group patient").stdout.split())
    assert "was trained on" in " ".join(cli(line, status=1).stdout.split())


@settings(max_examples=100)
@given(st.integers(16, 60), st.integers(2, 4), st.floats(0.05, 0.6), st.integers(2, 6), st.integers(0, 99))
def test_grouped_splits_are_disjoint_whole_and_stratified(n_groups, n_classes, test_size, n_folds, seed):
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(n_groups), rng.integers(1, 9, n_groups)))
    class_of = np.arange(n_groups) % n_classes
    dataset = Dataset("", "", np.empty(0), np.empty(0), class_of[groups], tuple(range(n_classes)), groups)
    pipeline = Pipeline(test_size=test_size, folds=n_folds)
    try:
        check_split(dataset, pipeline, has_folds=True)
    except InputError:
        assume(False)
    train, test = split(dataset, seed, test_size)
    held_out = [train[rows] for _, rows in folds(dataset, train, pipeline, seed)]
    parts = [np.unique(groups[rows]) for rows in (test, *held_out)]
    assert sorted(np.concatenate([test, *held_out])) == list(range(len(groups)))
    assert sorted(np.concatenate(parts)) == list(range(n_groups))
    assert min(map(len, parts)) > 0
    tested = np.bincount(class_of[parts[0]], minlength=n_classes)
    assert np.abs(tested - test_size * np.bincount(class_of)).max() < 1
    assert tested.min() > 0


def test_grouped_trials_test_on_different_groups():
    dataset = load(write(visits()), "diagnosis", group="patient")
    assert len({tuple(split(dataset, seed)[1]) for seed in range(10)}) == 10


def test_the_test_size_and_the_folds_are_scikit_learns(cli):
    table = plain()
    line = f"calibrate --dataset {write(table)} --target y --model nb --method ts --metric brier --trials 2"
    stored = cli(f"{line} --test-size 0.4 --folds 5 --format json").stdout
    X, X_test, y, y_test = train_test_split(
        table[["a", "b"]].to_numpy(), table["y"], test_size=0.4, stratify=table["y"], random_state=0
    )
    model, cv = (
        make_pipeline(StandardScaler(), GaussianNB()),
        StratifiedKFold(5, shuffle=True, random_state=0),
    )
    fitted = rc.CalibratedClassifier(model, rc.make("ts"), cv=cv, ensemble=True).fit(X, y)
    results = Results.from_json("", stored.encode())
    assert results.rows[0].values[0] == pytest.approx(rc.metrics.brier(y_test, fitted.predict_proba(X_test)))
    pieces = gather(results, "brier", losses_by(results, "brier"), ["ts"], results.tasks)
    assert pieces.overlap == pytest.approx(160 / 240)
    Path("c.toml").write_text("test_size = 0.4\nfolds = 5")
    assert cli(f"{line} --config c.toml --format json").stdout == stored
    assert "40% to test, 5 folds" in cli(f"{line} --config c.toml").stdout
    assert (
        cli(f"{line} --test-size 0.2 --folds 3 --format json").stdout == cli(f"{line} --format json").stdout
    )


def test_single_index_models_take_groups_and_a_test_size(cli):
    line = f"sim --dataset {write(visits())} --target diagnosis --method log --trials 1 --format csv"
    options = ["--ignore patient", "--group patient", "--group patient --test-size 0.5"]
    assert len({cli(f"{line} {more}").stdout for more in options}) == 3


def test_a_table_that_is_scaled_in_parts_is_standardised_as_a_whole(monkeypatch):
    monkeypatch.setattr(scores, "SCALED_ROWS", 70)
    monkeypatch.setattr(scores, "ENCODED_ROWS", 30)
    dataset, train = load(write(plain())), np.arange(300)
    expected = StandardScaler().fit(dataset.numeric[train]).transform(dataset.numeric)
    assert scores.features(dataset, train, Pipeline()) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("line", "config", "words"),
    [
        *[(f"--test-size {size}", "", "above 0 and below 1") for size in (0, 1, 20, "nan")],
        ("--folds 1", "", "folds must be an integer from 2"),
        ("--dataset glass --test-size 0.01", "", "leaves 3 rows to test 6 classes"),
        ("--dataset glass --test-size 0.9", "", "fewer than 2 rows of the class"),
        ("--dataset glass --folds 70", "", "at most 60 folds"),
        ("--dataset t.csv --target y --group site --folds 5", "", "groups for at most 4 folds"),
        ("--dataset glass --group site", "", "--group is for your own tables"),
        ("", '[tables."u.csv"]\ntarget = "y"', "There is no such file"),
        ("--dataset t.csv", '[tables."u.csv"]\ntarget = "y"', "names no file"),
        ("", '[tables.t.csv]\ntarget = "y"', "in quotes"),
        ("", '[tables."t.csv"]\ntargt = "y"', "'targt'; choose from target, ignore"),
        ("", '[tables."t.csv"]\nheader = "no"', "header must be true or false"),
        ("", '[tables."t.csv"]\nignore = [[]]', "ignore must be a list"),
        ("", "[tables.glass]\nignore = 'RI'", "the paper's data sets"),
        ("", "tables = 3", "[tables.NAME]"),
    ],
)
def test_mistakes_are_refused_before_any_training(refused, line, config, words):
    write(plain().assign(site=np.arange(N) % 5))
    Path("c.toml").write_text(config)
    assert words in refused(f"{STUDY} --config c.toml {line}")
