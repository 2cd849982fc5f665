"""`tables`, `figures` and `check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bir_bench.cli import options
from bir_bench.cli.file_options import group
from bir_bench.cli.studies import columns, require_success, trials
from bir_bench.data.catalogue import CALIBRATION_SETS, CATALOGUE
from bir_bench.messages import InputError, RunError, notice

if TYPE_CHECKING:
    from bir_bench.data.sources import Sources

output_dir = click.option(
    "--output-dir",
    "--output",
    "folder",
    type=options.FOLDER,
    default="results",
    show_default=True,
    help="The folder to write to.",
)


@click.command()
@click.option(
    "--dataset",
    "datasets",
    type=click.Choice(list(CATALOGUE)),
    multiple=True,
    help="Run only this data set. Repeatable.",
)
@trials
@output_dir
@options.jobs
@options.scheduler
@options.data
def tables(
    sources: "Sources",
    datasets: tuple[str, ...],
    trials: int | None,
    folder: Path,
    jobs: int | None,
    scheduler: str | None,
) -> None:
    """Recompute the paper's tables, and write them to a folder.

    Each is written as Markdown, LaTeX, CSV and JSON. One more page shows the paper's numbers beside ours.
    """
    from bir_bench.experiments.runner import Study, run_study
    from bir_bench.experiments.workers import Workers
    from bir_bench.files.output import make_folder
    from bir_bench.paper.side_by_side import publish_side_by_side
    from bir_bench.paper.studies import reported_settings, run_timing, timing_settings
    from bir_bench.paper.tables import publish

    make_folder(folder)
    studies = [Study.prepare(settings, sources) for settings in reported_settings(datasets, trials=trials)]
    timed = Study.prepare(timing_settings(datasets, trials=trials), sources)
    with Workers(jobs, scheduler).start() as pool:
        published = [publish(run_study(study, pool, sources.cache), folder) for study in studies]
        published.append(publish(run_timing(timed, pool, sources.cache), folder))
    publish_side_by_side(published, folder)
    for results in published:
        require_success(results)


@click.command()
@click.option(
    "--dataset",
    "datasets",
    multiple=True,
    help="A data set to draw: a name, an OpenML id or a file. Repeatable.  [default: balance-scale]",
)
@click.option(
    "--method",
    "methods",
    multiple=True,
    help="A calibrator to draw: an id or module:Class. Repeatable.  [default: all]",
)
@click.option(
    "--model",
    "models",
    multiple=True,
    help="A base model, as for `calibrate`. Repeatable.  [default: mlp and svm, and for the maps also nb]",
)
@columns
@group
@trials
@output_dir
@options.jobs
@options.data
def figures(sources: "Sources", folder: Path, jobs: int | None, **chosen: Any) -> None:
    """Draw the paper's figures as PNG and PDF.

    They go into figures/ in the output folder. With --dataset, --method or --model, it draws the calibration
    maps (three classes only) and the trade-off for those.
    """
    from bir_bench.experiments.workers import Workers
    from bir_bench.files.output import make_folder
    from bir_bench.paper.figures import paper_figures
    from bir_bench.report.figures import save_figure

    make_folder(folder / "figures")
    with Workers(jobs).start() as pool:
        for name, figure in paper_figures(sources, pool, **chosen):
            for ending in ("png", "pdf"):
                save_figure(figure, folder / "figures" / f"{name}.{ending}")
            notice(f"Wrote {folder / 'figures' / name}.png and .pdf")


@click.command()
@click.option(
    "--dataset",
    "datasets",
    type=click.Choice(CALIBRATION_SETS),
    multiple=True,
    help="Check only this data set. Repeatable.",
)
@click.option("--method", "methods", multiple=True, help="Check only this method. Repeatable.")
@click.option("--protocol", type=click.Choice(["paper", "averaged"]), help="Check only this protocol.")
@click.option("--verbose", is_flag=True, help="List every cell of the paper's tables.")
@click.option("--refresh", is_flag=True, help="Store the numbers as our reference. Only this uses the cache.")
@options.jobs
@options.data
def check(
    sources: "Sources",
    datasets: tuple[str, ...],
    methods: tuple[str, ...],
    protocol: str | None,
    verbose: bool,
    refresh: bool,
    jobs: int | None,
) -> None:
    """Recompute the reported numbers, and check that they still hold.

    They are compared with the paper's, and with our own reference numbers that come with this package.
    The command ends with status 1 if the check fails.
    """
    from bir_bench.experiments.runner import Study, run_study
    from bir_bench.experiments.workers import Workers
    from bir_bench.paper.cells import against_paper
    from bir_bench.paper.check import REFERENCE, against_ours, describe, store_reference
    from bir_bench.paper.studies import reported_settings

    studies = [
        Study.prepare(settings, sources) for settings in reported_settings(datasets, methods, protocol)
    ]
    if not studies:
        raise InputError("no reported number fits that choice of --dataset and --method")
    with Workers(jobs).start() as pool:
        runs = [run_study(study, pool, sources.cache if refresh else None) for study in studies]
    if refresh:
        for results in runs:
            require_success(results)
        notice(f"Stored {store_reference(runs):,} numbers in {REFERENCE}.")
    the_papers = [cell for results in runs for cell in against_paper(results)]
    ours = [cell for results in runs for cell in against_ours(results)]
    click.echo(describe(runs, the_papers, ours, verbose))
    if failures := sum(cell.status == "FAILED" for cell in [*the_papers, *ours]):
        raise RunError(
            f"the check failed on {failures:,} of its numbers. If ours moved on purpose, run `make refresh`"
        )


COMMANDS = (tables, figures, check)
