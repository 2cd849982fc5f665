"""Fitting a calibrator on a file, and the command line that would do it."""

import os
import re
import shlex
import subprocess
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.loading import Predictions, load_predictions
from bir_bench.predictions.request import Request, speaking_for_the_library
from recalibrators import Comparison, make, persistence
from recalibrators.fitting import with_options
from recalibrators.registry import find


def fit_to_file(request: Request, method: str, seed: int, is_plug_in: bool) -> bytes:
    """The content of the saved calibrator."""
    if is_plug_in or ":" in method:
        raise InputError("fit saves only built-in methods; fit a plug-in in Python")
    with speaking_for_the_library():
        calibrator = with_options(make(method), input_kind=request.kind, random_state=seed)
        found = load_predictions(request)
        are_integers = all(re.fullmatch("0|[1-9][0-9]{0,8}", name) for name in found.classes)
        classes = np.array(found.classes).astype(int if are_integers else str)
        calibrator.fit(
            _as_in_the_file(found), classes[found.labels], found.weights, classes=classes, groups=found.groups
        )
        metadata = {"columns": found.columns, "places": found.places, "label": request.label or "labels"}
        content = persistence.dumps(calibrator, metadata)
    chose = f": {calibrator.describe()}" if hasattr(calibrator, "describe") else ""
    notice(f"Fitted {method} on {len(found.labels):,} rows{chose}.")
    if found.places != sorted(found.places):
        notice(f"In Python, give it arrays with the classes in this order: {listing(found.classes)}.")
    return content


def _as_in_the_file(found: Predictions) -> Any:
    """The scores under their headers, or as the one column of two classes, which an export then takes."""
    if len(found.columns) > 1:
        return pd.DataFrame(found.scores, columns=found.columns, copy=False)
    negative, positive = found.scores.T
    return positive - negative if found.kind == "logits" else positive


def advice(found: Comparison, request: Request, is_plug_in: bool) -> str:
    """What to do after a comparison."""
    if (winner := found.winner) is None:
        return found.advice
    try:
        find(winner)
    except ValueError:
        is_plug_in = True
    if is_plug_in:
        return f"The plug-in {winner} helps most. `fit` saves only built-in methods, so fit it in Python."
    words = ["bir-bench", "fit", *request.as_words(), "--method", winner, "--output", "model.json"]
    return f"Next, fit and save {winner}:\n  {shell_line(words, windows=os.name == 'nt')}"


def shell_line(words: list[str], windows: bool) -> str:
    """Words quoted for the user's shell. Windows has no single quotes, and its own special characters."""
    if not windows:
        return shlex.join(words)
    quoted = (subprocess.list2cmdline([word]) for word in words)
    return " ".join(
        f'"{word}"' if word[0] != '"' and re.search("[&|<>^();,']", word) else word for word in quoted
    )
