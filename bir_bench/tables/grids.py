"""Tables as plain data, laid out from results. `formats` draws them."""

from itertools import groupby, product

from bir_bench.results import Results
from bir_bench.tables.statistics import CONTROL, Cell, can_reject, summarise
from recalibrators.assessment.display import Document, Entry, Grid

PAPER_METHODS = {"none", "bin", "dir", "irp", "ir", "ms", "oi", "ts", "log", "cls", "lt"}


def section_of(method: str) -> int:
    """0 for the paper's methods, 1 for others, 2 for the control."""
    in_paper = method in PAPER_METHODS or method.removeprefix("bir").isdigit()
    return 2 if method == CONTROL else int(not in_paper)


def by_task(results: Results) -> Document:
    """A table for each data set and model, with the metrics side by side."""
    cells, settings = summarise(results), results.settings
    grids = [
        _grid(
            results,
            cells,
            _title(dataset, model),
            {metric: (dataset, model, metric) for metric in settings["metrics"]},
        )
        for dataset, model in product(results.datasets, settings["models"])
    ]
    return Document(grids, notes(results))


def by_metric(results: Results) -> Document:
    """A table for each metric and model, with the data sets side by side, as in the paper."""
    cells, settings = summarise(results), results.settings
    grids = [
        _grid(
            results,
            cells,
            _title(metric, model),
            {dataset: (dataset, model, metric) for dataset in results.datasets},
        )
        for metric, model in product(settings["metrics"], settings["models"])
    ]
    return Document(grids, notes(results))


def _title(subject: str, model: str) -> str:
    return f"{subject}, {model}" if model else subject


def _grid(
    results: Results, cells: dict[tuple[str, ...], Cell], title: str, columns: dict[str, tuple[str, str, str]]
) -> Grid:
    statuses = {gap[:3]: gap.status for gap in results.gaps}

    def entry(dataset: str, model: str, metric: str, method: str) -> Entry:
        cell = cells.get((dataset, model, method, metric))
        if cell is None:
            return Entry(statuses.get((dataset, model, method), "-"))
        return Entry(f"{cell.value:.3f}", bool(cell.bold))

    sections = [
        [(method, [entry(*column, method) for column in columns.values()]) for method in methods]
        for _, methods in groupby(sorted(results.settings["methods"], key=section_of), key=section_of)
    ]
    return Grid(title, ["method", *columns], sections)


def notes(results: Results) -> list[str]:
    """What a reader needs to know about the tables: protocol, source, marks and gaps."""
    settings = results.settings
    trials, test = settings["trials"], "Wilcoxon" if settings["test"] == "wilcoxon" else "Mann-Whitney"
    lines = [
        f"Mean of {trials} trial{'s' * (trials > 1)}, protocol {settings['protocol']}. "
        f"Data: {results.sources}."
    ]
    if results.experiment == "timing":
        lines.append("Seconds to fit and predict, on one thread, after compilation.")
    elif not can_reject(settings["test"], trials):
        lines.append(f"Too few trials for the {test} test ever to reject: only the best mean is marked.")
    elif results.experiment == "sim":
        lines.append(f"Marked: the best mean, and any that the {test} test at 5% cannot tell from it.")
    else:
        lines.append(
            f"Marked: the two best means, and any that the {test} test at 5% cannot tell from either."
        )
    if results.experiment == "calibrate" and "l1_ce" in settings["metrics"]:
        lines.append(
            "l1_ce rewards few distinct outputs: read brier and log_loss too, and compare with "
            f"{'' if CONTROL in settings['methods'] else '--method '}prior, "
            "an unranked control that ignores the scores."
        )
    return lines + gap_notes(results)


def gap_notes(results: Results) -> list[str]:
    """A line for each method that gave no numbers on a task."""
    return [
        f"{gap.method} {gap.status} on {_title(gap.dataset, gap.model)}: {gap.reason}" for gap in results.gaps
    ]
