"""Exporting calibrators to ONNX. `docs/formats.md` describes the model."""

import json
import os
from collections.abc import Mapping
from contextlib import nullcontext
from importlib.util import find_spec
from typing import Any, BinaryIO

from recalibrators.base import Calibrator, has_graph
from recalibrators.checks.errors import UnsuitableError
from recalibrators.graphs.model import build_model
from recalibrators.label_shift import ShiftedCalibrator
from recalibrators.persistence import Location, atomic_write
from recalibrators.registry import CALIBRATORS, id_of

FORMAT_VERSION = 1


def export_onnx(
    calibrator: Calibrator, path: Location | BinaryIO, *, metadata: Mapping[str, Any] | None = None
) -> None:
    """Write a fitted calibrator as a model for an ONNX runtime that has float64. Needs the `onnx` extra.

    The model maps "scores" to "probabilities", both float32 and n × d, with the columns in the order of
    `classes_`. It computes in float64, which onnxruntime has on a CPU, and lacks in its WebGPU
    build. A row that `predict_proba` would refuse comes out as NaN.

    Parameters
    ----------
    calibrator : any built-in one but `prior`, `bin`, `irp`, `oi` and `spline`
        It may be shifted. Any other raises `UnsuitableError`.
    path : where to write, or a binary stream. A failed write leaves the old file whole.
    metadata : any JSON, stored in the model beside the classes, their columns' names and the input's kind
    """
    content = onnx_bytes(calibrator, metadata)
    with atomic_write(path) if isinstance(path, str | os.PathLike) else nullcontext(path) as stream:
        stream.write(content)


def onnx_bytes(calibrator: Calibrator, metadata: Mapping[str, Any] | None = None) -> bytes:
    """The content of the file."""
    method = calibrator.members_[0] if isinstance(calibrator, ShiftedCalibrator) else calibrator
    if not has_graph(method):
        able = [name for name, known in CALIBRATORS.items() if has_graph(known.make())]
        raise UnsuitableError(f"{_name_of(method)} cannot be exported to ONNX; {', '.join(able)} can")
    if not hasattr(calibrator, "classes_"):
        raise ValueError(f"this {type(calibrator).__name__} is not fitted yet")
    if not find_spec("onnx"):
        raise ImportError("exporting needs the onnx extra: pip install '.[onnx]'")
    model = build_model(calibrator)
    model.model_version = FORMAT_VERSION
    about = {
        "classes": json.dumps(calibrator.classes_.tolist(), default=str),
        "columns": json.dumps(calibrator.headers_ if calibrator.n_features_in_ > 1 else None),
        "input_kind": calibrator.input_kind,
        "metadata": json.dumps(dict(metadata or {}), allow_nan=False),
    }
    for key, value in about.items():
        model.metadata_props.add(key=key, value=value)
    return model.SerializeToString()


def _name_of(calibrator: Any) -> str:
    """Its class, after its id if it has one."""
    name, kind = id_of(calibrator), type(calibrator).__name__
    return f"{name} ({kind})" if name else kind
