import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_softmax, softmax

import recalibrators as rc
from recalibrators.baselines import multinomial
from recalibrators.baselines.temperature import FLOORS
from recalibrators.simplex import SMALLEST_FLOAT, normalise
from tests.support import SHARED_DATA, needs_shared_data, overconfident


def mean_loss(logits, labels):
    return -log_softmax(logits, axis=1)[np.arange(len(labels)), labels].mean()


def test_temperature_by_hand():
    fitted = rc.make("ts").fit([[0.9, 0.1]] * 10, [0] * 6 + [1] * 4)
    assert fitted.temperature_ == pytest.approx(np.log(9) / np.log(1.5))
    assert_allclose(fitted.predict_proba([[0.9, 0.1]]), [[0.6, 0.4]])


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_temperature_agrees_with_a_scalar_search(scale):
    scores, labels = overconfident(2000, 5)
    best = minimize_scalar(
        lambda t: mean_loss(np.log(scores) / t, labels), bounds=(1, 4), options={"xatol": 1e-9}
    ).x
    fitted = rc.make("ts", input_kind="logits").fit(scale * np.log(scores), labels)
    assert fitted.temperature_ == pytest.approx(scale * best, rel=1e-6)


def test_the_floor_with_the_lowest_loss_is_chosen_and_shared():
    scores, labels = overconfident(1500, 5)
    scores = normalise(scores.round(2))
    losses = [
        rc.metrics.log_loss(labels, rc.make("ts", floor=floor).fit(scores, labels).predict_proba(scores))
        for floor in FLOORS
    ]
    assert {rc.make(name).fit(scores, labels).floor_ for name in ("ts", "dir", "sms")} == {
        FLOORS[np.argmin(losses)]
    }
    assert np.argmin(losses) > 0


@needs_shared_data
@pytest.mark.parametrize(("name", "loss"), [("news20", 0.317), ("cifar10_wrn", 0.260)])
def test_the_floor_on_real_predictions(name, loss):
    data = np.load(SHARED_DATA / "predictions" / f"{name}.npz")
    output = rc.make("ts").fit(data["cal_scores"], data["cal_labels"]).predict_proba(data["test_scores"])
    assert rc.metrics.log_loss(data["test_labels"], output) == pytest.approx(loss, abs=0.005)


@pytest.fixture(params=["Newton", "L-BFGS", "L-BFGS by blocks"])
def each_solver(request, monkeypatch):
    if request.param != "Newton":
        monkeypatch.setattr(multinomial, "NEWTON_WORK", 0)
    if request.param == "L-BFGS by blocks":
        monkeypatch.setattr(multinomial, "FULL_HESSIAN", 0)


@pytest.mark.parametrize("method", ["dir", "ms"])
def test_dir_and_ms_reach_the_minimum_of_their_formula(method, each_solver):
    scores, labels = overconfident(200)
    x = np.log(scores) - (np.log(scores[:, -1:]) if method == "ms" else 0)

    def objective(flat):
        matrix = np.vstack([flat.reshape(2, 4), np.zeros(4)])
        w, b = matrix[:, :3], matrix[:, 3]
        return (
            mean_loss(x @ w.T + b, labels) + 0.01 * (np.sum(w**2) - np.sum(w.diagonal() ** 2)) + 0.5 * b @ b
        )

    fitted = rc.make(method, reg_lambda=0.01, reg_mu=0.5, floor=SMALLEST_FLOAT).fit(scores, labels)
    ours = np.column_stack([fitted.coef_, fitted.intercept_])
    assert not ours[-1].any()
    assert objective(ours[:-1]) <= minimize(objective, np.zeros(8), tol=1e-10).fun + 1e-9


def test_sms_reaches_the_minimum_of_its_formula(each_solver):
    (scores, labels), n, d = overconfident(150), 150, 3
    x = np.log(rc.make("ts").fit(scores, labels).predict_proba(scores) * n / (n + 1) + 1 / (n + 1) / d)

    def objective(flat):
        delta, b = flat[:9].reshape(3, 3), flat[9:]
        diagonal = np.sum(delta.diagonal() ** 2)
        return (
            mean_loss(x + x @ delta.T + b, labels)
            + d / n * (b @ b + diagonal)
            + d * (d - 1) / n * (np.sum(delta**2) - diagonal)
        )

    best = minimize(objective, np.zeros(12), tol=1e-10).x
    expected = softmax(x + x @ best[:9].reshape(3, 3).T + best[9:], axis=1)
    assert_allclose(rc.make("sms").fit(scores, labels).predict_proba(scores), expected, atol=2e-5)


def test_cross_validation_frees_the_matrix_only_where_that_helps():
    scores, labels = overconfident(900)
    assert rc.make("dir").fit(scores, (labels + 1) % 3).reg_lambda_ <= 1e-2
    noise = np.random.default_rng(0).dirichlet(np.ones(8), 60)
    assert rc.make("dir").fit(noise, np.arange(60) % 8).reg_lambda_ >= 1


def test_dir_reads_the_log_softmax_of_logits():
    scores, labels = overconfident(200)
    logits = np.log(scores) + np.arange(200)[:, None]
    expected = rc.make("dir", floor=SMALLEST_FLOAT).fit(scores, labels).predict_proba(scores)
    assert_allclose(
        rc.make("dir", input_kind="logits").fit(logits, labels).predict_proba(logits), expected, atol=1e-6
    )


def test_too_many_classes_are_unsuitable():
    with pytest.raises(rc.UnsuitableError, match="300 classes"):
        rc.make("sms").fit(*overconfident(10, 301), classes=range(301))


@pytest.mark.parametrize(
    ("method", "theirs"),
    [
        ("svs", [[0.34212, 0.12285, 0.37737, 0.15766], [0.14896, 0.11474, 0.47016, 0.26615]]),
        ("ets", [[0.21136, 0.14818, 0.4351, 0.20536], [0.0417, 0.13787, 0.51111, 0.30931]]),
    ],
)
def test_the_peers_give_the_output_of_probmetrics(method, theirs):
    """Recorded from probmetrics 1.3.0, which computes in float32 and has its smallest number as floor."""
    scores, labels = overconfident(400, 4)
    labels[::7] = 0
    fitted = rc.make(method, floor=float(np.finfo(np.float32).tiny)).fit(scores, labels)
    assert_allclose(fitted.predict_proba(scores[:2]), theirs, atol=1e-4)


def test_ets_of_misleading_scores_is_exactly_uniform():
    scores, labels = overconfident(200, 2)
    with pytest.warns(match="right in"):
        fitted = rc.make("ets").fit(scores, 1 - labels)
    assert (fitted.predict_proba(scores) == 0.5).all()
