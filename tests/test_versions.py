"""What differs between the oldest and the newest libraries, and the check that finds deprecations."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import recalibrators as rc
from tests.support import ROOT, csv_rows, overconfident

USES = """
import warnings

def module(name, code, **more):
    exec(code, names := {"__name__": name, "warnings": warnings, **more})
    return names["call"]

OURS = '''
def call():
    with warnings.catch_warnings(action="ignore"):
        try:
            inner()
        except Exception:
            pass
'''
old = module("library", "def call(): warnings.warn('goes soon', FutureWarning)")

def test_our_call():
    module("bir_bench.cli", OURS, inner=old)()

def test_a_call_between_libraries():
    module("bir_bench.cli", OURS, inner=module("another", "def call(): inner()", inner=old))()
"""


@pytest.mark.parametrize("method", ["dir", "sms", "auto"])
def test_a_fit_too_large_for_newton_steps_nears_the_true_probabilities(method):
    scores, labels = overconfident(5000, 10)
    truth = np.sqrt(scores) / np.sqrt(scores).sum(axis=1, keepdims=True)
    found = rc.make(method).fit(scores, labels).predict_proba(scores)
    assert rc.metrics.log_loss(labels, found) == pytest.approx(rc.metrics.log_loss(labels, truth), abs=0.02)


@pytest.mark.parametrize("C", [0.01, 1, 5])
def test_c_is_the_inverse_of_the_penalty(C):
    features, labels = overconfident(300)
    fitted = rc.make_single_index("log", C=C).fit(features, labels)
    slope = (np.eye(3)[labels] - fitted.predict_proba(features)).T @ features
    # At the minimum the penalty's slope cancels the loss's, to the solver's tolerance of 1e-4 a row.
    assert_allclose(fitted.model_.coef_ / C, slope, atol=300e-4)


def test_the_command_line_runs_logistic_regression(cli):
    rows = csv_rows(cli("sim --dataset balance-scale --method log --trials 1 --format csv").stdout)
    assert {row["metric"]: float(row["value"]) for row in rows}["accuracy"] > 0.8


def test_a_silenced_deprecation_fails_if_it_is_ours(monkeypatch):
    Path("test_uses.py").write_text(USES)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    line = [sys.executable, "-m", "pytest", "-p", "tests.deprecations", "test_uses.py"]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert "FutureWarning: goes soon" in done.stdout
    assert "ERROR test_uses.py::test_our_call" in done.stdout
    assert "2 passed, 1 error" in done.stdout


def test_the_oldest_version_is_the_lower_bound():
    oldest = runpy.run_path(str(ROOT / "scripts" / "oldest.py"))["oldest"]
    assert [*map(oldest, ["scipy>=1.15", "a-b[c]<3, >= 2.0.1"])] == ["scipy==1.15", "a-b==2.0.1"]
    with pytest.raises(SystemExit, match="no lower bound"):
        oldest("numpy; python_version >= '3.12'")
