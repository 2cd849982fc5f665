"""Options that several commands share, and what they turn into."""

from collections.abc import Callable
from functools import reduce, wraps
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from bir_bench.data.catalogue import SOURCES, VARIABLES
from bir_bench.experiments.recipes import MOST_JOBS
from bir_bench.report import FORMATS

Decorator = Callable[[Any], Any]
FILE, FOLDER = click.Path(dir_okay=False, path_type=Path), click.Path(file_okay=False, path_type=Path)


def stack(*decorators: Decorator) -> Decorator:
    """Several decorators as one, in the order that `--help` shows."""
    return lambda command: reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


cache_dir = click.option(
    "--cache-dir",
    type=FOLDER,
    envvar=VARIABLES["cache_dir"],
    show_envvar=True,
    help="The folder that keeps downloads and results.",
)
jobs = click.option(
    "--jobs",
    type=click.IntRange(1, MOST_JOBS),
    help="How many worker processes to run.  [default: every core]",
)
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
output = click.option("--output", type=FILE, help="Write here instead of to standard output.")
output_format = click.option(
    "--format",
    "output_format",
    type=click.Choice(FORMATS),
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
    def with_sources(**arguments: Any) -> None:
        from bir_bench.data.sources import Sources

        chosen = {name: arguments.pop(name) for name in VARIABLES}
        command(sources=Sources.choose(**chosen), **arguments)

    return data_options(with_sources)


def _if_typed(context: click.Context, option: click.Parameter, value: Any) -> Any:
    """`Sources.choose` reads the environment itself, as what was typed must beat that."""
    return value if context.get_parameter_source(str(option.name)) == ParameterSource.COMMANDLINE else None


data_options = stack(
    click.option(
        "--data-dir",
        type=FOLDER,
        envvar=VARIABLES["data_dir"],
        callback=_if_typed,
        show_envvar=True,
        help="A folder of NAME.arff files, and of published/, to use instead of downloading.",
    ),
    click.option(
        "--source",
        type=click.Choice(SOURCES),
        default="auto",
        envvar=VARIABLES["source"],
        callback=_if_typed,
        show_envvar=True,
        help="Where data sets come from. auto tries --data-dir, then OpenML, then the bundled copies.",
    ),
    click.option(
        "--patience",
        type=float,
        metavar="SECONDS",
        envvar=VARIABLES["patience"],
        show_envvar=True,
        help="How long a download waits for a silent or busy server.  [default: 60]",
    ),
    cache_dir,
)
