"""The work of `fit` and `shift`, and the command line for it that ends a comparison."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.messages import InputError, RunError, listing, notice
from bir_bench.predictions.applying import open_scores
from bir_bench.predictions.fitted import Fitted
from bir_bench.predictions.loading import Predictions, load_predictions
from bir_bench.predictions.proof import calling_the_library
from bir_bench.predictions.request import Request, shell_line, split_names
from recalibrators import Comparison, estimate_shares, make, persistence, shift
from recalibrators.fitting import Problem, attempt, with_options
from recalibrators.registry import built_in
from recalibrators.validation import few_cases


def fit_to_file(request: Request, method: str, seed: int, is_plug_in: bool) -> tuple[bytes, Any, Predictions]:
    """The content of the saved calibrator, the calibrator, and the rows of its fit."""
    if is_plug_in or ":" in method:
        raise InputError("fit saves only built-in methods; fit a plug-in in Python")
    with calling_the_library():
        calibrator = with_options(make(method), input_kind=request.kind, random_state=seed)
    found = load_predictions(request)
    are_integers = all(re.fullmatch("0|[1-9][0-9]{0,8}", name) for name in found.classes)
    classes = np.array(found.classes).astype(int if are_integers else str)

    if doubt := few_cases(found.labels, found.classes):
        notice(f"Warning: {doubt}.")

    def fitted() -> bytes:
        scores, labels = _as_in_the_file(found), classes[found.labels]
        calibrator.fit(scores, labels, found.counts, classes=classes, groups=found.groups)
        metadata = {"columns": found.columns, "places": found.places, "label": request.label or "labels"}
        return persistence.dumps(calibrator, metadata | dict.fromkeys(request.conversions, True))

    # The rows are valid by now, so the input is at fault only where it is beyond the method's limits.
    with calling_the_library():
        content = attempt(fitted)
    if isinstance(content, Problem):
        if content.status == "skipped":
            raise InputError(content.reason)
        raise RunError(f"{method} failed: {content.reason}")
    chose = f": {calibrator.describe()}" if hasattr(calibrator, "describe") else ""
    notice(f"Fitted {method} on {len(found.labels):,} rows{chose}.")
    if found.places != sorted(found.places):
        notice(f"In Python, give it arrays with the classes in this order: {listing(found.classes)}.")
    for option in request.conversions:
        notice(f"apply uses --{option} on these columns too. In Python or ONNX, give it probabilities.")
    return content, calibrator, found


def _as_in_the_file(found: Predictions) -> Any:
    """The scores under their headers, or as the one column of two classes, which an export then takes."""
    if len(found.columns) > 1:
        return pd.DataFrame(found.scores, columns=found.columns, copy=False)
    negative, positive = found.scores.T
    return positive - negative if found.kind == "logits" else positive


def read_shares(option: str, typed: Sequence[str]) -> dict[str, float]:
    """Each class's share, from texts such as `a=0.02,b=0.98`."""
    shares: dict[str, float] = {}
    for item in split_names(typed):
        name, _, number = (part.strip() for part in item.rpartition("="))
        if name in shares:
            raise InputError(f"{option} names class {name} twice")
        try:
            shares[name] = float(number[:-1]) / 100 if number.endswith("%") else float(number)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{option} takes CLASS=SHARE, as in a=0.02,b=0.98; got {item!r}")
    return shares


def shifted_file(
    calibrator: Any,
    metadata: Mapping[str, Any],
    target: Request | Mapping[str, float],
    old_shares: Mapping[str, float] | None,
) -> bytes:
    """The content of the shifted calibrator. `target` is the new shares, or a file to estimate them from."""
    with calling_the_library():
        if isinstance(target, Request):
            with open_scores(Fitted.of(calibrator, metadata), target) as new:
                scores = np.concatenate([scores for _, scores in new.blocks()])
            target = estimate_shares(calibrator, scores, old_shares=old_shares)
            intervals = (
                f"{name} {_percent(low)} to {_percent(high)}"
                for name, (low, high) in target.intervals.items()
            )
            notice(
                f"Estimated the new shares from {len(scores):,} rows. 95% intervals: {listing(intervals)}."
            )
        shifted = shift(calibrator, target, old_shares=old_shares)
    shares = (f"{label} {100 * share:.5g}%" for label, share in (shifted.class_shares_ or {}).items())
    notice(f"Shifted to these class shares: {listing(shares)}.")
    return persistence.dumps(shifted, metadata)


def _percent(share: float) -> str:
    """With two digits of the share or of its rest, whichever is smaller."""
    rest = float(f"{min(share, 1 - share):.2g}")
    return f"{100 * (rest if share < 0.5 else 1 - rest):.10g}%"


def advice(found: Comparison, request: Request, is_plug_in: bool) -> str:
    """What to do after a comparison."""
    if (winner := found.winner) is None:
        return found.advice
    if is_plug_in or not built_in(winner):
        return f"The plug-in {winner} helps most. `fit` saves only built-in methods, so fit it in Python."
    words = ["bir-bench", "fit", *request.as_words(), "--method", winner, "--output", "model.json"]
    return f"Next, fit and save {winner}:\n  {shell_line(words)}"
