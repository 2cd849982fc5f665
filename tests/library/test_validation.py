import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import recalibrators as rc
from recalibrators.simplex import project
from recalibrators.validation import clean_scores, encode_labels
from tests.support import calibrated

TABLE = np.full((3, 3), 1 / 3)


@pytest.mark.parametrize(
    ("labels", "classes", "indices", "names"),
    [
        ([0, 2, 0], None, [0, 2, 0], [0, 1, 2]),
        ([0.0, 2.0, 1.0], None, [0, 2, 1], [0, 1, 2]),
        ([3, 1, 2], None, [2, 0, 1], [1, 2, 3]),
        (["b", "NA", "a"], None, [2, 0, 1], ["NA", "a", "b"]),
        (["b", "b", "a"], ["c", "b", "a"], [1, 1, 2], ["c", "b", "a"]),
        ([1, 2, 1], [1, 2, 3], [0, 1, 0], [1, 2, 3]),
    ],
)
def test_labels_find_their_columns(labels, classes, indices, names):
    assert [part.tolist() for part in encode_labels(labels, TABLE, classes)] == [indices, names]


def test_labels_that_may_count_from_one_warn_and_count_from_zero():
    with pytest.warns(UserWarning, match=r"both 0\.\.2 and 1\.\.3"):
        assert encode_labels([1, 2, 1], TABLE)[0].tolist() == [1, 2, 1]


@pytest.mark.parametrize(
    ("labels", "classes", "message"),
    [
        (["a", "b", "a"], None, "pass classes"),
        ([0, 0, 3], None, "row 2: Unknown label 3"),
        (["a", np.nan, "b"], None, "row 1: the label is missing"),
        ([0, 1, None], None, "row 2: the label is missing"),
        (["a", "b", 1], None, "row 2: the labels mix"),
        (["a", "x", "b"], ["a", "b", "c"], "row 1: unknown label 'x'"),
        ([0, 1, 2], [0, 1, 1], "once"),
        (TABLE, None, "one value a row"),
    ],
)
def test_bad_labels(labels, classes, message):
    with pytest.raises(ValueError, match=message):
        encode_labels(labels, TABLE, classes)


@pytest.mark.parametrize(
    ("scores", "kind", "message"),
    [
        ([[0.5, 0.5], [0.6, 0.6]], "probabilities", "row 1: the probabilities sum to 1.2.*input_kind"),
        ([[0.5, 0.5], [0.5, "x"]], "probabilities", "row 1, column 1: the score .*x.* is not a number"),
        ([[0.5, 0.5], [1.0]], "probabilities", "equal lengths"),
        ([[0, 1], [np.inf, 0]], "logits", "row 1, column 0: the logit inf"),
        ([[0, 1], [-np.inf, -np.inf]], "logits", "row 1.*every logit is -inf"),
        ([[0, 1], [0, 1]], "margins", "input_kind must be one of"),
        (np.broadcast_to(0.0, (10**9, 2)), "logits", "exceed the limit"),
    ],
)
def test_bad_scores(scores, kind, message):
    with pytest.raises(ValueError, match=message):
        rc.make("none", input_kind=kind).fit(scores, [0, 1])


@pytest.mark.parametrize("weights", [[1, -1, 1], [1, np.nan, 1], [0, 0, 0], [1, 1]])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        rc.make("prior").fit(TABLE, [0, 1, 2], weights)


def test_rounded_rows_are_renormalised_and_masked_classes_get_nothing():
    assert_allclose(clean_scores(np.array([[0.33, 0.33, 0.33]]), "probabilities"), 1 / 3)
    logits = np.array([[0, -np.inf, 0], [5, np.finfo(np.float32).min, 5]])
    assert_allclose(
        rc.make("none", input_kind="logits").fit(logits, [0, 2]).predict_proba(logits),
        [[0.5, 0, 0.5]] * 2,
        atol=1e-40,
    )


def test_a_bad_row_in_a_later_block_has_its_own_number():
    scores = np.full((200_000, 3), 1 / 3)
    scores[150_001, 2] = np.nan
    with pytest.raises(ValueError, match="row 150001, column 2"):
        rc.make("none").fit(TABLE, [0, 1, 2]).predict_proba(scores)


@given(st.lists(st.floats(-50, 50), min_size=2, max_size=8))
def test_the_projection_agrees_with_a_root_search(row):
    row = np.array(row)
    threshold = brentq(lambda t: np.maximum(row - t, 0).sum() - 1, row.min() - 2, row.max(), xtol=1e-13)
    assert_allclose(project(row[None])[0], np.maximum(row - threshold, 0), atol=1e-10)
    assert_array_equal(project(np.array([[0.25, 0, 0.75]])), [[0.25, 0, 0.75]])


def modules_after(code):
    code = f"import sys, recalibrators as rc; {code}; print(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_the_library_stands_alone_and_gives_every_name_and_module_after_one_import():
    code = "rc.baselines.scaling.VectorScaling; from recalibrators import *; metrics.brier, __version__"
    assert not {"bir_bench", "click", "matplotlib", "requests", "numba"} & modules_after(code)
    assert {"load", "make", "metrics"} <= set(dir(rc))
    assert not hasattr(rc, "mkae") and not hasattr(rc, "no.such")


def test_the_import_waits_for_nothing_and_loading_only_for_what_it_needs():
    assert not {"numpy", "sklearn"} & modules_after("rc.__version__")
    sample = Path(__file__).parents[1] / "samples" / "calibrators-v1" / "ts.json"
    unneeded = {"numba", "sklearn.linear_model", "sklearn.model_selection", "recalibrators.assessment"}
    assert not unneeded & modules_after(f"rc.load({str(sample)!r})")


def test_a_data_frame_is_matched_by_its_column_names():
    frame, labels = (
        pd.DataFrame([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1]], columns=["dog", "cat", "bird"]),
        ["dog", "cat"],
    )
    fitted = rc.make("none").fit(frame, labels)
    assert fitted.predict(frame.iloc[:, ::-1]).tolist() == labels
    assert rc.metrics.accuracy(labels, frame) == 1
    prefixed = frame.add_prefix("p_")
    assert_array_equal(rc.make("none").fit(prefixed, [0, 1]).predict_proba(prefixed.iloc[:, ::-1]), frame)


def test_a_column_of_lists_is_named_as_such():
    with pytest.raises(ValueError, match=r"numpy\.stack"):
        rc.metrics.brier([0, 2], pd.Series([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8]]))


class Tensor:
    """What matters of a PyTorch tensor: NumPy can read it only without a gradient, and not as bfloat16."""

    def __init__(self, values, has_gradient=False, is_bfloat16=False):
        self.values, self.has_gradient, self.is_bfloat16 = values, has_gradient, is_bfloat16

    def detach(self):
        return Tensor(self.values, False, self.is_bfloat16)

    def cpu(self):
        return self

    def float(self):
        return Tensor(self.values, self.has_gradient)

    def __array__(self, dtype=None, copy=None):
        if self.has_gradient:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad")
        if self.is_bfloat16:
            raise TypeError("Got unsupported ScalarType BFloat16")
        return np.asarray(self.values, dtype)


def test_tensors_and_one_hot_labels_are_read():
    scores, labels = calibrated(60)
    expected, names = rc.metrics.brier(labels, scores), np.array(["c", "a", "b"])
    for y in (Tensor(labels), [*map(Tensor, labels)], [*map(np.array, labels)], np.eye(3)[labels].tolist()):
        for p in (Tensor(scores, True, True), [Tensor(row, True) for row in scores]):
            assert rc.metrics.brier(y, p) == expected
    frame = pd.DataFrame(scores, columns=names).add_prefix("p_")
    assert rc.metrics.brier(pd.get_dummies(names[labels], prefix="is"), frame) == expected
    assert rc.metrics.brier(np.eye(3, dtype=bool)[labels], scores, classes=names) == expected


def test_masked_values_are_refused_by_row():
    scores, labels = calibrated(60)
    assert rc.metrics.brier(np.ma.array(labels), np.ma.array(scores)) == rc.metrics.brier(labels, scores)
    mask = np.arange(60) == 7
    with pytest.raises(ValueError, match="row 7: the label is masked"):
        rc.metrics.brier(np.ma.array(labels, mask=mask), scores)
    with pytest.raises(ValueError, match="row 7: the score is masked"):
        rc.metrics.brier(labels % 2, np.ma.array(scores[:, 0], mask=mask))


def test_scores_in_dicts_are_named_as_such():
    with pytest.raises(ValueError, match=r"in dicts.*DataFrame"):
        rc.make("ts").fit([{"cat": 0.7, "dog": 0.3}] * 2, ["cat", "dog"])


def test_only_logits_get_the_advice_to_read_them_as_logits():
    p = calibrated(100, 2)[0]
    cases = {
        "input_kind": np.log(p),
        "by 100": 100 * p[:, 1],
        "several models": p[:, [1, 1]],
        "sigmoid": p**0.5,
    }
    for words, scores in cases.items():
        with pytest.raises(rc.DataError, match=words) as caught:
            rc.metrics.brier(np.arange(100) % 2, scores)
        assert ("input_kind" in str(pickle.loads(pickle.dumps(caught.value)))) == (words == "input_kind")


def test_a_fit_warns_of_a_class_with_a_handful_of_rows():
    p = np.linspace(0.01, 0.3, 200)
    with pytest.warns(rc.DataWarning, match="only a handful of rows .* class 'True' has 4$") as caught:
        rc.make("auto").fit(p, np.arange(200) % 50 == 49)
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        rc.make("auto").fit(p, np.arange(200) % 20 == 19)
