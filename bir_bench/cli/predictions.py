"""`evaluate`, `compare`, `fit`, `shift`, `apply` and `export`."""

import ctypes
import platform
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bir_bench.cli import options
from bir_bench.messages import InputError, RunError, listing, notice, require_known
from bir_bench.report import format_for

if TYPE_CHECKING:
    from bir_bench.predictions.request import Request

scores = click.option(
    "--scores",
    multiple=True,
    metavar="A,B,...",
    help="The score columns, or the list or array that holds them, if that is unclear.",
)
logits = click.option("--logits", is_flag=True, help="The scores are logits or margins, not probabilities.")
conversions = options.stack(
    click.option(
        "--rescale",
        is_flag=True,
        help="For percentages, or a sigmoid for each class: divide one column by 100, or several by "
        "their sum.",
    ),
    click.option("--exp", is_flag=True, help="The scores are natural logarithms of probabilities."),
)
seed = click.option(
    "--seed",
    type=click.IntRange(0, 2**31),
    default=0,
    show_default=True,
    help="The seed of all random choices.",
)
group = click.option(
    "--group",
    metavar="COLUMN",
    help="A column, such as a patient's id, whose equal values mark related rows.",
)
reading = options.stack(
    click.option("--label", metavar="COLUMN", help="The column, or npz array, of true labels."),
    click.option("--labels", metavar="FILE", help="A file of true labels, in the order of the scores' rows."),
    scores,
    click.option(
        "--classes", multiple=True, metavar="A,B,...", help="The class of each score column, in order."
    ),
    logits,
    conversions,
    click.option(
        "--weight", metavar="COLUMN", help="The column of weights: how many rows each row stands for."
    ),
    group,
)
labelled_file = options.stack(click.argument("file"), reading, options.dialect)


def _request(encoding: str | None, decimal: str | None, **about: Any) -> "Request":
    from bir_bench.files.encoding import Dialect
    from bir_bench.predictions.request import Request

    return Request(dialect=Dialect(encoding, decimal), **about)


def _check_plot(plot: Path | None, output: Path | None, inputs: list[str | None]) -> None:
    from bir_bench.files.output import check_output

    check_output(plot, inputs)
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot must end in .png, .pdf or .svg; got {plot}")
    if plot and output and plot.resolve() == output.resolve():
        raise InputError(f"--plot and --output are both {plot}")


def _known_class(option: str, typed: str | None, classes: list[str]) -> str | None:
    from recalibrators.validation import spelt_as

    if typed is None:
        return None
    require_known(option, name := spelt_as(typed, classes), classes)
    return name


def _reuse_freed_memory() -> None:
    """Tell glibc to keep what is freed: fresh pages for each pass over the rows cost a tenth of the time."""
    trim_threshold, mmap_threshold = -1, -3  # as malloc.h numbers them
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(mmap_threshold, 32 << 20)
        set_option(trim_threshold, 64 << 20)


@click.command()
@labelled_file
@click.option("--model", metavar="FILE", help="A saved calibrator: evaluate the scores before and after it.")
@click.option(
    "--by", metavar="COLUMN", help="Evaluate the rows of each value of this column, such as a month."
)
@click.option(
    "--threshold",
    "thresholds",
    type=float,
    multiple=True,
    metavar="P",
    help="Show what happens if rows at or above this probability are flagged. Repeatable.",
)
@click.option(
    "--costs",
    metavar="FALSE_ALARM,MISS",
    help="What each kind of error costs, as in 1,50. Without --threshold, they imply one.",
)
@click.option(
    "--positive-class",
    metavar="CLASS",
    help="The class to flag, and whose rate --by shows. With more than two, --threshold and --costs need it.",
)
@click.option(
    "--bins",
    "n_bins",
    type=click.IntRange(1, 1000),
    metavar="N",
    default=15,
    show_default=True,
    help="The number of bins for the ECE and the other binned errors.",
)
@click.option("--equal-mass", is_flag=True, help="Give those bins equal shares of rows, not equal widths.")
@click.option(
    "--fail-if-miscalibrated", is_flag=True, help='End with status 1 on the verdict "miscalibrated".'
)
@click.option(
    "--fail-above",
    multiple=True,
    metavar="METRIC=VALUE",
    help="End with status 1 if this metric is above the value, as in gain=0.01. Repeatable.",
)
@click.option(
    "--fail-below",
    multiple=True,
    metavar="METRIC=VALUE",
    help="End with status 1 if this metric is below the value, as in auc=0.8. Repeatable.",
)
@click.option(
    "--plot",
    type=options.FILE,
    help="Draw reliability diagrams to this PNG, PDF or SVG file, with any subgroups and decision curve.",
)
@click.option("--plot-class", metavar="CLASS", help="A class that the diagrams must show.")
@seed
@options.output_format
@options.output
def evaluate(
    model: str | None,
    thresholds: tuple[float, ...],
    costs: str | None,
    positive_class: str | None,
    n_bins: int,
    equal_mass: bool,
    fail_if_miscalibrated: bool,
    fail_above: tuple[str, ...],
    fail_below: tuple[str, ...],
    plot: Path | None,
    plot_class: str | None,
    seed: int,
    output_format: str | None,
    output: Path | None,
    **about: Any,
) -> None:
    """Say whether the predictions in FILE are calibrated.

    It prints a verdict with advice, each class's predicted and observed rate, and metrics with 95% intervals.

    FILE is CSV, TSV, JSON, JSON Lines, Parquet, xlsx, ARFF, npy or npz, with a true label and a score for
    each class. Give - to read standard input.
    """
    from bir_bench.files.output import check_output, write_text
    from bir_bench.predictions.evaluating import Acting, Evaluated, Gates, Limit, evaluation
    from bir_bench.predictions.fitted import Fitted
    from bir_bench.predictions.loading import load_predictions
    from bir_bench.report.assessments import render_evaluation

    request = _request(**about)
    limits = [Limit.read("above", text) for text in fail_above]
    limits += [Limit.read("below", text) for text in fail_below]
    gates = Gates(limits, fail_if_miscalibrated)
    acting = Acting.read(thresholds, costs, positive_class)
    check_output(output, [request.file, request.labels, model])
    _check_plot(plot, output, [request.file, request.labels, model])
    if positive_class is not None and not (acting or request.by):
        raise InputError("--positive-class needs --threshold, --costs or --by")
    if plot_class is not None and not plot:
        raise InputError("--plot-class needs --plot")
    if model == "-" and "-" in (request.file, request.labels):
        raise InputError("only one of --model, FILE and --labels can be standard input")
    calibrator, metadata = load_model(model) if model else (None, {})
    fitted = Fitted.of(calibrator, metadata) if model else None
    whole = load_predictions(request, top_class_suffices=not model, fitted=fitted)
    plot_class = _known_class("--plot-class", plot_class, whole.classes)
    positive_class = _known_class("--positive-class", positive_class, whole.classes)
    if acting:
        acting = acting.for_file(whole)
        positive_class = acting.positive_class
    _reuse_freed_memory()
    about_bins = {"n_bins": n_bins, "bins": "quantile" if equal_mass else "equal"}
    found = evaluation(whole, request.by, calibrator, positive_class, **about_bins, random_state=seed)
    gates.require_measured(found)
    evaluated = Evaluated(whole, calibrator, acting, found)
    write_text(output, render_evaluation(evaluated, format_for(output_format, output)))
    if plot:
        from bir_bench.report.diagrams import evaluation_figure
        from bir_bench.report.figures import save_figure

        save_figure(evaluation_figure(evaluated, plot_class or positive_class, seed), plot)
    gates.require_passed(found)


@click.command()
@labelled_file
@click.option(
    "--method",
    "methods",
    multiple=True,
    help="A calibrator to try: an id or module:Class. Repeatable.  [default: all]",
)
@click.option(
    "--metric",
    type=click.Choice(["log_loss", "brier"]),
    default="log_loss",
    show_default=True,
    help="The proper score to rank by.",
)
@click.option(
    "--max-rows",
    type=click.IntRange(10),
    default=100_000,
    show_default=True,
    help="Use a random sample of this many rows if the file has more. It keeps the cases of rare classes.",
)
@seed
@options.jobs
@options.output_format
@options.output
def compare(
    methods: tuple[str, ...],
    metric: str,
    max_rows: int,
    seed: int,
    jobs: int | None,
    output_format: str | None,
    output: Path | None,
    **about: Any,
) -> None:
    """Find the calibrator that helps most on FILE.

    FILE holds scores and true labels, as for `evaluate`. The methods are ranked by cross-validation, beside
    the scores as they are.
    """
    from bir_bench.experiments.methods import find_recipe, gives_way
    from bir_bench.experiments.workers import Workers
    from bir_bench.files.output import check_output, is_stdout, write_text
    from bir_bench.predictions.fitting import advice
    from bir_bench.predictions.loading import load_predictions
    from bir_bench.predictions.proof import calling_the_library
    from bir_bench.report.assessments import render_comparison
    from recalibrators import available, compare

    request, output_format = _request(**about), format_for(output_format, output)
    check_output(output, [request.file, request.labels])
    calibrators = {
        name: find_recipe("calibrate", name).build(random_state=seed, input_kind=request.kind)
        for name in methods or available()
    }
    predictions = load_predictions(request)
    if (n_rows := len(predictions.labels)) > max_rows:
        notice(f"Comparing on a random {max_rows:,} of the {n_rows:,} rows; --max-rows changes that.")
    with Workers(jobs).start() as pool, calling_the_library():
        found = compare(
            **predictions.as_arguments(),
            methods=calibrators,
            metric=metric,
            max_rows=max_rows,
            random_state=seed,
            run=partial(pool.run, "Cross-validating"),
        )
    replaced = gives_way("calibrate", found.winner or "")
    text, next_step = render_comparison(found, output_format), advice(found, request, replaced)
    if output_format == "text" and is_stdout(output):
        write_text(output, f"{text}\n{next_step}\n")
    else:
        write_text(output, text)
        notice(
            "\n".join([*(f"{name} {p.status}: {p.reason}" for name, p in found.problems.items()), next_step])
        )
    if failed := [name for name, problem in found.problems.items() if problem.status == "failed"]:
        raise RunError(f"{', '.join(failed)} failed; the other results are complete")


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
    _check_plot(plot, output, [about["file"], about["labels"]])
    content, calibrator, rows = fit_to_file(_request(**about), method, seed, gives_way("calibrate", method))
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
    target = read_shares("--shares", shares) if shares else _request(**about)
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
    apply_to_file(*load_model(model), _request(**about), output, suffix, interval)


def load_model(model: str) -> tuple[Any, dict[str, Any]]:
    """A saved calibrator and its metadata, from a file or, for "-", from standard input."""
    from recalibrators import Calibrator, persistence

    try:
        if model == "-":
            saved, metadata = persistence.loads(
                sys.stdin.buffer.read(persistence.MAX_BYTES), "standard input"
            )
        else:
            saved, metadata = persistence.load_with_metadata(model)
    except OSError as error:
        raise InputError(f"cannot read {model}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    if not isinstance(saved, Calibrator):
        raise InputError(f"{model} holds a regression, not a calibrator; use it from Python, with rc.load")
    return saved, metadata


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


COMMANDS = (evaluate, compare, fit, shift, apply, export)
