"""Finding metrics by name: built in, a variant of one, or a user's `module:function`."""

import inspect
from functools import partial
from typing import Any

import numpy as np

from bir_bench.experiments.fingerprint import code_fingerprint
from bir_bench.experiments.methods import load_code
from bir_bench.experiments.recipes import Recipe, Scoring, options_in, plain_name
from bir_bench.experiments.settings import METRICS, USUAL_BINS, Settings
from bir_bench.messages import InputError, listing, notice, one_line
from recalibrators import metrics
from recalibrators.fitting import attempt

#: What a study passes to a metric itself.
GIVEN = {"y", "p", "classes", "sample_weight", "input_kind"}


def find_scoring(settings: Settings) -> Scoring:
    """How the study's units score their predictions. Every name and option is checked now."""
    names = [name for name in settings.metrics if name not in (*METRICS, "seconds")]
    recipes = tuple(_find_metric(name, settings) for name in names)
    return Scoring(settings.pipeline.bins, settings.bins, recipes, "seconds" in settings.metrics)


def _find_metric(name: str, settings: Settings) -> Recipe:
    plain, chosen = plain_name(name), options_in(name)
    if plain == "seconds":
        raise InputError(f"{name}: seconds takes no options")
    is_ours = ":" not in plain
    function = getattr(metrics, plain) if is_ours else load_code(name, plain)
    parameters = inspect.signature(function).parameters
    if is_ours and (unknown := [key for key in chosen if key not in parameters.keys() - GIVEN]):
        choices = listing(sorted(parameters.keys() - GIVEN)) or "none"
        raise InputError(f"{name}: unknown option {unknown[0]!r}; it takes {choices}")
    usual: dict[str, Any] = {"bins": settings.pipeline.bins} if is_ours else {}
    if settings.bins != USUAL_BINS:
        usual["n_bins"] = settings.bins
    options = {key: value for key, value in usual.items() if key in parameters} | chosen
    recipe = Recipe(name, function, options, frozenset(parameters), code_fingerprint(function.__module__))
    try:
        inspect.signature(function).bind("y", "p", **options)
        if is_ours:
            recipe.build(*_good_predictions(2))
    except (TypeError, ValueError) as error:
        form = "" if is_ours else "; a metric is called as function(labels, probabilities)"
        raise InputError(f"{name}: {one_line(error)}{form}") from None
    return recipe


def prefers_higher(metric: Recipe) -> bool:
    """What a function's `greater_is_better` says, or else whether it gives more to good predictions."""
    stated = getattr(metric.estimator, "greater_is_better", None)
    if stated is not None:
        return bool(stated)
    for n_classes in (3, 2):
        gain = attempt(partial(_gain, metric, n_classes))
        if isinstance(gain, float) and abs(gain) > 1e-9:
            return gain > 0
    notice(
        f"Warning: {metric.name} does not tell good predictions from bad ones in a trial, so lower is taken "
        "as better. Set the function's attribute greater_is_better to True or False."
    )
    return False


def _gain(metric: Recipe, n_classes: int) -> float:
    """How much more the metric gives to good predictions than to the same ones in the wrong columns."""
    labels, good = _good_predictions(n_classes)
    wrong = np.roll(good, 1, axis=1)
    return float(metric.build(labels, good)) - float(metric.build(labels, wrong))


def _good_predictions(n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Labels, and the sharp probabilities that they were drawn from."""
    rng = np.random.default_rng(0)
    probabilities = rng.dirichlet(np.full(n_classes, 0.3), 600)
    return rng.multinomial(1, probabilities).argmax(axis=1), probabilities
