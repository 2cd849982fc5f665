"""The work of `evaluate`: its subgroups, its calibrator, its thresholds, and the gates for CI."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from bir_bench.messages import InputError, RunError, listing, notice, require_known
from bir_bench.predictions.applying import warn_if_unlike
from bir_bench.predictions.loading import Predictions
from bir_bench.predictions.proof import calling_the_library
from recalibrators import (
    Change,
    Decisions,
    Evaluation,
    Subgroups,
    TopClassEvaluation,
    before_after,
    decisions,
    evaluate,
    evaluate_by,
    evaluate_top_class,
)
from recalibrators.metrics import TABLE
from recalibrators.validation import ScoreWatch, subgroup_rows

Found = Evaluation | TopClassEvaluation | Change | Subgroups


@dataclass(frozen=True)
class Acting:
    """How the user acts on the scores: the options --threshold, --costs and --positive-class."""

    thresholds: Sequence[float]
    costs: Sequence[float] | None
    positive_class: str | None

    @classmethod
    def read(
        cls, thresholds: Sequence[float], costs: str | None, positive_class: str | None
    ) -> "Acting | None":
        """None if there are neither thresholds nor costs. It refuses bad ones before any file is read."""
        if not thresholds and costs is None:
            return None
        acting = cls(thresholds, None if costs is None else _read_costs(costs), positive_class)
        with calling_the_library():
            decisions([0], [0.5], acting.thresholds, acting.costs)
        return acting

    def for_file(self, whole: Predictions) -> "Acting":
        """With the class settled, so that every subgroup flags the same."""
        if whole.top_class_of:
            raise InputError("--threshold and --costs need every class's score, not only the top class's")
        if self.positive_class is None and len(whole.columns) == 1:
            return replace(self, positive_class=whole.classes[1])
        return self if self.positive_class else replace(self, positive_class=self.on(whole).positive_class)

    def on(self, rows: Predictions) -> Decisions:
        """What it leads to. The weights are taken as they are, so that subgroups add up to the whole."""
        arguments: dict[str, Any] = rows.as_arguments() | {"sample_weight": rows.weights}
        del arguments["groups"]
        with calling_the_library():
            return decisions(
                **arguments, thresholds=self.thresholds, costs=self.costs, positive_class=self.positive_class
            )


def _read_costs(text: str) -> tuple[float, float]:
    try:
        false_alarm, miss = map(float, text.split(","))
    except ValueError:
        raise InputError(f"--costs takes two numbers, FALSE_ALARM,MISS, such as 1,50; got {text!r}") from None
    return false_alarm, miss


@dataclass(frozen=True)
class Evaluated:
    """All rows, the calibrator of --model if any, and the evaluation."""

    whole: Predictions
    calibrator: Any
    acting: Acting | None
    found: Found

    @cached_property
    def versions(self) -> dict[str, Predictions]:
        """The rows "before" and "after" the calibrator. Without one, they go by the empty name."""
        rows = replace(self.whole, weights=self.whole.counts)
        if self.calibrator is None:
            return {"": rows}
        calibrated = replace(rows, scores=self.calibrator.predict_proba(rows.scores), kind="probabilities")
        return {"before": rows, "after": calibrated}

    def decisions(self) -> dict[tuple[str, str], Decisions]:
        """By the subgroup and by "before" or "after". Either is empty where it does not apply."""
        if self.acting is None:
            return {}
        versions = {when: by_subgroup(rows) for when, rows in self.versions.items()}
        return {
            (name, when): self.acting.on(parts[name])
            for name in parts_of(self.found)
            for when, parts in versions.items()
        }


def evaluation(
    whole: Predictions, by: str | None, calibrator: Any, positive_class: str | None, **options: Any
) -> Found:
    """As much as the predictions allow. The options are the library's."""

    def of_top_class(rows: Predictions) -> TopClassEvaluation:
        about: dict[str, Any] = {"sample_weight": rows.counts, "groups": rows.groups, **options}
        return evaluate_top_class(rows.labels, rows.scores[:, 1], classes=rows.top_class_of or (), **about)

    arguments = whole.as_arguments() | options
    if calibrator is not None:
        arguments["y"] = calibrator.classes_[whole.labels]
        del arguments["classes"], arguments["input_kind"]
        warn_if_unlike(ScoreWatch(calibrator).see(whole.scores))
    with calling_the_library():
        if whole.top_class_of and by:
            parts = by_subgroup(whole)
            for name in pd.Series(whole.subgroups).unique():
                if name not in parts:
                    notice(f"Warning: leaving out the subgroup {name!r}, whose weights are all zero.")
            return Subgroups({name: of_top_class(rows) for name, rows in parts.items()}, by)
        if whole.top_class_of:
            return of_top_class(whole)
        if by:
            values = pd.Series(whole.subgroups, name=by)
            return evaluate_by(**arguments, by=values, calibrator=calibrator, positive_class=positive_class)
        if calibrator is not None:
            return before_after(calibrator, scores=arguments.pop("p"), **arguments)
        return evaluate(**arguments)


def parts_of(found: Found) -> Mapping[str, Evaluation | TopClassEvaluation | Change]:
    """Each subgroup's evaluation by its name. Without subgroups, the one goes by the empty name."""
    return found if isinstance(found, Subgroups) else {"": found}


def by_subgroup(whole: Predictions) -> dict[str, Predictions]:
    """The rows of each subgroup that has weight, named as by `parts_of`."""
    if whole.subgroups is None:
        return {"": whole}
    parts = {name: whole.take(own) for name, own in subgroup_rows(whole.subgroups, len(whole.labels)).items()}
    return {name: part for name, part in parts.items() if part.weights is None or part.weights.any()}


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

    def require_measured(self, found: Found) -> None:
        """Refuse a gate on what the file does not show."""
        some = next(iter(parts_of(found).values()))
        if not isinstance(some, TopClassEvaluation):
            return
        unmeasured = [f"--fail-{side} {name}" for name, side, _ in self.limits if name not in some.metrics]
        if self.on_verdict:
            unmeasured.append("--fail-if-miscalibrated")
        if unmeasured:
            raise InputError(f"{unmeasured[0]} needs every class's score, not only the top class's")

    def require_passed(self, found: Found) -> None:
        """Fail, naming every breach in any subgroup."""
        judged = {
            name: each.after if isinstance(each, Change) else each for name, each in parts_of(found).items()
        }
        breaches = [
            limit.breach(each, _where([name])) for limit in self.limits for name, each in judged.items()
        ]
        if self.on_verdict:
            breaches.append(_wrong_verdict(found, judged))
        if any(breaches):
            raise RunError("; ".join(filter(None, breaches)))


def _wrong_verdict(found: Found, judged: Mapping[str, Any]) -> str | None:
    if small := [name for name, each in judged.items() if not each.conclusive]:
        unit = judged[small[0]].evidence.unit
        notice(f"Warning: the verdict passes{_where(small)}, but on too few {unit}s to tell.")
    if isinstance(found, Subgroups):
        failing = found.failing
    else:
        failing = [name for name, each in judged.items() if each.verdict == "miscalibrated"]
    return f"the model is miscalibrated{_where(failing)}" if failing else None


def _where(names: list[str]) -> str:
    return f" in {listing(map(repr, names))}" if any(names) else ""
