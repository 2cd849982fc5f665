"""A scan for a range of scores in which the predictions are off.

People act on the highest and the lowest scores, whose rows hold too little of the log loss for the other
tests. So the scores are cut into pieces that grow finer toward both ends. Each tail, each piece and each pair
of neighbours gets the score test of observed against expected cases, as in `rates`, with Bonferroni's
correction. The cuts depend on the scores alone. Of ranges that overlap, the likeliest is reported, as
in Kulldorff's (1997) scan statistic.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logit, rel_entr

from recalibrators.assessment.score_test import NullWeights, at_expected_count, two_sided_p_values
from recalibrators.assessment.uncertainty import n_effective
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks
from recalibrators.metrics import LOG_LOSS_CLIP
from recalibrators.metrics.curves import TOP_CLASS, Event, Range, positive_column, range_label, tail_edges

#: The significance level, for all ranges together. Beyond two classes, the top class takes half of it.
RANGES_LEVEL = 0.005
#: A range is off if its odds are clearly wrong by more than the first factor, and estimated so by the second.
TOLERATED_ODDS, MATERIAL_ODDS = 1.1, 1.5
#: The null variance is at least that of so many expected cases. Else one wrong label would condemn a score of
#: 0.
LEAST_EXPECTED_CASES = 0.5
#: The table is cut at the shares 2⁻ᵏ of the rows, from either end, for these k.
SHOWN_DEPTHS = (1, 2, 4, 6, 9)
#: A range that is off is shown in parts if it holds more than this share of the rows.
WIDE = 1 / 8

#: The pieces from the first index up to the second.
Span = tuple[int, int]


class Totals(NamedTuple):
    """Sums over the rows of each piece, or of each span. The last two are the null moments of O − E."""

    rows: Array
    weight: Array
    expected: Array
    observed: Array
    variance: Array
    third_moment: Array


def ranges_of(rows: Rows, top_class: Event | None = None) -> list[Range]:
    """The table of the positive class of two, or else those of the top class and of each class.

    `rows` hold probabilities. A caller that has the `top_class` at hand may give it.
    """
    classes, null_weights, n = rows.classes.tolist(), NullWeights.of(rows), n_effective(rows)

    def table(event: Event, name: Any, n_tables: int) -> list[Range]:
        return _Scan(event, rows, null_weights, n, n_tables).table(name)

    def class_table(place: slice) -> list[Range]:
        return table(Event.of(rows, place.start), classes[place.start], 2 * len(classes))

    if len(classes) == 2:
        column = positive_column(rows)
        return table(Event.of(rows, column), classes[column], 1)
    tables = [table(top_class or Event.of(rows, None), TOP_CLASS, 2)]
    tables += map_blocks(class_table, [slice(column, column + 1) for column in range(len(classes))])
    return [line for lines in tables for line in lines]


def off_ranges(ranges: list[Range]) -> list[Range]:
    """Those that are off: the top class's and then the others, each by falling likelihood ratio."""

    def badness(line: Range) -> tuple[bool, float]:
        return line.event == TOP_CLASS, float(line.share * _divergence(line.observed, line.predicted))

    return sorted((line for line in ranges if line.is_off), key=badness, reverse=True)


def differ_materially(predicted: Any, observed: Any) -> Any:
    """Whether the odds of two rates are `MATERIAL_ODDS` times apart, or more."""
    with np.errstate(invalid="ignore"):  # both may be 0, or 1
        return np.abs(logit(observed) - logit(predicted)) >= np.log(MATERIAL_ODDS)


def _divergence(observed: Any, predicted: Any) -> Any:
    """Kullback and Leibler's, between two coins. It is the log likelihood ratio for one row."""
    predicted = np.clip(predicted, LOG_LOSS_CLIP, 1 - LOG_LOSS_CLIP)
    return rel_entr(observed, predicted) + rel_entr(1 - observed, 1 - predicted)


class _Scan:
    """The tests of one event's ranges. Its arrays have an entry for each span, at that span's `place`."""

    def __init__(self, event: Event, rows: Rows, null_weights: NullWeights, n: float, n_tables: int) -> None:
        in_order = np.sort(event.predicted)
        depths = tail_edges(in_order)
        self.edges = [-np.inf, *depths, np.inf]
        self.n_pieces = len(depths) + 1
        self.shown = [place for place, depth in enumerate(depths.values(), 1) if depth in SHOWN_DEPTHS]
        if null_weights.are_equal:
            pieces, covariance = _totals_of_plain_rows(event, in_order, list(depths)), None
        else:
            pieces, covariance = _totals(event, rows, null_weights, list(depths))
        first, last = np.triu_indices(self.n_pieces + 1, 1)
        self.place = {
            span: index for index, span in enumerate(zip(first.tolist(), last.tolist(), strict=True))
        }
        # Which pieces each span holds. Differences of running sums would lose a small tail to rounding.
        members = (first[:, None] <= np.arange(self.n_pieces)) & (np.arange(self.n_pieces) < last[:, None])
        self.totals = Totals(*np.array(pieces) @ members.T)
        sandwich = 0.0 if covariance is None else np.einsum("si,si->s", members @ covariance, members)
        self.predicted = (self.totals.expected / self.totals.weight).clip(0, 1)
        self.observed = (self.totals.observed / self.totals.weight).clip(0, 1)

        is_tested = (first == 0) | (last == self.n_pieces) | (last - first <= 2)
        is_tested[[self.place[span] for span in pairwise([0, *self.shown, self.n_pieces])]] = True
        p_values = _p_values(self.totals, sandwich, null_weights.largest, n)
        self.p_values = np.minimum(p_values * is_tested.sum() * n_tables, 1)
        is_off = (self.p_values < RANGES_LEVEL) & differ_materially(self.predicted, self.observed)
        self.off = {span for span, index in self.place.items() if is_off[index]}
        self.rejected = {span for span in self.off if is_tested[self.place[span]]}

    def table(self, event: Any) -> list[Range]:
        """All rows, in the usual ranges, but with those that are off kept whole."""
        off = [part for span in self._worst_apart() for part in self._in_parts(span)]
        outside = [edge for edge in self.shown if not any(first < edge < last for first, last in off)]
        edges = sorted({0, self.n_pieces, *outside, *(edge for span in off for edge in span)})
        return [self._range(event, span, span in off) for span in pairwise(edges)]

    def _worst_apart(self) -> list[Span]:
        """The rejected spans that overlap no other one with a better AIC."""
        chosen: list[Span] = []
        for first, last in sorted(self.rejected, key=lambda span: (self._aic(span), span)):
            if all(last <= other_first or other_last <= first for other_first, other_last in chosen):
                chosen.append((first, last))
        return chosen

    def _aic(self, span: Span) -> float:
        """Akaike's criterion, up to a constant. Each cut is a parameter, so a whole tail is preferred."""
        index = self.place[span]
        log_ratio = self.totals.rows[index] * _divergence(self.observed[index], self.predicted[index])
        n_cuts = sum(0 < edge < self.n_pieces for edge in span)
        return float(2 * n_cuts - 2 * log_ratio)

    def _in_parts(self, span: Span) -> list[Span]:
        """A wide span, cut at the usual edges for as long as both sides are off."""
        first, last = span
        if self._share(span) > WIDE:
            for edge in self.shown:
                if {(first, edge), (edge, last)} <= self.off:
                    return [(first, edge), *self._in_parts((edge, last))]
        return [span]

    def _share(self, span: Span) -> float:
        return float(self.totals.weight[self.place[span]] / self.totals.weight[self.place[0, self.n_pieces]])

    def _range(self, event: Any, span: Span, is_off: bool) -> Range:
        low, high = (self.edges[edge] for edge in span)
        index = self.place[span]
        return Range(
            event,
            range_label(low, high),
            max(low, 0.0),
            min(high, 1.0),
            int(self.totals.rows[index]),
            self._share(span),
            float(self.predicted[index]),
            float(self.observed[index]),
            float(self.p_values[index]),
            is_off,
        )


def _p_values(totals: Totals, sandwich: Any, largest_weight: float, n: float) -> Array:
    """Of the null hypothesis that the odds are right to within `TOLERATED_ODDS`."""
    _, weight, expected, observed, variance, third_moment = totals
    # Near 1, the rare outcome is that the event does not happen.
    is_likely = expected > weight / 2
    expected = np.where(is_likely, weight - expected, expected).clip(0)
    observed = np.where(is_likely, weight - observed, observed).clip(0)
    tolerated = (TOLERATED_ODDS - 1) * expected * (1 - expected / weight)
    excess = np.maximum(np.abs(observed - expected) - tolerated, 0)
    scale = np.divide(third_moment, variance, out=np.full(len(weight), largest_weight), where=variance > 0)
    variance = np.maximum(variance, LEAST_EXPECTED_CASES * scale**2)
    return two_sided_p_values(
        excess, variance, scale, at_expected_count(sandwich, expected, observed, scale), n
    )


def _totals_of_plain_rows(event: Event, in_order: Array, edges: list[float]) -> Totals:
    """`_totals` for independent rows of equal weight, whose sorted predictions make it quick."""
    starts = np.searchsorted(in_order, [-np.inf, *edges])
    n_rows = np.diff(starts, append=len(in_order))
    cases = np.sort(event.predicted[event.happened])
    n_cases = np.diff(np.searchsorted(cases, [-np.inf, *edges, np.inf]))
    variance = np.add.reduceat(in_order * (1 - in_order), starts)
    weight = event.weights[0]
    expected = np.add.reduceat(in_order, starts)
    return Totals(
        n_rows,
        weight * n_rows,
        weight * expected,
        weight * n_cases,
        weight**2 * variance,
        weight**3 * variance,
    )


def _totals(
    event: Event, rows: Rows, null_weights: NullWeights, edges: list[float]
) -> tuple[Totals, Array | None]:
    """Each piece's totals. Unless the null variance is exact, also the sandwich covariance of their O − E."""
    p, weights = event.predicted, event.weights
    piece = np.searchsorted(edges, p, side="right")
    # The null weight of a row's class if the event happens, and its mean over the other classes.
    as_case = null_weights.of_class[event.columns]
    as_other = as_case
    if np.ptp(null_weights.of_class) > 0:
        as_other = (rows.table @ null_weights.of_class - p * as_case) / np.maximum(1 - p, 1e-9)
        as_other = as_other.clip(null_weights.of_class.min(), null_weights.of_class.max())

    def total(values: Array) -> Array:
        return np.bincount(piece, weights * values, len(edges) + 1)

    def moment(power: int) -> Array:
        return total(
            null_weights.of_row**power * p * (1 - p) * ((1 - p) * as_case**power + p * as_other**power)
        )

    totals = Totals(
        np.bincount(piece), total(np.ones(len(p))), total(p), total(event.happened), moment(1), moment(2)
    )
    if null_weights.is_exact:
        return totals, None
    units = np.arange(len(p)) if rows.groups is None else rows.groups
    residuals = sparse.csr_array((weights * (event.happened - p), (units, piece)))
    return totals, (residuals.T @ residuals).toarray()
