"""The work of `evaluate`: the subgroups of `--by`, and the limits of `--fail-above`."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from bir_bench.messages import InputError, RunError, notice, require_known
from bir_bench.predictions.loading import Predictions
from bir_bench.predictions.proof import calling_the_library
from recalibrators import Evaluation, TopClassEvaluation, evaluate, evaluate_top_class
from recalibrators.metrics import METRICS
from recalibrators.validation import natural_order

MAX_SUBGROUPS = 1000
Limit = tuple[str, float]
Evaluations = Mapping[str, Evaluation | TopClassEvaluation]


def evaluations(parts: Mapping[str, Predictions], **options: Any) -> Evaluations:
    """For each subgroup, as much as its predictions allow. The options are the library's."""

    def evaluated(part: Predictions) -> Evaluation | TopClassEvaluation:
        if part.top_class_of is None:
            return evaluate(**part.as_arguments(), **options)
        about: dict[str, Any] = {
            "classes": part.top_class_of,
            "sample_weight": part.weights,
            "groups": part.groups,
        }
        return evaluate_top_class(part.labels, part.scores[:, 1], **about, **options)

    with calling_the_library():
        return {name: evaluated(part) for name, part in parts.items()}


def by_subgroup(whole: Predictions) -> dict[str, Predictions]:
    """Each subgroup's rows by its name, in order. Without subgroups, all rows go by the empty name."""
    if whole.subgroups is None:
        return {"": whole}
    names, parts = whole.subgroups.categories, {}
    if len(names) > MAX_SUBGROUPS:
        raise InputError(
            f"the column of --by has {len(names):,} values, beyond the limit of {MAX_SUBGROUPS:,}"
        )
    for name in sorted(names, key=natural_order):
        rows = whole.subgroups == name
        weights, groups = (None if each is None else each[rows] for each in (whole.weights, whole.groups))
        if weights is None or weights.any():
            scores, labels = whole.scores[rows], whole.labels[rows]
            parts[name] = replace(
                whole, scores=scores, labels=labels, weights=weights, groups=groups, subgroups=None
            )
        else:
            notice(f"Leaving out the subgroup {name!r}, whose weights are all zero.")
    return parts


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
