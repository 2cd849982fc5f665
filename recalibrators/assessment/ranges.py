"""A scan for a range of scores in which the predictions are off.

People act on the highest and the lowest scores, whose rows hold too little of the log loss for the other
tests. So the sorted scores are cut into *pieces*, which grow finer toward both ends. The cuts depend on the
scores alone. A *span* is a run of neighbouring pieces, and a `Range` is a span that is reported.

Each tail, each piece and each pair of pieces gets the score test of observed against expected cases, as in
`rates`, with Bonferroni's correction. Among rejected spans that overlap, the likelihood ratio chooses, as in
Kulldorff's (1997) scan statistic.
"""

from itertools import chain, combinations, compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import logit, rel_entr

from recalibrators.assessment.score_test import NullWeights, rescaled_to_null, two_sided_p_values
from recalibrators.assessment.uncertainty import n_effective
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks
from recalibrators.metrics import LOG_LOSS_CLIP
from recalibrators.metrics.curves import Event, Range, event_name, positive_column, range_label, tail_edges

#: The significance level, for all ranges together. Beyond two classes, the top class takes half of it.
RANGES_LEVEL = 0.02
#: The null hypothesis is that the odds are right to within this factor.
TOLERATED_ODDS = 1.1
#: A range is off if that is rejected, and its observed odds are wrong by this factor.
MATERIAL_ODDS = 1.5
#: The null variance is at least that of so many cases, or one wrong label would condemn a score of 0.
LEAST_EXPECTED_CASES = 0.5
#: By default, the table is cut at the shares 2⁻ᵏ of the rows, from either end, for these k.
DEFAULT_DEPTHS = (1, 2, 4, 6, 9)
#: A range that is off is shown in parts if it holds more than this share of the rows.
WIDE = 1 / 8

#: The start and the stop of a slice of the pieces. Edge k lies before piece k.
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
    n_classes = len(rows.classes)
    null_weights = NullWeights.of(rows)
    n = n_effective(rows)

    def table(column: int | None, n_tables: int) -> list[Range]:
        event = top_class if top_class and column is None else Event.of(rows, column)
        scan = _Scan(event, rows, null_weights, n, n_tables)
        return scan.table(event_name(rows, column), of_top_class=column is None)

    if n_classes == 2:
        return table(positive_column(rows), n_tables=1)
    # The level is divided by `n_tables`.
    columns = [slice(column, column + 1) for column in range(n_classes)]
    of_classes = map_blocks(lambda block: table(block.start, n_tables=2 * n_classes), columns)
    return [*table(None, n_tables=2), *chain.from_iterable(of_classes)]


def off_ranges(ranges: list[Range]) -> list[Range]:
    """The ranges that are off: the top class's and then the others, each by falling likelihood ratio."""

    def badness(each: Range) -> tuple[bool, float]:
        return each.of_top_class, float(each.share * _divergence(each.observed, each.predicted))

    return sorted((each for each in ranges if each.is_off), key=badness, reverse=True)


def differ_materially(predicted: Any, observed: Any) -> Any:
    """Whether the odds of two rates are `MATERIAL_ODDS` times apart, or more."""
    with np.errstate(invalid="ignore"):  # both may be 0, or 1
        return np.abs(logit(observed) - logit(predicted)) >= np.log(MATERIAL_ODDS)


def _divergence(observed: Any, predicted: Any) -> Any:
    """The Kullback–Leibler divergence of two coins. It is the log likelihood ratio for one row."""
    predicted = np.clip(predicted, LOG_LOSS_CLIP, 1 - LOG_LOSS_CLIP)
    return rel_entr(observed, predicted) + rel_entr(1 - observed, 1 - predicted)


class _Scan:
    """The tests of one event's spans. Its arrays have an entry for every span, at that span's `place`."""

    def __init__(self, event: Event, rows: Rows, null_weights: NullWeights, n: float, n_tables: int) -> None:
        in_order = np.sort(event.predicted)
        depth_by_cut = tail_edges(in_order)
        cuts = list(depth_by_cut)
        self.scores_at_edges = [-np.inf, *cuts, np.inf]
        self.n_pieces = len(cuts) + 1
        self.default_edges = [k for k, cut in enumerate(cuts, 1) if depth_by_cut[cut] in DEFAULT_DEPTHS]
        spans = list(combinations(range(self.n_pieces + 1), 2))
        self.place = {span: index for index, span in enumerate(spans)}

        if null_weights.are_equal:
            pieces, covariance = _totals_of_plain_rows(event, in_order, cuts), None
        else:
            pieces, covariance = _totals(event, rows, null_weights, cuts)
        self.totals, sandwich = _summed_over_spans(pieces, covariance, spans)
        self.predicted = (self.totals.expected / self.totals.weight).clip(0, 1)
        self.observed = (self.totals.observed / self.totals.weight).clip(0, 1)

        self.tested = self._spans_to_test()
        p_values = _p_values(self.totals, sandwich, null_weights.largest, n)
        self.p_values = np.minimum(p_values * len(self.tested) * n_tables, 1)
        is_off = (self.p_values < RANGES_LEVEL) & differ_materially(self.predicted, self.observed)
        # Only a tested span can raise an alarm. The others serve to show a wide one in parts.
        self.off = set(compress(spans, is_off))

    def _spans_to_test(self) -> set[Span]:
        """The tails, the runs of one or two pieces, and the lines of the default table."""
        tails = {(start, stop) for start, stop in self.place if start == 0 or stop == self.n_pieces}
        short = {(start, stop) for start, stop in self.place if stop - start <= 2}
        return tails | short | set(pairwise([0, *self.default_edges, self.n_pieces]))

    def table(self, event: Any, of_top_class: bool) -> list[Range]:
        """All rows, cut at the default edges, but with the spans that are off kept whole."""
        off = [part for span in self._disjoint_by_aic() for part in self._in_parts(span)]
        outside = [edge for edge in self.default_edges if not any(start < edge < stop for start, stop in off)]
        edges = sorted({0, self.n_pieces, *outside, *chain.from_iterable(off)})
        return [self._range(span, event, span in off, of_top_class) for span in pairwise(edges)]

    def _disjoint_by_aic(self) -> list[Span]:
        """Go through the rejected spans from the best AIC on, and keep each that overlaps none so far."""
        kept: list[Span] = []
        for start, stop in sorted(self.off & self.tested, key=lambda span: (self._aic(span), span)):
            if all(stop <= other_start or other_stop <= start for other_start, other_stop in kept):
                kept.append((start, stop))
        return kept

    def _aic(self, span: Span) -> float:
        """Akaike's criterion, up to a constant. Each cut is a parameter, so a whole tail is preferred."""
        index = self.place[span]
        log_ratio = self.totals.rows[index] * _divergence(self.observed[index], self.predicted[index])
        n_cuts = sum(0 < edge < self.n_pieces for edge in span)
        return float(2 * n_cuts - 2 * log_ratio)

    def _in_parts(self, span: Span) -> list[Span]:
        """A wide span, cut at the default edges for as long as both sides are off."""
        start, stop = span
        if self._share(span) > WIDE:
            for edge in self.default_edges:
                if {(start, edge), (edge, stop)} <= self.off:
                    return [(start, edge), *self._in_parts((edge, stop))]
        return [span]

    def _share(self, span: Span) -> float:
        return float(self.totals.weight[self.place[span]] / self.totals.weight[self.place[0, self.n_pieces]])

    def _range(self, span: Span, event: Any, is_off: bool, of_top_class: bool) -> Range:
        low, high = (self.scores_at_edges[edge] for edge in span)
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
            of_top_class,
        )


def _summed_over_spans(pieces: Totals, covariance: Array | None, spans: list[Span]) -> tuple[Totals, Any]:
    """Each span's totals and sandwich variance. Differences of running sums would round a small tail away."""
    starts, stops = np.transpose(spans)
    piece = np.arange(len(pieces.rows))
    holds = (starts[:, None] <= piece) & (piece < stops[:, None])
    sandwich = 0.0 if covariance is None else np.einsum("si,si->s", holds @ covariance, holds)
    return Totals(*np.array(pieces) @ holds.T), sandwich


def _p_values(totals: Totals, sandwich: Any, largest_weight: float, n: float) -> Array:
    """The p-values of the interval null hypothesis that the odds are right to within `TOLERATED_ODDS`.

    To first order, a factor of 1 + ε in the odds moves the count by ε·E·(1 − E/W), where W is all weight. The
    statistic is the part of |O − E| beyond that.
    """
    _, weight, expected, observed, variance, third_moment = totals
    # Near 1, the rare outcome is that the event does not happen.
    use_complement = expected > weight / 2
    expected = np.where(use_complement, weight - expected, expected).clip(0)
    observed = np.where(use_complement, weight - observed, observed).clip(0)
    tolerated = (TOLERATED_ODDS - 1) * expected * (1 - expected / weight)
    excess = np.maximum(np.abs(observed - expected) - tolerated, 0)
    scale = np.divide(third_moment, variance, out=np.full(len(weight), largest_weight), where=variance > 0)
    variance = np.maximum(variance, LEAST_EXPECTED_CASES * scale**2)
    sandwich = rescaled_to_null(sandwich, expected, observed, scale)
    return two_sided_p_values(excess, variance, scale, sandwich, n)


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
    # The null weight of the event's class, and the mean of the other classes', as a and b are in `rates`.
    a = b = null_weights.of_class[event.columns]
    if np.ptp(null_weights.of_class) > 0:
        b = (rows.table @ null_weights.of_class - p * a) / np.maximum(1 - p, 1e-9)
        b = b.clip(null_weights.of_class.min(), null_weights.of_class.max())

    def total(values: Array) -> Array:
        return np.bincount(piece, weights * values, len(edges) + 1)

    def moment(order: int) -> Array:
        k = order - 1
        return total(null_weights.of_row**k * p * (1 - p) * (a**k * (1 - p) + b**k * p))

    totals = Totals(
        rows=np.bincount(piece),
        weight=total(np.ones(len(p))),
        expected=total(p),
        observed=total(event.happened),
        variance=moment(2),
        third_moment=moment(3),
    )
    if null_weights.is_exact:
        return totals, None
    units = np.arange(len(p)) if rows.groups is None else rows.groups
    residuals = sparse.csr_array((weights * (event.happened - p), (units, piece)))
    return totals, (residuals.T @ residuals).toarray()
