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
    """Write a fitted calibrator as an ONNX model, to serve it without this package.

    The model maps "scores" to "probabilities", both float32 and n × d, with the columns in the order of
    `classes_`. It computes in float64, which onnxruntime has on a CPU but not with WebGPU. A row that
    `predict_proba` would refuse comes out as NaN. Exporting needs the `onnx` extra.

    Parameters
    ----------
    calibrator : Calibrator
        A fitted calibrator, which may be shifted.
    path : str, path or binary stream
        Where to write. A failed write leaves an existing file as it was.
    metadata : dict, optional
        Any JSON values. The model stores them beside the classes, the column names and the kind of input.

    Raises
    ------
    UnsuitableError
        If the method cannot be exported, as ``prior``, ``bin``, ``irp``, ``oi`` and ``spline`` cannot.

    Examples
    --------
    >>> import io, onnx
    >>> import recalibrators as rc
    >>> calibrator = rc.make("ts").fit([0.1, 0.4, 0.6, 0.9], [0, 1, 0, 1])
    >>> stream = io.BytesIO()  # or a path, such as "model.onnx"
    >>> rc.export_onnx(calibrator, stream)
    >>> onnx.load_from_string(stream.getvalue()).graph.output[0].name
    'probabilities'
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
