"""Which methods won a study.

All that is declared here, taken together, has a 5% chance of a false alarm. A primary comparison has its own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, groupby, product
from typing import NamedTuple

import numpy as np

from bir_bench.experiments.results import Results
from bir_bench.stats import paired
from bir_bench.stats.losses import (
    Losses,
    Pieces,
    Task,
    comparable,
    gather,
    losses_by,
    summary_scores,
)
from bir_bench.stats.marks import LEVEL
from bir_bench.stats.paired import Differences, Statistic, Test

#: The fewest data sets for Friedman's test and the critical-difference diagram.
MANY_DATASETS = 5
#: The tests spend this much of the level. The rest is room for losses that are not as the tests assume.
SPENT = 0.8
#: The scores share the level equally. Of a score's share, the baselines get this, and other pairs the rest.
FOR_BASELINES = 0.6

Pair = tuple[str, str]


class Standing(NamedTuple):
    """A method's mean rank, and how often it is the best. One with too many gaps has neither."""

    method: str
    rank: Statistic | None = None
    is_best: Statistic | None = None


class Duel(NamedTuple):
    """A method against a baseline: the tasks that it wins, ties and loses, and by how much."""

    record: tuple[int, int, int]
    win_rate: Statistic
    change: Statistic | None


class PairTest(NamedTuple):
    """Which of a pair is ahead, with a p-value that is corrected for all tests, unless it is primary."""

    better: str
    worse: str
    p_value: float
    by_ranks: bool
    n_pieces: int = 0


@dataclass(frozen=True)
class Ranking:
    """The methods by one score, best first. `unranked` ones have too many gaps, and meet only the baselines.

    `duels` are by (method, baseline). `friedman` is the p-value of that test, with enough data sets.
    `primary` is the (method, baseline) that was tested alone.
    """

    score: str
    tasks: list[Task]
    evidence: Pieces
    ranked: list[Standing]
    unranked: list[Standing]
    duels: dict[Pair, Duel]
    pair_tests: dict[frozenset[str], PairTest]
    friedman: float | None
    primary: Pair | None = None

    @cached_property
    def clear(self) -> dict[Pair, float]:
        """The (better, worse) pairs that can be told apart, with their p-values."""
        return {(f.better, f.worse): f.p_value for f in self.pair_tests.values() if f.p_value < LEVEL}

    @property
    def mean_ranks(self) -> dict[str, float]:
        """Best first."""
        return {standing.method: standing.rank.value for standing in self.ranked if standing.rank}

    @property
    def cliques(self) -> list[tuple[int, int]]:
        """The first and last place of each longest run of methods of which no two can be told apart.

        A bar that reaches a rank covers every method there, so methods that tie are in a run together.
        """
        methods, ranks = list(self.mean_ranks), list(self.mean_ranks.values())
        ties = [[*places] for _, places in groupby(range(len(ranks)), key=lambda i: round(ranks[i], 9))]
        runs: list[tuple[int, int]] = []
        for start, (first, *_) in enumerate(ties):
            ends = [tie[-1] for tie in ties[start:] if self._are_alike(methods[first : tie[-1] + 1])]
            if ends and ends[-1] > max(first, *(last for _, last in runs), 0):
                runs.append((first, ends[-1]))
        return runs

    def _are_alike(self, methods: Sequence[str]) -> bool:
        return not any(better in methods and worse in methods for better, worse in self.clear)


def rankings(results: Results) -> list[Ranking]:
    """One for each score of the summary, or none if no two methods have a task in common."""
    losses = {score: losses_by(results, score) for score in summary_scores(results)}
    methods, tasks = comparable(results, list(losses.values())) if losses else ([], [])
    if len(methods) < 2:
        return []
    level = SPENT * LEVEL / len(losses)
    return [_ranking(results, score, by, methods, tasks, level) for score, by in losses.items()]


def mean_ranks(results: Results, metric: str, tasks: Sequence[Task]) -> dict[str, float]:
    """The ranks by any metric on some of the tasks, as a summary would give them."""
    losses = losses_by(results, metric, tasks)
    methods, shared = comparable(results, [losses])
    if len(methods) < 2:
        return {}
    ranks = paired.ranks(gather(results, metric, losses, methods, shared))
    return dict(zip(methods, ranks.mean(axis=1).tolist(), strict=True))


def _ranking(
    results: Results, score: str, losses: Losses, methods: list[str], tasks: list[Task], level: float
) -> Ranking:
    evidence = gather(results, score, losses, methods, tasks)
    chosen = dict.fromkeys([results.baseline or "", *results.settings.get("against", ())])
    baselines = [method for method in chosen if method in losses]
    primary = results.primary if score == summary_scores(results)[0] else None
    alone: dict[frozenset[str], PairTest] = {}
    duels: dict[Pair, Duel] = {}
    with_baselines: dict[Pair, Differences] = {}
    for baseline, method in product(baselines, losses):
        is_primary = {method, baseline} == set(primary or ())
        are_ranked = method in methods and baseline in methods
        wanted = tasks if are_ranked and not is_primary else results.tasks
        shared = [task for task in wanted if task in losses[method] and task in losses[baseline]]
        if shared and method != baseline:
            both = gather(results, score, losses, [method, baseline], shared)
            found = paired.differences(both, 0, 1)
            duels[method, baseline] = _duel(both, found)
            if is_primary:
                alone = Tests(not both.overlap, ranks={}).pair_tests({(method, baseline): found}, LEVEL)
            elif (baseline, method) not in with_baselines:
                with_baselines[method, baseline] = found
    others = {
        (first, second): paired.differences(evidence, i, j)
        for (i, first), (j, second) in combinations(enumerate(methods), 2)
        if first not in baselines and second not in baselines
    }
    has_many = evidence.n_datasets >= MANY_DATASETS
    ranks = dict(zip(methods, paired.ranks(evidence), strict=True)) if has_many else {}
    tests = Tests(are_datasets=not evidence.overlap, ranks=ranks)
    share = FOR_BASELINES if with_baselines and others else float(bool(with_baselines))
    pair_tests = alone | tests.pair_tests(with_baselines, level * share)
    pair_tests |= tests.pair_tests(others, level * (1 - share))
    unranked = [Standing(m) for m in losses if m not in methods and any(m in pair for pair in duels)]
    friedman = paired.friedman(evidence) if has_many else None
    ranked = _ranked(evidence, methods)
    return Ranking(
        score, tasks, evidence, ranked, unranked, duels, pair_tests, friedman, primary if alone else None
    )


def _duel(both: Pieces, found: Differences) -> Duel:
    lead = both.losses[1] - both.losses[0]
    on_tasks = np.sign(lead.mean(axis=1).round(12)).tolist()
    record = on_tasks.count(1), on_tasks.count(0), on_tasks.count(-1)
    return Duel(record, paired.win_rate((1 + np.sign(lead)) / 2, both), paired.change(found, both))


def _ranked(evidence: Pieces, methods: Sequence[str]) -> list[Standing]:
    ranks, best = paired.ranks(evidence), evidence.losses == evidence.losses.min(axis=0)
    wins = best / best.sum(axis=0)
    return [
        Standing(
            methods[i], paired.mean_rank(ranks[i], len(methods), evidence), paired.win_rate(wins[i], evidence)
        )
        for i in sorted(range(len(methods)), key=lambda i: round(ranks[i].mean(), 12))
    ]


@dataclass(frozen=True)
class Tests:
    """How pairs are tested. That depends on the study's size alone, and on no loss.

    `ranks` has each method's rank on each data set, if there are enough of those for Friedman's test.
    """

    are_datasets: bool
    ranks: Mapping[str, np.ndarray]

    def pair_tests(self, family: Mapping[Pair, Differences], level: float) -> dict[frozenset[str], PairTest]:
        """Holm's procedure, with signed ranks wherever they can reject. Its p-values are scaled to 5%."""
        if not family:
            return {}
        by_ranks = {
            pair: self.are_datasets and found.least_p_value * len(family) < level
            for pair, found in family.items()
        }
        tests = [
            found.signed_rank_test() if by_ranks[pair] else self._for_few(pair, found)
            for pair, found in family.items()
        ]
        p_values = paired.holm(np.array([test.p_value for test in tests])) * LEVEL / level
        pair_tests = {}
        for pair, test, p_value in zip(family, tests, p_values, strict=True):
            better, worse = pair if test.first_is_better else reversed(pair)
            n_pieces = len(family[pair].pieces)
            pair_tests[frozenset(pair)] = PairTest(
                better, worse, min(float(p_value), 1), by_ranks[pair], n_pieces
            )
        return pair_tests

    def _for_few(self, pair: Pair, found: Differences) -> Test:
        """The t-test finds a steady gain, and mean ranks one that varies in size. They share the level."""
        tests = [found.t_test()]
        if len(self.ranks) > 2 and self.ranks.keys() >= set(pair):
            tests.append(paired.mean_rank_test(self.ranks, *pair))
        sharpest = min(tests)
        return sharpest._replace(p_value=len(tests) * sharpest.p_value)
