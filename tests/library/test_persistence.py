import json
import os
import pickle
from copy import deepcopy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.naive_bayes import GaussianNB

import recalibrators as rc
from recalibrators import persistence
from tests.support import SAMPLES, overconfident

SCORES, LABELS = overconfident(60)


@pytest.mark.parametrize(
    "method", [*rc.available(), "auto-with-link", "auto-with-none", "ts-with-rows-seen", "shifted"]
)
def test_files_of_version_1_still_load(method):
    calibrator, stored = persistence.load_with_metadata(SAMPLES / "calibrators-v1" / f"{method}.json")
    assert calibrator.classes_.tolist() == ["bird", "cat", "dog"]
    assert_allclose(calibrator.predict_proba(stored["queries"]), stored["outputs"], atol=1e-12)


def test_a_stored_curve_of_two_classes_still_loads():
    calibrator, stored = persistence.load_with_metadata(SAMPLES / "calibrators-v1" / "auto-two-classes.json")
    assert (calibrator.describe(), calibrator.class_shares_) == ("one increasing curve", stored["shares"])
    assert_allclose(calibrator.predict_proba(stored["queries"]), stored["outputs"], atol=1e-12)


def test_stored_class_counts_still_load():
    path = SAMPLES / "calibrators-v1" / "svs-with-class-counts.json"
    calibrator, stored = persistence.load_with_metadata(path)
    assert calibrator._class_counts == stored["counts"]
    assert_allclose(calibrator.predict_proba(stored["queries"]), stored["outputs"], atol=1e-12)


def test_a_stored_fingerprint_still_knows_its_rows():
    calibrator, stored = persistence.load_with_metadata(SAMPLES / "calibrators-v1" / "ts-with-rows-seen.json")
    with pytest.warns(rc.DataWarning, match="fitted on these rows"):
        rc.before_after(calibrator, stored["labels"], stored["queries"])


@pytest.mark.parametrize("classes", [["ünï", "a b", "NA"], [5, 3, 9], [0.5, 1.5, -1.0]])
def test_everything_comes_back(classes):
    fitted = rc.BrenierCalibrator(np.int64(9), tol=0.01).fit(
        SCORES, np.array(classes)[LABELS], classes=classes
    )
    rc.save(fitted, "model.json")
    Path("model.json").write_text(
        json.dumps(json.loads(Path("model.json").read_text()), indent=2), encoding="utf-8-sig"
    )
    loaded = rc.load("model.json")
    assert (loaded.get_params(), loaded.objective_) == (fitted.get_params(), fitted.objective_)
    assert_array_equal(loaded.potential_, fitted.potential_)
    assert_array_equal(loaded.predict(SCORES), fitted.predict(SCORES))


def forged(method, path, value):
    """A file with one value changed, and a checksum to match."""
    document = json.loads((SAMPLES / "calibrators-v1" / f"{method}.json").read_text())
    *parents, last = path.split(".")
    place = document["calibrator"]
    for key in parents:
        place = place[key]
    place[last] = value(deepcopy(document["calibrator"])) if callable(value) else value
    document["sha256"] = persistence.checksum({key: document[key] for key in ("calibrator", "metadata")})
    return json.dumps(document).encode()


def nested(description):
    for _ in range(5):
        description = description | {"state": description["state"] | {"members_": [description]}}
    return [description]


@pytest.mark.parametrize(
    ("method", "path", "value", "message"),
    [
        ("ts", "class", "os.system", "the class must be one of"),
        ("ts", "rows_seen", ["a"], "rows_seen"),
        ("ts", "options.colour", 1, "colour"),
        ("ts", "options.input_kind", "odds", "input_kind"),
        ("ts", "classes", ["a"], "at least two"),
        ("ts", "classes", ["a", 1, 2], "all numbers or all names"),
        ("ts", "state", {}, "'floor_' is missing"),
        ("ts", "state.temperature_", "1", "must be a number"),
        ("ts", "state.temperature_", 0, "does not give probabilities"),
        ("bir15", "state.offset_", [0.0], "wrong shape"),
        ("bir15", "state.support_", [[1, 0], [1]], "array"),
        ("irp", "state.leaf_", lambda c: [99] * len(c["state"]["leaf_"]), "leaf_"),
        ("oi", "state.parameters_", [0.0] * 7, "n_hidden"),
        ("bin", "state.edges_", [[0.5]] * 3, "each bin"),
        ("auto", "state.weights_", [1.0], "members_"),
        ("auto", "state.members_", nested, "nested deeper"),
    ],
)
def test_a_forged_file_is_refused(method, path, value, message):
    with pytest.raises(ValueError, match=f"is damaged: .*{message}"):
        persistence.loads(forged(method, path, value))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-20], "bad JSON"),
        (lambda text: "", "bad JSON"),
        (lambda text: "[" * 100_000, "bad JSON"),
        (lambda text: "[]", "not a saved calibrator"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2.*upgrade"),
        (lambda text: text.replace('"temperature_": ', '"temperature_": 1'), "checksum"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(change, message):
    Path("model.json").write_text(change((SAMPLES / "calibrators-v1" / "ts.json").read_text()))
    with pytest.raises(ValueError, match=message):
        rc.load("model.json")


def test_a_huge_file_is_refused_unread():
    Path("model.json").touch()
    os.truncate("model.json", persistence.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit"):
        rc.load("model.json")


def test_a_failed_save_leaves_the_old_file(monkeypatch, tmp_path):
    Path("model.json").write_text("old")
    with pytest.raises(ValueError, match="not fitted"):
        rc.save(rc.make("ts"), "model.json")
    with pytest.raises(TypeError, match="only the calibrators"):
        rc.save(rc.BrenierIsotonicRegression(), "model.json")
    with pytest.raises(TypeError, match="the calibrator first"):
        rc.save("model.json", rc.make("ts").fit(SCORES, LABELS))

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        rc.save(rc.make("ts").fit(SCORES, LABELS), "model.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_pickle_of_dirichletcal_without_clip_logits_still_predicts():
    old = rc.make("dirichletcal-dir")
    vars(old).update(coef_=np.eye(2), intercept_=np.zeros(2), classes_=np.arange(2), n_features_in_=2)
    del vars(old)["clip_logits"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(old)).predict_proba([[0.3, 0.7]]), [[0.3, 0.7]])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("evaluation", "log_loss       0.6537    0.4859 to 0.8216"),
        ("comparison", "irp skipped: IRP's grid"),
        ("top-class", "confidence_ce  0.1363    0.0807 to 0.1919"),
    ],
)
def test_results_that_an_earlier_release_pickled_still_open(name, words):
    found = pickle.loads((SAMPLES / "pickles-9a6bfb1" / f"{name}.pickle").read_bytes())
    assert words in repr(found)
    assert found.to_dict()["rows"] == 200


@pytest.mark.parametrize("name", ["evaluation", "comparison", "top-class", "change"])
def test_results_that_7b856e4_pickled_keep_every_figure(name):
    def assert_has(content, stored):
        if isinstance(stored, dict | list):
            for key in stored if isinstance(stored, dict) else range(len(stored)):
                assert_has(content[key], stored[key])
        else:
            assert content == stored

    result = pickle.loads((SAMPLES / "pickles-7b856e4" / f"{name}.pickle").read_bytes())
    assert_has(result.to_dict(), json.loads((SAMPLES / "pickles-7b856e4" / f"{name}.json").read_text()))
    assert "200 rows" in repr(result)
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


def test_curves_that_7b856e4_pickled_still_open():
    (curve,) = pickle.loads((SAMPLES / "pickles-7b856e4" / "reliability.pickle").read_bytes()).values()
    assert len(curve.predicted) == len(curve.observed) == 40


def test_a_stored_histogram_still_knows_other_scores():
    calibrator, stored = persistence.load_with_metadata(SAMPLES / "calibrators-v1" / "venn-abers.json")
    assert_allclose(calibrator.predict_interval(stored["queries"]), stored["intervals"], atol=1e-12)
    with pytest.warns(rc.DataWarning, match="no mix"):
        rc.estimate_shares(calibrator, np.full((500, 3), 1 / 3))


def test_the_wrapper_names_what_can_be_saved():
    wrapper = rc.CalibratedClassifier(GaussianNB(), "ts").fit(SCORES, LABELS)
    with pytest.raises(TypeError, match=r"pickle.*calibrators_"):
        rc.save(wrapper, "model.json")
    rc.save(wrapper.calibrators_[0], "model.json")
