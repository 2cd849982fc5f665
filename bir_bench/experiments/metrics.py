"""Finding metrics by name: built in, a variant of one, or a user's `module:function`."""

import inspect
from functools import partial
from typing import Any

import numpy as np

from bir_bench.experiments.entries import id_of
from bir_bench.experiments.guard import guarded
from bir_bench.experiments.methods import code_behind, load_code, parameters_of
from bir_bench.experiments.recipes import Recipe, Scoring, options_in, plain_name
from bir_bench.experiments.settings import SECONDS, USUAL_BINS, PredictionSettings, Settings
from bir_bench.messages import InputError, listing, notice, one_line, require_known
from recalibrators.fitting import attempt
from recalibrators.metrics.table import TABLE, default_metrics

#: What a study passes to a metric itself.
GIVEN = {"y", "p", "classes", "sample_weight", "input_kind"}
#: A metric's preference is clear if it is so many times its spread between samples.
CLEAR_GAIN = 4


def find_scoring(settings: Settings) -> Scoring:
    """How the study's units score their predictions. Every name and option is checked now."""
    names = [name for name in settings.metrics if name not in (*default_metrics(), SECONDS)]
    recipes = tuple(_find_metric(name, settings) for name in names)
    return Scoring(
        settings.pipeline.bins,
        settings.bins or USUAL_BINS,
        recipes,
        is_timed=SECONDS in settings.metrics,
        has_diagram=isinstance(settings, PredictionSettings),
    )


def _find_metric(name: str, settings: Settings) -> Recipe:
    given = settings.behind("metrics", name)
    plain, chosen = (plain_name(name), options_in(name)) if isinstance(given, str) else (id_of(given), {})
    if plain == SECONDS:
        raise InputError(f"{name}: seconds takes no options")
    is_ours = ":" not in plain
    if is_ours:
        require_known("metric", plain, [*TABLE, SECONDS], " or module:function")
        function = TABLE[plain].function
    else:
        function = load_code(name, plain) if isinstance(given, str) else given
    parameters = parameters_of(name, function)
    if is_ours and (unknown := [key for key in chosen if key not in parameters.keys() - GIVEN]):
        choices = listing(sorted(parameters.keys() - GIVEN)) or "none"
        raise InputError(f"{name}: unknown option {unknown[0]!r}; it takes {choices}")
    usual: dict[str, Any] = {"bins": settings.pipeline.bins} if is_ours else {}
    if settings.bins:
        usual["n_bins"] = settings.bins
    options = {key: value for key, value in usual.items() if key in parameters} | chosen
    recipe = Recipe(name, function, options, frozenset(parameters), code_behind(function, plain), not is_ours)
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
    if not metric.is_plug_in:
        return TABLE[plain_name(metric.name)].higher_is_better
    if (stated := getattr(metric.estimator, "greater_is_better", None)) is not None:
        return bool(stated)
    advice = "The function's attribute greater_is_better, True or False, settles that."
    for n_classes in (3, 2):
        with guarded():
            gains = attempt(partial(_gains, metric, n_classes))
        if isinstance(gains, np.ndarray) and abs(gains.mean()) > max(CLEAR_GAIN * gains.std(), 1e-9):
            is_higher = bool(gains.mean() > 0)
            word = "higher" if is_higher else "lower"
            notice(f"Taking a {word} {metric.name} as better, as good predictions score so. {advice}")
            return is_higher
    notice(f"Warning: {metric.name} scores good and bad predictions alike; taking lower as better. {advice}")
    return False


def _gains(metric: Recipe, n_classes: int) -> np.ndarray:
    """In a few samples, how much more it gives to good predictions than to the same in the wrong columns."""
    gains = []
    for seed in range(5):
        labels, good = _good_predictions(n_classes, seed)
        wrong = np.roll(good, 1, axis=1)
        gains.append(float(metric.build(labels.copy(), good)) - float(metric.build(labels, wrong)))
    return np.array(gains)


def _good_predictions(n_classes: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Labels, and the sharp probabilities that they were drawn from. The classes' shares are unequal."""
    rng = np.random.default_rng(seed)
    probabilities = rng.dirichlet([0.7, 0.25, 0.1][:n_classes], 1000)
    return rng.multinomial(1, probabilities).argmax(axis=1), probabilities
