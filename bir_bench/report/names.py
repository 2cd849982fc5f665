"""What methods and metrics are called in a paper."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

from bir_bench.experiments.recipes import plain_name
from recalibrators.registry import built_in

METRICS = {
    "l1_ce": "L1 calibration error",
    "classwise_ce": "Classwise calibration error",
    "confidence_ce": "Confidence calibration error",
    "adaptive_ce": "Adaptive calibration error",
    "auc": "AUC",
    "accuracy": "Accuracy",
    "brier": "Brier score",
    "log_loss": "Log loss",
    "seconds": "Seconds",
}


def method_names(methods: Sequence[str]) -> dict[str, str]:
    """A readable name for each id. Methods that would share one keep their ids."""
    names = {method: _name(method) for method in methods}
    uses = Counter(names.values())
    return {method: name if uses[name] == 1 else method for method, name in names.items()}


def _name(method: str) -> str:
    plain = plain_name(method)
    if known := built_in(plain):
        return known.title + _options(method)
    return method[plain.rfind(":") + 1 :] or method


def _options(name: str) -> str:
    return f" {name[name.index('(') :]}" if "(" in name else ""


def metric_name(metric: str) -> str:
    """The id itself for a metric that this release does not know."""
    return METRICS[plain_name(metric)] + _options(metric) if plain_name(metric) in METRICS else metric


def score_name(score: str) -> str:
    """A metric's name inside a sentence."""
    name = metric_name(score)
    keeps_its_capital = name == score or plain_name(score) in ("brier", "auc", "l1_ce")
    return name if keeps_its_capital else name[0].lower() + name[1:]


def task_name(dataset: str, model: str) -> str:
    """Such as "glass, mlp"."""
    return f"{dataset}, {model}" if model else dataset


def legend(methods: Sequence[str], width: int) -> list[str]:
    """Lines that say what the ids mean. A plug-in's id says all that is known of it."""
    names = {
        m: name for m, name in method_names(methods).items() if built_in(plain_name(m)) and name not in m
    }
    half = (len(names) + 1) // 2
    columns = [
        [f"{method:<{max(map(len, part))}}  {names[method]}" for method in part]
        for part in (list(names)[:half], list(names)[half:])
    ]
    indent = max(map(len, columns[0]), default=0) + 4
    lines = [f"{left:<{indent}}{right}".rstrip() for left, right in zip_longest(*columns, fillvalue="")]
    return lines if all(len(line) <= width for line in lines) else [*columns[0], *columns[1]]
