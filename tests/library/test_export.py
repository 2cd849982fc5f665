"""Exported models, run by onnxruntime, against `predict_proba`."""

import json
from pathlib import Path

import numpy as np
import onnx
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from onnx.reference import ReferenceEvaluator
from onnxruntime import InferenceSession
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

import recalibrators as rc
from recalibrators import persistence
from recalibrators.contract import CHECKS, agrees_with_its_graph_if_it_has_one
from recalibrators.export import onnx_bytes
from tests.support import SAMPLES, overconfident

REFUSED = ["prior", "bin", "irp", "oi", "spline", "venn-abers"]
EXPORTED = [name for name in rc.available() if name not in REFUSED]
SCORES, LABELS = overconfident(200)


def serve(calibrator, rows):
    return InferenceSession(onnx_bytes(calibrator)).run(["probabilities"], {"scores": np.float32(rows)})[0]


def assert_agrees(calibrator, rows):
    assert_allclose(serve(calibrator, rows), calibrator.predict_proba(np.float32(rows)), atol=1e-7)


def saved(method):
    return persistence.load_with_metadata(SAMPLES / "calibrators-v1" / f"{method}.json")


@pytest.mark.parametrize("method", [*EXPORTED, "auto-with-none", "shifted"])
def test_files_of_version_1_become_standard_models_that_give_their_outputs(method):
    calibrator, stored = saved(method)
    rc.export_onnx(calibrator, "model.onnx")
    model = onnx.load("model.onnx")
    onnx.checker.check_model(model, full_check=True)
    assert [opset.domain for opset in model.opset_import] == [""]
    session = InferenceSession("model.onnx")
    assert [(end.name, end.type, end.shape) for end in session.get_inputs() + session.get_outputs()] == [
        (name, "tensor(float)", ["rows", 3]) for name in ("scores", "probabilities")
    ]
    assert_allclose(serve(calibrator, stored["queries"]), stored["outputs"], atol=1e-5)
    assert serve(calibrator, np.empty((0, 3))).shape == (0, 3)


@pytest.mark.parametrize("method", ["auto", "bir-link", "bir15"])
def test_another_runtime_gives_the_same(method):
    calibrator, rows = saved(method)[0], np.float32(SCORES[:20])
    (found,) = ReferenceEvaluator(onnx_bytes(calibrator)).run(None, {"scores": rows})
    assert_allclose(found, calibrator.predict_proba(rows), atol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_the_link_settles_on_any_curve_and_each_row_on_its_own(seed):
    rng, d = np.random.default_rng(seed), [2, 3, 10, 40][seed % 4]
    link = rc.BrenierLinkCalibrator(input_kind="logits").fit(np.eye(d), np.arange(d))
    # Neighbouring slopes as unlike as a fit's bounds allow.
    link.rates_, link.steepness_ = np.exp(rng.uniform(-8, 8, 10)), np.exp(rng.uniform(-4, 4, d))
    link.scale_, link.bias_ = 1.0, rng.normal(size=d) * (seed % 3)
    rows = rng.normal(size=(100, d)).round(1) * 10.0 ** rng.integers(-3, 5, size=(100, 1))
    rows[0] = 0
    assert_allclose(serve(link, rows), link.predict_proba(np.float32(rows)), atol=1e-6)
    assert_allclose(serve(link, rows[:1]), serve(link, rows)[:1], atol=1e-12)


def test_tied_cells_give_their_mean():
    fitted = rc.BrenierCalibrator(n_bins=4).fit([[0.5, 0.5]] * 12, [0] * 9 + [1] * 3)
    fitted.support_, fitted.offset_ = np.array([[1.0, 0], [0.5, 0.5]]), np.array([0, 1e-12])
    assert_allclose(serve(fitted, [[0.5, 0.5], [0.75, 0.25]]), [[0.75, 0.25], [1, 0]])


@pytest.mark.parametrize("n", [1, 2, 7, 3000])
def test_isotonic_curves_agree_at_between_and_beyond_their_knots(n):
    scores, labels = overconfident(n)
    logits = np.float32(np.log(scores))
    fitted = rc.make("ir", input_kind="logits").fit(logits, labels, classes=range(3))
    assert_agrees(fitted, np.vstack([logits, np.log(SCORES), [[-1e3] * 3, [1e3] * 3]]))


@pytest.mark.parametrize("method", ["ms", "ir", "auto", "platt", "beta", "vs"])
@pytest.mark.parametrize("kind", ["probabilities", "logits"])
def test_a_fit_on_one_column_takes_one_or_two(method, kind):
    scores, labels = overconfident(100, 2)
    table, ends = (np.log(scores), [-np.inf, np.inf]) if kind == "logits" else (scores, [0, 1])
    column = table[:, 1] - table[:, 0] if kind == "logits" else table[:, 1]
    fitted = rc.make(method, input_kind=kind).fit(column, labels)
    assert_agrees(fitted, np.append(column, ends)[:, None])
    assert_agrees(fitted, table)
    assert np.isnan(serve(fitted, [[np.nan]])).all()
    with pytest.raises(Exception, match="out of data bounds"):
        serve(fitted, SCORES)


@pytest.mark.parametrize("method", ["bir-link", "bir15", "ir"])
@pytest.mark.parametrize("kind", ["probabilities", "logits"])
def test_exactly_the_rows_that_python_refuses_give_nan(method, kind):
    fitted = rc.make(method, input_kind=kind).fit(np.log(SCORES) if kind == "logits" else SCORES, LABELS)
    lowest = np.finfo(np.float32).min
    rows = [[0.5, 0.5, last] for last in (0, 0.015, 0.017, -9e-7, -2e-6, np.nan, np.inf, -np.inf, lowest)]
    rows += [[first, 0, 0] for first in (1.00009, 1.0002, 0.985, 0.983, 0, np.nan, 9e29, 2e30, -9e29)]
    rows = np.float32([*rows, [-np.inf] * 3, [lowest] * 3, [np.nan] * 3])

    def in_python(row):
        try:
            return fitted.predict_proba(row[None])[0]
        except ValueError:
            return np.full(3, np.nan)

    expected = np.array([*map(in_python, rows)])
    assert 5 <= np.isnan(expected[:, 0]).sum() <= len(rows) - 5
    assert_allclose(serve(fitted, rows), expected, atol=1e-7, equal_nan=True)


@pytest.mark.parametrize("classes", [["ünï", "a b", "NA"], [5, 3, 9], [0.5, 1.5, -1.0]])
def test_the_metadata_names_classes_columns_and_kind(classes):
    frame = pd.DataFrame(np.log(SCORES), columns=["u", "v", "w"])
    fitted = rc.make("ts", input_kind="logits").fit(frame, np.array(classes)[LABELS], classes=classes)
    rc.export_onnx(fitted, "model.onnx", metadata={"owner": "search"})
    about = InferenceSession("model.onnx").get_modelmeta().custom_metadata_map
    assert about.pop("input_kind") == "logits"
    assert {key: json.loads(text) for key, text in about.items()} == {
        "classes": classes,
        "columns": ["u", "v", "w"],
        "metadata": {"owner": "search"},
    }


@pytest.mark.parametrize("method", REFUSED)
def test_another_method_is_refused_by_name_and_the_old_file_stays(method):
    Path("model.onnx").write_text("old")
    with pytest.raises(rc.UnsuitableError, match=rf"^{method} \(.*{', '.join(EXPORTED)} can"):
        rc.export_onnx(saved(method)[0], "model.onnx")
    assert Path("model.onnx").read_text() == "old"


def test_what_is_unfitted_or_no_calibrator_is_refused():
    with pytest.raises(ValueError, match="not fitted"):
        onnx_bytes(rc.make("ts"))
    with pytest.raises(rc.UnsuitableError, match="CalibratedClassifier cannot"):
        onnx_bytes(rc.CalibratedClassifier(LogisticRegression()))


class Cooler(rc.TemperatureScaling):
    def _logits(self, scores):
        return super()._logits(scores) - np.arange(scores.shape[1])


class WrongGraph(Cooler):
    def _graph(self, scores):
        return super()._graph(scores)


class OwnGraph(rc.Uncalibrated):
    def _graph(self, scores):
        return self._probabilities_graph(scores)


def test_a_plug_in_needs_no_graph_inherits_none_and_may_bring_one():
    agrees_with_its_graph_if_it_has_one(Cooler())
    with pytest.raises(rc.UnsuitableError, match="Cooler cannot"):
        onnx_bytes(Cooler().fit(SCORES, LABELS))
    fitted = OwnGraph(input_kind="logits").fit(SCORES, LABELS)
    assert_allclose(serve(fitted, SCORES), softmax(SCORES, axis=1), atol=1e-7)


def test_the_contract_finds_a_wrong_graph():
    assert agrees_with_its_graph_if_it_has_one in CHECKS
    with pytest.raises(AssertionError, match="on probabilities"):
        agrees_with_its_graph_if_it_has_one(WrongGraph())


def test_exporting_repeats_exactly_and_leaves_the_calibrator_alone():
    calibrator = saved("auto")[0]
    before = calibrator.predict_proba(SCORES)
    assert onnx_bytes(calibrator) == onnx_bytes(calibrator)
    assert_array_equal(calibrator.predict_proba(SCORES), before)


def test_a_service_written_for_version_1_reads_old_and_new_exports_alike():
    calibrator, stored = saved("auto-with-link")
    for content in ((SAMPLES / "exported-v1.onnx").read_bytes(), onnx_bytes(calibrator, stored)):
        session = InferenceSession(content)
        about = session.get_modelmeta().custom_metadata_map
        assert (json.loads(about["classes"]), about["input_kind"]) == (
            ["bird", "cat", "dog"],
            "probabilities",
        )
        assert json.loads(about["metadata"]) == stored
        output = session.run(["probabilities"], {"scores": np.float32(stored["queries"])})[0]
        assert_allclose(output, stored["outputs"], atol=1e-5)


def test_a_shift_to_a_share_of_zero_survives_the_optimiser():
    scores, labels = overconfident(300)
    shifted, new = (
        rc.shift(rc.make("ir").fit(scores, labels), [0.6, 0.4, 0]),
        np.vstack([overconfident(500, seed=1)[0], np.eye(3)]),
    )
    assert (shifted.members_[0].predict_proba(new)[:, 2] == 1).any()
    assert_agrees(shifted, new)
