"""An evaluation for each month, site or other subgroup, with a correction for their number."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.assessment import diagrams
from recalibrators.assessment.change import Change, change_in_rows, rows_for
from recalibrators.assessment.evaluation import Options, evaluate_rows
from recalibrators.assessment.results import Evaluation, TopClassEvaluation
from recalibrators.assessment.verdict import MAY_BE_CHANCE, verdict_of
from recalibrators.assessment.words import called, percentages
from recalibrators.checks.errors import listed, warn
from recalibrators.checks.fingerprints import warn_if_fitted_on
from recalibrators.checks.rows import Rows
from recalibrators.checks.subgroups import subgroup_name, subgroup_rows
from recalibrators.display import COLOURS, Document, Entry, Grid, Printed, counted
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics.binned import N_INTERVALS
from recalibrators.metrics.curves import named_column, positive_column

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Part = Evaluation | Change | TopClassEvaluation
#: So many failing subgroups get a sentence under the table.
MOST_SENTENCES = 2
#: A plot names at most about so many subgroups.
MOST_TICKS = 36


class Summary(NamedTuple):
    """A subgroup's line. `before` is what was predicted before a calibrator, and None without one."""

    subgroup: Any
    rows: int
    before: float | None
    predicted: float
    observed: float
    low: float
    high: float
    verdict: str | None


@dataclass(frozen=True, repr=False, eq=False)
class Subgroups(Printed, Mapping[Any, Part]):
    """The result of `evaluate_by`: a mapping from each subgroup to its evaluation. It prints as one table.

    An evaluation's own verdict is as if its rows were the only ones. The table, the plot and `failing`
    correct for the number of subgroups. A calibrated model then fails at most one time in twenty.

    Attributes
    ----------
    parts : dict
        The same mapping. Its values are each an `Evaluation`, or with a calibrator a `Change`.
    by : str
        What the subgroups are values of, such as "month".
    positive_class : label or None
        The class whose rate is shown. With None it is the top class: its confidence against its accuracy.

    Examples
    --------
    >>> import recalibrators as rc
    >>> y = [0, 1] * 100 + [0, 0, 0, 1] * 50
    >>> months = rc.evaluate_by(y, [0.5] * 400, ["May"] * 200 + ["June"] * 200)
    >>> list(months), months.failing
    (['May', 'June'], ['June'])
    """

    parts: dict[Any, Part]
    by: str = "subgroup"
    positive_class: Any = None

    def __getitem__(self, subgroup: Any) -> Part:
        return self.parts[subgroup]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts)

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def failing(self) -> list[Any]:
        """The subgroups that are miscalibrated, after Bonferroni's correction for their number."""
        return [line.subgroup for line in self._summaries() if line.verdict == "miscalibrated"]

    def to_records(self) -> list[dict[str, Any]]:
        """Convert the table to flat dicts, which ``pd.DataFrame`` takes as they are.

        Returns
        -------
        list of dict
            Each `subgroup` with its `rows`, the `predicted` and `observed` rate, the `low` and `high` ends of
            the latter's 95% interval, and the corrected `verdict`. `before` is the rate that was predicted
            before a calibrator.
        """
        return [line._asdict() for line in self._summaries()]

    def to_dict(self) -> dict[str, Any]:
        """Convert the result to plain values.

        Returns
        -------
        dict
            What ``bir-bench evaluate --by COLUMN --format json`` writes.
        """
        subgroups = [{"subgroup": subgroup_name(name), **part.to_dict()} for name, part in self.items()]
        for each in subgroups:
            kind, version = each.pop("format"), each.pop("version")
        return {
            "format": f"{kind} by subgroup",
            "version": version,
            "by": self.by,
            "subgroups": subgroups,
            "failing": [*map(subgroup_name, self.failing)],
        }

    def documents(self) -> list[Document]:
        """Lay out the verdict, and then the table.

        Returns
        -------
        list of Document
            The tables and notes, in order.
        """
        summaries = self._summaries()
        cells = [self._cells(line) for line in summaries]
        lines = [
            (subgroup_name(line.subgroup), [*own.values()])
            for line, own in zip(summaries, cells, strict=True)
        ]
        grid = Grid(f"{self._subject()}, by {self.by}", [self.by, *cells[0]], [lines])
        failing = self.failing
        notes = [
            f"{self.by} = {subgroup_name(name)}: {self._finding(name)}" for name in failing[:MOST_SENTENCES]
        ]
        if any(line.verdict == MAY_BE_CHANCE for line in summaries):
            notes.append(
                f'"{MAY_BE_CHANCE}": off on its own, but not clearly so among {len(self):,} subgroups.'
            )
        return [Document([], [self._headline(summaries, failing)]), Document([grid], notes)]

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw every subgroup's predicted and observed rate, and mark those that fail.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure from pyplot.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        (panel,) = diagrams.panels_on(ax, 1)
        figure: Any = panel.figure
        if ax is None:
            figure.set_figwidth(2 * diagrams.PANEL_INCHES)
        *_, predicted, observed, low, high, verdicts = map(np.array, zip(*self._summaries(), strict=True))
        places, fails = np.arange(len(self)), verdicts == "miscalibrated"
        panel.plot(
            places, predicted, "_", color="#444444", markersize=14, markeredgewidth=1.5, label="predicted"
        )
        looks = [
            (~fails, "o", COLOURS[0], "observed, with its 95% interval"),
            (fails, "X", COLOURS[1], "miscalibrated"),
        ]
        for own, marker, colour, label in looks:
            if own.any():
                margins = np.abs([observed - low, high - observed])[:, own]
                panel.errorbar(places[own], observed[own], margins, fmt=marker, color=colour, label=label)
        step = 1 + len(self) // MOST_TICKS
        ticks = [subgroup_name(name)[:20] for name in self][::step]
        panel.set_xticks(
            places[::step], ticks, rotation=45, ha="right", rotation_mode="anchor", parse_math=False
        )
        panel.set_xlim(-0.7, len(self) - 0.3)
        panel.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        panel.set_title(f"{self._subject()}, by {self.by}", parse_math=False, fontsize="medium")
        panel.legend(frameon=False, fontsize="small")
        return figure.figure  # the whole one, if that is a subfigure

    def _summaries(self) -> list[Summary]:
        summaries = []
        for name, part in self.items():
            before = self._rate(part.before)[0] if isinstance(part, Change) else None
            judged = part.after if isinstance(part, Change) else part
            verdict = verdict_of(judged, len(self)) if isinstance(judged, Evaluation) else None
            summaries.append(Summary(name, judged.n_rows, before, *self._rate(judged), verdict))
        return summaries

    def _rate(self, part: Any) -> tuple[float, float, float, float]:
        """The predicted and the observed rate, and the ends of the latter's interval."""
        if self.positive_class is not None:
            return part.rates[self.positive_class][:4]
        if isinstance(part, Evaluation):
            confidence = part.confidence
        else:
            confidence = sum(line.share * line.predicted for line in part.ranges)
        accuracy = part.metrics["accuracy"]
        return confidence, accuracy.value, accuracy.low, accuracy.high

    def _subject(self) -> str:
        if self.positive_class is None:
            return "How often the top class is right"
        return f"The share of {called(self.positive_class)[:24]}"

    def _cells(self, line: Summary) -> dict[str, Entry]:
        """The cells of a line, under their heads."""
        predicted, observed, low, high = percentages(line.predicted, line.observed, line.low, line.high)
        texts = {
            "rows": f"{line.rows:,}",
            "raw": None if line.before is None else percentages(line.before)[0],
            "predicted": predicted,
            "observed": observed,
            "95% interval": f" {low} to {high}",
            "verdict": line.verdict,
        }
        return {head: Entry(text, bold=text == "miscalibrated") for head, text in texts.items() if text}

    def _headline(self, summaries: list[Summary], failing: list[Any]) -> str:
        subgroups = counted(len(self), "subgroup")
        if summaries[0].verdict is None:
            return f"There is no verdict on these {subgroups}, as that needs every class's score."
        model = "The model" if summaries[0].before is None else "With the calibrator, the model"
        if failing:
            names = listed(map(subgroup_name, failing), 12)
            return f"{model} fails in {len(failing):,} of {subgroups}: {names}."
        n_small = sum(line.verdict == "too few rows" for line in summaries)
        doubt = f", but there are too few rows to tell in {n_small:,}" if n_small else ""
        return f"{model} fails in none of {subgroups}{doubt}."

    def _finding(self, name: Any) -> str:
        part: Any = self[name]
        return str((part.after if isinstance(part, Change) else part).finding())


@with_shared_text
def evaluate_by(
    y: ArrayLike,
    p: ArrayLike,
    by: ArrayLike,
    *,
    calibrator: Any = None,
    positive_class: Any = None,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    random_state: int | None = 0,
) -> Subgroups:
    """Evaluate each month, site or other subgroup on its own, and say which ones fail.

    Parameters
    ----------
    $y
    $p
    by : array-like of shape (n,)
        Each row's subgroup, of at most 1,000. Numbers, dates and ordered categories keep their own order, and
        so do periods that are written as text, such as "Mar 2024".
    calibrator : Calibrator, optional
        A fitted calibrator. Each subgroup then gets `before_after`, and is judged by the calibrator's output.
        The classes and the kind of scores are the calibrator's.
    positive_class : label, optional
        The class whose rate the table shows. The default is the positive class of two, or else the top class.
        The verdicts always cover all classes.
    $classes
    $weights_and_groups
    $input_kind
    $n_bins
    $bins
    $seed

    Returns
    -------
    Subgroups
        A mapping from each value of `by` to its evaluation. Print it to see one table.

    Examples
    --------
    >>> import recalibrators as rc
    >>> y = [0, 1] * 100 + [0, 0, 0, 1] * 50
    >>> months = rc.evaluate_by(y, [0.5] * 400, ["May"] * 200 + ["June"] * 200)
    >>> round(months["June"].rates[1].observed, 2), months.failing
    (0.25, ['June'])
    """
    about: dict[str, Any] = {"sample_weight": sample_weight, "groups": groups}
    if calibrator is None:
        whole = Rows.read(p, y, input_kind=input_kind, classes=classes, **about)
    else:
        whole = rows_for(calibrator, y, p, **about)
    whole = replace(whole, table=whole.scores())
    warn_if_fitted_on(calibrator, whole.table, whole.labels)  # a small subgroup would not show it
    if positive_class is not None:
        positive_class = whole.classes.tolist()[named_column(whole, positive_class, "show")]
    elif len(whole.classes) == 2:
        positive_class = whole.classes.tolist()[positive_column(whole)]
    options = Options(n_bins, bins, random_state, whole.table.size)
    parts: dict[Any, Part] = {}
    for name, own in subgroup_rows(by, len(whole.labels)).items():
        rows = whole.take(own)
        if not rows.weights.any():
            warn(f"leaving out the subgroup {name!r}, whose weights are all zero")
        elif calibrator is None:
            parts[name] = evaluate_rows(rows.as_probabilities(), options)
        else:
            parts[name] = change_in_rows(calibrator, rows.cleaned(), options)
    return Subgroups(parts, str(getattr(by, "name", None) or "subgroup"), positive_class)
