"""The commands that judge a file of predictions: `evaluate` and `compare`."""

import ctypes
import platform
from functools import partial
from pathlib import Path
from typing import Any

import click

from bir_bench.cli import options
from bir_bench.cli.file_options import (
    check_plot,
    labelled_file,
    load_model,
    request_of,
    seed,
)
from bir_bench.messages import InputError, RunError, notice, require_known
from bir_bench.report import format_for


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

    request = request_of(**about)
    limits = [Limit.read("above", text) for text in fail_above]
    limits += [Limit.read("below", text) for text in fail_below]
    gates = Gates(limits, fail_if_miscalibrated)
    acting = Acting.read(thresholds, costs, positive_class)
    check_output(output, [request.file, request.labels, model])
    check_plot(plot, output, [request.file, request.labels, model])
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

    request, output_format = request_of(**about), format_for(output_format, output)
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


COMMANDS = (evaluate, compare)
