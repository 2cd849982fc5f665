"""The commands that make and use a saved calibrator: `fit`, `shift`, `apply` and `export`."""

from pathlib import Path
from typing import Any

import click

from bir_bench.cli import options
from bir_bench.cli.file_options import (
    check_plot,
    conversions,
    labelled_file,
    load_model,
    logits,
    request_of,
    scores,
    seed,
)
from bir_bench.messages import InputError, listing, notice


@click.command()
@labelled_file
@click.option(
    "--method",
    default="auto",
    show_default=True,
    help="The calibrator's id, as `bir-bench methods` lists them.",
)
@seed
@click.option("--plot", type=options.FILE, help="Draw the fitted map to this PNG, PDF or SVG file.")
@click.option("--output", type=options.FILE, required=True, help="Where to save it; - is standard output.")
def fit(method: str, seed: int, plot: Path | None, output: Path, **about: Any) -> None:
    """Fit a calibrator on FILE and save it.

    FILE holds scores and true labels, as for `evaluate`, of rows that the model was not trained on.
    The calibrator is saved as JSON, for `apply`, `shift` and `export`.
    """
    from bir_bench.experiments.methods import gives_way
    from bir_bench.files.output import check_output, open_output
    from bir_bench.predictions.fitting import fit_to_file

    check_output(output, [about["file"], about["labels"]])
    check_plot(plot, output, [about["file"], about["labels"]])
    content, calibrator, rows = fit_to_file(request_of(**about), method, seed, gives_way("calibrate", method))
    with open_output(output) as stream:
        stream.write(content)
    if plot:
        from bir_bench.report.diagrams import map_figure
        from bir_bench.report.figures import save_figure

        save_figure(map_figure(calibrator, rows), plot)
    if output.suffix.lower() == ".onnx":
        notice(f"{output} holds JSON, whatever its name. `bir-bench export` makes an ONNX model of it.")


@click.command()
@click.argument("model")
@click.option(
    "--shares",
    multiple=True,
    metavar="A=0.02,...",
    help="The new shares. Classes that you leave out get the rest.",
)
@click.option(
    "--estimate-from",
    "file",
    metavar="FILE",
    help="Estimate the new shares from the scores in this file. It needs no labels.",
)
@click.option(
    "--old-shares",
    multiple=True,
    metavar="A=0.5,B=0.5",
    help="The shares in the rows that MODEL was fitted on, if it does not hold them.",
)
@scores
@logits
@conversions
@options.dialect
@click.option("--output", type=options.FILE, required=True, help="Where to save it; - is standard output.")
def shift(
    model: str, shares: tuple[str, ...], old_shares: tuple[str, ...], output: Path, **about: Any
) -> None:
    """Adapt a saved MODEL to a population with other class shares.

    Use it when the calibration rows were balanced or undersampled, or a class has become more or less common.
    It assumes that the scores within each class are spread as they were.
    """
    from bir_bench.files.output import check_output, open_output
    from bir_bench.predictions.fitting import read_shares, shifted_file

    if bool(shares) == (about["file"] is not None):
        raise InputError("give either --shares or --estimate-from")
    if shares and (unused := [name for name, value in about.items() if value]):
        raise InputError(f"--{unused[0]} needs --estimate-from")
    if model == about["file"] == "-":
        raise InputError("only one of MODEL and --estimate-from can be standard input")
    check_output(output, [model, about["file"]])
    target = read_shares("--shares", shares) if shares else request_of(**about)
    old = read_shares("--old-shares", old_shares) if old_shares else None
    content = shifted_file(*load_model(model), target, old)
    with open_output(output) as stream:
        stream.write(content)


@click.command()
@click.argument("model")
@click.argument("file")
@scores
@logits
@conversions
@options.dialect
@click.option(
    "--suffix",
    metavar="TEXT",
    help="Keep the raw scores, and add the calibrated ones under names that end so.",
)
@click.option("--interval", is_flag=True, help="For venn-abers, also add columns that end in _low and _high.")
@click.option(
    "--output",
    type=options.FILE,
    help="Write here, in the format of its ending, instead of to standard output.",
)
def apply(model: str, suffix: str | None, interval: bool, output: Path | None, **about: Any) -> None:
    """Write FILE back with its scores calibrated by a saved MODEL.

    MODEL is a calibrator from `fit` or `shift`. FILE holds new scores from the same classifier, and needs
    no labels.
    """
    from bir_bench.files.output import check_output
    from bir_bench.predictions.applying import apply_to_file

    check_output(output, [model, about["file"]])
    if model == about["file"] == "-":
        raise InputError("only one of MODEL and FILE can be standard input")
    apply_to_file(*load_model(model), request_of(**about), output, suffix, interval)


@click.command()
@click.argument("model")
@click.option("--output", type=options.FILE, required=True, help="Where to write it; - is standard output.")
def export(model: str, output: Path) -> None:
    """Convert a saved MODEL to ONNX, to serve it anywhere.

    MODEL is a calibrator from `fit` or `shift`. This needs the onnx extra.
    """
    from bir_bench.files.output import check_output, open_output
    from recalibrators import DataError, export_onnx

    check_output(output, [model])
    calibrator, metadata = load_model(model)
    try:
        with open_output(output) as stream:
            export_onnx(calibrator, stream, metadata=metadata)
    except (DataError, ImportError) as error:
        raise InputError(str(error)) from None
    kind, classes = calibrator.input_kind, calibrator.classes_.tolist()
    notice(f"Exported. Give it float32 {kind} with the classes in this order: {listing(classes)}.")
    if calibrator.n_features_in_ == 1:
        notice(f"It also takes one column, that of class {listing(classes[1:])}.")


COMMANDS = (fit, shift, apply, export)
