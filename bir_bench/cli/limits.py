"""The limits of `evaluate --fail-above`."""

import math
from collections.abc import Iterable, Mapping

from bir_bench.messages import InputError, RunError, notice, require_known
from recalibrators.assessment.findings import Evaluation
from recalibrators.assessment.top_class import TopClassEvaluation
from recalibrators.metrics import METRICS

Limit = tuple[str, float]
Evaluations = Mapping[str, Evaluation | TopClassEvaluation]


def read_limit(text: str) -> Limit:
    """From METRIC=VALUE."""
    metric, _, number = map(str.strip, text.partition("="))
    try:
        most = float(number)
    except ValueError:
        most = math.nan
    if not math.isfinite(most):
        raise InputError(
            f"--fail-above takes METRIC=VALUE with a finite number, such as gain=0.01; got {text!r}"
        )
    require_known("--fail-above metric", metric, [*METRICS, "gain"])
    return metric, most


def require_measured(limits: Iterable[Limit], found: Evaluations) -> None:
    """Refuse a limit on what the file does not show."""
    some = next(iter(found.values()))
    for metric, _ in limits:
        if isinstance(some, TopClassEvaluation) and metric not in some.metrics:
            raise InputError(f"--fail-above {metric} needs every class's score, not only the top class's")


def require_within(limits: Iterable[Limit], found: Evaluations) -> None:
    """Fail, naming every value that is above its limit in any subgroup."""
    breaches = []
    for metric, most in limits:
        for subgroup, each in found.items():
            whole = each if isinstance(each, Evaluation) and metric == "gain" else None
            value = whole.gain.value if whole else each.metrics[metric].value
            where = f" in {subgroup!r}" if subgroup else ""
            if value > most:
                breaches.append(f"{metric} is {value:.6g}{where}, above {most:g}")
            elif whole and not whole.conclusive:
                units = f"{whole.evidence.unit}s"
                notice(f"Warning: gain is within its limit{where}, but on too few {units} to tell.")
    if breaches:
        raise RunError("; ".join(breaches))
