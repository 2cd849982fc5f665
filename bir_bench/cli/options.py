"""Options that several commands share, and what they turn into."""

from collections.abc import Callable
from functools import reduce, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from bir_bench.cache import Cache

if TYPE_CHECKING:
    from bir_bench.data.sources import Sources

Decorator = Callable[[Any], Any]
FILE, FOLDER = click.Path(dir_okay=False, path_type=Path), click.Path(file_okay=False, path_type=Path)
MAX_PATIENCE = 86_400


def stack(*decorators: Decorator) -> Decorator:
    """Several decorators as one, in the order that `--help` shows."""
    return lambda command: reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


cache_dir = click.option(
    "--cache-dir",
    type=FOLDER,
    envvar="BIR_BENCH_CACHE",
    show_envvar=True,
    help="The folder that keeps downloads and results.",
)
jobs = click.option(
    "--jobs", type=click.IntRange(1, 1024), help="How many worker processes to run.  [default: every core]"
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
output = click.option("--output", type=FILE, help="Write here instead of to standard output.")
output_format = click.option(
    "--format",
    "output_format",
    type=click.Choice(["text", "markdown", "latex", "latex-fragment", "csv", "json"]),
    help="The format of the output.  [default: text, or by the ending of --output]",
)
spread = click.option("--spread", is_flag=True, help="Show the standard deviation over trials in the tables.")
dialect = stack(
    click.option("--encoding", help="The file's text encoding, if it is not detected."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The file's decimal mark, if it is unclear."
    ),
)


def data(command: Callable[..., None]) -> Any:
    """Add the options that say where data comes from; the command gets them as `sources`."""

    @wraps(command)
    def with_sources(
        cache_dir: Path | None, data_dir: Path | None, source: str, patience: float | None, **others: Any
    ) -> None:
        command(sources=_sources(cache_dir, data_dir, source, patience), **others)

    return stack(
        click.option(
            "--data-dir",
            type=FOLDER,
            envvar="BIR_BENCH_DATA",
            show_envvar=True,
            help="A folder of NAME.arff files, and of published/, to use instead of downloading.",
        ),
        click.option(
            "--source",
            type=click.Choice(["auto", "openml", "bundled"]),
            default="auto",
            envvar="BIR_BENCH_SOURCE",
            show_envvar=True,
            help="Where data sets come from. auto tries --data-dir, then OpenML, then the bundled copies.",
        ),
        click.option(
            "--patience",
            type=float,
            metavar="SECONDS",
            envvar="BIR_BENCH_PATIENCE",
            show_envvar=True,
            help="How long a download waits for a silent or busy server.  [default: 60]",
        ),
        cache_dir,
    )(with_sources)


def _sources(cache_dir: Path | None, data_dir: Path | None, source: str, patience: float | None) -> "Sources":
    from bir_bench.data.fetch import Fetcher
    from bir_bench.data.sources import Sources

    origin = click.get_current_context().get_parameter_source
    if origin("data_dir") == ParameterSource.COMMANDLINE and origin("source") == ParameterSource.ENVIRONMENT:
        source = "auto"  # what was typed beats the environment
    if data_dir and source == "auto" and not data_dir.is_dir():
        raise click.UsageError(f"the data folder {data_dir} does not exist")
    if patience is not None and not 0 < patience <= MAX_PATIENCE:
        raise click.UsageError(f"--patience must be above 0 and at most {MAX_PATIENCE:,} seconds")
    fetcher = Fetcher() if patience is None else Fetcher(patience)
    return Sources(Cache.at(cache_dir), data_dir, source, fetcher=fetcher)


def format_for(chosen: str | None, path: Path | None) -> str:
    """The format asked for, else the one that the output's ending stands for, else text."""
    endings = {".md": "markdown", ".tex": "latex", ".csv": "csv", ".json": "json"}
    return chosen or endings.get(path.suffix.lower() if path else "", "text")
