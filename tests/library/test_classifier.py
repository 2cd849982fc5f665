import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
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
