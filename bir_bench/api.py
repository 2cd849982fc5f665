"""Studies from Python. The commands `calibrate`, `sim` and `report` call these."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from traceback import format_exception
from typing import Any

import click
import pandas as pd

from bir_bench.data.sources import Sources
from bir_bench.experiments.merging import merged
from bir_bench.experiments.recipes import MOST_JOBS, check_integer
from bir_bench.experiments.results import Results
from bir_bench.experiments.runner import Study, run_study
from bir_bench.experiments.settings import make_settings
from bir_bench.experiments.workers import Workers
from bir_bench.files.encoding import Dialect
from bir_bench.files.output import check_output, is_stdout, write_text
from bir_bench.messages import InputError, notice, require_known
from bir_bench.paper.side_by_side import beside_the_paper
from bir_bench.report import ENDINGS, FORMATS
from bir_bench.report.formats import documents, names_in, render
from bir_bench.report.notes import run_notes, warning_notes
from recalibrators.display import as_html

#: Endings that promise something that a study cannot be written as.
OTHER_ENDINGS = {
    ".latex", ".markdown", ".rst", ".tsv", ".parquet", ".ipynb", ".pdf", ".png", ".jpg", ".jpeg", ".svg",
    ".doc", ".docx", ".odt", ".pptx", ".xls", ".xlsx", ".gz", ".zip",
}  # fmt: skip
FRAME_COLUMNS = ["dataset", "model", "method", "metric", "trial", "value"]


class ArgumentError(InputError, ValueError):
    """An `InputError` as Python's callers get it, who expect a ValueError of a bad argument."""


@contextmanager
def _for_python() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ArgumentError(str(error)) from error.__cause__


class Benchmark(Results):
    """The results of a study, as `run` and `load` give them. They print as tables, also in a notebook.

    Attributes
    ----------
    gaps : list of tuple
        Where a method gave no numbers: each has `dataset`, `model`, `method`, `status` and `reason`.
    warnings : list of tuple
        What plug-ins warned of: each has `dataset`, `model`, `source`, `message` and the number of `trials`.
    tuning : list of tuple
        What was tuned: each has `dataset`, `model`, `method`, `option`, `grid`, and the `chosen` values.
    settings : dict
        The settings, as a result file has them.
    """

    def to_records(self) -> list[dict[str, Any]]:
        """The lines of `to_frame`, each as a dict."""
        return [
            dict(zip(FRAME_COLUMNS, (*row[:4], trial, value), strict=True))
            | ({"calibration_rows": row.calibration_rows} if self.sizes else {})
            for row in self.rows
            for trial, value in enumerate(row.values)
        ]

    def to_frame(self) -> pd.DataFrame:
        """A line for each trial, with the columns dataset, model, method, metric, trial and value.

        A learning curve also has calibration_rows. A gap has no lines.
        """
        columns = FRAME_COLUMNS + (["calibration_rows"] if self.sizes else [])
        return pd.DataFrame(self.to_records(), columns=columns)

    @_for_python()
    def render(self, format: str = "text", *, spread: bool = False) -> str:
        """The text that `save` would write in this format."""
        require_known("format", format, [*FORMATS, "html"])
        return click.unstyle(_styled(self, format, spread))

    @_for_python()
    def save(self, path: str | Path, format: str | None = None, *, spread: bool = False) -> None:
        """Write the study to a file, whole or not at all.

        Parameters
        ----------
        path : str or Path
            Its ending gives the format: .json, .csv, .md, .tex, .txt or .html. Only JSON can be loaded again.
        format : {"json", "csv", "markdown", "latex", "latex-fragment", "text", "html"}, optional
            The format, whatever the ending.
        spread : bool, default=False
            Whether tables show the standard deviation over trials.
        """
        path = Path(path)
        check_output(path)
        write_text(path, self.render(format or format_by_ending(path, "json"), spread=spread))

    def __repr__(self) -> str:
        return self.render().rstrip()

    def _repr_html_(self) -> str:
        return "".join(map(as_html, documents(self, "html"))).replace("Marked:", "Bold:")


@_for_python()
def run(
    config: str | Path | None = None,
    *,
    experiment: str = "calibrate",
    jobs: int | None = None,
    scheduler: str | None = None,
    source: str | None = None,
    data_dir: str | Path | None = None,
    cache_dir: str | Path | None = None,
    patience: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    output: str | Path | None = None,
    format: str | None = None,
    spread: bool = False,
    traceback: bool = False,
    **settings: Any,
) -> Benchmark:
    """Run a study, as `bir-bench calibrate` does, with the same cache and the same numbers.

    A method that fails leaves a gap and a notice, and the rest of the study finishes. A mistake in the
    arguments raises an `InputError`, which is also a ValueError, before anything is fitted.

    Parameters
    ----------
    config : str or Path, optional
        A TOML file of settings. Keywords win over it.
    experiment : {"calibrate", "sim"}, default="calibrate"
        Whether the methods are calibrators or single-index models.
    jobs : int, optional
        The number of worker processes. The default is every core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the work.
    source, data_dir, cache_dir, patience, encoding, decimal : optional
        As the command's options of these names, and with the same environment variables.
    output, format, spread : optional
        Also write the results, as `Benchmark.save` does. The path is checked before the work.
    traceback : bool, default=False
        Whether to print the whole traceback of each different failure.
    **settings
        Any keys of a config, such as `datasets`, `models`, `methods`, `metrics`, `trials` and `primary`.
        `methods` and `models` are lists of ids, classes and estimators, or dicts from display names to those.
        `metrics` may hold functions, and `datasets` dicts from names to ``(X, y)`` pairs.

    Returns
    -------
    Benchmark
        Every trial's numbers.

    Examples
    --------
    >>> import bir_bench
    >>> results = bir_bench.run(datasets=["glass"], models=["nb"], methods={"TS": "ts"}, source="bundled")
    >>> results.to_frame().shape
    (60, 6)
    """
    require_known("experiment", experiment, ("calibrate", "sim"))
    if jobs is not None:
        check_integer("jobs", jobs, 1, MOST_JOBS)
    config, output = (None if path is None else Path(path) for path in (config, output))
    if output:
        format = format or format_by_ending(output, "json")
        require_known("format", format, [*FORMATS, "html"])
    sources = Sources.choose(cache_dir, data_dir, source, patience)
    sources.dialect = Dialect(encoding, decimal)
    chosen = make_settings(experiment, config, **settings)
    check_output(output, [config, *chosen.files, *map(sources.in_folder, chosen.files)])
    with _showing_causes(traceback), redirect_stdout(sys.stderr):
        study = Study.prepare(chosen, sources)
    with Workers(jobs, scheduler).start() as pool:
        results = Benchmark(**vars(run_study(study, pool, sources.cache)))
    sources.cache.put("runs", "latest", results.to_json().encode())
    emit(results, output, format, spread)
    for text in results.tracebacks.values() if traceback else ():
        notice(text.rstrip())
    return results


@_for_python()
def load(*paths: str | Path) -> Benchmark:
    """Open a stored study, or several as one.

    Parameters
    ----------
    *paths : str or Path
        JSON files from `Benchmark.save` or the command, of any release. Several must share their splits,
        and no name may stand for two things in them. Otherwise an `InputError` says how they differ.

    Returns
    -------
    Benchmark
        The numbers of all the files.
    """
    if not paths or not all(isinstance(path, str | Path) for path in paths):
        raise InputError('load takes the paths of result files, as in load("a.json", "b.json")')
    return Benchmark(**vars(merged({str(path): Results.read(Path(path)) for path in paths})))


def format_by_ending(path: Path, otherwise: str) -> str:
    """The format that a file's name promises."""
    endings, ending = ENDINGS | {".txt": "text", ".html": "html", ".htm": "html"}, path.suffix.lower()
    if ending in OTHER_ENDINGS:
        raise InputError(f"a study cannot be written as {ending}; end the name in {', '.join(endings)}")
    return endings.get(ending, otherwise)


def emit(results: Results, output: Path | None, format: str | None, spread: bool) -> None:
    """Write to `output`, if there is one, and tell what the user would not see there."""
    if output and format:
        write_text(output, _styled(results, format, spread))
    if format == "csv":  # its columns are fixed, and have no room for these
        notice(f"Data: {results.sources}.")
    shows_its_notes = format == "text" and output is not None and is_stdout(output)
    for line in ([] if shows_its_notes else run_notes(results)) + warning_notes(results):
        notice(line)


def _styled(results: Results, format: str, spread: bool) -> str:
    """With a terminal's bold type."""
    if format == "html":
        from bir_bench.paper.tables import page_section  # which loads matplotlib
        from bir_bench.report.page import render_page

        return render_page([page_section(results, spread=spread)], {})
    return render(results, format, spread, beside_the_paper(results, names_in(results, format)))


@contextmanager
def _showing_causes(is_wanted: bool) -> Iterator[None]:
    """Of a plug-in that cannot be loaded or built."""
    try:
        yield
    except InputError as error:
        if is_wanted and error.__cause__:
            notice("".join(format_exception(error.__cause__)).rstrip())
        raise
