"""Fitting and reading any scikit-learn style model or calibrator, as tasks that may fail on their own.

Labels index the score columns here.
"""

import inspect
import sys
import sysconfig
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.utils.validation import has_fit_parameter

from recalibrators.checks.errors import UnsuitableError
from recalibrators.checks.rows import already_checked
from recalibrators.compute import Array
from recalibrators.simplex import softmax

#: An error's place is never in these.
OUR_PACKAGES = {"recalibrators", "bir_bench"}
LIBRARIES = {"numpy", "scipy", "sklearn", "numba", "llvmlite", "ot", "joblib", "cloudpickle", "dirichletcal"}

Task = Callable[[], Any]
#: Runs tasks anywhere and in any order, and yields each one's key with its result or `Problem`.
Runner = Callable[[Mapping[Any, Task]], Iterator[tuple[Any, Any]]]


def score_kind(model: Any) -> str:
    """A model is read through `predict_proba` if it has one, and else through `decision_function`."""
    return "probabilities" if hasattr(model, "predict_proba") else "logits"


def model_scores(
    model: Any, X: Any, n_classes: int, kind: str = "probabilities", columns: Array | None = None
) -> Array:
    """A model's scores, with a column also for classes that it never saw. See `with_every_class`."""
    return with_every_class(model, model_output(model, X, kind), n_classes, kind, columns)


def model_output(model: Any, X: Any, kind: str) -> Array:
    """A model's scores for the classes that it knows."""
    return (
        np.asarray(model.predict_proba(X), dtype=np.float64)
        if kind == "probabilities"
        else _margins(model, X)
    )


def with_every_class(model: Any, known: Array, n_classes: int, kind: str, columns: Array | None) -> Array:
    """Those scores in their columns, with no chance for the other classes.

    `columns` gives the column of each class that the model knows; one trained on 0..d-1 needs none.
    """
    if columns is None and known.shape[1:] == (n_classes,):
        return known
    columns = getattr(model, "classes_", np.arange(n_classes)) if columns is None else columns
    if known.shape[1:] != (len(columns),):
        raise ValueError(f"{type(model).__name__} gave scores of shape {known.shape} for {n_classes} classes")
    scores = np.full((len(known), n_classes), 0.0 if kind == "probabilities" else -np.inf)
    scores[:, columns] = known
    return scores


def _margins(model: Any, X: Any) -> Array:
    margins = model.decision_function(X)
    if margins.ndim == 1:
        return np.column_stack([-margins / 2, margins / 2])
    if getattr(_last_step(model), "decision_function_shape", None) == "ovo":
        raise ValueError(
            "decision_function_shape='ovo' scores pairs of classes, not classes; set it to 'ovr'"
        )
    return margins


def _last_step(model: Any) -> Any:
    """The estimator whose scores a pipeline, a search or another wrapper hands on."""
    from sklearn.pipeline import Pipeline  # loading a calibrator must not wait for it

    if isinstance(model, Pipeline):
        return _last_step(model[-1])
    if isinstance(model, FrozenEstimator):
        return _last_step(model.estimator)
    inner = (getattr(model, name, None) for name in ("best_estimator_", "final_estimator_", "estimator_"))
    return next((_last_step(step) for step in inner if hasattr(step, "classes_")), model)


def with_options(calibrator: Any, **options: Any) -> Any:
    """The calibrator, set to those of the options that it has, such as `input_kind` and `random_state`."""
    if hasattr(calibrator, "get_params"):
        calibrator.set_params(**{name: options[name] for name in options.keys() & calibrator.get_params()})
    return calibrator


def is_maker(estimator: Any) -> bool:
    """Whether it is a class or a function that makes an estimator, and not one that is made."""
    return isinstance(estimator, type) or (callable(estimator) and not hasattr(estimator, "fit"))


def open_options(estimator: Any) -> set[str]:
    """Which of `input_kind` and `random_state` to set: those that it takes, but no seed that it was given."""
    if is_maker(estimator):
        return inspect.signature(estimator).parameters.keys() & {"input_kind", "random_state"}
    parameters = inspect.signature(type(estimator).__init__).parameters
    names = parameters.keys() & {"input_kind", "random_state"}
    if "random_state" in names:
        usual = parameters["random_state"].default
        if getattr(estimator, "random_state", usual) != usual:
            names.remove("random_state")
    return names


def rebuilt(estimator: Any, /, **options: Any) -> Any:
    """A new estimator with these options, from a class or a function, or like one that exists."""
    if is_maker(estimator):
        return estimator(**options)
    copy = clone(estimator, safe=False)
    if not options:
        return copy
    if hasattr(copy, "set_params"):
        return copy.set_params(**options)
    # A plain class may compute with its arguments in __init__, so that has to run again.
    kept = inspect.signature(type(copy)).parameters.keys() - options.keys()
    if lost := sorted(name for name in kept if not hasattr(copy, name)):
        raise TypeError(
            f"{type(copy).__name__} must keep its argument {lost[0]} as self.{lost[0]}, to be copied with "
            f"another {' and '.join(options)}; or give the class itself"
        )
    new = type(copy)(**{name: getattr(copy, name) for name in kept}, **options)
    for name in getattr(copy, "__dict__", {}).keys() - getattr(new, "__dict__", {}).keys():
        setattr(new, name, getattr(copy, name))
    return new


def readable(scores: Array, kind: str, options: Collection[str]) -> Array:
    """The scores as a method with these options reads them: one without `input_kind` gets probabilities."""
    return softmax(scores) if kind == "logits" and "input_kind" not in options else scores


def fit_calibrator(
    calibrator: Any, scores: Array, labels: Array, weights: Array | None = None, groups: Array | None = None
) -> Any:
    """Fit a copy on checked rows. One that takes no groups goes without; weights cannot be done without."""
    extras = {"classes": np.arange(scores.shape[1]), "groups": groups}
    if weights is not None and (weights != 1).any():
        if not has_fit_parameter(calibrator, "sample_weight"):
            raise UnsuitableError(f"{type(calibrator).__name__}.fit takes no sample_weight")
        extras["sample_weight"] = weights
    taken = {
        key: value
        for key, value in extras.items()
        if value is not None and has_fit_parameter(calibrator, key)
    }
    fitted = clone(calibrator, safe=False)
    with already_checked():
        fitted.fit(scores, labels, **taken)
    return fitted


def mean_probabilities(members: Iterable[tuple[Any, Array]]) -> Array:
    """The mean output of fitted calibrators, each on its own base model's scores."""
    outputs = [model_scores(fitted, scores, scores.shape[1]) for fitted, scores in members]
    return outputs[0] if len(outputs) == 1 else np.mean(outputs, axis=0)


def require_probabilities(rows: Array) -> Array:
    """The metrics forgive rounded rows; a method gets no such help."""
    if not (rows.min() >= 0 and np.abs(rows.sum(axis=1) - 1).max() < 1e-4):
        raise ValueError("predict_proba must give finite, non-negative rows that sum to 1")
    return rows


@dataclass(frozen=True)
class Problem:
    """Why a task gave no result: "skipped" if the method cannot run on it, else "failed"."""

    status: str
    reason: str
    #: Python's account of a failure.
    traceback: str = field(default="", compare=False, repr=False)


def attempt(task: Task) -> Any:
    """The task's result, or its `Problem`."""
    try:
        return task()
    except (Exception, SystemExit) as error:
        if isinstance(error, UnsuitableError):
            return Problem("skipped", _text_of(error))
        return Problem("failed", describe_error(error), "".join(traceback.format_exception(error)))


def describe_error(error: BaseException) -> str:
    """On one line: its class, its text, and the file and line of the user's own code that raised it."""
    return f"{type(error).__name__}: {_text_of(error)}{_place(error)}"


def _text_of(error: BaseException) -> str:
    return " ".join(str(error).split())[:400] or type(error).__name__


def _place(error: BaseException) -> str:
    """The last line that ran of code that is not installed, or else of the installed plug-in."""
    lines = []
    for frame, number in traceback.walk_tb(error.__traceback__):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in OUR_PACKAGES | LIBRARIES | sys.stdlib_module_names:
            lines.append((package, Path(frame.f_code.co_filename), number))
    local = [line for line in lines if not _is_installed(line[1])]
    own = local or [line for line in lines if line[0] == lines[0][0]]
    return f" ({own[-1][1].name}, line {own[-1][2]})" if own else ""


def _is_installed(path: Path) -> bool:
    """The frames of compiled libraries have relative paths."""
    folders = [sysconfig.get_path(kind) for kind in ("purelib", "platlib")]
    return path.suffix == ".pyx" or any(map(path.is_relative_to, folders))


def run_here(tasks: Mapping[Any, Task]) -> Iterator[tuple[Any, Any]]:
    """One task after the other, in this process."""
    return ((key, attempt(task)) for key, task in tasks.items())
