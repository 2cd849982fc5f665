"""What every calibrator must do, as checks that run on any scikit-learn style calibrator.

Each check takes an unfitted calibrator and raises if it falls short. `bir-bench contract METHOD` runs them
all; with pytest, parametrise a test over `CHECKS`.
"""

import pickle
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import has_fit_parameter

from recalibrators.base import has_graph
from recalibrators.checks.errors import UnsuitableError
from recalibrators.compute import Array
from recalibrators.graphs.model import build_model
from recalibrators.simplex import softmax

#: One that does not apply returns the reason, or raises it as an `UnsuitableError`.
Check = Callable[[Any], str | None]
CHECKS: list[Check] = []
#: What follows the one line of each check's docstring.
_SECTIONS = """

Parameters
----------
calibrator : estimator
    An unfitted calibrator. The check raises an exception if it falls short.

Returns
-------
str or None
    None if it passes, or else why the check does not apply.

Examples
--------
>>> import recalibrators as rc
>>> from recalibrators import contract
>>> contract.{name}(rc.TemperatureScaling())
"""


def _check(function: Check) -> Check:
    if function.__doc__:
        function.__doc__ += _SECTIONS.format(name=function.__name__)
    CHECKS.append(function)
    return function


def run_contract(calibrator: Any) -> list[tuple[str, str, str]]:
    """Check that a calibrator behaves as the built-in ones do, by running every function in `CHECKS`.

    Parameters
    ----------
    calibrator : estimator
        An unfitted calibrator in scikit-learn's style. Only copies of it are fitted.

    Returns
    -------
    list of tuple
        For each check: its name, then "passed", "failed" or "skipped", then the reason if it did not pass.
        A calibrator that scikit-learn cannot copy gets only the failure of "can_be_cloned".

    Examples
    --------
    >>> import recalibrators as rc
    >>> from recalibrators.contract import run_contract
    >>> run_contract(rc.TemperatureScaling())[0]
    ('repeats_exactly', 'passed', '')
    """
    try:
        clone(calibrator)
    except Exception:
        need = "the checks copy it with scikit-learn's clone"
        remedy = "subclass recalibrators.Calibrator, and keep each argument of __init__ under its own name"
        return [("can_be_cloned", "failed", f"{need}; for that, {remedy}")]
    verdicts = []
    for check in CHECKS:
        try:
            with warnings.catch_warnings(action="ignore"):
                reason = check(calibrator) or ""
            verdicts.append((check.__name__, "skipped" if reason else "passed", reason))
        except Exception as error:
            status = "skipped" if isinstance(error, UnsuitableError) else "failed"
            verdicts.append(
                (check.__name__, status, " ".join(str(error).split())[:200] or type(error).__name__)
            )
    return verdicts


def _sample(n: int = 60, d: int = 3) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    labels = np.arange(n) % d
    return softmax(2 * rng.standard_normal((n, d)) + 2 * np.eye(d)[labels]), labels


def _output(calibrator: Any, scores: Any, labels: Any, queries: Any = None, **fit_options: Any) -> Array:
    """Fit a copy, and return its output on `queries` or else the same scores, which must be probabilities."""
    for name in fit_options:
        if not has_fit_parameter(calibrator, name):
            raise UnsuitableError(f"fit takes no {name}")
    queries = scores if queries is None else queries
    output = clone(calibrator).fit(scores, labels, **fit_options).predict_proba(queries)
    shape = (len(queries), np.shape(queries)[1] if np.ndim(queries) == 2 else 2)
    _require(output.shape == shape, f"the output has shape {output.shape}, not {shape}")
    _require((output >= 0).all(), "the output has negative or NaN entries")
    assert_allclose(output.sum(axis=1), 1, atol=1e-9, err_msg="rows must sum to 1")
    return output


def _of_logits(calibrator: Any) -> Any:
    if "input_kind" not in calibrator.get_params():
        raise UnsuitableError("it takes no input_kind, and will be given probabilities")
    return clone(calibrator).set_params(input_kind="logits")


def _require(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def _refuses(what: str, words: str, action: Callable[[], Any]) -> None:
    try:
        action()
    except UnsuitableError:
        raise
    except ValueError as error:
        _require(words in str(error), f"the error for {what} does not say {words!r}: {error}")
    else:
        raise AssertionError(f"{what} must raise a ValueError")


@_check
def repeats_exactly(calibrator: Any) -> None:
    """Two fits to the same rows give exactly the same output."""
    assert_array_equal(_output(calibrator, *_sample()), _output(calibrator, *_sample()))


@_check
def treats_rows_independently(calibrator: Any) -> None:
    """A row's output does not depend on the rows that come with it."""
    scores, labels = _sample()
    fitted = clone(calibrator).fit(scores, labels)
    alone = np.vstack([fitted.predict_proba(row[None]) for row in scores])
    assert_allclose(alone, fitted.predict_proba(scores), atol=1e-9)


@_check
def keeps_the_column_of_an_absent_class(calibrator: Any) -> None:
    """A class that no label has still gets its column."""
    _output(calibrator, [[0.7, 0.2, 0.1], [0.2, 0.7, 0.1], [0.5, 0.3, 0.2]], [0, 2, 0])
    _output(calibrator, _sample()[0], np.arange(60) % 2 * 2)


@_check
def takes_two_classes_as_one_column_or_two(calibrator: Any) -> None:
    """The positive class's column alone gives the same output as both columns."""
    scores, labels = _sample(d=2)
    both = np.column_stack([1 - scores[:, 1], scores[:, 1]])
    assert_allclose(_output(calibrator, both[:, 1], labels), _output(calibrator, both, labels), atol=1e-9)


@_check
def gives_repeated_rows_one_value_in_any_order(calibrator: Any) -> None:
    """Equal scores get equal outputs, whatever the order of the rows at the fit."""
    scores, labels = np.array([[0.8, 0.2]] * 3 + [[0.4, 0.6]]), np.array([1, 1, 1, 0])
    output = _output(calibrator, scores, labels)
    assert_allclose(output[:3], output[[0, 0, 0]], atol=1e-12)
    assert_allclose(_output(calibrator, scores[::-1], labels[::-1], scores), output, atol=1e-4)


@_check
def ends_on_degenerate_samples(calibrator: Any) -> None:
    """It fits perfect, always wrong or constant scores, one class, and a single row."""
    scores, labels = _sample()
    _output(calibrator, scores, scores.argmax(axis=1))
    _output(calibrator, scores, scores.argmin(axis=1))
    _output(calibrator, np.full((10, 2), [0.9, 0.1]), [0] * 6 + [1] * 4)
    _output(calibrator, np.full((9, 3), 1 / 3), labels[:9], scores)
    _output(calibrator, scores, np.zeros_like(labels))
    for n in (1, 2, 5):
        _output(calibrator, scores[:n], labels[:n], scores)


@_check
def takes_extreme_probabilities(calibrator: Any) -> None:
    """It takes probabilities that are 0, 1 or tiny."""
    scores, labels = _sample()
    extreme = np.vstack([np.eye(3), [1, 5e-324, 1e-310], [0, 0.5, 0.5], [0, 0, 1]])
    _output(calibrator, scores, labels, extreme)
    _output(calibrator, np.vstack([scores, extreme]), [*labels, 1, 1, 2, 1, 0, 2])


@_check
def takes_extreme_logits(calibrator: Any) -> None:
    """It takes logits that are huge or −∞."""
    (scores, labels), calibrator = _sample(), _of_logits(calibrator)
    extreme = np.array([[1e4, -1e4, 0], [-1e4, 1e4, 1e4], [0, -np.inf, 1], [-np.inf, -np.inf, 3]])
    _output(calibrator, np.log(scores), labels, extreme)
    _output(calibrator, np.vstack([np.log(scores), extreme]), [*labels, 1, 2, 1, 2])
    _output(calibrator, 1e4 * np.log(scores), labels)


@_check
def takes_rounded_probabilities(calibrator: Any) -> None:
    """It takes rounded rows, which do not quite sum to 1."""
    scores, labels = _sample()
    for rounded in (scores.astype(np.float32), scores.astype(np.float16), scores.round(2), scores.round(3)):
        _output(calibrator, rounded, labels)


@_check
def takes_any_container_and_leaves_it_alone(calibrator: Any) -> None:
    """It takes lists and read-only arrays, and never writes to its input."""
    scores, labels = _sample()
    expected, locked = _output(calibrator, scores, labels), np.asfortranarray(scores)
    assert_array_equal(scores, _sample()[0], "the caller's scores were modified")
    assert_array_equal(labels, _sample()[1], "the caller's labels were modified")
    locked.flags.writeable = False
    assert_allclose(_output(calibrator, locked, labels), expected, atol=1e-6)
    assert_allclose(_output(calibrator, scores.tolist(), labels.tolist()), expected, atol=1e-6)


@_check
def matches_named_labels_to_columns(calibrator: Any) -> None:
    """Text labels match the columns in sorted order, or in the order of `classes`."""
    (scores, labels), names = _sample(), np.array(["ant", "bee", "cat"])
    expected = _output(calibrator, scores, labels)
    assert_array_equal(
        clone(calibrator).fit(scores, names[labels]).predict(scores), names[expected.argmax(axis=1)]
    )
    assert_allclose(_output(calibrator, scores, names[::-1][labels], classes=names[::-1]), expected)


@_check
def ignores_rows_of_zero_weight(calibrator: Any) -> None:
    """A row of weight 0 has no effect on the fit."""
    scores, labels = _sample()
    weighted = _output(calibrator, scores, labels, sample_weight=np.arange(60) < 45)
    assert_allclose(weighted, _output(calibrator, scores[:45], labels[:45], scores), atol=1e-6)


@_check
def refuses_logits_as_probabilities(calibrator: Any) -> None:
    """Logits given as probabilities raise an error that names `input_kind`."""
    scores, labels = _sample()
    _refuses("logits", "input_kind", lambda: clone(calibrator).fit(np.log(scores), labels))


@_check
def refuses_bad_input_by_cause_and_row(calibrator: Any) -> None:
    """Bad scores or labels raise an error that names the cause, and any row at fault."""
    (scores, labels), fresh = _sample(), clone(calibrator)
    holed, unknown = scores.copy(), labels.copy()
    holed[7, 1], unknown[9] = np.nan, 5
    for words in ("NaN", "row 7"):
        _refuses("a NaN", words, lambda: fresh.fit(holed, labels))
    _refuses("no rows", "no rows", lambda: fresh.fit(scores[:0], labels[:0]))
    _refuses("unequal lengths", "length", lambda: fresh.fit(scores, labels[1:]))
    _refuses("an unknown label", "row 9", lambda: fresh.fit(scores, unknown))
    fresh.fit(scores, labels)
    _refuses("a NaN to predict", "row 7", lambda: fresh.predict_proba(holed))
    _refuses("another width", "4", lambda: fresh.predict_proba(np.full((2, 4), 0.25)))


@_check
def refuses_bad_options_by_name(calibrator: Any) -> None:
    """A misspelt or invalid option raises an error that names it."""
    _refuses("a misspelt option", "n_binz", lambda: clone(calibrator).set_params(n_binz=3))
    for name in calibrator.get_params().keys() & {"reg_lambda", "reg_mu", "n_bins", "floor", "input_kind"}:
        spoilt = clone(calibrator).set_params(**{name: -1})
        _refuses(f"{name}=-1", name, lambda spoilt=spoilt: spoilt.fit(*_sample()))  # type: ignore[misc]


@_check
def works_with_scikit_learn(calibrator: Any) -> None:
    """It works in a pipeline and a grid search, and survives pickling."""
    scores, labels = _sample()
    pipeline = make_pipeline(FunctionTransformer(), clone(calibrator))
    search = GridSearchCV(pipeline, {}, scoring="neg_log_loss", cv=2, error_score="raise").fit(scores, labels)
    _require(np.isfinite(search.best_score_), "the search's score is not finite")
    assert_array_equal(
        pickle.loads(pickle.dumps(search)).predict_proba(scores), _output(calibrator, scores, labels)
    )


@_check
def agrees_with_its_graph_if_it_has_one(calibrator: Any) -> str | None:
    """Any exported model predicts as it does. This is in `CHECKS` only with onnx and onnxruntime."""
    if not has_graph(calibrator):
        return "it has no graph, and cannot be exported"
    from onnxruntime import InferenceSession

    scores, labels = _sample()
    extreme = np.array([[0, 0, 0], [2, 2, -1], [0, -np.inf, 1], [-np.inf, -np.inf, 3], [1e4, -1e4, 0]])
    logits = np.vstack([np.log(scores), extreme, 3 * np.log(scores[:, ::-1])])

    def compare(fresh: Any, table: Array) -> None:
        fitted, rows = fresh.fit(table[: len(labels)], labels), table.astype(np.float32)
        (served,) = InferenceSession(build_model(fitted).SerializeToString()).run(None, {"scores": rows})
        assert_allclose(served, fitted.predict_proba(rows), atol=1e-6, err_msg=f"on {fitted.input_kind}")

    compare(clone(calibrator), softmax(logits))
    compare(_of_logits(calibrator), logits)
    return None


if not (find_spec("onnx") and find_spec("onnxruntime")):
    CHECKS.remove(agrees_with_its_graph_if_it_has_one)
