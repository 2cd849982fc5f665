import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import recalibrators as rc
from bir_bench.cache import Cache
from bir_bench.data.dataset import Dataset
from bir_bench.data.sources import Sources
from bir_bench.experiments import fingerprint
from bir_bench.experiments.folds import split
from bir_bench.experiments.methods import find_recipe
from bir_bench.experiments.scores import base_scores, features
from bir_bench.experiments.settings import Pipeline, make_settings
from tests.support import ROOT, csv_rows

QUICK = "calibrate --dataset glass --model svm --method none --method ts --trials 2"


@pytest.fixture
def glass():
    return Sources(Cache(Path("cache")), source="bundled").load("glass")


def test_every_cell_is_finite(cli):
    result = cli("calibrate --dataset glass --trials 1 --format csv")
    rows = csv_rows(result.stdout)
    assert list(rows[0]) == ["dataset", "model", "method", "metric", "value", "std", "trials", "bold"]
    methods = "none prior bin dir irp ir ms oi ts sms bir15 bir30 bir50 bir-smooth auto"
    assert [row["method"] for row in rows[::6]] == 2 * methods.split()
    assert all(math.isfinite(float(row["value"])) and row["bold"] in "01" for row in rows)
    assert "bundled copy (glass)" in result.stderr
    assert "Warning" not in result.stderr
    text = cli("calibrate --dataset glass --trials 1").stdout
    assert max(map(len, text.splitlines())) <= 80
    assert "Too few trials" in text
    assert [row["metric"] for row in rows[:6]] == list(rc.metrics.METRICS)


@pytest.mark.parametrize("protocol", ["averaged", "pooled"])
def test_a_protocol_is_the_calibrated_classifier(cli, glass, protocol):
    line = "calibrate --dataset glass --model svm --method ts --metric brier --trials 2 --seed 5"
    line += f" --protocol {protocol}"
    (row,) = json.loads(cli(f"{line} --format json").stdout)["rows"]
    for trial, value in enumerate(row["values"]):
        X, X_test, y, y_test = train_test_split(
            glass.numeric, glass.labels, test_size=0.2, stratify=glass.labels, random_state=5 + trial
        )
        model, folds = (
            make_pipeline(StandardScaler(), SVC(kernel="linear", C=0.025)),
            StratifiedKFold(3, shuffle=True, random_state=5 + trial),
        )
        fitted = rc.CalibratedClassifier(model, rc.make("ts"), cv=folds, ensemble=protocol == "averaged").fit(
            X, y
        )
        assert value == pytest.approx(rc.metrics.brier(y_test, fitted.predict_proba(X_test)))


@pytest.mark.parametrize(
    ("name", "model", "option"),
    [
        ("forest", RandomForestClassifier(10, random_state=3), "n_estimators = 10"),
        ("boosting", HistGradientBoostingClassifier(max_iter=5, random_state=3), "max_iter = 5"),
        ("logistic", LogisticRegression(max_iter=1000), ""),
    ],
)
def test_a_base_model_is_scikit_learns(cli, glass, name, model, option):
    Path("c.toml").write_text(f'protocol = "pooled"\nseed = 3\n[model_options.{name}]\n{option}')
    line = f"calibrate --dataset glass --model {name} --method none --metric brier --trials 1 --config c.toml"
    (row,) = csv_rows(cli(f"{line} --format csv").stdout)
    train, test = split(glass, 3)
    fitted = make_pipeline(StandardScaler(), model).fit(glass.numeric[train], glass.labels[train])
    errors = fitted.predict_proba(glass.numeric[test]) - np.eye(6)[glass.labels[test]]
    assert float(row["value"]) == pytest.approx((errors**2).sum(axis=1).mean())


@pytest.mark.parametrize("ensemble", [True, False])
def test_test_rows_change_nothing_that_is_fitted(glass, ensemble):
    numeric = glass.numeric.copy()
    numeric[::7, 2] = np.nan
    changed = numeric.copy()
    changed[split(glass, 0)[1]] *= 100
    model = find_recipe("model", "svm")
    first, second = (
        base_scores(
            Dataset("", "", X, glass.nominal, glass.labels, glass.classes), model, Pipeline(ensemble), 0
        )
        for X in (numeric, changed)
    )
    assert_array_equal(first.calibration, second.calibration)


def test_preprocessing_by_hand():
    dataset = Dataset(
        "", "", np.array([[1.0], [np.nan], [3.0], [9.0]]), np.array([[1], [-1], [0], [2]]), np.zeros(4), ()
    )
    raw = np.array([[1, 1, 0], [2, 0, 1], [3, 0, 0], [9, 0, 0]])
    assert_allclose(
        features(dataset, np.arange(3), Pipeline()), (raw - raw[:3].mean(axis=0)) / raw[:3].std(axis=0)
    )
    assert features(dataset, np.arange(3), Pipeline(encode_all_rows=True)).shape == (4, 4)


def test_the_command_line_beats_the_config_which_beats_the_protocol():
    Path("c.toml").write_text(
        'protocol = "paper"\ntrials = 3\nseed = 4\n[pipeline]\nbins = "equal"\n[options.ms]\nreg_mu = 1.0'
    )
    settings = make_settings("calibrate", Path("c.toml"), trials=7, seed=None, methods=())
    assert (settings.trials, settings.seed, settings.pipeline.bins, settings.pipeline.fixed_seed) == (
        7,
        4,
        "equal",
        42,
    )
    assert [settings.options_of("ms", "glass")[key] for key in ("reg_lambda", "reg_mu")] == [1e-4, 1.0]


def test_the_users_option_for_a_data_set_beats_the_protocols_for_one_task():
    Path("c.toml").write_text('protocol = "paper"\n[dataset_options.glass.dirichletcal-ms]\nreg_mu = 7.0')
    settings = make_settings("calibrate", Path("c.toml"))
    assert [settings.options_of("dirichletcal-ms", f"glass/{model}") for model in ("mlp", "svm")] == [
        {"clip_logits": True, "reg_lambda": strength, "reg_mu": 7.0} for strength in (1e-4, 100.0)
    ]


def test_an_option_for_one_task_reaches_only_that_task(cli):
    Path("c.toml").write_text('[dataset_options."glass/svm".bir15]\nn_bins = 1')
    line = "calibrate --dataset glass --model nb --model svm --method bir15 --method bir1 --metric brier"
    rows = csv_rows(cli(f"{line} --trials 1 --config c.toml --format csv").stdout)
    found = {(row["model"], row["method"]): row["value"] for row in rows}
    assert found["svm", "bir15"] == found["svm", "bir1"]
    assert found["nb", "bir15"] != found["nb", "bir1"]


def test_a_cache_key_covers_no_other_method():
    covered = {*fingerprint._closure("bir_bench.experiments.units")}
    assert "recalibrators.metrics" in covered
    covered |= {*fingerprint._closure("recalibrators.baselines.scaling")}
    assert not [name for name in covered if "brenier" in name or "blends" in name]


@pytest.mark.parametrize(
    "config",
    sorted({*(ROOT / "configs").glob("*.toml")} - {ROOT / "configs" / "calarena.toml"}),
    ids=lambda path: path.name,
)
def test_the_shipped_configs_run(cli, config):
    line = "sim --method log" if config.stem.startswith("sim") else "calibrate --model svm --method ts"
    assert len(csv_rows(cli(f"{line} --dataset glass --trials 1 --format csv --config", config).stdout)) == 6


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ("--dataset glas", "unknown data set 'glas'; choose from balance-scale, car"),
        ("--method tss", "unknown method 'tss'; choose from none, prior"),
        ("--model knn", "unknown model 'knn'; choose from mlp, svm, nb"),
        ("--metric ece", "unknown metric 'ece'; choose from l1_ce"),
        ("--protocol mine", "'averaged', 'pooled', 'paper'"),
        ("--trials 0", "trials must be an integer from 1"),
        ("--seed -1", "seed must be"),
        ("--output no/such/folder.csv", "cannot write no/such/folder.csv"),
        ("--config absent.toml", "cannot read the config absent.toml"),
        ("--data-dir absent", "absent does not exist"),
        ("--dataset 61", "not bundled"),
    ],
)
def test_mistakes_are_refused_before_training(refused, more, words):
    assert words in refused(f"{QUICK} {more}")


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ("trials = ", "cannot read the config"),
        ("trails = 3", "'trails'; choose from datasets"),
        ('metrics = "brier"', "must be a list"),
        ('seed = "one"', "seed must be an integer"),
        ("options = 3", "[options.NAME]"),
        ("[pipeline]\nensemble = 1", "true or false"),
        ("[pipeline]\nfold = 5", "'fold'; choose from ensemble"),
        ("[options.ts]\nflor = 1", "unknown option 'flor'; choose from floor"),
        ("[options.dir]\nreg_lambda = -1", "reg_lambda must be"),
        ("[options.dirr]\nreg_lambda = 1", "unknown method 'dirr'"),
        ("[model_options.svm]\ncost = 1", "unknown option 'cost'"),
        ("[model_options.svm]\nC = -1", "'C' parameter"),
        ("[dataset_options.glas.ts]\nfloor = 0.001", "unknown data set in dataset_options 'glas'"),
        ('[dataset_options."glas/svm".ts]\nfloor = 0.001', "unknown data set in dataset_options 'glas'"),
        ('[dataset_options."glass/swm".ts]\nfloor = 0.001', "unknown model in dataset_options 'swm'"),
    ],
)
def test_a_broken_config_is_refused(refused, config, words):
    Path("c.toml").write_text(config)
    assert words in refused(f"{QUICK} --config c.toml")


def test_a_method_that_cannot_run_is_skipped_and_is_no_number(cli):
    Path("c.toml").write_text("[options.irp]\nresolution = 500")
    result = cli(f"{QUICK} --method irp --metric brier --config c.toml --format csv")
    assert [(row["value"], row["trials"]) for row in csv_rows(result.stdout) if row["method"] == "irp"] == [
        ("", "0")
    ]
    assert "irp skipped on glass, svm: IRP's grid" in result.stderr


def test_sim_has_no_model_and_the_papers_options(cli):
    line = "sim --dataset balance-scale --method cls --method bir10 --trials 2 --format csv"
    rows = {
        protocol: csv_rows(cli(f"{line} --protocol {protocol}").stdout) for protocol in ("averaged", "paper")
    }
    assert "model" not in rows["paper"][0]
    value = {
        (protocol, row["method"], row["metric"]): float(row["value"])
        for protocol in rows
        for row in rows[protocol]
    }
    assert value["paper", "cls", "l1_ce"] == pytest.approx(0.507, abs=5e-4)
    assert min(value["averaged", "cls", "accuracy"], value["averaged", "bir10", "accuracy"]) > 0.85


def test_listings(cli):
    assert cli("datasets").stdout.count("bundled\n") == 8
    assert all(f"  {name} " in cli("methods").stdout for name in [*rc.available(), "lt", "mlp"])


def test_help_imports_no_numerical_library():
    code = """
import sys
from bir_bench.cli import main
for words in [[], *([name] for name in main.commands)]:
    main([*words, "--help"], standalone_mode=False)
assert not {"numpy", "pandas", "scipy"} & set(sys.modules)
"""
    assert "calibrate" in subprocess.check_output([sys.executable, "-c", code], text=True)
