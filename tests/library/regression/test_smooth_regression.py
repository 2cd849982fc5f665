import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import approx_fprime
from scipy.special import softmax
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

import recalibrators as rc
from recalibrators import persistence
from recalibrators.regression import candidates, least_squares, selection
from recalibrators.regression.potential import CORES, Term, as_points
from tests.support import SAMPLES

SAMPLE = SAMPLES / "calibrators-v1" / "regression.json"


def ridge(z):
    return z + np.tanh(z.sum(axis=1, keepdims=True))


def mixed(z):
    return 3 * softmax(2 * z, axis=1) + np.maximum(z, 0) ** 3 / 3


def noisy(true_map, n=300, d=2, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    inputs = rng.standard_normal((n, d))
    return inputs, true_map(inputs) + noise * rng.standard_normal((n, d))


def fit(*data, **options):
    return rc.SmoothBrenierRegression().fit(*data, **options)


def error(model, true_map, d):
    new = np.random.default_rng(9).standard_normal((2000, d))
    return np.square(model.predict(new) - true_map(new)).sum(axis=1).mean()


@pytest.fixture(scope="module")
def model():
    return fit(*noisy(mixed, 500, 3))


def test_the_map_is_the_gradient_of_the_potential(model):
    assert len(set(model.cores_)) == 2
    for point in np.random.default_rng(1).standard_normal((20, 3)) * np.logspace(-1, 2, 20)[:, None]:
        steps = 1e-5 * np.eye(3)
        slope = (model.potential(point + steps) - model.potential(point - steps)) / 2e-5
        assert_allclose(model.predict([point])[0], slope, rtol=1e-5, atol=1e-5 * np.abs(slope).max())


@pytest.mark.parametrize("reach", [0.01, 1, 30, 1e6])
def test_the_potential_lies_above_its_tangents_at_any_distance(model, reach):
    here, there = reach * np.random.default_rng(2).standard_normal((2, 5000, 3))
    tangent = model.potential(here) + (model.predict(here) * (there - here)).sum(axis=1)
    assert (model.potential(there) >= tangent - 1e-12 * np.abs(tangent)).all()


@pytest.mark.parametrize(
    ("true_map", "d"), [(np.exp, 1), (ridge, 5), (mixed, 2), (lambda z: z**3 / 3, 2), (ridge, 14)]
)
def test_it_beats_linear_regression_by_far(true_map, d):
    data = noisy(true_map, 400, d)
    assert error(fit(*data), true_map, d) < 0.15 * error(LinearRegression().fit(*data), true_map, d)


def test_a_linear_map_without_noise_is_found_exactly():
    matrix = np.array([[2, 1], [1, 3]])
    model = fit(*noisy(lambda z: z @ matrix + [5, -1], 20, noise=0))
    assert_allclose(model.predict([[100, 0], [0, 1]]), [[205, 99], [6, 2]], rtol=1e-6)


def test_rows_beyond_the_search_sample_still_lower_the_error(monkeypatch):
    monkeypatch.setattr(selection, "SEARCH_ROWS", 10)  # of 9,000 rows, the search then sees 300
    assert error(fit(*noisy(ridge, 9000)), ridge, 2) < error(fit(*noisy(ridge, 300)), ridge, 2) / 5


@pytest.mark.parametrize(("scale", "shift", "unit"), [(1e-150, 0, 1e100), (1e9, 1e13, 1e-9)])
def test_units_do_not_matter(scale, shift, unit):
    inputs, responses = noisy(ridge)
    scaled = fit(inputs * scale + shift, responses * unit).predict(inputs * scale + shift)
    assert_allclose(scaled / unit, fit(inputs, responses).predict(inputs), atol=1e-4)


def test_each_input_may_have_a_scale_of_its_own():
    inputs, responses = noisy(lambda z: 2 * np.tanh(2 * z), 500)
    inputs_in_units = inputs * [1e4, 1e-3]
    errors = fit(inputs_in_units, responses).predict(inputs_in_units) - 2 * np.tanh(2 * inputs)
    assert np.square(errors).mean() < 0.005


def test_weights_act_as_repeats_in_any_order_and_any_unit():
    inputs, responses = noisy(ridge)
    weights = np.random.default_rng(3).integers(0, 4, len(inputs))
    repeated = np.random.default_rng(4).permutation(np.repeat(np.arange(len(inputs)), weights))
    expected = fit(inputs[repeated], responses[repeated]).predict(inputs)
    for unit in (1, 1e-9, 1e300):
        assert_allclose(fit(inputs, responses, unit * weights).predict(inputs), expected, atol=1e-5)


def test_light_rows_count_for_little():
    inputs, responses = noisy(ridge, 600)
    responses[::2] += 5
    assert error(fit(inputs, responses, np.tile([1e-4, 1], 300)), ridge, 2) < 0.02


def test_labels_at_a_few_scores_count_one_by_one():
    rates = np.array([0.02, 0.03, 0.05, 0.5, 0.95, 0.97, 0.98])
    labels = np.arange(1000) < 1000 * rates[:, None]
    model = fit(np.repeat(np.arange(7), 1000), labels.ravel())
    assert_allclose(model.predict(np.arange(7)), rates, atol=0.02)


@pytest.mark.parametrize(
    ("inputs", "responses", "expected"),
    [
        (np.full((9, 2), 0.1), np.tile([[0, 3], [1, 3], [5, 3]], (3, 1)), [2, 3]),
        (noisy(ridge, 9)[0], np.full((9, 2), 7), [7, 7]),
    ],
)
def test_constant_inputs_or_responses_give_the_mean(inputs, responses, expected):
    model = persistence.loads(persistence.dumps(fit(inputs, responses)))[0]
    assert_allclose(model.predict([[3, -4]]), [expected])


@pytest.mark.parametrize(
    "true_map", [np.negative, np.square, lambda z: z[:, ::-1], lambda z: z + z[:, ::-1] * [1, -1]]
)
def test_it_warns_of_data_that_are_not_monotone(true_map):
    with pytest.warns(rc.DataWarning, match="not a cyclically monotone"):
        fit(*noisy(true_map))


@pytest.mark.parametrize("true_map", [np.zeros_like, np.round, np.sign, mixed])
def test_noise_and_jumps_get_no_warning(true_map, recwarn):
    fit(*noisy(true_map))
    assert not recwarn.list


@pytest.mark.parametrize(
    ("inputs", "responses", "weights", "message"),
    [
        (np.ones((9, 2)), np.ones((9, 3)), None, "same width"),
        (np.ones((9, 2)), np.ones((8, 2)), None, "inconsistent numbers of samples"),
        ([1, 2, np.nan], [1, 2, 3], None, "X contains NaN"),
        ([1, 2, 3], [1, np.inf, 3], None, "y contains infinity"),
        (np.eye(3), np.eye(3), None, "too few rows.*at least 5"),
        ([1, 2, 3], [1, 2, 3], [1, 0, 1], "too few rows"),
        ([1, 2, 3], [1, 2, 3], [1, -1, 1], "not negative"),
    ],
)
def test_bad_input_is_named(inputs, responses, weights, message):
    with pytest.raises(ValueError, match=message):
        fit(inputs, responses, weights)


@pytest.mark.parametrize("core", CORES)
def test_the_jacobian_is_that_of_finite_differences(core):
    rng = np.random.default_rng(5)
    term = Term(core, rng.standard_normal((2, 4)), 2.5, 0.7, is_free=rng.random((2, 4)) < 0.7)
    points = as_points(rng.standard_normal((6, 3)))

    def gradient(parameters):
        moved = term.with_parameters(parameters)
        return moved.coefficient * moved.unit_gradient(points).ravel()

    expected = approx_fprime(term.parameters, gradient)
    assert_allclose(term.jacobian(points).reshape(-1, 18).T, expected, atol=1e-4)


def test_leave_one_out_is_that_of_refitting_a_line():
    inputs, responses = noisy(lambda z: 2 * z, 30, 1)
    weights = np.random.default_rng(6).uniform(0.5, 1.5, 30)
    rows = least_squares.Observations(as_points(inputs), responses.T, weights, np.ones(30), np.ones(1))
    line = least_squares.refine(candidates.quadratics(rows.responses, rows), rows)
    expected = 0
    for row, rest in enumerate(~np.eye(30, dtype=bool)):
        refitted = LinearRegression().fit(inputs[rest], responses[rest], weights[rest])
        expected += weights[row] * (refitted.predict(inputs[[row]]) - responses[row]).item() ** 2
    assert least_squares.leave_one_out_error(line, rows) == pytest.approx(expected)


def test_it_saves_loads_and_pickles_bit_for_bit(model, refused):
    inputs = noisy(ridge, d=3)[0]
    rc.save(model, "model.json")
    for copy in (rc.load("model.json"), pickle.loads(pickle.dumps(model))):
        assert_array_equal(copy.predict(inputs), model.predict(inputs))
        assert_array_equal(copy.potential(inputs), model.potential(inputs))
    assert "a regression, not a calibrator" in refused("export model.json --output model.onnx")
    with pytest.raises(ValueError, match="not fitted"):
        rc.save(rc.SmoothBrenierRegression(), "model.json")


def test_a_loaded_model_refuses_columns_in_another_order():
    inputs, responses = noisy(ridge, 50)
    frame = pd.DataFrame(inputs, columns=["a", "b"])
    rc.save(fit(frame, responses), "model.json")
    with pytest.raises(ValueError, match="same order"):
        rc.load("model.json").predict(frame[["b", "a"]])


def test_the_stored_sample_still_loads():
    model, stored = persistence.load_with_metadata(SAMPLE)
    assert_allclose(model.predict(stored["queries"]), stored["outputs"], atol=1e-12)
    assert_allclose(model.potential(stored["queries"]), stored["potentials"], atol=1e-12)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("coefficients_", -1.0, "not convex"),
        ("powers_", 0.5, "not convex"),
        ("cores_", 2, "unknown kind"),
        ("ends_", 0, "ends_"),
        ("scale_", 10**400, "too large"),
    ],
    ids=lambda value: str(value)[:14],
)
def test_a_forged_file_is_refused(key, value, message):
    document = json.loads(SAMPLE.read_text())
    state = document["calibrator"]["state"]
    state[key] = [value, *state[key][1:]] if isinstance(state[key], list) else value
    document["sha256"] = persistence.checksum({part: document[part] for part in ("calibrator", "metadata")})
    Path("model.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"is damaged: .*{message}"):
        rc.load("model.json")


class OneTarget(rc.SmoothBrenierRegression):
    """scikit-learn's checks give one target for many inputs. This repeats it for each input."""

    def fit(self, X, y, sample_weight=None):
        is_plain = y is not None and np.asarray(X).ndim == 2 and np.asarray(y).ndim == 1
        responses = np.tile(np.asarray(y)[:, None], np.asarray(X).shape[1]) if is_plain else y
        return super().fit(X, responses, sample_weight)

    def predict(self, X):
        return super().predict(X).mean(axis=1)


DO_NOT_APPLY = {
    **dict.fromkeys(["check_fit1d", "check_fit2d_predict1d"], "a flat X is one column"),
    **dict.fromkeys(["check_regressor_multioutput", "check_supervised_y_2d"], "y has the width of X"),
    "check_regressors_train": "a repeated target is not a monotone map",
    "check_sample_weight_equivalence_on_dense_data": "it has fewer rows than inputs",
}


@pytest.mark.filterwarnings("ignore:y is not a cyclically")
@parametrize_with_checks([OneTarget()], expected_failed_checks=lambda _: DO_NOT_APPLY)
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setattr(selection, "MAX_ROUNDS", 1)
    check(estimator)
