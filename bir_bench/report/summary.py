"""The summary that ends a study, as tables and in plain words."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import chain, compress

from bir_bench.experiments.results import Results
from bir_bench.report.grids import StudyTable
from bir_bench.report.names import score_name
from bir_bench.stats.losses import PROPER_SCORES
from bir_bench.stats.marks import CONTROL
from bir_bench.stats.paired import Statistic
from bir_bench.stats.standings import BASELINE, Ranking, Standing, rankings
from recalibrators.display import Document, Entry, Line, counted

#: Beyond so many, a sentence counts methods and does not name them.
MOST_NAMED = 6


class Summary:
    """A study's rankings, with its methods called by `names`."""

    def __init__(self, results: Results, names: Mapping[str, str]) -> None:
        self.results, self.names, self.rankings = results, names, rankings(results)

    def document(self, in_captions: bool = False) -> Document:
        """The tables, how to read them and the verdicts, which go last or else into the captions."""
        tables = [self.table(ranking) for ranking in self.rankings]
        if not (in_captions and tables):
            return Document([*tables], self.notes() + self.verdicts())
        return Document(
            [
                replace(table, caption=" ".join([table.caption, verdict, *self.notes()]))
                for table, verdict in zip(tables, self.verdicts(), strict=True)
            ]
        )

    def table(self, ranking: Ranking, with_best: bool = False) -> StudyTable:
        """Each estimate, then its interval. "Is best" is shown on request, or in want of `none`."""
        has_baseline = _meets_baseline(ranking)
        shown = [True, with_best or not has_baseline, has_baseline, has_baseline]

        def line(standing: Standing) -> Line:
            is_better = (standing.method, BASELINE) in ranking.clear
            entries = [
                _entries(standing.rank, "{:.1f}".format),
                _entries(standing.is_best, _percent, "%"),
                _entries(standing.beats_none, _percent, "%", bold=is_better),
                _entries(standing.change, _signed, "%", " to "),
            ]
            return self.names[standing.method], [*chain(*compress(entries, shown))]

        heads = compress([(head, "") for head in ("rank", "is best", "win rate", "change")], shown)
        title = f"Summary by {score_name(ranking.score)}, over {_extent(ranking)}"
        sections = [[*map(line, section)] for section in (ranking.ranked, ranking.unranked) if section]
        key = f"summary-{ranking.score}"
        return StudyTable(title, ["method", *chain(*heads)], sections, f"{title}.", ranking.score, key=key)

    def notes(self) -> list[str]:
        """What the summary rests on and how to read it, or why there is none."""
        methods = self.results.settings["methods"]
        if len(methods) < 2 or self.results.experiment == "timing":
            return []
        if not set(PROPER_SCORES) & set(self.results.settings["metrics"]):
            return ["No summary: it needs a proper score. Add --metric brier or --metric log_loss."]
        if not self.rankings:
            control = f", as {self.names[CONTROL]} is only a control" if CONTROL in methods else ""
            return [f"No summary: no task has two methods to compare{control}."]
        return self._reading(self.rankings[0]) + self._omissions(self.rankings[0])

    def _reading(self, ranking: Ranking) -> list[str]:
        columns, intervals = "Mean ranks (1 is best)", ", with 95% intervals."
        marks = []
        if _meets_baseline(ranking):
            columns += f", and wins and change in loss against {self.names[BASELINE]}"
            intervals += " Those of the changes hold all at once."
            marks.append(f"Marked: clearly better than {self.names[BASELINE]}, by rank or by change.")
        if ranking.evidence.size == 1:
            return [f"{columns}.", "One split of one data set gives no interval and no test."]
        pieces = "Each data set counts once, however many tasks and trials it has."
        if ranking.evidence.overlap:
            pieces = "The trials overlap, so intervals and tests are widened (Nadeau and Bengio)."
        return [columns + intervals, *marks, pieces]

    def _omissions(self, ranking: Ranking) -> list[str]:
        lines = []
        if left_out := len(self.results.tasks) - len(ranking.tasks):
            lines.append(f"Left out because of gaps: {counted(left_out, 'task')}.")
        if gappy := [m for m in self.results.settings["methods"] if m not in (*ranking.mean_ranks, CONTROL)]:
            own = " Their lines come last, and rest on the tasks they have." * bool(ranking.unranked)
            lines.append(f"Not ranked because of gaps: {self._listed(gappy)}.{own}")
        return lines

    def verdicts(self) -> list[str]:
        """For each score, which methods won."""
        return [self.verdict(ranking) for ranking in self.rankings]

    def verdict(self, ranking: Ranking) -> str:
        """Which method leads, and what of that is clear."""
        sentences = [f"By {score_name(ranking.score)}, {self._lead(ranking)}."]
        methods = [standing.method for standing in (*ranking.ranked, *ranking.unranked)]
        better = [method for method in methods if (method, BASELINE) in ranking.clear]
        worse = [method for method in methods if (BASELINE, method) in ranking.clear]
        for word, found in {"better": better, "worse": worse}.items():
            if found and len(methods) > 2:
                sentences.append(f"Clearly {word} than {self.names[BASELINE]}: {self._listed(found)}.")
        if ranking.friedman:
            pairs = math.comb(len(ranking.ranked), 2)
            apart = sum(set(pair) <= ranking.mean_ranks.keys() for pair in ranking.clear)
            p_value, level = ranking.friedman
            sentences.append(
                f"Friedman's test finds {'a' if ranking.friedman.rejects else 'no'} difference "
                f"(p {'< 0.0001' if p_value < 1e-4 else f'= {p_value:.2g}'}, level {level:g}), "
                f"and Holm-corrected tests tell {apart} of {counted(pairs, 'pair')} apart."
            )
        return " ".join(sentences)

    def _lead(self, ranking: Ranking) -> str:
        ranks = ranking.mean_ranks
        first, *others = ranks
        leaders = [method for method in ranks if math.isclose(ranks[method], ranks[first])]
        beaten = [m for m in others if all((leader, m) in ranking.clear for leader in leaders)]
        if beaten == others:
            rest = self.names[others[0]] if len(others) == 1 else "every other ranked method"
            return f"{self.names[first]} wins: it is clearly better than {rest}"
        lead = f"{self._listed(leaders)} {'ranks' if len(leaders) == 1 else 'rank'} first"
        if not ranking.clear and ranking.friedman and ranking.friedman.rejects:
            return f"the methods differ and {lead}, but no single pair can be told apart"
        if not ranking.clear:
            return f"no two methods can be told apart; {lead}, which may be chance"
        close = [method for method in ranks if method not in (*leaders, *beaten)]
        if not beaten:
            return lead if len(leaders) > 1 else f"{lead}, but not clearly ahead of any other"
        but = f", but not of {self._listed(close, 'or')}" if close else ""
        return f"{lead}, clearly ahead of {self._listed(beaten)}{but}"

    def _listed(self, methods: Iterable[str], joint: str = "and") -> str:
        names = [self.names[method] for method in methods]
        if len(names) > MOST_NAMED:
            names[MOST_NAMED - 2 :] = [f"{len(names) - MOST_NAMED + 2} more"]
        return f" {joint} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _extent(ranking: Ranking) -> str:
    datasets, tasks = len({dataset for dataset, _ in ranking.tasks}), len(ranking.tasks)
    if ranking.evidence.overlap:
        return f"{counted(ranking.evidence.size, 'trial')} of {counted(tasks, 'task')}"
    return counted(datasets, "data set") + f" ({tasks:,} tasks)" * (tasks > datasets)


def _meets_baseline(ranking: Ranking) -> bool:
    return any(standing.change for standing in ranking.ranked)


def _entries(
    estimate: Statistic | None,
    style: Callable[[float], str],
    unit: str = "",
    dash: str = "–",
    bold: bool = False,
) -> tuple[Entry, Entry]:
    if estimate is None:
        return Entry(""), Entry("")
    interval = f"({dash.join(map(style, estimate.interval))})" if estimate.interval else ""
    return Entry(style(estimate.value) + unit, bold), Entry(interval)


def _percent(share: float) -> str:
    return f"{100 * share:.0f}"


def _signed(change: float) -> str:
    """A percentage, with more decimals the smaller it is."""
    decimals = sum(abs(change) < limit for limit in (0.0995, 0.001))
    return f"{100 * change:+.{decimals}f}".replace("inf", "∞").replace("-", "−")
