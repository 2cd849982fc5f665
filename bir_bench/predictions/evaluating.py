"""The work of `evaluate`: the subgroups of `--by`, the calibrator of `--model`, and the gates for CI."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from bir_bench.messages import InputError, RunError, notice, require_known
from bir_bench.predictions.loading import Predictions
from bir_bench.predictions.proof import calling_the_library
from recalibrators import Change, Evaluation, TopClassEvaluation, before_after, evaluate, evaluate_top_class
from recalibrators.metrics import TABLE
from recalibrators.validation import natural_order, warn_if_fitted_on

MAX_SUBGROUPS = 1000
Found = Evaluation | TopClassEvaluation | Change


def evaluations(
    whole: Predictions, parts: Mapping[str, Predictions], calibrator: Any, **options: Any
) -> dict[str, Found]:
    """For each subgroup, as much as its predictions allow. The options are the library's."""

    def evaluated(part: Predictions) -> Found:
        about: dict[str, Any] = {"sample_weight": part.counts, "groups": part.groups, **options}
        if calibrator is not None:
            return before_after(calibrator, calibrator.classes_[part.labels], part.scores, **about)
        if part.top_class_of:
            return evaluate_top_class(part.labels, part.scores[:, 1], classes=part.top_class_of, **about)
        return evaluate(**part.as_arguments(), **options)

    with calling_the_library():
        warn_if_fitted_on(calibrator, whole.scores, whole.labels)  # a small subgroup would not show it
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


def with_calibrated(parts: Mapping[str, Predictions], calibrator: Any) -> dict[str, Predictions]:
    """Each subgroup twice: before the calibrator, and after."""
    both = {}
    for name, part in parts.items():
        start = f"{name}, " if name else ""
        both[f"{start}before"] = part
        both[f"{start}after"] = replace(
            part, scores=calibrator.predict_proba(part.scores), kind="probabilities"
        )
    return both


class Limit(NamedTuple):
    """A run fails if the figure is on this `side` of the bound: "above" or "below"."""

    figure: str
    side: str
    bound: float

    @classmethod
    def read(cls, side: str, text: str) -> "Limit":
        """From METRIC=VALUE."""
        figure, _, number = map(str.strip, text.partition("="))
        try:
            bound = float(number)
        except ValueError:
            bound = math.nan
        if not math.isfinite(bound):
            example = "gain=0.01" if side == "above" else "auc=0.8"
            raise InputError(
                f"--fail-{side} takes METRIC=VALUE with a finite number, such as {example}; got {text!r}"
            )
        require_known(f"--fail-{side} metric", figure, Evaluation.figure_names())
        if side == "above" and figure in TABLE and TABLE[figure].higher_is_better:
            notice(f"Warning: --fail-above {figure} fails the better models. Did you mean --fail-below?")
        return cls(figure, side, bound)

    def breach(self, found: Evaluation | TopClassEvaluation, where: str) -> str | None:
        """What is wrong, if anything. A figure that the rows do not determine cannot pass."""
        value = found.figures()[self.figure].value
        if math.isnan(value):
            return f"the rows do not determine {self.figure}{where}"
        if value > self.bound if self.side == "above" else value < self.bound:
            return f"{self.figure} is {value:.6g}{where}, {self.side} {self.bound:g}"
        if self.figure == "gain" and isinstance(found, Evaluation) and not found.conclusive:
            notice(
                f"Warning: gain is within its limit{where}, but on too few {found.evidence.unit}s to tell."
            )
        return None


class Gates(NamedTuple):
    """What makes `evaluate` end with status 1. With a calibrator, they judge its output."""

    limits: list[Limit]
    on_verdict: bool

    def require_measured(self, found: Mapping[str, Found]) -> None:
        """Refuse a gate on what the file does not show."""
        some = next(iter(found.values()))
        if not isinstance(some, TopClassEvaluation):
            return
        unmeasured = [f"--fail-{side} {name}" for name, side, _ in self.limits if name not in some.metrics]
        if self.on_verdict:
            unmeasured.append("--fail-if-miscalibrated")
        if unmeasured:
            raise InputError(f"{unmeasured[0]} needs every class's score, not only the top class's")

    def require_passed(self, found: Mapping[str, Found]) -> None:
        """Fail, naming every breach in any subgroup."""
        judged = {
            f" in {name!r}" if name else "": each.after if isinstance(each, Change) else each
            for name, each in found.items()
        }
        breaches = [limit.breach(each, where) for limit in self.limits for where, each in judged.items()]
        if self.on_verdict:
            breaches += [_wrong_verdict(each, where) for where, each in judged.items()]
        if any(breaches):
            raise RunError("; ".join(filter(None, breaches)))


def _wrong_verdict(found: Any, where: str) -> str | None:
    if not found.conclusive:
        notice(f"Warning: the verdict passes{where}, but on too few {found.evidence.unit}s to tell.")
    return f"the model is miscalibrated{where}" if found.verdict == "miscalibrated" else None
