"""The `bir-bench` command. Commands import what they need when they run, so that `--help` is instant."""

import atexit
import gc
import logging
import os
import sys
import warnings
from collections import Counter
from typing import Any

import click

from bir_bench.cli import calibrators, listings, paper, predictions, stored, studies
from bir_bench.messages import InputError, RunError, notice, one_line
from bir_bench.rounding import avoid_avx512

#: The examples that end each command's `--help`.
EXAMPLES = {
    "calibrate": [
        "--dataset glass --method ts --method bir30 --trials 4",
        "--dataset glass --protocol paper",
        "--suite OpenML-CC18 --method mine:Mine --against ts",
        "--method 'Ours=mine:Mine(w=tune(1,2))' --primary Ours",
    ],
    "sim": ["--dataset glass --method log --method bir30 --trials 4"],
    "timing": ["--trials 3"],
    "evaluate": [
        "predictions.csv --label label --plot reliability.png",
        "predictions.csv --label label --fail-if-miscalibrated",
        "new.csv --model model.json --plot before-after.png",
        "new.csv --model model.json --costs 1,50",
        "year.csv --label label --by month --plot months.png",
    ],
    "compare": ["predictions.csv --label label --method ts --method auto"],
    "fit": ["predictions.csv --label label --output model.json"],
    "shift": [
        "model.json --shares fraud=0.02 --output shifted.json",
        "model.json --estimate-from new.csv --output shifted.json",
    ],
    "apply": ["model.json new.csv --suffix _cal --output calibrated.csv"],
    "export": ["model.json --output model.onnx"],
    "tables": ["--jobs 2"],
    "figures": ["--trials 2"],
    "check": ["--dataset glass"],
    "report": ["results --output report.html", "--format latex-fragment --spread --output tables.tex"],
    "diff": ["accepted.json new.json --tolerance 0.001"],
    "win-rates": ["results/arena/arena.json --plot quality.png"],
    "datasets": ["--source bundled"],
    "methods": [""],
    "cache": ["clear --keep-downloads"],
    "contract": ["examples.power:PowerCalibrator"],
}


class Failure(click.ClickException):
    """One line on standard error, and an exit status."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(" ".join("".join(c if c.isprintable() else " " for c in message).split()))
        self.exit_code = status  # type: ignore[misc]


class Notices(logging.Handler):
    """Writes to whatever standard error is now."""

    def emit(self, record: logging.LogRecord) -> None:
        click.echo(record.getMessage(), err=True)


def warn_of_repeats(command: click.Command, args: list[str]) -> None:
    """Of an option that takes one value, click keeps the last without a word."""
    context = click.Context(command, resilient_parsing=True)
    values, _, order = command.make_parser(context).parse_args([*args])
    for option, count in Counter(order).items():
        takes_one = isinstance(option, click.Option) and not (option.multiple or option.is_flag)
        if takes_one and count > 1:
            last = values[str(option.name)]
            notice(f"Warning: {option.opts[0]} takes one value, so only the last, {last}, is used.")


class Commands(click.Group):
    """Lists commands in the order they were added, and turns errors into lines and statuses."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            warn_of_repeats(command, rest)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        logger = logging.getLogger("bir_bench")
        logger.handlers, logger.propagate = [Notices()], False
        try:
            with warnings.catch_warnings(action="ignore"):
                return super().invoke(ctx)
        except click.UsageError as error:
            raise Failure(error.format_message(), 2) from None
        except InputError as error:
            raise Failure(str(error), 2) from None
        except RunError as error:
            raise Failure(str(error), 1) from None
        except MemoryError:
            raise Failure("not enough memory for this input", 1) from None
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(1)
        except OSError as error:
            raise Failure(one_line(error), 1) from None
        except KeyboardInterrupt:
            message = "\nStopped."
            if ctx.invoked_subcommand in ("calibrate", "sim", "tables"):
                message += " Finished work is cached: run the same command to go on."
            click.echo(message, err=True)
            ctx.exit(130)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="bir-bench")
def main() -> None:
    """Multiclass probability calibration with Brenier isotonic regression."""
    # Searching the numerical libraries for garbage, as they load and at the exit, takes a fifth of the start.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    # After each product, OpenBLAS's idle threads would spin on the cores that ours need.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
    if click.get_current_context().invoked_subcommand in ("check", "tables", "figures"):
        avoid_avx512()


def epilog(command: str) -> str:
    """A command's examples, marked so that click does not wrap them."""
    lines = [f"  bir-bench {command} {words}".rstrip() for words in EXAMPLES[command]]
    return "\n".join(["\b", "Example:" if len(lines) == 1 else "Examples:", *lines])


for module in (studies, predictions, calibrators, paper, stored, listings):
    for command in module.COMMANDS:
        command.epilog = epilog(str(command.name))
        main.add_command(command)
