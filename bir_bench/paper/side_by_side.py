"""The paper's numbers beside ours: on one page in its own layout, and under the tables of any study."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path

from bir_bench.data.dataset import OWN_SOURCES
from bir_bench.experiments.results import Results
from bir_bench.experiments.settings import make_settings
from bir_bench.files.output import write_text
from bir_bench.messages import listing, notice
from bir_bench.paper.cells import (
    Checked,
    Key,
    against_paper,
    as_in_paper,
    as_run,
    is_covered,
    means,
    paper_bold,
    paper_values,
    zero_oi_verdict,
)
from bir_bench.paper.check import deterministic_count
from bir_bench.paper.studies import COMPANIONS, ZERO_OI
from bir_bench.report.names import metric_name, task_name
from bir_bench.stats.marks import summarise
from recalibrators.display import Document, Entry, Grid, counted

#: The paper's columns, in its order and under its heads.
BRENIER = {f"bir{k}": f"Brenier<br>k = {k}" for k in (15, 30, 50)}
CALIBRATORS = {
    "none": "—", "bin": "Bin", "dir": "Dir", "irp": "IRP", "ir": "IR", "ms": "MS", "oi": "OI", "ts": "TS",
} | BRENIER  # fmt: skip
SINGLE_INDEX = {"log": "Log", "cls": "CLS", "lt": "LT", "bir30": "BIR₃₀"}
TIMED = BRENIER | {"irp": "IRP"}
MODELS = {"mlp": "MLP", "svm": "Linear SVM"}
#: The paper's number for each table. Its third only lists the data sets.
CALIBRATION_TABLES = {1: "l1_ce", 5: "accuracy", 6: "classwise_ce", 7: "confidence_ce"}
SINGLE_INDEX_TABLE, TIMING_TABLE = 2, 4

OPENING = """# The paper's tables beside ours

In each cell **the upper number is the paper's and the lower is ours**, under `--protocol paper`. The tables
are numbered as in *Brenier Isotonic Regression* (Bao, Eshraghi and Wang, AISTATS 2026), whose Table 3 only
lists the data sets. Bold in the upper line is the paper's. In the lower it comes from the same test on our
trials of the same methods.

A letter marks a cell that does not match, and the reason stands under its table. Brenier starts at random
and the splits of Table 2 are unknown, so those cells match within a tolerance. docs/reproduction.md has the
tolerances and the evidence."""
PACKAGE_NOTE = """\
The column "—" is the uncalibrated model. For the SVM, Dir, MS and TS are those of the dirichletcal package,
given the margins as if they were probabilities, which is what reproduces the paper. Our own, which read the
margins properly, are in [calibrate-paper.md](calibrate-paper.md)."""

MARGINS = (
    "the paper clips the SVM's margins as if they were probabilities, and ours reads them properly. "
    "The methods dirichletcal-ts, -dir and -ms replay the paper's"
)
MATCHING = (
    "A cell without a letter matches: to three decimals, or within a tolerance where the paper's random "
    "start or split is unknown."
)


class CellTexts:
    """The cells of one study, as text, and the letter of each reason met since the last `notes`."""

    def __init__(self, results: Results) -> None:
        self.results = results
        self.reasons: dict[str, str] = {}
        self.checked = {cell.key: cell for cell in against_paper(results)}
        self.ours, self.bold = summarise(as_in_paper(results)), paper_bold(results.experiment)

    def table(self, heads: Iterable[str], columns: Sequence[tuple[str, str, str]]) -> str:
        """A line for each data set, and a column for each (model, method, metric)."""
        lines = [
            [dataset, *(self._text((dataset, *column)) for column in columns)]
            for dataset in self.results.datasets
        ]
        return _table(heads, lines)

    def notes(self) -> str:
        """What the letters so far stand for. The next table starts again at a."""
        reasons, self.reasons = self.reasons, {}
        return "\n".join(f"- <sup>{letter}</sup> {reason}" for reason, letter in reasons.items())

    def _text(self, key: Key) -> str:
        checked, ours = self.checked[key], self.ours.get(key)
        letter = _letter(checked, self.reasons)
        below = _number(ours.value, bool(ours.bold)) if ours else "–"
        above = _number(checked.reference or 0, key in self.bold)
        return f"{above}<br><sup>{letter}</sup>{below}" if letter else f"{above}<br>{below}"


def _letter(cell: Checked, reasons: dict[str, str]) -> str:
    """The letter of the reason why a cell does not match. A new reason is added to `reasons`."""
    if cell.status == "matched":
        return ""
    reason = f"{cell.status.capitalize()}: {cell.reason}."
    if cell.status == "FAILED" and cell.value is not None:
        reason = f"Differs for no known reason: it should match {cell.reason}."
    return reasons.setdefault(reason, chr(ord("a") + len(reasons)))


def beside_the_paper(results: Results, names: Mapping[str, str]) -> Document:
    """For a study that has cells of the paper: ours beside those, or under another protocol a pointer."""
    printed = paper_values(results.experiment) if results.experiment in ("calibrate", "sim") else {}
    own_files = {name for name, about in results.datasets.items() if about["source"] in OWN_SOURCES}
    ours = {
        k: value
        for k, value in means(results).items()
        if _in_print(k) in printed and k[0] not in own_files and is_covered(results, k)
    }
    if not ours:
        return Document([])
    if results.settings["protocol"] != "paper":
        return Document([], ["These are not the paper's numbers: for those, add --protocol paper."])
    checked = {as_run(cell.key): cell for cell in against_paper(results)}
    reasons: dict[str, str] = {}

    def entry(key: Key) -> Entry:
        if key not in ours:
            return Entry("-")
        reference = printed[_in_print(key)]
        cell = checked.get(key)
        if key[2] == ZERO_OI:
            cell = Checked("", key, ours[key], reference, *zero_oi_verdict(ours[key], reference))
        elif cell is None or cell.value is None:
            cell = Checked("", key, ours[key], reference, "differs", MARGINS)
        elif cell.status == "FAILED" and (changed := _changed_settings(results)):
            cell = cell._replace(status="differs", reason=f"this study has its own {listing(changed)}")
        return Entry(f"{ours[key]:.3f} ({reference:.3f}){_letter(cell, reasons):<1}")

    tables = []
    for task in dict.fromkeys(key[:2] for key in ours):
        methods, metrics = ([*dict.fromkeys(key[part] for key in ours if key[:2] == task)] for part in (2, 3))
        lines = [
            (names[method], [entry((*task, method, metric)) for metric in metrics]) for method in methods
        ]
        tables.append(Grid(f"{task_name(*task)}: ours (the paper's)", ["method", *metrics], [lines]))
    notes = [f"{letter}  {reason}" for reason, letter in reasons.items()]
    return Document(tables, [MATCHING, *notes])


def _changed_settings(results: Results) -> list[str]:
    """The settings that decide a cell's value, and are not the protocol's."""
    usual = make_settings(results.experiment, protocol="paper").record()
    keys = ("options", "dataset_options", "model_options", "pipeline", "seed", "trials")
    return [key for key in keys if results.settings[key] != usual[key]]


def _in_print(key: Key) -> Key:
    """The paper's cell for one of our numbers. With the SVM, the companions stand for its methods."""
    dataset, model, method, metric = key
    plain = {companion: ours for ours, companion in COMPANIONS.items()}
    return (dataset, model, plain.get(method, method), metric) if model == "svm" else key


def publish_side_by_side(studies: Iterable[Results], folder: Path) -> None:
    """Write side-by-side.md."""
    write_text(folder / "side-by-side.md", side_by_side(studies))
    notice(f"Wrote {folder / 'side-by-side.md'}")


def side_by_side(studies: Iterable[Results]) -> str:
    """The page, as Markdown, from whichever studies ran under `paper`."""
    runs = {results.experiment: results for results in studies if results.settings["protocol"] == "paper"}
    tables: dict[int, list[str]] = {}
    parts = [OPENING]
    if "calibrate" in runs:
        cells = CellTexts(runs["calibrate"])
        parts += [PACKAGE_NOTE, deterministic_count([*cells.checked.values()])]
        tables |= {number: [*_calibration(cells, metric)] for number, metric in CALIBRATION_TABLES.items()}
    if "sim" in runs:
        tables[SINGLE_INDEX_TABLE] = _single_index(CellTexts(runs["sim"]))
    tables[TIMING_TABLE] = _timing(runs["timing"])
    for number, (title, *blocks) in sorted(tables.items()):
        parts += [f"## Table {number}. {title}", *blocks]
    trials = counted(runs["timing"].settings["trials"], "trial")
    parts.append(f"Ours are means of {trials}. Data: {runs['timing'].sources}.")
    return "\n\n".join(filter(None, parts)) + "\n"


def _calibration(cells: CellTexts, metric: str) -> Iterator[str]:
    yield f"{metric_name(metric)} ({'higher' if metric == 'accuracy' else 'lower'} is better)"
    for model, name in MODELS.items():
        yield cells.table([name, *CALIBRATORS.values()], [(model, method, metric) for method in CALIBRATORS])
    yield cells.notes()


def _single_index(cells: CellTexts) -> list[str]:
    metrics = {"accuracy": "Accuracy", "l1_ce": "L1 error"}
    columns = [("", method, metric) for metric, method in product(metrics, SINGLE_INDEX)]
    heads = [f"{metrics[metric]}<br>{SINGLE_INDEX[method]}" for _, method, metric in columns]
    return ["Single-index models", cells.table(["Data set", *heads], columns), cells.notes()]


def _timing(results: Results) -> list[str]:
    theirs, ours = paper_values("timing"), summarise(results)

    def text(dataset: str, method: str) -> str:
        cell = ours.get((dataset, "mlp", method, "seconds"))
        return f"{theirs[dataset, '', method, 'seconds']:.2f}<br>{f'{cell.value:.3f}' if cell else '–'}"

    lines = [
        [dataset, str(about["classes"]), str(about["rows"]), *(text(dataset, method) for method in TIMED)]
        for dataset, about in results.datasets.items()
    ]
    return [
        "Running time in seconds",
        _table(["Data set", "Classes", "Rows", *TIMED.values()], lines),
        "The paper's times are from its authors' code and machine. Classes and rows are those of our copies.",
    ]


def _number(value: float, bold: bool) -> str:
    return f"**{value:.3f}**" if bold else f"{value:.3f}"


def _table(heads: Iterable[str], lines: list[list[str]]) -> str:
    rule = ["---", *["---:"] * (len(lines[0]) - 1)]
    return "\n".join(f"| {' | '.join(line)} |" for line in [[*heads], rule, *lines])
