"""Saving calibrators, and the smooth regression, as versioned JSON. `docs/formats.md` describes the format.

Loading runs no code and imports nothing: a file can only name a class of the registry, and fill in the
attributes that the class declares, with the shapes that it declares.
"""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from sklearn.utils.validation import check_is_fitted

from recalibrators.base import Calibrator
from recalibrators.blends import MEMBERS
from recalibrators.checks.errors import UnsuitableError, check_choice, check_number
from recalibrators.checks.histogram import ScoreHistogram
from recalibrators.checks.scores import INPUT_KINDS, MAX_CLASSES
from recalibrators.label_shift import ShiftedCalibrator
from recalibrators.registry import CALIBRATORS, EXTRAS
from recalibrators.regression.estimator import SmoothBrenierRegression

FORMAT, VERSION = "recalibrators", 1
MAX_BYTES = 200_000_000
MAX_DEPTH = 4
INDEX_ARRAYS = ("ends_", "leaf_", "cores_", "class_counts")
CLASSES = {method.estimator.__name__: method.estimator for method in (CALIBRATORS | EXTRAS).values()}
CLASSES |= {type(member.calibrator).__name__: type(member.calibrator) for member in MEMBERS.values()}
CLASSES[ShiftedCalibrator.__name__] = ShiftedCalibrator

Location = str | os.PathLike[str]
Model = Calibrator | SmoothBrenierRegression


def save(calibrator: Model, path: Location, *, metadata: Mapping[str, Any] | None = None) -> None:
    """Write a fitted calibrator to a JSON file, for `load` to read.

    Parameters
    ----------
    calibrator : Calibrator or SmoothBrenierRegression
        One of this package's calibrators, fitted, and perhaps shifted. Or a fitted smooth regression.
    path : str or path
        Where to write. A failed write leaves an existing file as it was.
    metadata : dict, optional
        Any JSON values, which the file keeps under "metadata".

    Raises
    ------
    TypeError
        For any other object, such as your own subclass or a `CalibratedClassifier`. Use pickle for those.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import recalibrators as rc
    >>> calibrator = rc.make("ts").fit([0.1, 0.4, 0.6, 0.9], [0, 1, 0, 1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.json")
    ...     rc.save(calibrator, path, metadata={"trained": "March"})
    ...     print("March" in path.read_text())
    True
    """
    if isinstance(calibrator, str | os.PathLike):  # as NumPy's `save` is called
        raise TypeError("give the calibrator first, and then the path")
    content = dumps(calibrator, metadata)
    with atomic_write(path) as stream:
        stream.write(content)


def load(path: Location) -> Any:
    """Read a calibrator that `save` or ``bir-bench fit`` wrote. Unlike a pickle, the file can run no code.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    Calibrator or SmoothBrenierRegression
        The fitted model, which predicts bit for bit as the saved one did.

    Raises
    ------
    ValueError
        If the file is damaged, is no saved calibrator, or has a newer format.

    Examples
    --------
    >>> import tempfile
    >>> import recalibrators as rc
    >>> calibrator = rc.make("ts").fit([0.1, 0.4, 0.6, 0.9], [0, 1, 0, 1])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     rc.save(calibrator, f"{folder}/model.json")
    ...     loaded = rc.load(f"{folder}/model.json")
    >>> loaded.temperature_ == calibrator.temperature_
    True
    """
    return load_with_metadata(path)[0]


def load_with_metadata(path: Location) -> tuple[Any, dict[str, Any]]:
    """Read a calibrator and the metadata saved with it."""
    with open(path, "rb") as stream:
        if os.fstat(stream.fileno()).st_size > MAX_BYTES:
            raise ValueError(f"{path} is larger than the limit of {MAX_BYTES:,} bytes for a saved calibrator")
        return loads(stream.read(MAX_BYTES), str(path))


def dumps(model: Model, metadata: Mapping[str, Any] | None = None) -> bytes:
    """The content of the file."""
    if type(model) is SmoothBrenierRegression:
        description = _describe_regression(model)
    else:
        description = _describe(model) | {
            "rows_seen": model._rows_seen,
            "class_shares": model._class_shares,
            "class_counts": model._class_counts,
            "histogram": model._histogram and {k: v.tolist() for k, v in model._histogram._asdict().items()},
        }
    body = {"calibrator": description, "metadata": dict(metadata or {})}
    content = json.dumps({"format": FORMAT, "version": VERSION, "sha256": checksum(body), **body}).encode()
    if len(content) >= MAX_BYTES:
        raise UnsuitableError(f"the calibrator takes {len(content):,} bytes; the limit is {MAX_BYTES:,}")
    return content + b"\n"


def loads(content: bytes, name: str = "the content") -> tuple[Any, dict[str, Any]]:
    """The calibrator and metadata in a file's content."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{name} is not a saved calibrator, or is damaged: bad JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f"{name} is not a saved calibrator")
    if document.get("version") != VERSION:
        raise ValueError(
            f"{name} has format version {document.get('version')!r:.20}, and this release reads version "
            f"{VERSION}; if a newer release wrote it, upgrade bir-bench"
        )
    try:
        body = {"calibrator": document["calibrator"], "metadata": dict(document["metadata"])}
        if document["sha256"] != checksum(body):
            raise ValueError("its checksum does not match")
        if body["calibrator"]["class"] == SmoothBrenierRegression.__name__:
            return _rebuild_regression(body["calibrator"]), body["metadata"]
        calibrator = _rebuild(body["calibrator"], MAX_DEPTH)
        _try_out(calibrator)
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:300]
        raise ValueError(f"{name} is damaged: {cause}") from None
    return calibrator, body["metadata"]


def checksum(body: Mapping[str, Any]) -> str:
    """SHA-256 of the compact JSON with sorted keys, so that reformatting a file does no harm."""
    text = json.dumps(body, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()


def _describe(calibrator: Calibrator) -> dict[str, Any]:
    name = type(calibrator).__name__
    if CLASSES.get(name) is not type(calibrator):
        if hasattr(calibrator, "best_estimator_"):
            raise TypeError(f"a {name} cannot be saved; save its best_estimator_")
        if hasattr(calibrator, "calibrators_"):
            raise TypeError(
                f"a {name} holds your model too, so store it with pickle or joblib.dump; rc.save takes "
                "each of its calibrators_, which read the scores of its estimators_"
            )
        raise TypeError(
            f"only the calibrators of this package can be saved, not {name}; use pickle for others"
        )
    return _record(calibrator, calibrator._headers) | {"classes": calibrator.classes_.tolist()}


def _describe_regression(model: SmoothBrenierRegression) -> dict[str, Any]:
    headers = model.feature_names_in_.tolist() if hasattr(model, "feature_names_in_") else None
    return _record(model, headers)


def _record(model: Model, headers: list[str] | None) -> dict[str, Any]:
    """What the description of any model holds."""
    check_is_fitted(model, msg="this %(name)s is not fitted yet")
    state = {
        key: [*map(_describe, getattr(model, key))]
        if axes == "calibrators"
        else np.asarray(getattr(model, key)).tolist()
        for key, axes in model._state.items()
    }
    # A generator's state is of no use after the fit.
    options = {
        key: None
        if isinstance(value, np.random.RandomState | np.random.Generator)
        else np.asarray(value).tolist()
        for key, value in model.get_params(deep=False).items()
    }
    return {
        "class": type(model).__name__,
        "options": options,
        "n_inputs": model.n_features_in_,
        "headers": headers,
        "state": state,
    }


def _rebuild_regression(description: dict[str, Any]) -> SmoothBrenierRegression:
    model = SmoothBrenierRegression(**description["options"])
    check_number("n_inputs", description["n_inputs"], 1, integer=True)
    model.n_features_in_ = description["n_inputs"]
    sizes = {"d": model.n_features_in_}
    for key, axes in model._state.items():
        setattr(model, key, _numbers(key, description["state"][key], axes, sizes))
    model._check_state()
    with np.errstate(all="ignore"):
        if not np.isfinite(model.predict(model.centre_[None])).all():
            raise ValueError("it does not give finite predictions")
    if (headers := _headers(description)) is not None:
        model.feature_names_in_ = np.array(headers, dtype=object)
    return model


def _rebuild(description: dict[str, Any], depth: int) -> Calibrator:
    if depth == 0:
        raise ValueError(f"calibrators are nested deeper than the limit of {MAX_DEPTH}")
    check_choice("the class", description["class"], CLASSES)
    calibrator = CLASSES[description["class"]](**description["options"])
    calibrator.check_options()
    check_choice("input_kind", calibrator.input_kind, INPUT_KINDS)
    classes = description["classes"]
    _check_classes(classes)
    check_number("n_inputs", description["n_inputs"], 1, len(classes), integer=True)
    sizes = {"d": len(classes)}
    for key, axes in calibrator._state.items():
        stored = description["state"][key]
        value = (
            [_rebuild(member, depth - 1) for member in stored]
            if axes == "calibrators"
            else _numbers(key, stored, axes, sizes)
        )
        setattr(calibrator, key, value)
    calibrator.classes_, calibrator.n_features_in_ = np.array(classes), description["n_inputs"]
    calibrator._headers = _headers(description)
    calibrator._rows_seen = hashes = description.get("rows_seen")
    if hashes is not None and not (isinstance(hashes, list) and {*map(type, hashes)} == {int}):
        raise ValueError("rows_seen must be a list of integers")
    if (shares := description.get("class_shares")) is not None:
        calibrator._class_shares = _numbers("class_shares", shares, "d", sizes).tolist()
    if (counts := description.get("class_counts")) is not None:
        calibrator._class_counts = _numbers("class_counts", counts, "d", sizes).tolist()
    if (histogram := description.get("histogram")) is not None:
        calibrator._histogram = _histogram(histogram, len(classes))
    calibrator._check_state()
    return calibrator


def _histogram(stored: dict[str, Any], n_classes: int) -> ScoreHistogram:
    edges = _numbers("the histogram's edges", stored["edges"], "e", {})
    counts = _numbers(
        "the histogram's counts", stored["counts"], "b d", {"b": len(edges) + 1, "d": n_classes}
    )
    if counts.min() < 0 or not counts.any():
        raise ValueError("the histogram must count some rows")
    return ScoreHistogram(edges, counts)


def _check_classes(classes: Any) -> None:
    are_distinct = isinstance(classes, list) and len(set(classes)) == len(classes)
    if not (are_distinct and 2 <= len(classes) <= MAX_CLASSES):
        raise ValueError("the classes must be a list of at least two distinct names")
    are_mixed = len({type(name) for name in classes}) > 1
    if are_mixed or any(isinstance(name, str) and len(name) > 1000 for name in classes):
        raise ValueError("the classes must be all numbers or all names of at most 1,000 characters")


def _headers(description: dict[str, Any]) -> list[str] | None:
    names = description["headers"]
    if names is None:
        return None
    are_texts = isinstance(names, list) and all(isinstance(name, str) for name in names)
    if not (are_texts and len(set(names)) == len(names) == description["n_inputs"]):
        raise ValueError("headers must name each score column once")
    return list(names)


def _numbers(key: str, stored: Any, axes: str, sizes: dict[str, int]) -> Any:
    """A finite number or array whose axes agree with those seen so far. Kernels do not check bounds."""
    array = np.array(stored, dtype=object)
    if not set(map(type, array.ravel())) <= {int, float} or array.ndim != len(axes.split()):
        raise ValueError(f"{key} must be {f'an array ({axes}) of numbers' if axes else 'a number'}")
    for axis, size in zip(axes.split(), array.shape, strict=True):
        if sizes.setdefault(axis, size) != size:
            raise ValueError(f"{key} has the wrong shape, {array.shape}")
    return array.astype(np.int64 if key in INDEX_ARRAYS else np.float64) if axes else stored


def _try_out(calibrator: Calibrator) -> None:
    d = len(calibrator.classes_)
    with np.errstate(all="ignore"):
        output = calibrator.predict_proba(np.vstack([np.full(d, 1 / d), np.eye(2, d)]))
        if not ((output >= 0).all() and np.allclose(output.sum(axis=1), 1)):
            raise ValueError("it does not give probabilities")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write under a temporary name, and rename once all is on disk. A device or pipe is written directly."""
    if Path(path).exists() and not Path(path).is_file():
        with open(path, "wb") as stream:
            yield stream
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with temporary.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
