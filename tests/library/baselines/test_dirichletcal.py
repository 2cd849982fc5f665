"""Our TS, MS and Dir against the package that the paper ran."""

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recalibrators as rc
from recalibrators.simplex import SMALLEST_FLOAT
from tests.support import csv_rows, overconfident

pytest.importorskip("dirichletcal", reason="needs the dirichletcal extra, on Python 3.12 or newer")


@pytest.mark.parametrize("kind", ["ts", "ms", "dir"])
def test_ours_and_the_wrapper_agree_with_the_package(kind):
    from dirichletcal.calib.fulldirichlet import FullDirichletCalibrator
    from dirichletcal.calib.matrixscaling import MatrixScaling
    from dirichletcal.calib.tempscaling import TemperatureScaling

    scores, labels = overconfident(200, 4)
    package = {
        "ts": TemperatureScaling(),
        "ms": MatrixScaling(reg_lambda_list=[0.01], reg_mu_list=[1.0]),
        "dir": FullDirichletCalibrator(reg_lambda=0.01, reg_mu=1.0),
    }[kind]
    expected = package.fit(scores, labels).predict_proba(scores)
    strengths = {} if kind == "ts" else {"reg_lambda": 0.01, "reg_mu": 1.0}
    ours = rc.make(kind, floor=SMALLEST_FLOAT, **strengths).fit(scores, labels)
    assert_allclose(ours.predict_proba(scores), expected, atol=1e-5)
    wrapped = rc.make(f"dirichletcal-{kind}", **strengths).fit(scores, labels)
    assert_allclose(wrapped.predict_proba(scores), expected, atol=1e-9)
    rc.save(wrapped, "model.json")
    assert_array_equal(rc.load("model.json").predict_proba(scores), wrapped.predict_proba(scores))


def test_it_runs_as_a_method(cli):
    line = "calibrate --dataset glass --model svm --method ts --method dirichletcal-ts"
    line += " --metric log_loss --trials 1"
    ours, theirs = (float(row["value"]) for row in csv_rows(cli(f"{line} --format csv").stdout))
    assert ours == pytest.approx(theirs, abs=1e-5)
