"""The limits of `evaluate --fail-above`."""

import math
from collections.abc import Iterable, Mapping

from bir_bench.messages import InputError, RunError, notice, require_known
from recalibrators.assessment.findings import Evaluation
from recalibrators.metrics import METRICS

Limit = tuple[str, float]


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


def require_within(limits: Iterable[Limit], found: Mapping[str, Evaluation]) -> None:
    """Fail, naming every value that is above its limit in any subgroup."""
    breaches = []
    for metric, most in limits:
        for subgroup, each in found.items():
            value = each.gain.value if metric == "gain" else each.metrics[metric].value
            where = f" in {subgroup!r}" if subgroup else ""
            if value > most:
                breaches.append(f"{metric} is {value:.6g}{where}, above {most:g}")
            elif metric == "gain" and not each.conclusive:
                notice(
                    f"Warning: gain is within its limit{where}, but on too few {each.evidence.unit}s to tell."
                )
    if breaches:
        raise RunError("; ".join(breaches))
