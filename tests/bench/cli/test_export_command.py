"""`bir-bench export`."""

import ast
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from onnxruntime import InferenceSession

import recalibrators as rc
from tests.support import ROOT, SAMPLES, overconfident


@pytest.fixture(autouse=True)
def models(isolated):
    shutil.copytree(SAMPLES / "calibrators-v1", ".", dirs_exist_ok=True)


def test_a_service_that_follows_the_metadata_gives_what_apply_gives(cli):
    scores, labels = overconfident(200)
    frame = pd.DataFrame(scores, columns=["p_dog", "p_bird", "p_cat"])
    frame.assign(y=np.array(["dog", "bird", "cat"])[labels]).to_csv("scores.csv", index=False)
    cli("fit scores.csv --label y --method sms --output model.json")
    cli("apply model.json scores.csv --output calibrated.csv")
    told = cli("export model.json --output model.onnx").stderr
    session = InferenceSession("model.onnx")
    about = session.get_modelmeta().custom_metadata_map
    classes, columns = json.loads(about["classes"]), json.loads(about["columns"])
    assert columns == [f"p_{name}" for name in classes]
    assert f"probabilities with the classes in this order: {', '.join(classes)}." in told
    assert json.loads(about["metadata"]) == json.loads(Path("model.json").read_text())["metadata"]
    (served,) = session.run(None, {"scores": frame[columns].to_numpy(np.float32)})
    assert_allclose(served, pd.read_csv("calibrated.csv")[columns], atol=1e-5)


def test_the_service_of_the_manual_answers_without_this_package(cli):
    cli("export auto.json --output model.onnx")
    (service,) = re.findall("```python\n(.*?)```", (ROOT / "docs/guide/serve.md").read_text("utf-8"), re.S)
    barred = "import sys; sys.modules.update(recalibrators=None, bir_bench=None, onnx=None)\n"
    answers = subprocess.check_output([sys.executable, "-c", barred + service], text=True)
    good, bad = map(ast.literal_eval, answers.splitlines())
    expected = rc.load("auto.json").predict_proba([[0.05, 0.9, 0.05]])[0]
    assert good == pytest.approx(dict(zip(["bird", "cat", "dog"], expected, strict=True)), abs=0.00051)
    assert list(bad) == ["error"]


def test_it_works_in_a_pipe(cli):
    cli("export auto.json --output model.onnx")
    piped = cli("export - --output -", stdin=Path("auto.json").read_bytes())
    assert piped.stdout_bytes == Path("model.onnx").read_bytes()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("irp.json --output model.onnx", "irp (RecursivePartitioning) cannot be exported"),
        ("absent.json --output model.onnx", "cannot read absent.json"),
        ("other.json --output model.onnx", "not a saved calibrator"),
        ("ts.json --output ts.json", "also an input"),
        ("ts.json --output absent/model.onnx", "cannot write"),
    ],
)
def test_mistakes_are_refused_by_cause(refused, words, cause):
    Path("other.json").write_text("{}")
    assert cause in refused(f"export {words}")
    assert not Path("model.onnx").exists()


def test_a_missing_extra_is_named(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnx", None)
    assert "needs the onnx extra" in refused("export ts.json --output model.onnx")
