"""`tables`, `figures`, `check` and `report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bir_bench.cache import Cache
from bir_bench.cli import options
from bir_bench.cli.predictions import group
from bir_bench.cli.studies import columns, require_success, summary, trials
from bir_bench.data.catalogue import CALIBRATION_SETS, CATALOGUE
from bir_bench.messages import InputError, RunError, notice

if TYPE_CHECKING:
    from bir_bench.data.sources import Sources
    from bir_bench.experiments.results import Results

#: Endings that promise something other than a web page.
NOT_HTML = {
    ".tex", ".latex", ".md", ".markdown", ".rst", ".txt", ".csv", ".tsv", ".json", ".parquet", ".ipynb",
    ".pdf", ".png", ".jpg", ".jpeg", ".svg", ".doc", ".docx", ".odt", ".pptx", ".xls", ".xlsx", ".gz", ".zip",
}  # fmt: skip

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
@columns
@group
@trials
@output_dir
@options.jobs
@options.data
def figures(sources: "Sources", folder: Path, jobs: int | None, **chosen: Any) -> None:
    """Draw the paper's figures as PNG and PDF.

    They go into figures/ in the output folder. With --dataset or --method, it draws the calibration maps
    (three classes only) and the trade-off for those.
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


@click.command()
@click.argument("files", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option(
    "--output", type=options.FILE, default="report.html", show_default=True, help="Where to write the page."
)
@click.option(
    "--diagram",
    type=options.FILE,
    help="Also write the study's critical-difference diagram: PDF, SVG or PNG.",
)
@click.option("--curves", type=options.FILE, help="Also write the study's learning curves: PDF, SVG or PNG.")
@summary
@options.cache_dir
def report(
    files: tuple[Path, ...],
    output: Path,
    diagram: Path | None,
    curves: Path | None,
    rank_by: tuple[str, ...],
    against: tuple[str, ...],
    cache_dir: Path | None,
) -> None:
    """Write one self-contained HTML page from stored results.

    FILES are results that `calibrate`, `sim` or `timing` saved with --format json, or folders of them. The
    default is your latest run of `calibrate` or `sim`, or else the folder results/.
    """
    from bir_bench.experiments.results import Results
    from bir_bench.files.output import check_output, is_stdout, write_text
    from bir_bench.paper.figures import caption_of
    from bir_bench.paper.tables import page_section
    from bir_bench.report.page import render_page

    if output.suffix.lower() in NOT_HTML:
        raise InputError(
            f"report writes only HTML, not {output.suffix}; end --output in .html. "
            "For LaTeX, Markdown, CSV or JSON, run `calibrate` or `sim` with --format"
        )
    drawings = {option: path for option, path in {"--diagram": diagram, "--curves": curves}.items() if path}
    for option, path in drawings.items():
        if path.suffix.lower() not in (".pdf", ".svg", ".png"):
            raise InputError(f"end {option} in .pdf, .svg or .png; got {path.name}")
    latest = None if files else Cache.at(cache_dir).get("runs", "latest")
    places = files or (() if latest else (Path("results"),))
    paths = [
        path for place in places for path in ([place] if place.is_file() else sorted(place.glob("*.json")))
    ]
    if not (latest or paths):
        raise InputError(
            "found no stored results; run `calibrate` first, or name files saved with --format json"
        )
    for target in (output, *drawings.values()):
        check_output(target, paths)
    stored = {"the latest run": latest} if latest else {str(path): path.read_bytes() for path in paths}
    pictures = [path for place in places if place.is_dir() for path in sorted(place.glob("figures/*.png"))]
    studies = [Results.from_json(*item) for item in stored.items()]
    studies = [each if each.experiment == "timing" else each.summarised(rank_by, against) for each in studies]
    for option, path in drawings.items():
        _write_drawing(studies, option, path)
    captions = {path: caption_of(path.stem) for path in pictures}
    write_text(output, render_page([*map(page_section, studies)], captions))
    if not is_stdout(output):
        notice(f"Wrote {output} from {', '.join(stored)}.")


def _write_drawing(studies: list["Results"], option: str, path: Path) -> None:
    from bir_bench.report.figures import curves_figure, save_figure, study_diagram
    from bir_bench.stats.standings import MANY_DATASETS

    draw, need = {
        "--diagram": (study_diagram, f"a summary of two methods on {MANY_DATASETS} data sets or more"),
        "--curves": (curves_figure, "several sizes, from repeating --calibration-rows"),
    }[option]
    if len(studies) > 1:
        raise InputError(f"{option} shows one study, and there are {len(studies)}; name one file")
    if not (figure := draw(studies[0])):
        raise InputError(f"{option} needs {need}, which this study lacks")
    save_figure(figure, path)
    notice(f"Wrote {path}.")


COMMANDS = (tables, figures, check, report)
