"""Finding methods and base models: built in, `module:Class`, from an entry point, or given as objects."""

import inspect
import os
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from importlib import invalidate_caches
from importlib.metadata import entry_points
from pkgutil import resolve_name
from typing import Any

from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.neural_network import MLPClassifier
from sklearn.svm import SVC

from bir_bench import peers
from bir_bench.cache import digest
from bir_bench.experiments.entries import id_of
from bir_bench.experiments.fingerprint import code_fingerprint, plug_in_fingerprint
from bir_bench.experiments.guard import guarded
from bir_bench.experiments.recipes import Recipe, Tune, options_in, plain_name
from bir_bench.messages import InputError, listing, notice, one_line
from recalibrators import TunedCalibrator, registry
from recalibrators.fitting import describe_error, is_maker, open_options, rebuilt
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
GIVE_WAY = {"svs", "ets", "bir-link", "bir-order", "platt", "beta", "spline", "vs", "oi-zero", "venn-abers"}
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


def find_recipe(role: str, given: Any, options: Mapping[str, Any] | None = None) -> Recipe:
    """Look up an id, or take a class or an estimator, and try its options out. Those in an id win."""
    recipe = (
        _by_id(role, given, options or {}) if isinstance(given, str) else _of_object(given, options or {})
    )
    tells_its_options = isinstance(given, str) or is_maker(given)
    unknown = [key for key in recipe.options if tells_its_options and key not in recipe.accepts]
    name, choices = recipe.name, listing(sorted(recipe.accepts))
    if "input_kind" in recipe.options:
        raise InputError(f"{name}: input_kind follows from the scores, and cannot be set")
    if any(isinstance(value, Tune) for value in recipe.options.values()):
        if role != "calibrate":
            raise InputError(f"{name}: tune(...) is for calibrators; give a model as a GridSearchCV of it")
        recipe = _tuned(recipe)
    try:
        with guarded():
            estimator = recipe.build()
        if hasattr(estimator, "check_options"):
            estimator.check_options()
        elif hasattr(estimator, "_parameter_constraints"):  # one of scikit-learn's
            estimator._validate_params()
    except (Exception, SystemExit) as error:
        if unknown:
            raise InputError(f"{name}: unknown option {unknown[0]!r}; choose from {choices}") from error
        is_a_crash = recipe.is_plug_in and not isinstance(error, ValueError | TypeError)
        raise InputError(f"{name}: {describe_error(error) if is_a_crash else one_line(error)}") from error
    scorers = ("predict_proba", "decision_function") if role == "model" else ("predict_proba",)
    if not (hasattr(estimator, "fit") and any(hasattr(estimator, scorer) for scorer in scorers)):
        raise InputError(f"{name} needs the methods fit and {' or '.join(scorers)}")
    return recipe


def _by_id(role: str, name: str, options: Mapping[str, Any]) -> Recipe:
    method = _find(role, plain_name(name))
    if registry.lacks_extra(plain_name(name)):
        raise InputError(f"{name} needs the dirichletcal extra, on Python 3.12 or newer")
    options, is_plug_in = {**method.options, **options, **options_in(name)}, ":" in method.title
    accepts = frozenset(parameters_of(name, method.estimator))
    code = code_behind(method.estimator, method.title)
    return Recipe(name, method.estimator, options, accepts, code, is_plug_in)


def _of_object(given: Any, options: Mapping[str, Any]) -> Recipe:
    name = id_of(given)
    if not (callable(given) or hasattr(given, "fit")):
        raise InputError(f"{given!r:.60} is no id, no class and no estimator")
    code = code_behind(given, name)
    if is_maker(given):
        return Recipe(name, given, options, frozenset(parameters_of(name, given)), code, is_plug_in=True)
    is_copied_whole = not (hasattr(given, "get_params") or open_options(given) or options)
    if lost := [] if is_copied_whole else [*_set_after_init(given)]:
        notice(
            f"Warning: {listing(lost)} of {name} will be lost, as each fit builds the estimator anew from "
            "the arguments of its __init__. Make it one of those."
        )
    return Recipe(name, partial(rebuilt, given), options, frozenset(open_options(given)), code, True)


def _set_after_init(estimator: Any) -> Iterator[str]:
    """Its attributes that `__init__` would not give again, and those of the estimators within it."""
    try:
        arguments = {key: getattr(estimator, key) for key in inspect.signature(type(estimator)).parameters}
        with guarded():
            own, fresh = vars(estimator), vars(type(estimator)(**arguments))
    except Exception:  # building it will say so, if that matters
        return
    is_fitted = any(key.endswith("_") for key in own.keys() - fresh.keys())
    for key, value in own.items():
        is_a_setting = isinstance(value, str | int | float) and "_" not in (key[0], key[-1])
        if is_a_setting and not is_fitted and repr(fresh.get(key)) != repr(value):
            yield key
    for value in arguments.values():
        if hasattr(value, "fit") and not is_maker(value):
            yield from _set_after_init(value)


def _tuned(recipe: Recipe) -> Recipe:
    """The same method, with each `tune(...)` chosen by a search within the rows of each fit."""
    grid = {key: [*value.values] for key, value in recipe.options.items() if isinstance(value, Tune)}
    fixed = {key: value for key, value in recipe.options.items() if key not in grid}
    search = partial(TunedCalibrator, partial(recipe.estimator, **fixed), grid)
    accepts = recipe.accepts & {"input_kind", "random_state"} - recipe.options.keys()
    code = digest(recipe.key(), code_fingerprint(TunedCalibrator.__module__))
    return replace(recipe, estimator=search, options={}, accepts=frozenset(accepts), code=code)


def _find(role: str, name: str) -> Method:
    built_in = ROLES[role][0]
    if name in built_in and not gives_way(role, name):
        return built_in[name]
    if target := name if ":" in name else plug_ins(role).get(name):
        return Method(load_code(name, target), target)
    if role == "calibrate" and name in peers.ENTRIES:
        return Method(peers.Peer, name, {"name": name, "expected_versions": peers.versions(name)})
    try:
        if role != "model":
            return registry.find(name, built_in)
    except ValueError:
        pass
    choices = listing([*built_in, *plug_ins(role)], 40)
    kind, more = ("model", "") if role == "model" else ("method", ", any bir<k>")
    if role == "calibrate" and name.startswith("peer"):
        choices, more = listing(peers.ENTRIES, 40), ""
    hint = registry.name_hint(name, built_in)
    raise InputError(f"unknown {kind} {name!r}; {hint}choose from {choices}{more} or module:Class")


def load_code(name: str, target: str) -> Any:
    """The class or function at `module:name`, which may be in the current folder."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # last, so that a file here cannot shadow a library
    invalidate_caches()  # a notebook may have written the file just now
    try:
        with guarded() as warnings:
            estimator = resolve_name(target)
    except (Exception, SystemExit) as error:
        hint = "; write it as package.module:Class" if ".py:" in target else ""
        raise InputError(f"cannot load {name}: {describe_error(error)}{hint}") from error
    for text in warnings:
        if "DeprecationWarning" not in text:  # libraries raise many as they load
            notice(f"Warning: as it was loaded, {name} gave {text}.")
    if not callable(estimator):
        raise InputError(f"{name} must name a class or a function")
    return estimator


def code_behind(estimator: Any, target: str) -> str:
    """A fingerprint of its module, or of a plug-in. The module of `module:name` may have configured that."""
    if ":" in target:
        return plug_in_fingerprint(estimator, target.partition(":")[0])
    return code_fingerprint(estimator.__module__)


def parameters_of(name: str, estimator: Any) -> Mapping[str, inspect.Parameter]:
    """What a class or function takes."""
    try:
        return inspect.signature(estimator).parameters
    except (TypeError, ValueError):
        raise InputError(f"{name} does not tell its parameters; wrap it in a function of your own") from None
