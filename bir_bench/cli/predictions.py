"""`evaluate`, `compare`, `fit` and `apply`."""

import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bir_bench.cli import options
from bir_bench.messages import InputError, RunError, listing, notice, one_line

if TYPE_CHECKING:
    from bir_bench.predictions.loading import Request

JSON_VERSION = 1

scores = click.option(
    "--scores", multiple=True, metavar="A,B,...", help="The score columns, if that is unclear."
)
logits = click.option("--logits", is_flag=True, help="The scores are logits or margins, not probabilities.")
seed = click.option("--seed", type=click.IntRange(0, 2**31), default=0, help="[default: 0]")
labelled_file = options.stack(
    click.argument("file"),
    click.option("--label", metavar="COLUMN", help="The column of true labels."),
    scores,
    click.option(
        "--classes", multiple=True, metavar="A,B,...", help="The class of each score column, in order."
    ),
    logits,
    options.dialect,
)


def _request(encoding: str | None, decimal: str | None, **about: Any) -> "Request":
    from bir_bench.files.table import Dialect
    from bir_bench.predictions.loading import Request

    return Request(dialect=Dialect(encoding, decimal), **about)


def _json(kind: str, **content: Any) -> str:
    return json.dumps({"format": f"bir-bench {kind}", "version": JSON_VERSION, **content}, indent=1) + "\n"


@click.command()
@labelled_file
@click.option("--plot", type=options.FILE, help="Draw reliability diagrams to this PNG, PDF or SVG file.")
@seed
@options.output_format
@options.output
def evaluate(
    plot: Path | None, seed: int, output_format: str | None, output: Path | None, **about: Any
) -> None:
    """Measure how well calibrated the predictions in FILE are.

    FILE is CSV, TSV, Parquet, xlsx or npz, with a score column for each class; - is standard input.
    """
    from bir_bench.files.output import check_output, write_text
    from bir_bench.predictions import evaluation
    from bir_bench.predictions.loading import load_predictions
    from bir_bench.report.formats import DRAWERS, as_csv

    check_output(output, [about["file"]])
    check_output(plot, [about["file"]])
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot must end in .png, .pdf or .svg; got {plot}")
    predictions = load_predictions(_request(**about))
    findings = evaluation.evaluate(predictions, seed)
    match output_format := options.format_for(output_format, output):
        case "csv":
            text = as_csv([("metric", "value", "low", "high"), *(finding[:4] for finding in findings)])
        case "json":
            text = _json(
                "evaluation",
                rows=len(predictions.labels),
                classes=predictions.classes,
                metrics=[f._asdict() for f in findings],
            )
        case _:
            text = DRAWERS[output_format](evaluation.as_document(predictions, findings))
    write_text(output, text)
    if plot:
        from bir_bench.figures.reliability import reliability_figure
        from bir_bench.figures.style import save_figure

        save_figure(
            reliability_figure(
                evaluation.probabilities_of(predictions), predictions.labels, predictions.classes
            ),
            plot,
        )


@click.command()
@labelled_file
@click.option("--method", "methods", multiple=True, help="An id or module:Class. Repeats.  [default: all]")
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
    help="Use a random sample of a larger file.",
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
    """Find the calibrator that helps most on FILE, by cross-validation."""
    from bir_bench.experiments.recipes import find_recipe
    from bir_bench.experiments.workers import Workers
    from bir_bench.files.output import check_output, is_stdout, write_text
    from bir_bench.predictions import comparison
    from bir_bench.predictions.loading import load_predictions
    from bir_bench.report.formats import DRAWERS, as_csv
    from recalibrators import available

    check_output(output, [about["file"]])
    recipes = {
        name: find_recipe("calibrate", name) for name in (*comparison.CONTROLS, *(methods or available()))
    }
    predictions = load_predictions(_request(**about))
    with Workers(jobs).start() as pool:
        found = comparison.compare(predictions, recipes, metric, max_rows, seed, pool)
    advice = _advice(found.winner, about)
    match output_format := options.format_for(output_format, output):
        case "csv":
            text = as_csv([comparison.Verdict._fields, *found.verdicts])
        case "json":
            gaps = [{"method": name, **vars(problem)} for name, problem in found.problems.items()]
            text = _json(
                "comparison",
                rows=found.n_rows,
                metric=metric,
                winner=found.winner,
                methods=[v._asdict() for v in found.verdicts],
                gaps=gaps,
            )
        case _:
            text = DRAWERS[output_format](comparison.as_document(found))
    if output_format == "text" and is_stdout(output):
        write_text(output, f"{text}\n{advice}\n")
    else:
        write_text(output, text)
        notice("\n".join([*(f"{name} {p.status}: {p.reason}" for name, p in found.problems.items()), advice]))
    if failed := [name for name, problem in found.problems.items() if problem.status == "failed"]:
        raise RunError(f"{', '.join(failed)} failed; the other results are complete")


def _advice(winner: str | None, about: dict[str, Any]) -> str:
    from recalibrators.registry import find

    if winner is None:
        return "No method clearly helps on these rows: keep the scores as they are."
    try:
        find(winner)
    except ValueError:
        return f"The plug-in {winner} helps most. `fit` saves only built-in methods, so fit it in Python."
    words = ["bir-bench", "fit", about["file"], *["--logits"] * about["logits"]]
    for name in ("label", "scores", "classes", "encoding", "decimal"):
        for value in about[name] if isinstance(about[name], tuple) else filter(None, [about[name]]):
            words += [f"--{name}", value]
    words += ["--method", winner, "--output", "model.json"]
    return f"Next, fit and save {winner}:\n  {shlex.join(words)}"


@click.command()
@labelled_file
@click.option("--method", default="auto", show_default=True, help="A calibrator's id.")
@seed
@click.option("--output", type=options.FILE, required=True, help="Where to save it; - is standard output.")
def fit(method: str, seed: int, output: Path, **about: Any) -> None:
    """Fit a calibrator on FILE and save it."""
    import numpy as np
    import pandas as pd

    from bir_bench.files.output import check_output, open_output
    from bir_bench.predictions.loading import load_predictions
    from recalibrators import make, persistence

    check_output(output, [about["file"]])
    if ":" in method:
        raise InputError("fit saves only built-in methods; fit a plug-in in Python")
    try:
        calibrator, request = make(method), _request(**about)
        context = {"input_kind": request.kind, "random_state": seed}
        calibrator.set_params(
            **{key: context[key] for key in context.keys() & calibrator.get_params().keys()}
        )
        predictions = load_predictions(request)
        classes = np.array(predictions.classes)
        if all(
            name.isascii() and name.isdigit() and str(int(name[:9])) == name for name in predictions.classes
        ):
            classes = classes.astype(int)
        named = (
            pd.DataFrame(predictions.scores, columns=predictions.columns, copy=False)
            if len(predictions.columns) > 1
            else predictions.scores
        )
        calibrator.fit(named, classes[predictions.labels], classes=classes)
        content = persistence.dumps(
            calibrator,
            {
                "columns": predictions.columns,
                "places": predictions.places,
                "label": request.label or "labels",
            },
        )
    except ValueError as error:
        raise InputError(one_line(error)) from None
    with open_output(output) as stream:
        stream.write(content)
    chose = f": {calibrator.describe()}" if hasattr(calibrator, "describe") else ""
    notice(f"Fitted {method} on {len(predictions.labels):,} rows{chose}.")
    if predictions.places != sorted(predictions.places):
        notice(f"In Python, give it arrays with the classes in this order: {listing(predictions.classes)}.")


@click.command()
@click.argument("model")
@click.argument("file")
@scores
@logits
@options.dialect
@click.option(
    "--output",
    type=options.FILE,
    help="Write here, in the format of its ending, instead of to standard output.",
)
def apply(model: str, output: Path | None, **about: Any) -> None:
    """Write FILE back with its scores calibrated by a saved MODEL."""
    from bir_bench.files.output import check_output
    from bir_bench.predictions.applying import apply_to_file
    from recalibrators import persistence

    check_output(output, [model, about["file"]])
    if model == about["file"] == "-":
        raise InputError("only one of MODEL and FILE can be standard input")
    try:
        if model == "-":
            loaded = persistence.loads(sys.stdin.buffer.read(persistence.MAX_BYTES), "standard input")
        else:
            loaded = persistence.load_with_metadata(model)
    except OSError as error:
        raise InputError(f"cannot read {model}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(str(error)) from None
    apply_to_file(*loaded, _request(**about), output)


COMMANDS = (evaluate, compare, fit, apply)
