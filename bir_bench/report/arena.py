"""A study as CalArena shows its field: a table of win rates for each list, and quality against time."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import isotonic_regression

from bir_bench.experiments.recipes import plain_name
from bir_bench.experiments.results import Results
from bir_bench.messages import InputError, listing
from bir_bench.peers import ENTRIES
from bir_bench.report.figures import BLUE, GREY, ORANGE, styled
from bir_bench.report.grids import StudyTable, keyed, titled
from bir_bench.report.names import names_of, score_name
from bir_bench.report.summary import estimate_entries, percent, signed_percent
from bir_bench.stats.win_rates import Record, median_seconds, records
from recalibrators.display import Document, Entry, Line, counted
from recalibrators.metrics.table import proper_scores

READING = (
    "A win rate is the share of the other methods that a method beats on a task, where a tie counts half and "
    "a failure loses. Each data set counts once, and the brackets hold a 95% interval over data sets. The "
    "worst harm is the largest rise in the loss over no calibration, on any task. The time is the median to "
    "fit and predict on one thread, over the tasks on which every method ran."
)
#: The least distance between two labels of the figure, in points of win rate.
LABEL_GAP = 2.9


class Field:
    """One list of methods, by each proper score that its study has."""

    def __init__(self, results: Results) -> None:
        self.results, self.names = results, names_of(results)
        scores = [score for score in proper_scores() if score in results.settings["metrics"]]
        self.records = {score: found for score in scores if (found := records(results, score))}
        self.seconds = median_seconds(results)

    @property
    def first(self) -> Mapping[str, Record]:
        """The records by the score that orders the table."""
        return next(iter(self.records.values()))

    @property
    def title(self) -> str:
        """Which list it is, and of how many tasks."""
        tasks = self.results.distinct(self.results.tasks)
        datasets = counted(len({dataset for dataset, _ in tasks}), "data set")
        return titled(self.results, f"{counted(len(tasks), 'task')} of {datasets}")

    def table(self) -> StudyTable:
        """A line for each method, best first."""
        heads = [head for score in self.records for head in (f"wins by {score_name(score)}", "")]
        heads += [*(f"worst harm, {score_name(score)}" for score in self.records), "seconds", "tasks"]
        title, key = f"Win rates on {self.title}", keyed(self.results, "win-rates")
        return StudyTable(title, ["method", *heads], [[*map(self._line, self.first)]], f"{title}.", key=key)

    def _line(self, method: str) -> Line:
        own = [by_method.get(method) for by_method in self.records.values()]
        rates = [
            entry for each in own for entry in estimate_entries(each.win_rate if each else None, percent, "%")
        ]
        harms = [Entry(_harm(each.worst_harm if each else None)) for each in own]
        seconds = Entry(f"{self.seconds[method]:.2g}" if method in self.seconds else "-")
        return self.names[method], [*rates, *harms, seconds, Entry(f"{self.first[method].n_tasks:,}")]

    def gap_notes(self) -> list[str]:
        """Which methods lack tasks, and why."""
        tasks: dict[tuple[str, str], dict[str, set[tuple[str, str]]]] = defaultdict(lambda: defaultdict(set))
        for gap in self.results.gaps:
            tasks[gap.status, gap.reason][self.names[gap.method]].add(gap[:2])
        lines = []
        for (status, reason), by_method in tasks.items():
            methods = listing(f"{name} on {counted(len(own), 'task')}" for name, own in by_method.items())
            lines.append(f"{status.capitalize()}: {methods} ({reason}).")
        return lines


def fields_of(results: Results) -> list[Field]:
    """The lists of a study in which methods meet."""
    fields = [field for field in map(Field, results.parts()) if field.records]
    if not fields:
        raise InputError("win rates need a study with two methods on one task, and with brier or log_loss")
    return fields


def arena_documents(fields: list[Field]) -> list[Document]:
    """Each list's table with its gaps, and how to read them."""
    study = fields[0].results
    made_with = ", ".join(f"{name} {version}" for name, version in study.versions.items())
    about = f"Each task has {counted(study.settings['trials'], 'trial')}, from seed {study.settings['seed']}."
    tables = [Document([field.table()], field.gap_notes()) for field in fields]
    return [*tables, Document([], [READING, f"{about} Versions: {made_with}."])]


def _harm(change: float | None) -> str:
    if change is None:
        return "-"
    return f"{signed_percent(change)}%" if change > 0 else "none"


@styled
def quality_and_time(fields: list[Field]) -> Figure | None:
    """A panel for each list, if the study has times."""
    if not all(field.seconds for field in fields):
        return None
    figure = Figure(figsize=(5 * len(fields), 5.4))
    for panel, field in zip(figure.subplots(1, len(fields), squeeze=False)[0], fields, strict=True):
        _draw_field(panel, field)
    return figure


def _draw_field(panel: Axes, field: Field) -> None:
    """The names stand in a column beside the panel, each with a line to its point."""
    methods = [method for method in field.first if method in field.seconds]
    rates = np.array([100 * field.first[method].win_rate.value for method in methods])
    for method, rate, height in zip(methods, rates, _spread_out(rates), strict=True):
        is_peer = plain_name(field.results.id_of(method)) in ENTRIES
        colour = GREY if method == field.results.baseline else BLUE if is_peer else ORANGE
        point = field.seconds[method], rate
        panel.plot(*point, "o", color=colour, markersize=4.5)
        line = {"arrowstyle": "-", "color": "0.85", "linewidth": 0.6, "relpos": (0, 0.5)}
        panel.annotate(
            field.names[method],
            point,
            (1.04, height / 100),
            textcoords="axes fraction",
            arrowprops=line,
            color=colour,
            va="center",
            fontsize=8,
            zorder=1,
        )
    panel.set(xscale="log", ylim=(0, 100), xlabel="median seconds to fit and predict", title=field.title)
    panel.set_ylabel(f"win rate by {score_name(next(iter(field.records)))} (%)")
    panel.xaxis.set_major_formatter("{x:g}")


def _spread_out(falling: np.ndarray) -> np.ndarray:
    """The nearest heights that keep their order and `LABEL_GAP` between them, by isotonic regression."""
    steps = LABEL_GAP * np.arange(len(falling))
    return isotonic_regression(falling + steps, increasing=False).x - steps
