"""`export`."""

import sys
from pathlib import Path
from typing import Any

import click

from bir_bench.cli import options
from bir_bench.messages import InputError, listing, notice


def load_model(model: str) -> tuple[Any, dict[str, Any]]:
    """A saved calibrator and its metadata, from a file or, for "-", from standard input."""
    from recalibrators import persistence

    try:
        if model == "-":
            return persistence.loads(sys.stdin.buffer.read(persistence.MAX_BYTES), "standard input")
        return persistence.load_with_metadata(model)
    except OSError as error:
        raise InputError(f"cannot read {model}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(str(error)) from None


@click.command()
@click.argument("model")
@click.option("--output", type=options.FILE, required=True, help="Where to write it; - is standard output.")
def export(model: str, output: Path) -> None:
    """Convert a saved MODEL to ONNX, to serve it without this package."""
    from bir_bench.files.output import check_output, open_output
    from recalibrators.export import onnx_bytes

    check_output(output, [model])
    calibrator, metadata = load_model(model)
    try:
        content = onnx_bytes(calibrator, metadata)
    except (ValueError, ImportError) as error:
        raise InputError(str(error)) from None
    with open_output(output) as stream:
        stream.write(content)
    kind, classes = calibrator.input_kind, calibrator.classes_.tolist()
    notice(f"Exported. Give it float32 {kind} with the classes in this order: {listing(classes)}.")
    if calibrator.n_features_in_ == 1:
        notice(f"It also takes one column, that of class {listing(classes[1:])}.")


COMMANDS = (export,)
