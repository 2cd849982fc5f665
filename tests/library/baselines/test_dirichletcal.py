"""Our TS, MS and Dir against the package that the paper ran."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recalibrators as rc
from recalibrators.simplex import SMALLEST_FLOAT
from tests.support import csv_rows, overconfident

pytest.importorskip("dirichletcal", reason="needs the dirichletcal extra, on Python 3.12 or newer")


def strengths_of(kind):
    return {} if kind == "ts" else {"reg_lambda": 0.01, "reg_mu": 1.0}


def packages(kind):
    from dirichletcal.calib.fulldirichlet import FullDirichletCalibrator
    from dirichletcal.calib.matrixscaling import MatrixScaling
    from dirichletcal.calib.tempscaling import TemperatureScaling

    return {
        "ts": TemperatureScaling(),
        "ms": MatrixScaling(reg_lambda_list=[0.01], reg_mu_list=[1.0]),
        "dir": FullDirichletCalibrator(reg_lambda=0.01, reg_mu=1.0),
    }[kind]


@pytest.mark.parametrize("kind", ["ts", "ms", "dir"])
def test_ours_and_the_wrapper_agree_with_the_package(kind):
    (scores, labels), strengths = overconfident(200, 4), strengths_of(kind)
    expected = packages(kind).fit(scores, labels).predict_proba(scores)
    ours = rc.make(kind, floor=SMALLEST_FLOAT, **strengths).fit(scores, labels)
    assert_allclose(ours.predict_proba(scores), expected, atol=1e-5)
    wrapped = rc.make(f"dirichletcal-{kind}", **strengths).fit(scores, labels)
    assert_allclose(wrapped.predict_proba(scores), expected, atol=1e-9)
    rc.save(wrapped, "model.json")
    assert_array_equal(rc.load("model.json").predict_proba(scores), wrapped.predict_proba(scores))


@pytest.mark.parametrize("kind", ["ts", "ms", "dir"])
def test_clipped_logits_are_what_the_package_makes_of_margins(kind):
    scores, labels = overconfident(200, 4)
    margins = 3 * scores - 0.5  # below 0, between 0 and 1, and above 1
    expected = packages(kind).fit(margins, labels).predict_proba(margins)
    wrapped = rc.make(f"dirichletcal-{kind}", clip_logits=True, input_kind="logits", **strengths_of(kind))
    rc.save(wrapped.fit(margins, labels), "model.json")
    assert_allclose(rc.load("model.json").predict_proba(margins), expected, atol=1e-9)


def test_it_runs_as_a_method(cli):
    line = "calibrate --dataset glass --model svm --method ts --method dirichletcal-ts"
    line += " --metric log_loss --trials 1"
    ours, theirs = (float(row["value"]) for row in csv_rows(cli(f"{line} --format csv").stdout))
    assert ours == pytest.approx(theirs, abs=1e-5)
