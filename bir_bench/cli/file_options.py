"""What the commands on a file of predictions share: their options, and the reading of those."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bir_bench.cli import options
from bir_bench.messages import InputError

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


def request_of(encoding: str | None, decimal: str | None, **about: Any) -> "Request":
    from bir_bench.files.encoding import Dialect
    from bir_bench.predictions.request import Request

    return Request(dialect=Dialect(encoding, decimal), **about)


def check_plot(plot: Path | None, output: Path | None, inputs: list[str | None]) -> None:
    from bir_bench.files.output import check_output

    check_output(plot, inputs)
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot must end in .png, .pdf or .svg; got {plot}")
    if plot and output and plot.resolve() == output.resolve():
        raise InputError(f"--plot and --output are both {plot}")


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
