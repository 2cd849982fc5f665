import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone
from sklearn.metrics import log_loss

import recalibrators as rc
from recalibrators.contract import run_contract
from tests.support import calibrated, overconfident


class Power:
    """A plain class that computes with its argument when it is made."""

    def __init__(self, temperature=1.0, floor=0.0):
        self.temperature, self.floor = temperature, floor
        self.exponent = 1 / temperature

    def fit(self, scores, labels, sample_weight=None):
        return self

    def predict_proba(self, scores):
        powers = scores**self.exponent + self.floor
        return powers / powers.sum(axis=1, keepdims=True)


class Memory(BaseEstimator):
    """Gives a row that it has seen its label, with this much trust."""

    def __init__(self, trust=0.0):
        self.trust = trust

    def fit(self, scores, labels):
        self.seen_ = {row.tobytes(): label for row, label in zip(scores, labels, strict=True)}
        return self

    def predict_proba(self, scores):
        guesses = [self.seen_.get(row.tobytes(), 0) for row in scores]
        return (1 - self.trust) * scores + self.trust * np.eye(scores.shape[1])[guesses]


GRID = {"temperature": [0.5, 1, 2, 4]}


@pytest.mark.parametrize("scoring", ["log_loss", "brier"])
@pytest.mark.parametrize("calibrator", [Power(), Power])
def test_finds_the_true_temperature(calibrator, scoring):
    scores, labels = overconfident(2000)
    tuned = rc.TunedCalibrator(calibrator, GRID, scoring=scoring).fit(scores, labels)
    assert tuned.best_params_ == {"temperature": 2}
    assert tuned.predict_proba(scores) == pytest.approx(Power(2).predict_proba(scores))


def test_weights_count_in_the_score():
    (sharp, sharp_labels), (right, right_labels) = overconfident(1000), calibrated(1000)
    scores, labels = np.vstack([sharp, right]), np.r_[sharp_labels, right_labels]
    for heavy, temperature in {0: 2, 1: 1}.items():
        weights = np.repeat(np.roll([100, 1], heavy), 1000) * np.linspace(0.5, 1.5, 2000)
        tuned = rc.TunedCalibrator(Power(), GRID).fit(scores, labels, weights)
        assert tuned.best_params_ == {"temperature": temperature}
        for options, loss in tuned.losses_:
            expected = log_loss(labels, Power(**options).predict_proba(scores), sample_weight=weights)
            assert loss == pytest.approx(expected, rel=1e-3)


def test_a_method_that_takes_no_weights_is_unsuitable_for_them():
    with pytest.raises(rc.UnsuitableError, match="sample_weight"):
        rc.TunedCalibrator(Memory(), {"trust": [0, 1]}).fit(*calibrated(50), np.arange(50) + 1)


def test_groups_keep_copies_of_a_row_from_rewarding_a_memory():
    scores, labels = (np.repeat(part, 5, axis=0) for part in calibrated(100))
    tuned = rc.TunedCalibrator(Memory(), {"trust": [0, 0.9]})
    assert tuned.fit(scores, labels).best_params_ == {"trust": 0.9}
    assert tuned.fit(scores, labels, groups=np.arange(500) // 5).best_params_ == {"trust": 0}
    with pytest.raises(rc.UnsuitableError, match="groups"):
        tuned.fit(scores, labels, groups=np.zeros(500))


def test_a_candidate_that_fails_is_left_out_and_all_failing_is_the_error():
    scores, labels = overconfident(500)
    with pytest.warns(UserWarning, match="left out {'floor': nan}"):
        tuned = rc.TunedCalibrator(Power(2), {"floor": [np.nan, 0, 1]}).fit(scores, labels)
    assert tuned.best_params_ == {"floor": 0}
    assert tuned.best_estimator_.temperature == 2
    with pytest.raises(ValueError, match="finite"):
        rc.TunedCalibrator(Power(), {"floor": [np.nan]}).fit(scores, labels)


def test_logits_reach_a_method_in_the_form_that_it_takes():
    scores, labels = overconfident(500)
    logits = np.log(scores) + 3
    plain = rc.TunedCalibrator(Power(), GRID, input_kind="logits").fit(logits, labels)
    assert plain.predict_proba(logits) == pytest.approx(Power(2).predict_proba(scores))
    ours = clone(rc.TunedCalibrator(rc.make("ts", input_kind="logits"), {"floor": [1e-12, 1e-9]}))
    assert ours.fit(logits, labels).best_estimator_.input_kind == "logits"


def test_the_best_of_ours_is_saved_with_its_class_names():
    scores, labels = overconfident(300)
    names = np.array(["a", "b", "c"])[labels]
    tuned = rc.TunedCalibrator(rc.make("bin"), {"n_bins": [2, 5]}).fit(scores, names)
    with pytest.raises(TypeError, match="best_estimator_"):
        rc.save(tuned, "model.json")
    rc.save(tuned.best_estimator_, "model.json")
    assert (rc.load("model.json").predict(scores) == tuned.predict(scores)).all()


@pytest.mark.parametrize(
    ("calibrator", "arguments", "cause"),
    [
        (Power(), dict(param_grid={}), "param_grid"),
        (Power(), dict(param_grid={"temperature": []}), "temperature"),
        (Power(), dict(param_grid={"temperature": 2}), "temperature"),
        (Power(), dict(param_grid={"widht": [1]}), "widht"),
        (rc.make("bin"), dict(param_grid={"widht": [1]}), "widht"),
        (rc.make("bin"), dict(param_grid={"n_bins": [3, -1]}), "n_bins"),
        (Power(), dict(param_grid=GRID, scoring="l1_ce"), "scoring"),
        (Power(), dict(param_grid=GRID, cv=1), "cv"),
    ],
)
def test_bad_options_are_named(calibrator, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        rc.TunedCalibrator(calibrator, **arguments).fit(*calibrated(50))


def test_it_keeps_the_contract():
    verdicts = run_contract(rc.TunedCalibrator(rc.make("bin"), {"n_bins": [2, 5]}))
    assert [verdict for verdict in verdicts if verdict[1] == "failed"] == []
