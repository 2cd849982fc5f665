"""The adapter for CalArena's methods, against probmetrics itself."""

import tomllib
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import bir_bench
from bir_bench import peers
from bir_bench.experiments.methods import find_recipe
from tests.support import ROOT, overconfident

needs_peers = pytest.mark.skipif(
    bool(peers.missing_packages("peer-ts")), reason="needs the peers extra; `make test-peers` installs it"
)
#: CalArena's entries, as one would call them.
ANY_TASK = {
    "ts": lambda c: c.TemperatureScalingCalibrator(),
    "ets": lambda c: c.ETSCalibrator(),
    "isotonic": lambda c: c.SklearnCalibrator(method="isotonic", cv="prefit"),
    "bbq": lambda c: c.NetcalBBQCalibrator(),
    "spline": lambda c: c.MLISplineCalibrator(),
    "kernel": lambda c: c.KernelCalibrator(),
    "xgboost": lambda c: c.XGBoostCalibrator(),
    "lightgbm": lambda c: c.LightGBMCalibrator(),
    "catboost": lambda c: c.CatBoostCalibrator(),
}
BINARY = {
    "hist-uniform": lambda c: c.BinaryHistogramBinningCalibrator(strategy="uniform"),
    "hist-quantile": lambda c: c.BinaryHistogramBinningCalibrator(strategy="quantile"),
    "cir": lambda c: c.CenteredIsotonicRegressionCalibrator(),
}
DIRECT = {
    2: ANY_TASK
    | BINARY
    | {
        "scaling-binning": lambda c: c.BinaryPlattBinnerCalibrator(),
        "venn-abers": lambda c: c.BinaryVennAbersCalibrator(),
        "platt-probs": lambda c: c.SklearnCalibrator(method="sigmoid", cv="prefit"),
        "platt-logits": lambda c: c.BinaryLogisticCalibrator(type="affine"),
        "quadratic": lambda c: c.BinaryLogisticCalibrator(type="quadratic"),
        "beta": lambda c: c.BetacalCalibrator(),
        "cdf-spline": lambda c: c.CDFSplineCalibrator(),
    },
    3: ANY_TASK
    | {name: lambda c, make=make: c.MulticlassOneVsRestCalibrator(make(c)) for name, make in BINARY.items()}
    | {
        "venn-abers": lambda c: c.VennAbersCalibrator(),
        "vs": lambda c: c.VectorScalingCalibrator(),
        "svs": lambda c: c.SVSCalibrator(),
        "ms": lambda c: c.MatrixScalingCalibrator(),
        "sms": lambda c: c.SMSCalibrator(),
        "dirichlet": lambda c: c.DirichletCalibrator(n_cv=0, reg_lambda=1e-3, reg_mu=1e-3),
    },
}


def test_with_no_calibration_the_lists_have_calarenas_sizes_and_the_config_has_all():
    assert sum(bool(entry.two_classes) for entry in peers.ENTRIES.values()) + 1 == 20
    assert sum(bool(entry.more_classes) for entry in peers.ENTRIES.values()) + 1 == 19
    config = tomllib.loads((ROOT / "configs" / "calarena.toml").read_text())
    assert {*peers.available(), "none", "bir15", "bir30", "bir50", "bir-link", "auto"} == {*config["methods"]}


def test_without_the_extra_one_line_says_what_to_install(refused, monkeypatch):
    monkeypatch.setattr(peers, "_version", lambda package: None)
    assert 'pip install ".[peers]"' in refused("calibrate --dataset glass --method peer-catboost")
    assert "peer-catboost" in refused("calibrate --dataset glass --method peer-cat")


def test_another_version_of_a_package_has_another_key_in_the_cache(monkeypatch):
    def key(**versions):
        monkeypatch.setattr(peers, "_version", lambda package: versions.get(package, "1"))
        return find_recipe("calibrate", "peer-catboost").key()

    assert key() == key(xgboost="2") != key(catboost="2") != key(probmetrics="2")


@needs_peers
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("name", [name.removeprefix("peer-") for name in peers.available()])
def test_each_equals_a_direct_call_and_leaves_no_trace(name, d, capfd):
    from probmetrics import calibrators

    scores, labels = overconfident(1500, d)
    peer = peers.Peer(f"peer-{name}", random_state=3)
    if name not in DIRECT[d]:
        with pytest.raises(peers.UnsuitableError, match="it is for"):
            peer.fit(scores, labels)
        return
    if name == "dirichlet":
        pytest.importorskip("dirichletcal")
    adapted = peer.fit(scores[:300], labels[:300]).predict_proba(scores[300:])
    assert tuple(capfd.readouterr()) == ("", "") and not [*Path().iterdir()]
    np.random.seed(3)
    direct = DIRECT[d][name](calibrators).fit(scores[:300], labels[:300]).predict_proba(scores[300:])
    np.testing.assert_allclose(adapted, np.clip(direct, 0, 1), atol=1e-6)


@needs_peers
def test_catboost_gets_one_thread_and_is_left_as_it_was():
    import catboost

    before = catboost.CatBoostClassifier, catboost.CatBoostClassifier.predict_proba
    models = peers.Peer("peer-catboost").fit(*overconfident(100, 2)).calibrator_.cal_models_
    assert {model.get_param("thread_count") for model in models} == {1}
    assert (catboost.CatBoostClassifier, catboost.CatBoostClassifier.predict_proba) == before


@needs_peers
def test_a_worker_with_other_versions_is_refused():
    with pytest.raises(RuntimeError, match="a worker has"):
        peers.Peer("peer-ts", expected_versions={"probmetrics": "0"}).fit(*overconfident(50))


@needs_peers
def test_the_arenas_config_runs_on_calarenas_files_with_any_number_of_jobs(cli):
    with pytest.importorskip("h5py").File("own.h5", "w") as file:
        for d in (2, 3):
            scores, labels = overconfident(240, d)
            for part, rows in {"cal": slice(120), "test": slice(120, None)}.items():
                file[f"d{d}/m/probas_{part}"], file[f"d{d}/m/labels_{part}"] = scores[rows], labels[rows]
    config = ROOT / "configs" / "calarena.toml"
    chosen = "--method none --method peer-spline --method peer-beta --method peer-sms --trials 1"
    cli(f"calibrate --predictions own.h5 {chosen} --jobs 2 --output a.json --config", config)
    cli(f"calibrate --predictions own.h5 {chosen} --cache-dir other --output b.json --config", config)
    assert "12 same" in cli("diff a.json b.json --tolerance 1e-12").stdout
    assert bir_bench.load("a.json").versions["splinecalib"] == metadata.version("splinecalib")
    two, more = cli("win-rates a.json --format markdown").stdout.split("with more than two classes")
    assert "| Beta" in two and "| SMS" in more and "| SMS" not in two and "| Beta" not in more
