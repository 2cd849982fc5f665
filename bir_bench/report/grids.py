"""Tables as plain data, laid out from results. `formats` draws them."""

import math
import re
import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise, product

from bir_bench.experiments.results import Results
from bir_bench.experiments.settings import CONTROL
from bir_bench.messages import listing
from bir_bench.report.names import metric_name, task_name
from bir_bench.report.notes import copy_notes, run_notes
from bir_bench.stats.losses import Task, contestants
from bir_bench.stats.marks import can_reject, summarise
from bir_bench.stats.standings import mean_ranks
from recalibrators.display import Entry, Grid, Line, counted
from recalibrators.metrics.table import proper_scores
from recalibrators.registry import built_in

#: With more models, they share one table. With more tasks in a table, those become its lines.
MOST_MODELS, MOST_COLUMNS = 4, 8
#: The paper's number of decimals, and the most that small values get. Below `ROUNDING`, a value is 0.
LEAST_DECIMALS, MOST_DECIMALS, ROUNDING = 3, 6, 1e-12
MEAN_RANK = "mean rank"

#: (dataset, model, metric)
Column = tuple[str, str, str]


def section_of(method_id: str) -> int:
    """0 for the paper's methods, 1 for others, 2 for the control."""
    if method_id == CONTROL:
        return 2
    known = built_in(method_id)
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
        self.methods = sorted(results.settings["methods"], key=self._section)
        self.metrics = leading_metrics(results)
        models, tasks = results.settings["models"], results.tasks
        is_square = len(tasks) == len(results.datasets) * len(models)
        #: The tasks that share a table, by their model if each model has its own.
        self.groups = {"": tasks}
        if is_square and len(models) <= MOST_MODELS:
            self.groups = {model: [task for task in tasks if task[1] == model] for model in models}
        self.is_long = any(len(group) > MOST_COLUMNS for group in self.groups.values())

    def _section(self, method: str) -> int:
        return section_of(self.results.id_of(method))

    def by_task(self) -> list[StudyTable]:
        """A table for each data set and model, with the metrics side by side."""
        higher = [metric for metric in self.metrics if self.results.prefers_higher(metric)]
        direction = f"lower is better, except for {' and '.join(higher)}" if higher else "lower is better"
        return [
            StudyTable(
                titled(self.results, task_name(*task)),
                ["method", *self.metrics],
                self._method_lines([self._entries((*task, metric)) for metric in self.metrics]),
                self._caption(f"Results on {task_name(*task)}{size_clause(self.results)}; {direction}"),
                key=keyed(self.results, task_name(*task)),
            )
            for task in self.results.tasks
        ]

    def by_metric(self) -> list[StudyTable]:
        """A table for each metric, of methods × data sets as in the paper. Many tasks get a line each."""
        return [
            self._table_of(metric, *group) for metric, group in product(self.metrics, self.groups.items())
        ]

    def _table_of(self, metric: str, model: str, tasks: list[Task]) -> StudyTable:
        labels = [dataset if model else task_name(dataset, its_model) for dataset, its_model in tasks]
        entries = [self._entries((*task, metric)) for task in tasks]
        ranks = self._ranks(metric, tasks)
        if self.is_long:
            heads = ["task", *(self.names[method] for method in self.methods)]
            sections = [[(label, [*own.values()]) for label, own in zip(labels, entries, strict=True)]]
            sections += [[(MEAN_RANK, [*ranks.values()])]] if ranks else []
        elif ranks:
            heads, sections = ["method", *labels, MEAN_RANK], self._method_lines([*entries, ranks])
        else:
            heads, sections = ["method", *labels], self._method_lines(entries)
        subject = (
            metric_name(metric) + (f" with the model {model}" if model else "") + size_clause(self.results)
        )
        direction = "higher" if self.results.prefers_higher(metric) else "lower"
        caption = self._caption(f"{subject}; {direction} is better")
        name = task_name(metric, model)
        line_models = [its_model for _, its_model in tasks] if self.is_long else []
        title, key = titled(self.results, name), keyed(self.results, name)
        return StudyTable(title, heads, sections, caption, metric, model, key, line_models)

    def _method_lines(self, columns: Sequence[Mapping[str, Entry]]) -> list[list[Line]]:
        return [
            [(self.names[method], [column[method] for column in columns]) for method in methods]
            for _, methods in groupby(self.methods, key=self._section)
        ]

    def _entries(self, column: Column) -> dict[str, Entry]:
        """Each method's cell on one task. They have the decimals that the smallest needs."""
        dataset, model, metric = column
        cells = {method: self.cells.get((dataset, model, method, metric)) for method in self.methods}
        control = self.results.control
        rivals = [cell for method, cell in cells.items() if cell and method != control]
        decimals = decimals_for([cell.value for cell in rivals], [cell.std for cell in rivals if self.spread])

        def entry(method: str) -> Entry:
            if (cell := cells[method]) is None:
                return Entry(self.statuses.get((dataset, model, method), "-"))
            if not self.spread or abs(cell.value) + cell.std < ROUNDING:
                return Entry(number(cell.value, decimals), bool(cell.bold))
            return Entry(f"{number(cell.value, decimals)} ± {cell.std:.{decimals}f}", bool(cell.bold))

        return {method: entry(method) for method in self.methods}

    def _ranks(self, metric: str, tasks: list[Task]) -> dict[str, Entry]:
        """Each method's mean rank over several tasks."""
        if len(tasks) == 1 or self.results.experiment == "timing":
            return {}
        if not (ranks := mean_ranks(self.results, metric, tasks)):
            return {}
        return {method: Entry(f"{ranks[method]:.2f}" if method in ranks else "-") for method in self.methods}

    def _mean(self) -> str:
        trials = counted(self.results.settings["trials"], "trial")
        mean = f"Mean ± standard deviation of {trials}" if self.spread else f"Mean of {trials}"
        bins = self.results.other_bins
        return f"{mean} (binned errors have {counted(bins, 'bin')})" if bins else mean

    def _caption(self, subject: str) -> str:
        """Two sentences, as a paper has no room for more."""
        return f"{subject}; {self._mean().replace('Mean', 'mean')}. {_marks(self.results)}"

    def notes(self, with_ranks: bool = False) -> list[str]:
        """What a reader needs to know about the tables: protocol, source and marks."""
        results, settings = self.results, self.results.settings
        size = "" if results.point else size_clause(results)
        lines = [
            f"{self._mean()}{size}, protocol {settings['protocol']}{_split_clause(results)}. "
            f"Data: {results.sources}.",
            _marks(results),
        ]
        if with_ranks:
            lines.append("In a mean rank, 1 is best and each data set counts once.")
        skipped = settings.get("skipped_datasets", {})
        lines += [f"Skipped OpenML's data set {name}: {reason}." for name, reason in skipped.items()]
        if results.experiment == "calibrate" and "l1_ce" in settings["metrics"]:
            name = self.names[results.control] if results.control else "--method prior"
            control = "a control" if results.control in contestants(results) else "an unranked control"
            lines.append(
                "l1_ce rewards few distinct outputs: read brier and log_loss too, and compare with "
                f"{name}, {control} that ignores the scores."
            )
        model_ids = {model: results.id_of(model, "models") for model in settings["models"]}
        if results.clipping and "svm" in model_ids.values():
            lines.append(
                "To replay the paper, these clip the SVM's margins as if they were probabilities: "
                f"{', '.join(self.names[method] for method in results.clipping)}."
            )
        method_ids = {name: results.id_of(method) for method, name in self.names.items()}
        for kind, ids in {"method": method_ids, "model": model_ids}.items():
            has_display_names = f"{kind}s" in settings.get("ids", ())
            title = f"The {kind}s behind the names" if has_display_names else f"The ids for --{kind}"
            if pairs := [f"{name}: {its_id}" for name, its_id in ids.items() if name != its_id]:
                lines.append(f"{title}. {'; '.join(pairs)}.")
        return lines + copy_notes(results)


def leading_metrics(results: Results) -> list[str]:
    """The study's metrics. Those to rank by come first, and on stored predictions then the proper scores."""
    settings = results.settings
    are_stored = settings["protocol"] == "predictions"
    first = [*settings.get("rank_by", ()), *(proper_scores() if are_stored else ())]
    return [
        metric for metric in dict.fromkeys([*first, *settings["metrics"]]) if metric in settings["metrics"]
    ]


def size_clause(results: Results) -> str:
    """Such as ", with 300 calibration rows", if their number was chosen, or ", with two classes"."""
    return _rows_clause(results) + _kind_clause(results)


def _kind_clause(results: Results) -> str:
    return f", with {results.kind}" if results.kind else ""


def _rows_clause(results: Results) -> str:
    if not (size := results.settings.get("calibration_rows")):
        return ""
    reached = [about.get("calibration_rows", size) for about in results.datasets.values()]
    rows = counted(max(reached), "calibration row")
    if results.settings.get("group"):
        return f", with about {rows} in whole groups"
    return f", with up to {rows}" if min(reached) < max(reached) else f", with {rows}"


def _split_clause(results: Results) -> str:
    """Such as ", 30% to test, 5 folds", where the split is not the paper's."""
    pipeline, parts = results.settings.get("pipeline", {}), []
    if "test_size" in pipeline:
        parts.append(f"{100 * pipeline['test_size']:g}% to test")
    if "folds" in pipeline:
        parts.append(f"{pipeline['folds']} folds")
    if grouped := [name for name, about in results.datasets.items() if "group" in about.get("roles", ())]:
        parts.append(f"whole groups in {listing(grouped, 8)}")
    return "".join(f", {part}" for part in parts)


def titled(results: Results, title: str) -> str:
    """The title of a study's part names its size on a learning curve, and any kind of its tasks."""
    return title + (size_clause(results) if results.point else _kind_clause(results))


def keyed(results: Results, key: str) -> str:
    """So does the key for references."""
    return "-".join(str(part) for part in (key, results.point, results.kind) if part)


def decimals_for(values: Sequence[float], spreads: Sequence[float] = ()) -> int:
    """Enough for two digits of the smallest value, and for one of the middle spread."""
    smallest = min((abs(value) for value in values if abs(value) >= ROUNDING), default=1)
    needed = 1 - math.floor(math.log10(smallest))
    if varying := [spread for spread in spreads if spread >= ROUNDING]:
        needed = max(needed, -math.floor(math.log10(statistics.median(varying))))
    return min(max(needed, LEAST_DECIMALS), MOST_DECIMALS)


def number(value: float, decimals: int) -> str:
    """Only 0 reads as zero: a value too small for the decimals gets an exponent."""
    if abs(value) < ROUNDING:
        return "0"
    return f"{value:.{decimals}f}" if round(value, decimals) else f"{value:.0e}"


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


def study_tables(
    results: Results, names: Mapping[str, str], spread: bool = False, side_by_side: bool = False
) -> tuple[list[StudyTable], list[str]]:
    """The tables at each size, and the notes on all. With `side_by_side`, a few tasks get a table each."""
    layouts = [StudyTables(part, names, spread) for part in results.parts()]
    by_task = side_by_side and not any(layout.is_long for layout in layouts)
    tables = [table for layout in layouts for table in (layout.by_task() if by_task else layout.by_metric())]
    has_ranks = any(MEAN_RANK in (*table.heads, table.sections[-1][-1][0]) for table in tables)
    whole = StudyTables(results.by_size()[0], names, spread) if layouts[0].results.kind else layouts[0]
    return tables, whole.notes(has_ranks) + run_notes(results)


def fitted(table: StudyTable, width: int, label_width: int) -> Iterator[StudyTable]:
    """Cut a table into the fewest parts that fit `width` characters, if its labels are held so."""
    labels, *widths = (2 + max(len(entry.text) for entry in column) for column in columns_of(table))
    return cut(table, [slice(None)], slices(widths, room=width - min(labels - 2, label_width)))


def columns_of(table: Grid) -> list[tuple[Entry, ...]]:
    """The labels, and then each column of cells, all with their heads first."""
    lines = [[Entry(label), *entries] for section in table.sections for label, entries in section]
    return [*zip(map(Entry, table.heads), *lines, strict=True)]


def cut(table: StudyTable, lines: list[slice], columns: list[slice]) -> Iterator[StudyTable]:
    """A part for each run of lines and of columns. Each has the labels and the heads."""
    numbered = [(index, line) for index, section in enumerate(table.sections) for line in section]
    for part, (down, across) in enumerate(product(lines, columns)):
        sections = [
            [(label, entries[across]) for _, (label, entries) in section]
            for _, section in groupby(numbered[down], key=lambda item: item[0])
        ]
        own = replace(table, heads=[table.heads[0], *table.heads[1:][across]], sections=sections)
        title, caption = (
            f"{text} (continued)" for text in (table.title, re.split("[.;] ", table.caption)[0])
        )
        yield replace(own, title=title, caption=f"{caption}.", key=f"{table.key}-{part + 1}") if part else own


def slices(sizes: Sequence[float], room: float) -> list[slice]:
    """The fewest runs that each fit the room, of even length if possible. What is too large stands alone."""
    starts = [0]
    for place in range(1, len(sizes)):
        if sum(sizes[starts[-1] : place + 1]) > room:
            starts.append(place)
    even = range(0, len(sizes), math.ceil(len(sizes) / len(starts)))
    if all(sum(sizes[start : start + even.step]) <= room for start in even):
        starts = list(even)
    return [slice(*ends) for ends in pairwise([*starts, len(sizes)])]
