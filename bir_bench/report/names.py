"""What methods and metrics are called in a paper."""

from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

from recalibrators.registry import built_in

METRICS = {
    "l1_ce": "L1 calibration error",
    "classwise_ce": "Classwise calibration error",
    "confidence_ce": "Confidence calibration error",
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
    known = built_in(method)
    return known.title if known else method.rpartition(":")[2] or method


def metric_name(metric: str) -> str:
    """The id itself for a metric that this release does not know."""
    return METRICS.get(metric, metric)


def score_name(score: str) -> str:
    """A proper score's name inside a sentence."""
    return metric_name(score).replace("Log", "log")


def legend(methods: Sequence[str], width: int) -> list[str]:
    """Lines that say what the ids mean. A plug-in's id says all that is known of it."""
    names = {m: name for m, name in method_names(methods).items() if name not in m}
    half = (len(names) + 1) // 2
    columns = [
        [f"{method:<{max(map(len, part))}}  {names[method]}" for method in part]
        for part in (list(names)[:half], list(names)[half:])
    ]
    indent = max(map(len, columns[0]), default=0) + 4
    lines = [f"{left:<{indent}}{right}".rstrip() for left, right in zip_longest(*columns, fillvalue="")]
    return lines if all(len(line) <= width for line in lines) else [*columns[0], *columns[1]]
