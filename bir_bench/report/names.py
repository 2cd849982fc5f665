"""What methods and metrics are called in a paper."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import zip_longest

METHODS = {
    "none": "Uncalibrated",
    "prior": "Class frequencies",
    "bin": "Histogram binning",
    "dir": "Dirichlet calibration",
    "irp": "Recursive partitioning",
    "ir": "Isotonic regression",
    "ms": "Matrix scaling",
    "oi": "Order-invariant network",
    "ts": "Temperature scaling",
    "sms": "Structured matrix scaling",
    "svs": "Structured vector scaling",
    "ets": "Ensemble temperature scaling",
    "bir-smooth": "Smooth Brenier",
    "bir-link": "Brenier link",
    "bir-order": "Order-keeping Brenier link",
    "auto": "Cross-validated blend",
    "log": "Logistic regression",
    "cls": "Calibrated least squares",
    "lt": "LegendreTron",
}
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
    if cells := re.fullmatch(r"bir(\d+)", method):
        return f"Brenier (k = {cells[1]})"
    if (kind := method.removeprefix("dirichletcal-")) != method and kind in METHODS:
        return f"{METHODS[kind]} (dirichletcal)"
    return METHODS.get(method) or method.rpartition(":")[2] or method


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
