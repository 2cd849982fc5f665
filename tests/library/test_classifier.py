import numpy as np
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_iris
from sklearn.dummy import DummyClassifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, StratifiedKFold, cross_validate
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import recalibrators as rc

X, Y = load_iris(return_X_y=True)


@pytest.mark.parametrize("ensemble", [True, False])
@pytest.mark.parametrize("model", [GaussianNB(), SVC(kernel="linear", C=0.025)])
def test_fold_averaging_agrees_with_scikit_learn(model, ensemble):
    names = np.array(["x", "y", "z"])[Y]
    ours = rc.CalibratedClassifier(model, rc.make("ir"), cv=3, ensemble=ensemble).fit(X, names)
    theirs = CalibratedClassifierCV(model, method="isotonic", cv=3, ensemble=ensemble).fit(X, names)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-9)
    assert (ours.predict(X) == theirs.predict(X)).all()


@pytest.mark.filterwarnings("ignore:The least populated class")
@pytest.mark.parametrize("model", [GaussianNB(), SVC()])
def test_a_class_missing_from_a_fold_keeps_its_column(model):
    labels = np.where(np.arange(150) == 0, -1, Y)
    fitted = rc.CalibratedClassifier(model, rc.make("bir15")).fit(X, labels)
    assert fitted.predict_proba(X).shape == (150, 4)
    assert fitted.score(X, labels) > 0.9


def test_a_calibrator_of_logits_gets_the_decision_function():
    assert (
        rc.CalibratedClassifier(LogisticRegression(max_iter=500), rc.make("ts", input_kind="logits"))
        .fit(X, Y)
        .kind_
        == "logits"
    )
    with pytest.raises(ValueError, match="decision_function"):
        rc.CalibratedClassifier(GaussianNB(), rc.make("ts", input_kind="logits")).fit(X, Y)


@parametrize_with_checks([rc.CalibratedClassifier(LogisticRegression(), rc.make("ts"))])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


NAMES = np.array(["x", "y", "z"])[Y]
WEIGHTS = np.random.default_rng(0).uniform(0.5, 3, 150)


def both(model, y=Y, fit=None, **options):
    """Ours and scikit-learn's, fitted alike, must agree."""
    ours = rc.CalibratedClassifier(model, "ir", **{"cv": 3} | options).fit(X, y, **fit or {})
    theirs = CalibratedClassifierCV(model, method="isotonic", **{"cv": 3} | options).fit(X, y, **fit or {})
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-9)
    return ours


@pytest.mark.parametrize("ensemble", [True, False])
@pytest.mark.parametrize(("labels", "key"), [(Y + 1, 2), (NAMES, "y")])
def test_the_base_model_sees_the_users_own_labels(labels, key, ensemble):
    both(SVC(class_weight={key: 10}), labels)
    fitted = rc.CalibratedClassifier(SVC(class_weight={key: 10}), "ts", ensemble=ensemble).fit(X, labels)
    assert fitted.estimators_[0].class_weight_.tolist() == [1, 10, 1]


class CountsFromZero(GaussianNB):
    def fit(self, X, y):
        if np.unique(y).tolist() != [0, 1, 2]:
            raise ValueError("Invalid classes inferred from unique values of y")
        return super().fit(X, y)


@pytest.mark.parametrize("labels", [Y + 1, NAMES])
def test_a_model_that_refuses_them_gets_indices(labels):
    ours, expected = (
        rc.CalibratedClassifier(m, "ts").fit(X, labels) for m in (CountsFromZero(), GaussianNB())
    )
    assert_allclose(ours.predict_proba(X), expected.predict_proba(X))
    with pytest.raises(ValueError, match="NaN"):
        rc.CalibratedClassifier(GaussianNB(), "ts").fit(X * np.nan, labels)


@pytest.mark.parametrize("ensemble", ["auto", False, True])
def test_a_frozen_model_is_calibrated_as_scikit_learn_does(ensemble):
    frozen = FrozenEstimator(GaussianNB().fit(X[::2], NAMES[::2]))
    fitted = both(frozen, NAMES, {"sample_weight": WEIGHTS}, ensemble=ensemble)
    assert len(fitted.calibrators_) == len(fitted.estimators_) == (3 if ensemble is True else 1)


def test_a_frozen_models_classes_are_the_columns():
    model = GaussianNB().fit(X, Y + 1)
    fitted = rc.CalibratedClassifier(FrozenEstimator(model), "none").fit(X[98:102], Y[98:102] + 1)
    assert fitted.classes_.tolist() == [1, 2, 3]
    assert_allclose(fitted.predict_proba(X), model.predict_proba(X))
    with pytest.raises(ValueError, match="unknown label 'z'"):
        rc.CalibratedClassifier(FrozenEstimator(GaussianNB().fit(X[:100], NAMES[:100]))).fit(X, NAMES)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: model,
        make_pipeline,
        lambda model: GridSearchCV(make_pipeline(model), {}, cv=2),
        lambda model: FrozenEstimator(model.fit(X, Y)),
    ],
)
def test_margins_of_pairs_are_refused_by_name(wrap):
    with pytest.raises(ValueError, match="decision_function_shape='ovo'"):
        rc.CalibratedClassifier(wrap(SVC(decision_function_shape="ovo")), "ts").fit(X, Y)


def test_two_classes_have_only_one_pair():
    both(SVC(decision_function_shape="ovo"), Y == 1)
    both(OneVsRestClassifier(SVC(decision_function_shape="ovo")))


@pytest.mark.parametrize("ensemble", [True, False])
def test_weights_fit_parameters_and_jobs_agree_with_scikit_learn(ensemble):
    with parallel_config("threading"):
        both(GaussianNB(), fit={"sample_weight": WEIGHTS}, ensemble=ensemble, n_jobs=2)
    both(make_pipeline(GaussianNB()), fit={"gaussiannb__sample_weight": WEIGHTS}, ensemble=ensemble)
    with pytest.warns(UserWarning, match="only the calibrator"):
        both(KNeighborsClassifier(), fit={"sample_weight": WEIGHTS}, ensemble=ensemble)


def test_small_weights_are_scaled_once_for_all_folds():
    fitted = rc.CalibratedClassifier(GaussianNB(), "sms").fit(X, Y, WEIGHTS / 1000)
    totals = [1 / calibrator.mixing_ - 1 for calibrator in fitted.calibrators_]
    folds = StratifiedKFold(3).split(X, Y)
    assert totals == pytest.approx([WEIGHTS[test].sum() / WEIGHTS.mean() for _, test in folds])


class Spy(rc.ClassPrior):
    def _fit(self, scores, labels, weights):
        self.seen_ = set(self._groups)
        super()._fit(scores, labels, weights)


@pytest.mark.parametrize("cv", [3, GroupKFold(3)])
@pytest.mark.parametrize("routing", [False, True])
def test_groups_stay_whole_and_reach_the_calibrator(cv, routing):
    with config_context(enable_metadata_routing=routing):
        fitted = rc.CalibratedClassifier(GaussianNB(), Spy(), cv=cv).fit(X, Y, groups=np.arange(150) % 30)
    assert [len(spy.seen_) for spy in fitted.calibrators_] == [10, 10, 10]


@config_context(enable_metadata_routing=True)
def test_metadata_is_routed_as_in_scikit_learn():
    groups = np.arange(150) % 30
    for request in (True, False):
        model = GaussianNB().set_fit_request(sample_weight=request)
        both(model, fit={"sample_weight": WEIGHTS, "groups": groups}, cv=GroupKFold(3))
    both(GaussianNB().set_fit_request(sample_weight="trust"), fit={"trust": WEIGHTS})
    with pytest.raises(UnsetMetadataPassedError):
        rc.CalibratedClassifier(GaussianNB().set_fit_request(sample_weight=None)).fit(X, Y, WEIGHTS)
    scores = GaussianNB().fit(X, Y).predict_proba(X)
    for inner, inputs in [
        (rc.CalibratedClassifier(GaussianNB(), Spy(), cv=GroupKFold(2)), X),
        (rc.CalibratedClassifier(GaussianNB(), "ts"), X),
        (Spy().set_fit_request(groups=True), scores),
        (rc.make("ts"), scores),
    ]:
        cross_validate(inner, inputs, Y, cv=GroupKFold(2), params={"groups": groups}, error_score="raise")


@pytest.mark.parametrize("ensemble", [True, False])
def test_a_precomputed_kernel_is_cut_both_ways(ensemble):
    kernel, linear = (
        rc.CalibratedClassifier(SVC(kernel=name), "ts", ensemble=ensemble)
        .fit(inputs, Y)
        .predict_proba(inputs[:60])
        for name, inputs in {"precomputed": X @ X.T, "linear": X}.items()
    )
    assert_allclose(kernel, linear, atol=1e-4)


def test_the_defaults():
    fitted = rc.CalibratedClassifier(GaussianNB()).fit(X, Y)
    assert [type(calibrator) for calibrator in fitted.calibrators_] == [rc.AutoCalibrator] * 3
    with pytest.raises(ValueError, match="unknown method 'tss'"):
        rc.CalibratedClassifier(GaussianNB(), "tss").fit(X, Y)


def test_only_a_refusal_of_the_labels_starts_a_fit_on_indices():
    with pytest.raises(ValueError, match="not in class_weight"):
        rc.CalibratedClassifier(LogisticRegression(class_weight={0: 1, 1: 10}), "ts").fit(X, Y % 2 + 1)
    with pytest.raises(ValueError, match="constant target value"):
        rc.CalibratedClassifier(DummyClassifier(strategy="constant", constant=0), "ts").fit(X, Y + 1)


class WithEvalSet(CountsFromZero):
    def fit(self, X, y, eval_set):
        self.seen_ = [labels for _, labels in eval_set]
        return super().fit(X, y)


def test_an_eval_set_is_recoded_with_the_labels():
    fitted = rc.CalibratedClassifier(WithEvalSet(), "ts").fit(X, Y + 1, eval_set=[(X[::5], Y[::5] + 1)])
    assert [model.seen_[0].tolist() for model in fitted.estimators_] == [Y[::5].tolist()] * 3


class Booster(LogisticRegression):
    """Its `predict_proba` gives what LightGBM and XGBoost do under other objectives."""

    link = None

    def predict_proba(self, X):
        return type(self).link(self.decision_function(X))


@pytest.mark.parametrize(
    ("link", "d"),
    [(expit, 3), (np.array, 3), (np.array, 2), (lambda m: np.c_[1 - m, m], 2)],
    ids=["one-vs-all", "raw", "one raw margin", "logitraw"],
)
def test_a_boosters_sigmoids_and_margins_are_calibrated_as_margins(monkeypatch, link, d):
    monkeypatch.setattr(Booster, "link", link)
    ours = rc.CalibratedClassifier(Booster(), "ts").fit(X, Y % d)
    expected = rc.CalibratedClassifier(LogisticRegression(), rc.make("ts", input_kind="logits")).fit(X, Y % d)
    assert_allclose(ours.predict_proba(X), expected.predict_proba(X), atol=1e-6)


def test_prefit_points_to_the_frozen_estimator():
    with pytest.raises(ValueError, match="FrozenEstimator"):
        rc.CalibratedClassifier(GaussianNB().fit(X, Y), cv="prefit").fit(X, Y)
