"""`calibrate`, `sim` and `timing`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bir_bench.cli import options
from bir_bench.cli.file_options import group, reading
from bir_bench.experiments.recipes import FOLDS, TEST_SIZE
from bir_bench.experiments.settings import (
    FOR_MORE_CLASSES,
    FOR_TWO_CLASSES,
    PREDICTION_DEFAULTS,
    PROTOCOLS,
    TESTS,
    USUAL_BINS,
)
from bir_bench.messages import RunError
from bir_bench.report import format_for

if TYPE_CHECKING:
    from bir_bench.data.sources import Sources
    from bir_bench.experiments.results import Results

datasets = click.option(
    "--dataset",
    "datasets",
    multiple=True,
    help="A data set: any name or id on OpenML, or a file. Repeatable.  [default: the paper's]",
)
suites = click.option(
    "--suite",
    "suites",
    multiple=True,
    metavar="ID_OR_ALIAS",
    help="The data sets of an OpenML suite, such as OpenML-CC18. Repeatable.",
)
models = click.option(
    "--model",
    "models",
    multiple=True,
    help="A base model: mlp, svm, nb, forest, boosting, logistic or module:Class; or NAME=ID. Repeatable.  "
    "[default: mlp, svm]",
)
methods = click.option(
    "--method",
    "methods",
    multiple=True,
    help="A method to run: an id or module:Class, perhaps with options, tuning and a display name: "
    "'Ours=mine:Class(l2=1, width=tune(0.1, 1, 10))'. Repeatable.  "
    "[default: the paper's and a few more]",
)
trials = click.option("--trials", type=int, help="How many splits to run.  [default: 10]")
summary = options.stack(
    click.option(
        "--rank-by",
        multiple=True,
        metavar="METRIC",
        help="The metric of the summary and its diagram. Repeatable.  [default: brier, log_loss]",
    ),
    click.option(
        "--against",
        multiple=True,
        metavar="METHOD",
        help="Count every method's wins, ties and losses against this one. Repeatable.",
    ),
    click.option(
        "--primary",
        metavar="METHOD",
        help="Test this method against the one of --against, or none, with no correction for other "
        "comparisons. Choose it before you see the results.",
    ),
)
predictions = options.stack(
    click.option(
        "--predictions",
        multiple=True,
        metavar="SOURCE",
        help="Stored predictions instead of data sets: published, one of its data sets, DATASET/MODEL, or a "
        f"file. Repeatable. The defaults become {PREDICTION_DEFAULTS['trials']} trials, "
        f"{PREDICTION_DEFAULTS['test']}, and the methods {', '.join(PREDICTION_DEFAULTS['methods'])}, with "
        f"{', '.join(FOR_TWO_CLASSES)} for two classes, or else {', '.join(FOR_MORE_CLASSES)}.",
    ),
    click.option(
        "--calibration-rows",
        type=int,
        multiple=True,
        metavar="N",
        help="Calibrate on at most N rows of the predictions. Repeat it for a learning curve.  "
        "[default: half, up to 5,000; or as given]",
    ),
    reading,
)
columns = options.stack(
    click.option(
        "--target",
        metavar="COLUMN",
        help="The class column of your own data sets: its name, or its position if there is no header.",
    ),
    click.option(
        "--header/--no-header",
        default=None,
        help="Whether the first row names the columns. Without a header they are 1, 2, 3 and so on.  "
        "[default: as the rows show]",
    ),
    click.option("--ignore", multiple=True, metavar="COLUMN", help="A column to leave out. Repeatable."),
    click.option(
        "--nominal",
        multiple=True,
        metavar="COLUMN",
        help="A column whose cells are categories or classes, exactly as they are written. Repeatable.",
    ),
)
study_options = options.stack(
    methods,
    click.option(
        "--metric",
        "metrics",
        multiple=True,
        metavar="NAME",
        help="A metric to report, such as brier, auc, adaptive_ce, seconds or module:function. "
        """A binned error takes a norm: 'confidence_ce(norm="l2")'. Repeatable.  """
        "[default: the paper's four, brier and log_loss]",
    ),
    click.option(
        "--bins",
        type=int,
        metavar="N",
        help=f"The number of bins for the binned errors.  [default: {USUAL_BINS}]",
    ),
    summary,
    trials,
    click.option(
        "--protocol",
        type=click.Choice(PROTOCOLS),
        help="How calibrators are fitted: averaged over folds, on the pooled folds, or as for the paper's "
        "tables.  [default: averaged]",
    ),
    click.option("--config", type=options.FILE, help="A TOML file of settings; options given here win."),
    click.option("--seed", type=int, help="The first seed: trial t uses seed + t.  [default: 0]"),
    click.option(
        "--test",
        type=click.Choice(TESTS),
        help="The significance test behind the marks in the tables.  [default: mannwhitney]",
    ),
    click.option(
        "--test-size",
        type=float,
        metavar="SHARE",
        help=f"The share of a data set's rows, or of its groups, to test on.  [default: {TEST_SIZE}]",
    ),
    columns,
    options.dialect,
    options.jobs,
    options.scheduler,
    options.output_format,
    options.spread,
    options.output,
    click.option("--traceback", is_flag=True, help="Print the whole traceback of each failure in your code."),
    options.data_options,
)


@click.command()
@datasets
@suites
@models
@predictions
@study_options
@click.option(
    "--folds",
    type=int,
    metavar="N",
    help=f"The number of calibration folds on a data set.  [default: {FOLDS}]",
)
def calibrate(**arguments: Any) -> None:
    """Benchmark calibrators on data sets, or on stored predictions.

    Each trial splits the rows, fits every calibrator, and scores it on the test rows. On data sets, the base
    models are trained first. Finished work is cached, so a stopped run goes on where it was.
    """
    _study("calibrate", **arguments)


@click.command()
@datasets
@suites
@study_options
@group
def sim(**arguments: Any) -> None:
    """Benchmark single-index models on data sets.

    These are classifiers that learn a linear map of the features, and a link from it to probabilities.
    """
    _study("sim", **arguments)


def _study(experiment: str, output_format: str | None, output: Path | None, **arguments: Any) -> None:
    from bir_bench.api import run

    chosen = format_for(output_format, output)
    require_success(run(experiment=experiment, output=output or "-", format=chosen, **arguments))


@click.command()
@datasets
@click.option(
    "--method",
    "methods",
    multiple=True,
    help="A method to time. Repeatable.  [default: bir15, bir30, bir50, irp]",
)
@trials
@options.jobs
@options.output_format
@options.spread
@options.output
@options.data
def timing(
    sources: "Sources",
    jobs: int | None,
    output_format: str | None,
    spread: bool,
    output: Path | None,
    **chosen: Any,
) -> None:
    """Time Brenier and IRP calibrators, as the paper does.

    IRP is iterative recursive partitioning. By default, they are timed on all eight of the paper's data sets.
    """
    from bir_bench.api import emit
    from bir_bench.experiments.runner import Study
    from bir_bench.experiments.workers import Workers
    from bir_bench.files.output import check_output
    from bir_bench.paper.studies import run_timing, timing_settings

    check_output(output, chosen["datasets"])
    study = Study.prepare(timing_settings(**chosen), sources)
    with Workers(jobs).start() as pool:
        results = run_timing(study, pool, sources.cache)
    emit(results, output or Path("-"), format_for(output_format, output), spread)
    require_success(results)


def require_success(results: "Results") -> None:
    """End with status 1 if any method failed. A skipped one is no failure."""
    failed = []
    for gap in results.gaps:
        if gap.status == "failed":
            metrics = [name for name in results.settings["metrics"] if gap.reason.startswith(f"{name}: ")]
            failed.append(f"the metric {metrics[0]}" if metrics else gap.method)
    if failed:
        raise RunError(f"{', '.join(dict.fromkeys(failed))} failed; the other results are complete")


COMMANDS = (calibrate, sim, timing)
