"""Which methods won a study. All that is declared here, taken together, has a 5% chance of a false alarm."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bir_bench.experiments.results import Results
from bir_bench.stats import paired
from bir_bench.stats.losses import PROPER_SCORES, Losses, Pieces, Task, comparable, gather, losses_by
from bir_bench.stats.marks import LEVEL
from bir_bench.stats.paired import Differences, Statistic

BASELINE = "none"
#: The fewest data sets for Friedman's test and the critical-difference diagram.
MANY_DATASETS = 5
#: The scores share the level equally. These are parts of a score's share, and the pairs' losses get the rest.
FOR_RANKS, FOR_CHANGES = 0.4, 0.4

#: The (better, worse) pairs that can be told apart, with p-values corrected for every test of the study.
Clear = dict[tuple[str, str], float]


class Standing(NamedTuple):
    """A method's mean rank and how often it is the best, and its win rate and change against `none`."""

    method: str
    rank: Statistic | None = None
    is_best: Statistic | None = None
    beats_none: Statistic | None = None
    change: Statistic | None = None


class Friedman(NamedTuple):
    """Friedman's p-value, and the level that it must be below."""

    p_value: float
    level: float

    @property
    def rejects(self) -> bool:
        return self.p_value < self.level


@dataclass(frozen=True)
class Ranking:
    """The methods by one score, best first. `unranked` ones have too many gaps, and meet only `none`."""

    score: str
    tasks: list[Task]
    evidence: Pieces
    ranked: list[Standing]
    unranked: list[Standing]
    clear: Clear
    friedman: Friedman | None

    @property
    def mean_ranks(self) -> dict[str, float]:
        """Best first."""
        return {standing.method: standing.rank.value for standing in self.ranked if standing.rank}

    @property
    def cliques(self) -> list[tuple[int, int]]:
        """The first and last place of each longest run of methods of which no two can be told apart."""
        methods, apart = list(self.mean_ranks), {frozenset(pair) for pair in self.clear}
        runs, first = [], 0
        for place, method in enumerate(methods):
            if rivals := [i for i in range(first, place) if {methods[i], method} in apart]:
                runs.append((first, place - 1))
                first = rivals[-1] + 1
        return [(first, last) for first, last in [*runs, (first, len(methods) - 1)] if first < last]


def rankings(results: Results) -> list[Ranking]:
    """One for each proper score of the study, or none if no two methods have a task in common."""
    losses = {s: losses_by(results, s) for s in PROPER_SCORES if s in results.settings["metrics"]}
    methods, tasks = comparable(results, list(losses.values())) if losses else ([], [])
    if len(methods) < 2:
        return []
    return [_ranking(results, score, by, methods, tasks, LEVEL / len(losses)) for score, by in losses.items()]


def _ranking(
    results: Results, score: str, losses: Losses, methods: list[str], tasks: list[Task], level: float
) -> Ranking:
    evidence = gather(results, losses, methods, tasks)
    has_many = len({dataset for dataset, _ in tasks}) >= MANY_DATASETS
    friedman = Friedman(paired.friedman(evidence), level * FOR_RANKS) if has_many else None
    rest = level * (1 - FOR_RANKS * has_many - FOR_CHANGES * (BASELINE in losses))
    findings = [_clear_pairs(paired.log_ratios(evidence), methods, rest)]
    # Friedman's test can err only if all methods are alike, and then it guards these. So they share a level.
    if friedman and friedman.rejects:
        findings.append(_clear_pairs(paired.rank_differences(evidence), methods, friedman.level))
    standings, change_level = _ranked(evidence, methods), level * FOR_CHANGES / (len(losses) - 1)
    for method in [m for m in losses if m != BASELINE] if BASELINE in losses else []:
        wanted = tasks if method in methods else results.tasks
        if shared := [task for task in wanted if task in losses[method] and task in losses[BASELINE]]:
            duel = gather(results, losses, [method, BASELINE], shared)
            ratios, wins = paired.log_ratios(duel), (1 + np.sign(duel.losses[1] - duel.losses[0])) / 2
            standings[method] = standings.get(method, Standing(method))._replace(
                beats_none=paired.win_rate(wins, duel), change=paired.change(ratios, (0, 1), change_level)
            )
            findings.append(_clear_pairs(ratios, [method, BASELINE], change_level))
    clear = {pair: min(f.get(pair, 1) for f in findings) for found in findings for pair in found}
    ranked = [standing for standing in standings.values() if standing.rank]
    unranked = [standing for standing in standings.values() if not standing.rank]
    return Ranking(score, tasks, evidence, ranked, unranked, clear, friedman)


def _ranked(evidence: Pieces, methods: Sequence[str]) -> dict[str, Standing]:
    ranks, best = paired.ranks(evidence), evidence.losses == evidence.losses.min(axis=0)
    wins = best / best.sum(axis=0)
    return {
        methods[i]: Standing(
            methods[i], paired.mean_rank(ranks[i], len(methods), evidence), paired.win_rate(wins[i], evidence)
        )
        for i in sorted(range(len(methods)), key=lambda i: round(ranks[i].mean(), 12))
    }


def _clear_pairs(test: Differences, methods: Sequence[str], level: float) -> Clear:
    """Holm's procedure over all pairs. The p-values are scaled from its level to the whole study's."""
    pairs = list(combinations(range(len(methods)), 2))
    p_values = paired.holm(test.p_values()[*zip(*pairs, strict=True)]) * LEVEL / level
    return {
        (methods[i], methods[j]) if test.mean[i, j] < 0 else (methods[j], methods[i]): float(p_value)
        for (i, j), p_value in zip(pairs, p_values, strict=True)
        if p_value < LEVEL
    }
