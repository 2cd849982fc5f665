"""`report`, `diff` and `win-rates`, which work on stored results and fit nothing."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bir_bench.cache import Cache
from bir_bench.cli import options
from bir_bench.cli.studies import summary
from bir_bench.experiments.recipes import TOLERANCE
from bir_bench.messages import InputError, RunError, notice, require_known
from bir_bench.report import FORMATS, TABLE_FORMATS, format_for

if TYPE_CHECKING:
    from bir_bench.experiments.results import Results

PAGE = Path("report.html")


@click.command()
@click.argument("files", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("--merge", is_flag=True, help="Make one study of files that share their splits.")
@click.option(
    "--format",
    "output_format",
    type=click.Choice(["html", *FORMATS]),
    help="The format of the output.  [default: html, or by the ending of --output]",
)
@options.spread
@click.option(
    "--output", type=options.FILE, help=f"Where to write.  [default: {PAGE}; standard output if not HTML]"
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
    merge: bool,
    output_format: str | None,
    spread: bool,
    output: Path | None,
    diagram: Path | None,
    curves: Path | None,
    cache_dir: Path | None,
    **question: Any,
) -> None:
    """Write stored results as one web page, or in another format.

    FILES are results that `calibrate`, `sim` or `timing` saved with --format json, or folders of them. The
    default is your latest run of `calibrate` or `sim`, or else the folder results/. Nothing is fitted again.
    """
    from bir_bench.api import emit, format_by_ending
    from bir_bench.experiments.merging import merged
    from bir_bench.files.output import check_output, is_stdout

    output_format = output_format or format_by_ending(output or PAGE, "html")
    output = output or (PAGE if output_format == "html" else Path("-"))
    drawings = {option: path for option, path in {"--diagram": diagram, "--curves": curves}.items() if path}
    for option, path in drawings.items():
        _require_picture(option, path)
    stored, folders = _stored_studies(files, cache_dir)
    for target in (output, *drawings.values()):
        check_output(target, stored)
    studies = {
        name: each if each.experiment == "timing" else each.summarised(**question)
        for name, each in ({"": merged(stored)} if merge else stored).items()
    }
    if len(studies) > 1 and output_format not in ("html", "text", "markdown"):
        raise InputError(
            f"{output_format} holds one study, and there are {len(studies)}; add --merge, or name one"
        )
    for option, path in drawings.items():
        _write_drawing([*studies.values()], option, path)
    if output_format == "html":
        _write_page(studies, folders, output, spread)
    elif len(studies) > 1:
        _write_in_turn(studies, output, output_format, spread)
    else:
        emit(next(iter(studies.values())), output, output_format, spread)
    if not is_stdout(output):
        notice(f"Wrote {output} from {', '.join(stored)}.")


def _stored_studies(
    files: tuple[Path, ...], cache_dir: Path | None
) -> tuple[dict[str, "Results"], list[Path]]:
    """The studies by their files, and the folders among `files`."""
    from bir_bench.experiments.results import Results

    if not files and (latest := Cache.at(cache_dir).get("runs", "latest")):
        return {"the latest run": Results.from_json("the latest run", latest)}, []
    places = files or (Path("results"),)
    paths = [
        path
        for place in places
        for path in (sorted(place.glob("*.json")) if not place.is_file() else [place])
    ]
    if not paths:
        raise InputError(
            "found no stored results; run `calibrate` first, or name files saved with --format json"
        )
    return {str(path): Results.read(path) for path in paths}, [place for place in places if place.is_dir()]


def _write_page(studies: dict[str, "Results"], folders: list[Path], output: Path, spread: bool) -> None:
    from bir_bench.files.output import write_text
    from bir_bench.paper.figures import caption_of
    from bir_bench.paper.tables import page_section
    from bir_bench.report.page import render_page

    pictures = [path for folder in folders for path in sorted(folder.glob("figures/*.png"))]
    names = _short_names(studies) if len(studies) > 1 else [""]
    sections = [page_section(each, name, spread) for each, name in zip(studies.values(), names, strict=True)]
    write_text(output, render_page(sections, {path: caption_of(path.stem) for path in pictures}))


def _write_in_turn(studies: dict[str, "Results"], output: Path, output_format: str, spread: bool) -> None:
    from bir_bench.api import Benchmark
    from bir_bench.files.output import write_text
    from bir_bench.report.formats import heading

    parts = [
        heading(name, output_format) + Benchmark(**vars(each)).render(output_format, spread=spread)
        for name, each in zip(_short_names(studies), studies.values(), strict=True)
    ]
    write_text(output, "\n".join(parts))


def _short_names(files: dict[str, "Results"]) -> list[str]:
    """With no more of their folders than tells them apart, as a report is made to be shared."""
    paths = [Path(name).absolute() for name in files]
    for depth in range(1, max(len(path.parts) for path in paths)):
        if len({*(names := ["/".join(path.parts[-depth:]) for path in paths])}) == len(paths):
            return names
    return [*files]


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


@click.command()
@click.argument("old", type=options.FILE)
@click.argument("new", type=options.FILE)
@click.option(
    "--tolerance",
    type=float,
    default=TOLERANCE,
    show_default=True,
    help="How far a mean may move and count as the same, in its metric's own units.",
)
def diff(old: Path, new: Path, tolerance: float) -> None:
    """Show what moved between two stored runs of a study.

    OLD and NEW are results saved with --format json, from the same splits. The command compares each mean
    over trials, except for times. It ends with status 1 if one got worse or is gone.
    """
    from bir_bench.api import load
    from bir_bench.report.changes import describe_changes
    from bir_bench.stats.changes import study_changes

    before, after = load(old), load(new)
    by_verdict = study_changes(before, after, tolerance)
    click.echo(describe_changes(by_verdict, before, after))
    if by_verdict["worse"] or by_verdict["gone"]:
        raise RunError(f"numbers got worse or are gone. If that is meant, replace {old} with {new}")


@click.command()
@click.argument("files", nargs=-1, required=True, type=options.FILE)
@click.option(
    "--format",
    "output_format",
    type=click.Choice(TABLE_FORMATS),
    help="The format of the tables.  [default: text, or by the ending of --output]",
)
@options.output
@click.option("--plot", type=options.FILE, help="Also draw quality against time: PDF, SVG or PNG.")
def win_rates(
    files: tuple[Path, ...], output_format: str | None, output: Path | None, plot: Path | None
) -> None:
    """Rank the methods of a stored study by win rate, as CalArena does.

    FILES are results saved with --format json; several are merged. A method's win rate is the share of the
    other methods that it beats on a task. The tables add its worst harm, and its time if the study has that.
    """
    from bir_bench.api import load
    from bir_bench.files.output import check_output, write_text
    from bir_bench.report.arena import arena_documents, fields_of, quality_and_time
    from bir_bench.report.figures import save_figure
    from bir_bench.report.formats import draw

    output_format = format_for(output_format, output)
    require_known("format of win rates", output_format, TABLE_FORMATS)
    _require_picture("--plot", plot)
    for target in (output, plot):
        check_output(target, files)
    fields = fields_of(load(*files))
    if plot:
        if not (figure := quality_and_time(fields)):
            raise InputError("--plot needs times; run the study with --metric seconds too")
        save_figure(figure, plot)
    write_text(output, draw(arena_documents(fields), output_format))


def _require_picture(option: str, path: Path | None) -> None:
    if path and path.suffix.lower() not in (".pdf", ".svg", ".png"):
        raise InputError(f"end {option} in .pdf, .svg or .png; got {path.name}")


COMMANDS = (report, diff, win_rates)
