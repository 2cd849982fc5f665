"""People's own methods and models, here and on a Dask cluster."""

import json
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import bir_bench
from bir_bench.experiments import fingerprint, methods, workers
from tests.support import ROOT, csv_rows, overconfident

QUICK = "calibrate --dataset glass --model svm --metric brier --trials 2 --format csv"
MINE = """
import os, time
import numpy as np
from sklearn.base import BaseEstimator
from my_constants import SHARE

class Shrink(BaseEstimator):
    def __init__(self, share=SHARE, pause=0):
        self.share, self.pause = share, pause
    def fit(self, X, y):
        print("a line for standard output")
        time.sleep(self.pause)
        X[:] = 0
        return self
    def predict_proba(self, X):
        return (1 - self.share) * X + self.share / X.shape[1]

class Raises(Shrink):
    def fit(self, X, y):
        raise RuntimeError("no luck")

class NotProbabilities(Shrink):
    def predict_proba(self, X):
        return X * np.nan

class Dies(Shrink):
    def fit(self, X, y):
        os._exit(1)
"""


def forget_imports():
    for name in ("mine", "my_constants", "power"):
        sys.modules.pop(name, None)
    for function in (fingerprint.code_fingerprint, fingerprint._read, fingerprint._spec):
        function.cache_clear()


@pytest.fixture(autouse=True)
def mine(monkeypatch, isolated):
    Path("mine.py").write_text(MINE)
    Path("my_constants.py").write_text("SHARE = 0.0")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    forget_imports()


def install(entry_points):
    Path("mine-1.dist-info").mkdir()
    Path("mine-1.dist-info/METADATA").write_text("Name: mine\nVersion: 1")
    Path("mine-1.dist-info/entry_points.txt").write_text(entry_points)
    sys.path.append(str(Path.cwd()))


def values(result):
    return {row["method"]: row["value"] for row in csv_rows(result.stdout)}


def test_a_plug_in_gets_probabilities_and_options_and_harms_no_other(cli):
    found = values(cli(f"{QUICK} --method mine:Shrink --method none --method ts"))
    assert found["mine:Shrink"] == found["none"]
    assert found["ts"] == values(cli(f"{QUICK} --method ts --cache-dir alone"))["ts"]
    Path("c.toml").write_text('[options."mine:Shrink"]\nshare = 1.0')
    assert float(
        values(cli(f"{QUICK} --method mine:Shrink --config c.toml"))["mine:Shrink"]
    ) == pytest.approx(5 / 6)


def test_a_change_in_a_module_that_it_imports_gets_new_results(cli):
    line = f"{QUICK} --method ts --method mine:Shrink"
    cli(line)
    Path("my_constants.py").write_text("SHARE = 1.0")
    forget_imports()
    result = cli(line)
    assert float(values(result)["mine:Shrink"]) == pytest.approx(5 / 6)
    assert result.stderr.startswith("Fitting methods: 0/2\n")


def test_failures_are_recorded_and_the_rest_finishes(cli):
    methods = "--method mine:Raises --method mine:NotProbabilities --method mine:Dies --method ts"
    stored = json.loads(cli(f"{QUICK} {methods} --trials 1 --format json --jobs 2", status=1).stdout)
    assert [row["method"] for row in stored["rows"]] == ["ts"]
    assert {gap["status"] for gap in stored["gaps"]} == {"failed"}
    for gap, words in zip(
        stored["gaps"], ["RuntimeError: no luck", "must give finite", "process died"], strict=True
    ):
        assert words in gap["reason"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("absent:X", "No module named"),
        ("mine:X", "no attribute"),
        ("mine:SHARE", "must name a class"),
        ("mine:BaseEstimator", "needs the methods"),
    ],
)
def test_a_bad_plug_in_is_refused(refused, name, words):
    assert words in refused(f"{QUICK} --method {name}")


def test_entry_points_add_methods_and_models(cli):
    install(
        "[bir_bench.methods]\nshrink = mine:Shrink\n"
        "[bir_bench.models]\ntree = sklearn.tree:DecisionTreeClassifier"
    )
    assert "plug-in mine:Shrink" in cli("methods").stdout
    assert [row["model"] for row in csv_rows(cli(f"{QUICK} --model tree --method shrink").stdout)] == [
        "svm",
        "tree",
    ]


def test_a_plug_in_keeps_a_name_that_was_built_in_later(cli, refused, monkeypatch):
    monkeypatch.setitem(methods.ROLES["calibrate"][0], "svs", methods.ROLES["calibrate"][0]["ts"])
    install(
        "[bir_bench.methods]\nsvs = mine:Shrink\nts = mine:Shrink\n"
        "[bir_bench.models]\nforest = sklearn.naive_bayes:GaussianNB"
    )
    found = values(cli(f"{QUICK} --method none --method svs --method ts"))
    assert found["none"] == found["svs"] != found["ts"]
    assert methods.find_recipe("model", "forest").estimator.__name__ == "GaussianNB"
    assert "Random forest" not in cli("methods").stdout
    assert "only built-in" in refused("fit any.csv --method svs --output model.json")


def test_every_name_since_the_first_release_gives_way():
    first = "none prior bin dir irp ir ms oi ts sms bir15 bir30 bir50 bir-smooth auto"
    assert set(methods.registry.available()) - set(first.split()) <= methods.GIVE_WAY


def test_the_example_passes_the_contract_and_a_careless_method_does_not(cli):
    shutil.copy(ROOT / "examples" / "power.py", ".")
    *lines, graph = cli("contract power:PowerCalibrator").stdout.splitlines()
    assert {line.split()[0] for line in lines} == {"passed"}
    assert graph.startswith("skipped") and "it has no graph" in graph
    assert "failed  takes_any_container_and_leaves_it_alone" in cli("contract mine:Shrink", status=1).stdout


def test_an_unreachable_scheduler_is_refused(refused, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 1)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert "cannot reach the Dask scheduler" in refused(
            f"{QUICK} --scheduler tcp://127.0.0.1:{unheard.getsockname()[1]}"
        )


def test_a_worker_with_other_code_is_refused():
    with pytest.raises(workers.RunError, match="other code"):
        workers._execute(b"", "another fingerprint")


@pytest.fixture
def cluster(tmp_path):
    """A real scheduler and two workers on loopback, in a folder that has none of the client's files."""
    distributed = pytest.importorskip("distributed")
    (elsewhere := tmp_path / "elsewhere").mkdir()
    common = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "address.json",
    ]
    roles = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *role, *common], cwd=elsewhere, stderr=subprocess.DEVNULL
        )
        for role in roles
    ]
    try:
        with distributed.Client(scheduler_file=elsewhere / "address.json", timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_cluster_that_loses_a_worker_prints_the_same(cli, cluster):
    address, processes = cluster
    Path("c.toml").write_text('[options."mine:Shrink"]\npause = 0.05')
    line = f"{QUICK} --model mlp --method mine:Shrink --method bir15 --method dir --trials 4 --config c.toml"
    client = subprocess.Popen(
        [sys.executable, "-m", "bir_bench", *line.split(), "--scheduler", address],
        stdout=subprocess.PIPE,
        text=True,
    )
    while not list(Path("cache").glob("*units/[!.]*")):
        assert client.poll() is None
        time.sleep(0.005)
    processes[-1].kill()
    assert len(list(Path("cache").glob("*units/[!.]*"))) < 24
    assert client.communicate(timeout=200)[0] == cli(f"{line} --cache-dir local").stdout
    assert client.returncode == 0
    # Predictions travel with their units too, and here there are more units than are handed out at once.
    np.savez("in.npz", **dict(zip(("scores", "labels"), overconfident(200), strict=True)))
    line = "calibrate --predictions in.npz --method ts --method mine:Shrink --trials 10 --format csv"
    assert cli(f"{line} --scheduler {address}").stdout == cli(f"{line} --cache-dir local").stdout
    # The workers outlive an edit of a notebook's class.
    cell = {"__name__": "__main__"}
    exec(MINE, cell)
    study = dict(predictions="in.npz", methods=[cell["Shrink"]], metrics="brier", scheduler=address)
    assert bir_bench.run(**study).rows[0].values[0] != pytest.approx(2 / 3)
    cell["Shrink"].predict_proba = lambda self, X: X * 0 + 1 / 3
    assert bir_bench.run(**study).rows[0].values == pytest.approx([2 / 3] * 6)


@pytest.mark.parametrize("output", ["mine.py", "my_constants.py"])
@pytest.mark.parametrize("option", ["--method mine:Shrink", "--metric mine:Shrink", "--model mine:Shrink"])
def test_the_output_never_replaces_a_plug_ins_code(refused, option, output):
    source = Path(output).read_text()
    assert "also an input" in refused(f"{QUICK} {option} --output {output}")
    assert Path(output).read_text() == source
