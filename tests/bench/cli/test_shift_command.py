"""`bir-bench shift`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import recalibrators as rc
from tests.support import SAMPLES


def payments(path, n, share, seed):
    rng = np.random.default_rng(seed)
    is_fraud = rng.random(n) < share
    scores = expit(3 * rng.normal(np.where(is_fraud, 1.5, -1.5)))
    frame = pd.DataFrame({"p_fraud": scores, "label": np.where(is_fraud, "fraud", "ok")})
    frame.to_csv(path, index=False)
    return frame


@pytest.fixture(autouse=True)
def model(isolated, cli):
    payments("balanced.csv", 4000, 0.5, seed=0)
    cli("fit balanced.csv --label label --output model.json")


@pytest.mark.parametrize(
    "how", ["--shares fraud=0.02,ok=0.98", "--shares ok=98% --shares fraud=2%", "--estimate-from scores.csv"]
)
def test_a_balanced_fit_is_carried_to_rare_fraud(cli, how):
    payments("new.csv", 20_000, 0.02, seed=1)[["p_fraud"]].to_csv("scores.csv", index=False)
    assert "Shifted to these class shares" in cli(f"shift model.json {how} --output shifted.json").stderr
    for name, low, high in (("model", 0.09, 1), ("shifted", 0.017, 0.023)):
        cli(f"apply {name}.json new.csv --output {name}.csv")
        assert low < pd.read_csv(f"{name}.csv")["p_fraud"].mean() < high
    cli("export shifted.json --output shifted.onnx")


def test_an_old_file_is_asked_for_its_shares(cli, refused):
    old, line = (
        SAMPLES / "calibrators-v1" / "sms.json",
        "shift --shares bird=.5,cat=.3,dog=.2 --output new.json",
    )
    assert "--old-shares" in refused(line, old)
    cli(f"{line} --old-shares bird=.25,cat=.25,dog=.5", old)
    assert_allclose(rc.load("new.json").factors_, [2, 1.2, 0.4])


def test_a_calibrator_without_class_biases_gives_a_warning(cli):
    cli("fit balanced.csv --label label --method ts --output ts.json")
    assert "no class biases" in cli("shift ts.json --shares fraud=.1,ok=.9 --output new.json").stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "either --shares or --estimate-from"),
        ("--shares fraud=.1,ok=.9 --estimate-from balanced.csv", "either --shares or --estimate-from"),
        ("--shares fraud=.1,ok=.9 --logits", "needs --estimate-from"),
        ("--shares 0.1,0.9", "CLASS=SHARE"),
        ("--shares fraud=.1,fraud=.9", "twice"),
        ("--shares fraud=1", "leave nothing for class ok"),
        ("--shares fraud=.1,fine=.9", "name fine"),
        ("--shares fraud=-.1,ok=1.1", "must be"),
        ("--shares fraud=.2,ok=.9", "sum to 1.1"),
    ],
)
def test_bad_shares_are_refused(refused, words, message):
    assert message in refused(f"shift model.json {words} --output new.json")
    assert not Path("new.json").exists()
