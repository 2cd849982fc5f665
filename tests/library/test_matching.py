"""The same rules match headers to classes in `fit`, `predict_proba`, the metrics and the commands."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import recalibrators as rc
from bir_bench.predictions.loading import load_predictions
from bir_bench.predictions.request import Request
from tests.support import calibrated, overconfident

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def sure_of(labels, classes, headers):
    """A frame that is right about every label."""
    d = len(classes)
    scores = np.array([[0.1 / d + 0.9 * (label == name) for name in classes] for label in labels])
    return pd.DataFrame(scores[:, -len(headers) :], columns=headers)


@pytest.mark.parametrize(
    ("headers", "labels", "classes"),
    [
        (["p_spam", "p_ham"], ["spam", "ham"], ["spam", "ham"]),
        ([".pred_yes", ".pred_no"], ["no", "yes"], ["yes", "no"]),
        (["Prob(DOG)", "Prob(eel)", "Prob(Cat)"], ["cat", "dog"], ["dog", "eel", "cat"]),
        (["sea lion_score", "cat_score"], ["cat", "sea_lion"], ["sea_lion", "cat"]),
        ([1, 0], [1, 0], [1, 0]),
        ([1, 0], [1.0, 0.0], [1, 0]),
        ([9, 3, 5], [3, 5], [9, 3, 5]),
        (["p_1.0", "p_0.0"], [1, 0], [1, 0]),
        (["p_1", "p_-1"], [-1, 1], [1, -1]),
        (["p_2", "p_0", "p_1"], ["0", "1", "2"], ["2", "0", "1"]),
        (["p1", "p2", "p3"], [1, 2], [1, 2, 3]),
        (["p2", "p1", "p3"], [0, 1, 2], [1, 0, 2]),
        (["p0", "p1", "p2"], [1, 2, 3], [1, 2, 3]),
        ([True, False], [True, False], [True, False]),
        (["p_True", "p_False"], [True], [True, False]),
        (["prob_pos", "prob_neg"], [0, 1], [1, 0]),
        (["a", "b", "c"], [1, 3], [1, 2, 3]),
        (["p_ham"], ["spam", "ham"], ["spam", "ham"]),
        (["p_0"], [0, 1], [1, 0]),
        (["score"], ["no", "Yes"], ["no", "Yes"]),
    ],
)
def test_the_library_and_the_commands_agree(headers, labels, classes):
    frame = sure_of(labels, classes, headers)
    fitted = rc.make("none").fit(frame, labels)
    assert fitted.classes_.tolist() == classes
    assert fitted.predict(frame.iloc[:, ::-1]).tolist() == labels
    assert rc.metrics.accuracy(labels, frame) == 1
    frame.assign(y=labels).to_csv("file.csv", index=False)
    found = load_predictions(Request("file.csv", "y"))
    assert_array_equal(found.scores.argmax(axis=1), found.labels)


def test_a_series_has_a_header_but_pandas_own_zero_is_none():
    assert rc.metrics.accuracy(["ham", "spam"], pd.Series([0.9, 0.2], name="p_ham")) == 1
    assert rc.metrics.accuracy([1, 0], pd.DataFrame([0.9, 0.2])) == 1


@pytest.mark.parametrize(
    ("headers", "labels", "words"),
    [
        (["x", "z"], ["cat", "dog"], "cannot tell which of the columns 'x', 'z'"),
        (["p_bird", "p_cat", "p_dogs"], ["bird", "cat", "dog"], "no header names the label 'dog'"),
        (["score"], ["cat", "dog"], "which class"),
        (["prob_negative"], [0, 1], "which class"),
    ],
)
def test_what_is_unsettled_is_read_in_order_with_a_warning(headers, labels, words):
    with pytest.warns(UserWarning, match=f"{words}.*classes=") as caught:
        assert rc.metrics.accuracy(labels, sure_of(labels, labels, headers)) == 1
    assert [warning.filename for warning in caught] == [__file__]


def test_classes_beat_headers_with_a_warning():
    frame = sure_of(["a", "b"], ["a", "b"], ["p_b", "p_a"])
    with pytest.warns(UserWarning, match="another order"):
        assert rc.metrics.accuracy(["a", "b"], frame, classes=["a", "b"]) == 1


@pytest.mark.parametrize(
    ("at_fit", "classes", "later"),
    [
        (None, ["bird", "cat", "dog"], ["P(bird)", "P(cat)", "P(dog)"]),
        (["p_dog", "p_bird", "p_cat"], ["dog", "bird", "cat"], ["dog", "bird", "cat"]),
        (None, [0, 1, 2], [0, 1, 2]),
        (None, [0, 1, 2], ["s1", "s2", "s3"]),
        ([2, 0, 1], [2, 0, 1], [2, 0, 1]),
        ([0, 1, 2], ["bird", "cat", "dog"], [0, 1, 2]),
    ],
)
def test_a_frame_may_come_in_any_order_after_the_fit(at_fit, classes, later):
    scores, labels = overconfident(60)
    inputs = pd.DataFrame(scores, columns=at_fit) if at_fit else scores
    rc.save(rc.make("sms").fit(inputs, np.array(classes)[labels]), "model.json")
    fitted, frame = rc.load("model.json"), pd.DataFrame(scores, columns=later)
    for order in ([2, 0, 1], [1, 2, 0], [0, 1, 2]):
        assert_array_equal(fitted.predict_proba(frame.iloc[:, order]), fitted.predict_proba(scores))


def test_other_headers_after_the_fit_are_read_in_order_with_a_warning():
    scores, labels = overconfident(60)
    fitted = rc.make("none").fit(scores, np.array(["bird", "cat", "dog"])[labels])
    with pytest.warns(UserWarning, match="in the order of classes_"):
        assert_allclose(
            fitted.predict_proba(pd.DataFrame(scores, columns=["p_cat", "p_bird", "p_eel"])), scores
        )
    assert_allclose(
        rc.make("none").fit(scores, labels, classes=[0, 1, 2]).predict_proba(pd.DataFrame(scores)), scores
    )


def test_an_order_that_is_far_more_accurate_gets_one_warning():
    scores, labels = overconfident(200)
    grades = pd.Categorical.from_codes(labels, ["low", "medium", "high"], ordered=True)
    for use in (lambda: rc.make("auto").fit(scores, grades), lambda: rc.metrics.evaluate(grades, scores)):
        with pytest.warns(UserWarning, match="columns in another order") as caught:
            use()
        assert len(caught) == 1
    rc.metrics.brier(grades, scores, classes=grades.categories)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("means", "shift"), [([0, -5], [0, 4.6]), ([0, -5], [0, 9]), ([2, 0, -2], [0, 0, 9])]
)
def test_a_biased_model_is_no_mix_up_but_its_swapped_columns_are(seed, means, shift):
    rng = np.random.default_rng(seed)
    logits = means + rng.normal(size=(3000, len(means)))
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    assert rc.metrics.accuracy(labels, logits + shift, input_kind="logits") < 0.7
    with pytest.warns(UserWarning, match="another order"):
        rc.metrics.accuracy(labels, softmax(logits, axis=1)[:, ::-1])


@pytest.mark.parametrize("classes", [["5", "10", "20"], ["10", "20", "5"]], ids=["by value", "by letter"])
def test_numbers_as_text_are_ordered_as_the_rows_show(classes):
    scores, labels = calibrated(600)
    names, expected = np.array(classes)[labels], rc.metrics.log_loss(labels, scores)
    for table in (scores, pd.DataFrame(scores, columns=[*"abc"])):
        assert rc.metrics.log_loss(names, table) == expected
        with pytest.raises(rc.DataError, match="could be 5, 10, 20 or 10, 20, 5; pass classes="):
            rc.metrics.log_loss(names[::-1], table)


@pytest.mark.parametrize("name", ["0", "score_0"])
def test_a_lone_score_with_a_zero_is_of_the_class_that_the_labels_support(name):
    scores, labels = calibrated(600, 2)
    for column in (0, 1):
        series = pd.Series(scores[:, column], name=name)
        assert rc.metrics.brier(labels, series) == pytest.approx(rc.metrics.brier(labels, scores))
        rc.save(rc.make("none").fit(series, labels), "model.json")
        assert (rc.load("model.json").predict(series) == scores.argmax(axis=1)).all()
    with pytest.warns(rc.DataWarning, match="as class 0's score"):
        assert rc.make("none").fit(series, labels[::-1]).classes_.tolist() == [1, 0]


def test_the_library_warns_where_a_command_would_refuse():
    scores, labels = calibrated(600)
    with pytest.warns(rc.DataWarning, match="fall from left to right"):
        rc.metrics.brier(labels, -np.sort(-scores))
    with pytest.warns(rc.DataWarning, match="every score is 0 or 1"):
        rc.metrics.brier(labels, np.eye(3)[scores.argmax(axis=1)])
    with pytest.warns(rc.DataWarning, match="the label 255 as a class"):
        rc.metrics.brier(np.array([0, 1, 255])[labels], scores)


def test_arrows_tables_and_numpys_records_have_headers():
    scores, labels = calibrated(60)
    frame, names = pd.DataFrame(scores, columns=["eel", "dog", "cat"]), np.array(["eel", "dog", "cat"])
    for table in (pa.table(frame), frame.to_records(index=False)):
        assert rc.metrics.brier(names[labels], table) == rc.metrics.brier(labels, scores)
