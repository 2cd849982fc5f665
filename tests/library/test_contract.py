"""One suite for every calibrator."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import check_estimator

import recalibrators as rc
from recalibrators import contract, persistence
from recalibrators.contract import CHECKS, run_contract
from tests.support import calibrated, overconfident

pytestmark = pytest.mark.filterwarnings(
    "ignore:n_bins gives", "ignore:the labels fit both", "error::RuntimeWarning"
)
each_method = pytest.mark.parametrize("method", rc.available())

FEATURES = "its X holds features, whose number is not that of the classes"
NOT_APPLICABLE = {
    **dict.fromkeys(
        [
            "check_estimators_overwrite_params",
            "check_estimators_fit_returns_self",
            "check_readonly_memmap_input",
            "check_classifiers_classes",
            "check_classifiers_train",
        ],
        FEATURES,
    ),
    **dict.fromkeys(
        ["check_dtype_object", "check_estimators_empty_data_messages", "check_classifiers_regression_target"],
        "our error names the cause and row in other words",
    ),
    "check_supervised_y_2d": "a column of labels is taken without a warning",
    "check_fit2d_predict1d": "one dimension means the positive class of two",
    "check_non_transformer_estimators_n_iter": "max_iter is a budget of transport solves",
}


@each_method
@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
def test_contract(method, check):
    check(rc.make(method))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("method", [name for name in rc.available() if name not in ("bir30", "bir50")])
def test_scikit_learn_checks(method):
    excused = dict(NOT_APPLICABLE)
    if method in ("none", "bin", "oi", "ts", "ets", "bir-order"):
        excused["check_classifiers_one_label"] = "the output follows the scores, which are noise there"
    if method in ("dir", "ms", "spline", "bir-smooth", "auto"):
        excused["check_sample_weight_equivalence_on_dense_data"] = "repeats of a row fall into several folds"
    options = {"irp": {"resolution": 2}, "oi": {"reg_lambda": 1.0}}.get(method, {})
    results = check_estimator(
        rc.make(method, input_kind="logits", **options), expected_failed_checks=excused, on_fail=None
    )
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) > 40


@each_method
def test_data_frames_and_string_labels(method):
    scores, labels = overconfident(60)
    names = pd.Series(np.array(["a", "b", "c"])[labels], dtype="category", index=range(100, 160))
    fitted = rc.make(method).fit(pd.DataFrame(scores, columns=list("xyz")), names)
    assert fitted.classes_.tolist() == ["a", "b", "c"]
    assert_array_equal(
        fitted.predict_proba(pd.DataFrame(scores)), rc.make(method).fit(scores, labels).predict_proba(scores)
    )


@each_method
def test_one_column_of_logits_agrees_with_two(method):
    scores, labels = overconfident(60, 2)
    margin = np.log(scores[:, 1] / scores[:, 0])
    forms = (margin, np.column_stack([0 * margin, margin]), np.column_stack([-margin, margin]) / 2)
    first, *others = (
        rc.make(method, input_kind="logits").fit(form, labels).predict_proba(form) for form in forms
    )
    for output in others:
        assert_array_equal(output, first)


@each_method
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(1, 40),
    d=st.integers(2, 5),
    power=st.integers(-3, 4),
    logits=st.booleans(),
    coarse=st.booleans(),
)
def test_any_sample_gives_probabilities_that_survive_saving(method, seed, n, d, power, logits, coarse):
    rng = np.random.default_rng(seed)
    scores = (rng.integers(3, size=(n + 9, d)) if coarse else rng.normal(size=(n + 9, d))) * 10.0**power
    scores = scores if logits else rc.simplex.softmax(scores)
    calibrator = rc.make(method, input_kind="logits" if logits else "probabilities")
    output = calibrator.fit(scores[:n], rng.integers(d, size=n), rng.lognormal(size=n)).predict_proba(scores)
    assert output.min() >= 0
    assert_allclose(output.sum(axis=1), 1, atol=1e-9)
    assert_array_equal(persistence.loads(persistence.dumps(calibrator))[0].predict_proba(scores), output)


def test_the_contract_can_fail():
    verdicts = {name: status for name, status, _ in run_contract(LogisticRegression())}
    assert (
        verdicts["keeps_the_column_of_an_absent_class"]
        == verdicts["refuses_logits_as_probabilities"]
        == "failed"
    )
    assert (verdicts["repeats_exactly"], verdicts["takes_extreme_logits"]) == ("passed", "skipped")


def test_the_registry():
    assert (
        " ".join(rc.available()) == "none prior bin dir irp ir ms oi ts platt beta spline venn-abers vs "
        "sms svs ets bir15 bir30 bir50 bir-order bir-link bir-smooth auto"
    )
    assert rc.make("bir7").n_bins == 7
    for name in ("bir0", "bir", "TS"):
        with pytest.raises(ValueError, match="choose from none, prior"):
            rc.make(name)
    with pytest.raises(ValueError, match="reg_lamda"):
        rc.make("dir", reg_lamda=1)


@each_method
def test_the_methods_that_keep_the_top_class_are_listed(method):
    scores, labels = overconfident(300)
    labels[::2] = 0
    changed = rc.make(method).fit(scores, labels).predict(scores) != scores.argmax(axis=1)
    assert changed.any() == (method not in rc.registry.KEEP_TOP_CLASS)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("method", ["bin", "irp", "ir", "bir15", "bir50"])
def test_a_forests_votes_give_the_same_as_float32(method, d):
    scores, labels = calibrated(1200, d)
    votes = np.random.default_rng(0).multinomial(20, scores) / 20
    fitted = rc.make(method).fit(votes[:600], labels[:600])
    assert_allclose(fitted.predict_proba(votes.astype(np.float32)), fitted.predict_proba(votes), atol=1e-5)


@pytest.mark.parametrize("offset", [1e6, -1e6])
@pytest.mark.parametrize("method", ["bir-link", "auto"])
def test_a_huge_offset_of_one_class_changes_next_to_nothing(method, offset):
    scores, labels = calibrated(1200)

    def loss(logits):
        fitted = rc.make(method, input_kind="logits").fit(logits[:600], labels[:600])
        return rc.metrics.log_loss(labels[600:], fitted.predict_proba(logits[600:]))

    assert loss(np.log(scores) + np.array([0, offset, 0])) == pytest.approx(loss(np.log(scores)), rel=0.005)


@pytest.mark.parametrize(("method", "status"), [("ts", "passed"), ("bin", "skipped")])
def test_the_check_of_the_graph_is_skipped_without_one(monkeypatch, method, status):
    monkeypatch.setattr(contract, "CHECKS", [contract.agrees_with_its_graph_if_it_has_one])
    assert run_contract(rc.make(method))[0][1] == status
