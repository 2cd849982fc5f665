"""Finding methods and base models by name: built in, `module:Class`, or from an entry point."""

import inspect
import os
import sys
from collections.abc import Mapping
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

from bir_bench.cache import digest
from bir_bench.experiments.fingerprint import code_fingerprint, ship_local_code
from bir_bench.experiments.recipes import Recipe, options_in, plain_name
from bir_bench.messages import InputError, listing, one_line
from recalibrators import registry
from recalibrators.registry import Method

MODELS = {
    "mlp": Method(MLPClassifier, "scikit-learn's perceptron with 100 hidden units"),
    "svm": Method(
        SVC, "Linear support vector machine, read by its margins", {"kernel": "linear", "C": 0.025}
    ),
    "nb": Method(GaussianNB, "Gaussian naive Bayes"),
    "forest": Method(RandomForestClassifier, "Random forest of 100 trees"),
    "boosting": Method(HistGradientBoostingClassifier, "Gradient-boosted trees on histograms, 100 rounds"),
    "logistic": Method(LogisticRegression, "Multinomial logistic regression", {"max_iter": 1000}),
}
#: Built-in names that give way to a plug-in, which may have had the name first.
GIVE_WAY = {"svs", "ets", "bir-link", "bir-order", "platt", "beta", "spline", "vs"}
GIVE_WAY |= {"forest", "boosting", "logistic"}
#: For each role: what is built in, and the entry-point group that adds to it.
ROLES: dict[str, tuple[Mapping[str, Method], str]] = {
    "calibrate": (registry.CALIBRATORS | registry.EXTRAS, "bir_bench.methods"),
    "sim": (registry.SINGLE_INDEX, "bir_bench.single_index"),
    "model": (MODELS, "bir_bench.models"),
}


def plug_ins(role: str) -> dict[str, str]:
    """The names that installed packages add, with the `module:Class` of each."""
    return {point.name: point.value for point in entry_points(group=ROLES[role][1])}


def gives_way(role: str, name: str) -> bool:
    """Whether an installed plug-in takes the place of what is built in under this name."""
    return name in GIVE_WAY and name in plug_ins(role)


def find_recipe(role: str, name: str, options: Mapping[str, Any] | None = None) -> Recipe:
    """Look a name up, and try its options out. Those in a variant's name win over the others."""
    method, options = _find(role, plain_name(name)), {**(options or {}), **options_in(name)}
    if registry.lacks_extra(plain_name(name)):
        raise InputError(f"{name} needs the dirichletcal extra, on Python 3.12 or newer")
    if "input_kind" in options:
        raise InputError(f"{name}: input_kind follows from the scores, and cannot be set")
    accepts = frozenset(parameters_of(name, method.estimator))
    code = code_behind(method.estimator, method.title)
    recipe = Recipe(name, method.estimator, {**method.options, **options}, accepts, code)
    try:
        estimator = recipe.build()
        if hasattr(estimator, "check_options"):
            estimator.check_options()
        elif hasattr(estimator, "_parameter_constraints"):  # one of scikit-learn's
            estimator._validate_params()
    except Exception as error:
        unknown = [key for key in options if key not in accepts]
        cause = (
            f"unknown option {unknown[0]!r}; choose from {listing(sorted(accepts))}"
            if unknown
            else one_line(error)
        )
        raise InputError(f"{name}: {cause}") from None
    scorers = ("predict_proba", "decision_function") if role == "model" else ("predict_proba",)
    if not (hasattr(estimator, "fit") and any(hasattr(estimator, scorer) for scorer in scorers)):
        raise InputError(f"{name} needs the methods fit and {' or '.join(scorers)}")
    return recipe


def _find(role: str, name: str) -> Method:
    built_in = ROLES[role][0]
    if name in built_in and not gives_way(role, name):
        return built_in[name]
    if target := name if ":" in name else plug_ins(role).get(name):
        return Method(load_code(name, target), target)
    try:
        if role != "model":
            return registry.find(name, built_in)
    except ValueError:
        pass
    choices = listing([*built_in, *plug_ins(role)], 40)
    kind, more = ("model", "") if role == "model" else ("method", ", any bir<k>")
    raise InputError(f"unknown {kind} {name!r}; choose from {choices}{more} or module:Class")


def load_code(name: str, target: str) -> Any:
    """The class or function at `module:name`, which may be in the current folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # last, so that a file here cannot shadow a library
    try:
        estimator = resolve_name(target)
    except (Exception, SystemExit) as error:
        hint = "; write it as package.module:Class" if ".py:" in target else ""
        raise InputError(f"cannot load {name}: {type(error).__name__}: {one_line(error)}{hint}") from None
    if not callable(estimator):
        raise InputError(f"{name} must name a class or a function")
    ship_local_code(target.partition(":")[0])
    ship_local_code(getattr(estimator, "__module__", None) or "builtins")
    return estimator


def code_behind(estimator: Any, target: str) -> str:
    """A fingerprint of its module. A plug-in's `module:name` counts too, as that module may configure it."""
    code = code_fingerprint(getattr(estimator, "__module__", None) or "builtins")
    return digest(code, target, code_fingerprint(target.partition(":")[0])) if ":" in target else code


def parameters_of(name: str, estimator: Any) -> Mapping[str, inspect.Parameter]:
    """What a class or function takes."""
    try:
        return inspect.signature(estimator).parameters
    except (TypeError, ValueError):
        raise InputError(f"{name} does not tell its parameters; wrap it in a function of your own") from None
