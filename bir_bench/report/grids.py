"""Tables as plain data, laid out from results. `formats` draws them."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise, product

from bir_bench.experiments.results import Results
from bir_bench.report.names import metric_name
from bir_bench.stats.marks import CONTROL, can_reject, summarise
from recalibrators.display import Entry, Grid, Line, counted
from recalibrators.registry import built_in

#: With more models, they share one table. With more tasks in a table, those become its lines.
MOST_MODELS, MOST_COLUMNS = 4, 8
#: A method with more gaps gets one note for all of them.
MOST_GAP_NOTES = 4


def section_of(method: str) -> int:
    """0 for the paper's methods, 1 for others, 2 for the control."""
    if method == CONTROL:
        return 2
    known = built_in(method)
    return 0 if known and known.in_paper else 1


@dataclass(frozen=True)
class StudyTable(Grid):
    """A grid of a study: its caption in a paper, what a page filters it by, and its `key` for references."""

    caption: str = ""
    metric: str = ""
    model: str = ""
    key: str = ""
    #: The model of each line, if the lines are tasks.
    line_models: Sequence[str] = ()

    @classmethod
    def of(cls, grid: Grid) -> "StudyTable":
        """A plain grid's title serves as its caption."""
        return grid if isinstance(grid, cls) else cls(grid.title, grid.heads, grid.sections, f"{grid.title}.")


class StudyTables:
    """A study's tables, with its methods called by `names`. `spread` adds each standard deviation."""

    def __init__(self, results: Results, names: Mapping[str, str], spread: bool = False) -> None:
        self.results, self.names = results, names
        self.spread = spread and results.settings["trials"] > 1
        self.cells, self.statuses = summarise(results), {gap[:3]: gap.status for gap in results.gaps}
        self.methods = sorted(results.settings["methods"], key=section_of)
        models, tasks = results.settings["models"], results.tasks
        is_square = len(tasks) == len(results.datasets) * len(models)
        #: The tasks that share a table, by their model if each model has its own.
        self.groups = {"": tasks}
        if is_square and len(models) <= MOST_MODELS:
            self.groups = {model: [task for task in tasks if task[1] == model] for model in models}
        self.is_long = any(len(group) > MOST_COLUMNS for group in self.groups.values())

    def by_task(self) -> list[StudyTable]:
        """A table for each data set and model, with the metrics side by side."""
        metrics = self.results.settings["metrics"]
        direction = "Lower is better" + ", except for accuracy" * ("accuracy" in metrics)
        return [
            StudyTable(
                _title(*task),
                ["method", *metrics],
                self._method_lines([(*task, metric) for metric in metrics]),
                f"Results on {_title(*task)}. {direction}. {self._reading()}",
                key=_title(*task),
            )
            for task in self.results.tasks
        ]

    def by_metric(self) -> list[StudyTable]:
        """A table for each metric, of methods × data sets as in the paper. Many tasks get a line each."""
        tables = []
        for metric, (model, tasks) in product(self.results.settings["metrics"], self.groups.items()):
            labels = [dataset if model else _title(dataset, its_model) for dataset, its_model in tasks]
            columns = [(*task, metric) for task in tasks]
            if self.is_long:
                heads = ["task", *(self.names[method] for method in self.methods)]
                entries = ([self._entry(column, method) for method in self.methods] for column in columns)
                sections = [list(zip(labels, entries, strict=True))]
            else:
                heads, sections = ["method", *labels], self._method_lines(columns)
            subject = metric_name(metric) + f" with the model {model}" * bool(model)
            caption = (
                f"{subject}; {'higher' if metric == 'accuracy' else 'lower'} is better. {self._reading()}"
            )
            title = _title(metric, model)
            line_models = [its_model for _, its_model in tasks] if self.is_long else []
            tables.append(StudyTable(title, heads, sections, caption, metric, model, title, line_models))
        return tables

    def _method_lines(self, columns: Sequence[tuple[str, str, str]]) -> list[list[Line]]:
        return [
            [(self.names[method], [self._entry(column, method) for column in columns]) for method in methods]
            for _, methods in groupby(self.methods, key=section_of)
        ]

    def _entry(self, column: tuple[str, str, str], method: str) -> Entry:
        dataset, model, metric = column
        cell = self.cells.get((dataset, model, method, metric))
        if cell is None:
            return Entry(self.statuses.get((dataset, model, method), "-"))
        return Entry(f"{cell.value:.3f}" + f" ± {cell.std:.3f}" * self.spread, bool(cell.bold))

    def _mean(self) -> str:
        trials = counted(self.results.settings["trials"], "trial")
        return f"Mean {'± standard deviation ' * self.spread}of {trials}"

    def _reading(self) -> str:
        return f"{self._mean()}. {_marks(self.results)}"

    def notes(self) -> list[str]:
        """What a reader needs to know about the tables: protocol, source, marks and gaps."""
        results, settings = self.results, self.results.settings
        lines = [
            f"{self._mean()}, protocol {settings['protocol']}. Data: {results.sources}.",
            _marks(results),
        ]
        if results.experiment == "calibrate" and "l1_ce" in settings["metrics"]:
            lines.append(
                "l1_ce rewards few distinct outputs: read brier and log_loss too, and compare with "
                f"{self.names.get(CONTROL, '--method prior')}, an unranked control that ignores the scores."
            )
        if results.clipping and "svm" in settings["models"]:
            lines.append(
                "To replay the paper, these clip the SVM's margins as if they were probabilities: "
                f"{', '.join(self.names[method] for method in results.clipping)}."
            )
        if ids := [f"{name}: {method}" for method, name in self.names.items() if name != method]:
            lines.append(f"The ids for --method. {'; '.join(ids)}.")
        return lines + gap_notes(results)


def _title(subject: str, model: str) -> str:
    return f"{subject}, {model}" if model else subject


def _marks(results: Results) -> str:
    settings = results.settings
    test = "Wilcoxon" if settings["test"] == "wilcoxon" else "Mann-Whitney"
    if results.experiment == "timing":
        return "Seconds to fit and predict, on one thread, after compilation."
    if not can_reject(settings["test"], settings["trials"]):
        return f"Too few trials for the {test} test ever to reject: only the best mean is marked."
    if results.experiment == "sim":
        return f"Marked: the best mean, and any that the {test} test at 5% cannot tell from it."
    return f"Marked: the two best means, and any that the {test} test at 5% cannot tell from either."


def gap_notes(results: Results) -> list[str]:
    """A line for each task on which a method gave no numbers, or one line for many with the same status."""
    groups = defaultdict(list)
    for gap in results.gaps:
        groups[f"{gap.method} {gap.status} on"].append(f"{_title(gap.dataset, gap.model)}: {gap.reason}")
    lines = []
    for start, cases in groups.items():
        if len(cases) > MOST_GAP_NOTES:
            cases = [f"{len(cases):,} tasks (--format json has each reason), such as {cases[0]}"]
        lines += [f"{start} {case}" for case in cases]
    return lines


def fitted(
    table: StudyTable,
    width: int,
    label_width: int = 40,
    lines: int | None = None,
    head_width: int | None = None,
) -> Iterator[StudyTable]:
    """Cut a table into the fewest parts that fit `width` characters, if its labels and heads are held so."""
    labels, rows = zip(*(line for section in table.sections for line in section), strict=True)
    room = width - min(max(map(len, (table.heads[0], *labels))), label_width)
    widths = [
        2 + max(len(head[:head_width]), *(len(entry.text) for entry in column))
        for head, column in zip(table.heads[1:], zip(*rows, strict=True), strict=True)
    ]
    return _parts(table, _slices([1] * len(rows), lines or len(rows)), _slices(widths, room))


def _parts(table: StudyTable, lines: list[slice], columns: list[slice]) -> Iterator[StudyTable]:
    numbered = [(index, line) for index, section in enumerate(table.sections) for line in section]
    for part, (down, across) in enumerate(product(lines, columns)):
        sections = [
            [(label, entries[across]) for _, (label, entries) in section]
            for _, section in groupby(numbered[down], key=lambda item: item[0])
        ]
        cut = replace(table, heads=[table.heads[0], *table.heads[1:][across]], sections=sections)
        title, caption = (
            f"{text} (continued)" for text in (table.title, re.split("[.;] ", table.caption)[0])
        )
        yield replace(cut, title=title, caption=f"{caption}.", key=f"{table.key}-{part + 1}") if part else cut


def _slices(sizes: list[int], room: int) -> list[slice]:
    """The fewest runs that each fit the room, of even length if possible. What is too large stands alone."""
    starts = [0]
    for place in range(1, len(sizes)):
        if sum(sizes[starts[-1] : place + 1]) > room:
            starts.append(place)
    even = range(0, len(sizes), math.ceil(len(sizes) / len(starts)))
    if all(sum(sizes[start : start + even.step]) <= room for start in even):
        starts = list(even)
    return [slice(*ends) for ends in pairwise([*starts, len(sizes)])]
