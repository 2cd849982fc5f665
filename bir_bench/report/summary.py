"""The summary that ends a study, as tables and in plain words."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain, compress

from bir_bench.experiments.results import Results
from bir_bench.report.grids import StudyTable, keyed, size_clause, titled
from bir_bench.report.names import score_name
from bir_bench.stats.losses import can_be_gamed, contestants, failing, summary_scores
from bir_bench.stats.marks import LEVEL
from bir_bench.stats.paired import Statistic
from bir_bench.stats.standings import Duel, Ranking, Standing, rankings
from recalibrators.display import Document, Entry, Line, counted

#: Beyond so many, a sentence counts methods and does not name them.
MOST_NAMED = 6
#: The fewest data sets whose median has a 95% interval.
FOR_A_MEDIAN = 6
DUEL_NOTE = (
    "Wins, ties and losses count the tasks on which a line's method is better than the baseline, equal or "
    "worse."
)


class Summary:
    """The rankings of a study at one size, with its methods called by `names`."""

    def __init__(self, results: Results, names: Mapping[str, str]) -> None:
        self.results, self.names, self.rankings = results, names, rankings(results)
        self.baseline, self.control = results.baseline or "", results.control or ""

    def document(self, in_captions: bool = False) -> Document:
        """The tables, how to read them, and the verdicts. With `in_captions`, a table explains itself."""
        tables = []
        for ranking in self.rankings:
            table = self.table(ranking)
            if in_captions:
                table = replace(table, caption=f"{table.caption[:-1]}: {self._in_brief(ranking)}")
            tables += [table, *self.duel_tables(ranking)]
        return Document([*tables], self.notes() + self.verdicts())

    def _in_brief(self, ranking: Ranking) -> str:
        """The rest of a caption's first sentence, and what the marks mean."""
        columns = self._columns(ranking).replace("Mean", "mean", 1)
        if ranking.evidence.size == 1:
            return f"{columns}."
        return " ".join([f"{columns}, with 95% intervals.", *self._marks(ranking)])

    def tables(self) -> list[StudyTable]:
        """For each score its ranking, and then the tables against chosen baselines."""
        return [table for each in self.rankings for table in (self.table(each), *self.duel_tables(each))]

    def table(self, ranking: Ranking, with_best: bool = False) -> StudyTable:
        """Each estimate, then its interval. "Is best" is shown on request, or in want of `none`."""
        has_baseline = self._meets_baseline(ranking)
        shown = [True, with_best or not has_baseline, has_baseline, has_baseline]

        def line(standing: Standing) -> Line:
            is_better = (standing.method, self.baseline) in ranking.clear
            duel = ranking.duels.get((standing.method, self.baseline))
            entries = [
                estimate_entries(standing.rank, "{:.1f}".format),
                estimate_entries(standing.is_best, percent, "%"),
                estimate_entries(duel.win_rate if duel else None, percent, "%", bold=is_better),
                _change(duel),
            ]
            return self.names[standing.method], [*chain(*compress(entries, shown))]

        heads = compress([(head, "") for head in ("rank", "is best", "win rate", "change")], shown)
        subject = f"Summary by {score_name(ranking.score)}, over {_extent(ranking)}"
        sections = [[*map(line, section)] for section in (ranking.ranked, ranking.unranked) if section]
        return StudyTable(
            titled(self.results, subject),
            ["method", *chain(*heads)],
            sections,
            f"{subject}{size_clause(self.results)}.",
            ranking.score,
            key=keyed(self.results, f"summary-{ranking.score}"),
        )

    def duel_tables(self, ranking: Ranking) -> list[StudyTable]:
        """For each baseline of --against, how every other method fares."""
        tables = []
        for baseline in self.results.settings.get("against", ()):
            rivals = [each.method for each in (*ranking.ranked, *ranking.unranked)]
            lines = [self._duel_line(ranking, m, baseline) for m in rivals if (m, baseline) in ranking.duels]
            subject = f"Each method against {self.names[baseline]}, by {score_name(ranking.score)}"
            caption = (
                f"{subject}{size_clause(self.results)}: the tasks won, tied and lost, and the change. "
                f"{self._p_note(ranking)}"
            )
            heads = ["method", "wins", "ties", "losses", "change", "", "p"]
            key = keyed(self.results, f"against-{baseline}-{ranking.score}")
            if lines:
                tables.append(
                    StudyTable(titled(self.results, subject), heads, [lines], caption, ranking.score, key=key)
                )
        return tables

    def _p_note(self, ranking: Ranking) -> str:
        corrected = "p is corrected for all tests of the summary"
        if ranking.primary:
            corrected += f", except in the primary comparison, of {self.names[ranking.primary[0]]}"
        return f"{corrected}, and marked if it is below 0.05."

    def _duel_line(self, ranking: Ranking, method: str, baseline: str) -> Line:
        duel = ranking.duels[method, baseline]
        p_value = ranking.pair_tests[frozenset((method, baseline))].p_value
        test = Entry("-" if ranking.evidence.size == 1 else _p_value(p_value), p_value < LEVEL)
        return self.names[method], [*(Entry(str(count)) for count in duel.record), *_change(duel), test]

    def notes(self) -> list[str]:
        """What the summary rests on and how to read it, or why there is none."""
        methods = self.results.settings["methods"]
        if len(methods) < 2 or self.results.experiment == "timing":
            return []
        if not summary_scores(self.results):
            return ["No summary: it needs a proper score. Add --metric brier, or choose one with --rank-by."]
        if not self.rankings:
            is_left_out = self.control and self.control not in contestants(self.results)
            control = f", as {self.names[self.control]} is only a control" if is_left_out else ""
            return [f"No summary: no task has two methods to compare{control}."]
        duels = (
            [f"{DUEL_NOTE} {self._p_note(self.rankings[0])}"] if self.results.settings.get("against") else []
        )
        return self._reading(self.rankings[0]) + duels + self._omissions(self.rankings[0])

    def _meets_baseline(self, ranking: Ranking) -> bool:
        return any(baseline == self.baseline for _, baseline in ranking.duels)

    def _columns(self, ranking: Ranking) -> str:
        if not self._meets_baseline(ranking):
            return "Mean ranks (1 is best)"
        change = "change" if ranking.evidence.overlap or ranking.evidence.size == 1 else "median change"
        return f"Mean ranks (1 is best), and wins and {change} against {self.names[self.baseline]}"

    def _marks(self, ranking: Ranking) -> list[str]:
        if not self._meets_baseline(ranking):
            return []
        but = " of all but the primary comparison" if self.baseline in (ranking.primary or ()) else ""
        return [f"Marked: clearly better than {self.names[self.baseline]}, after Holm's correction{but}."]

    def _reading(self, ranking: Ranking) -> list[str]:
        columns, evidence, marks = self._columns(ranking), ranking.evidence, self._marks(ranking)
        if evidence.size == 1:
            return [f"{columns}.", "One split of one data set gives no interval and no test."]
        columns += ", with 95% intervals for each method alone."
        if evidence.overlap:
            return [
                columns,
                *marks,
                "The trials overlap, so intervals and t-tests are widened (Nadeau and Bengio).",
            ]
        if ranking.duels and evidence.size < FOR_A_MEDIAN:
            columns += " A change has the range of the data sets instead."
        return [
            columns,
            *marks,
            f"Each data set counts once, however many tasks it has. {_tests_used(ranking)}",
        ]

    def _omissions(self, ranking: Ranking) -> list[str]:
        lines = []
        if left_out := len(self.results.distinct(self.results.tasks)) - len(ranking.tasks):
            lines.append(f"Left out because of gaps: {counted(left_out, 'task')}.")
        if failed := failing(self.results, ranking.score):
            lines.append(
                f"A task on which a method failed counts as lost to all others: {self._listed(failed)}."
            )
        if self.results.kind:
            lines.append(
                "Tasks of two classes and of more have different methods, so they are ranked apart, each "
                "with its own 5% chance of a false alarm."
            )
        if gappy := [m for m in contestants(self.results) if m not in ranking.mean_ranks]:
            own = " Their lines come last, and rest on the tasks they have." if ranking.unranked else ""
            lines.append(f"Not ranked because of gaps: {self._listed(gappy)}.{own}")
        return lines

    def verdicts(self) -> list[str]:
        """For each score, which methods won."""
        return [*map(self.verdict, self.rankings), *self.primary_verdict()]

    def primary_verdict(self) -> list[str]:
        """The answer to the study's one question, if it has one."""
        if not self.results.primary:
            return []
        method, baseline = self.results.primary
        start = f"Primary comparison, of {self.names[method]} with {self.names[baseline]}"
        if not (self.rankings and self.rankings[0].primary):
            start = titled(self.results, start)
            return [f"{start}: there is none, as no task has the numbers of both."]
        ranking = self.rankings[0]
        test, duel = ranking.pair_tests[frozenset((method, baseline))], ranking.duels[method, baseline]
        start += f" by {titled(self.results, score_name(ranking.score))}"
        record = f"It wins {duel.record[0]:,} of {counted(sum(duel.record), 'task')}."
        if test.n_pieces == 1:
            return [f"{start}: one split of one data set allows no test. {record}"]
        word = "better" if test.better == method else "worse"
        answer = f"clearly {word}" if test.p_value < LEVEL else "neither clearly better nor clearly worse"
        name = "signed-rank test" if test.by_ranks else "t-test"
        return [
            f"{start}: {self.names[method]} is {answer} ({name}, {_p_is(test.p_value)}). {record} "
            "This is tested alone, with no correction, which is fair only if it was chosen in advance."
        ]

    def verdict(self, ranking: Ranking) -> str:
        """Which method leads, and what of that is clear."""
        sentences = [f"By {titled(self.results, score_name(ranking.score))}, {self._lead(ranking)}."]
        methods = [standing.method for standing in (*ranking.ranked, *ranking.unranked)]
        better = [method for method in methods if (method, self.baseline) in ranking.clear]
        worse = [method for method in methods if (self.baseline, method) in ranking.clear]
        for word, found in {"better": better, "worse": worse}.items():
            if found and len(methods) > 2:
                sentences.append(f"Clearly {word} than {self.names[self.baseline]}: {self._listed(found)}.")
        if ranking.friedman is not None:
            pairs = math.comb(len(ranking.ranked), 2)
            apart = sum(set(pair) <= ranking.mean_ranks.keys() for pair in ranking.clear)
            tests = "the pairs' tests" if ranking.primary else "Holm-corrected tests"
            sentences.append(
                f"Friedman's test gives {_p_is(ranking.friedman)}, "
                f"and {tests} tell {apart} of {counted(pairs, 'pair')} apart."
            )
        if can_be_gamed(ranking.score):
            sentences.append(self._control(ranking))
        return " ".join(sentences)

    def _control(self, ranking: Ranking) -> str:
        """Where predicting the class frequencies stands, by a metric that may reward it."""
        ranks = ranking.mean_ranks
        if self.control not in ranks:
            return "A constant prediction may do well by this metric: add --method prior to see."
        behind = sum(rank > ranks[self.control] + 1e-9 for rank in ranks.values())
        return (
            f"The control, {self.names[self.control]}, ignores the scores and has a mean rank of "
            f"{ranks[self.control]:.1f}, ahead of {behind} of {counted(len(ranks) - 1, 'method')}."
        )

    def _lead(self, ranking: Ranking) -> str:
        ranks = ranking.mean_ranks
        first, *others = ranks
        leaders = [method for method in ranks if math.isclose(ranks[method], ranks[first])]
        beaten = [m for m in others if all((leader, m) in ranking.clear for leader in leaders)]
        if beaten == others:
            rest = self.names[others[0]] if len(others) == 1 else "every other ranked method"
            return f"{self.names[first]} wins: it is clearly better than {rest}"
        lead = f"{self._listed(leaders)} {'ranks' if len(leaders) == 1 else 'rank'} first"
        if not ranking.clear and ranking.friedman is not None and ranking.friedman < LEVEL:
            return f"{lead}, but no single pair of methods can be told apart"
        if not ranking.clear:
            return f"no two methods can be told apart; {lead}, which may be chance"
        behind_one = [worse for better, worse in ranking.clear if better in leaders]
        close = [method for method in ranks if method not in (*leaders, *behind_one)]
        if not beaten:
            return lead if len(leaders) > 1 else f"{lead}, but not clearly ahead of any other"
        but = f", but not of {self._listed(close, 'or')}" if close else ""
        return f"{lead}, clearly ahead of {self._listed(beaten)}{but}"

    def _listed(self, methods: Iterable[str], joint: str = "and") -> str:
        names = [self.names[method] for method in methods]
        if len(names) > MOST_NAMED:
            names[MOST_NAMED - 2 :] = [f"{len(names) - MOST_NAMED + 2} more"]
        return f" {joint} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def notes_on_all(summaries: Sequence[Summary]) -> list[str]:
    """The notes of the summaries of all parts. One that does not hold for all of them names its part."""
    notes = [summary.notes() for summary in summaries]
    lines = [
        note if all(note in others for others in notes) else f"{_where(summary.results)}: {note}"
        for summary, own in zip(summaries, notes, strict=True)
        for note in own
    ]
    return [*dict.fromkeys(lines)]


def _where(part: Results) -> str:
    size = f"at {counted(part.point, 'row')}" if part.point else ""
    return " ".join(filter(None, [size, part.kind and f"with {part.kind}"])).capitalize()


def _extent(ranking: Ranking) -> str:
    datasets, tasks = ranking.evidence.n_datasets, len(ranking.tasks)
    if ranking.evidence.overlap:
        return f"{counted(ranking.evidence.size, 'trial')} of {counted(tasks, 'task')}"
    return counted(datasets, "data set") + (f" ({tasks:,} tasks)" if tasks > datasets else "")


def _tests_used(ranking: Ranking) -> str:
    corrected = [test for pair, test in ranking.pair_tests.items() if pair != {*(ranking.primary or ())}]
    by_ranks = {test.by_ranks for test in corrected or ranking.pair_tests.values()}
    if by_ranks == {True}:
        return "Pairs are tested by signed ranks."
    if by_ranks == {False}:
        return "There are too few for a signed-rank test, so t-tests of losses and ranks are used."
    return (
        "Pairs are tested by signed ranks, where there are enough data sets for those, and else by t-tests."
    )


def _change(duel: Duel | None) -> tuple[Entry, Entry]:
    return estimate_entries(duel.change if duel else None, signed_percent, "%", " to ")


def _p_value(p_value: float) -> str:
    return "< 0.0001" if p_value < 1e-4 else f"{p_value:.2g}"


def _p_is(p_value: float) -> str:
    text = _p_value(p_value)
    return f"p {text}" if "<" in text else f"p = {text}"


def estimate_entries(
    estimate: Statistic | None,
    style: Callable[[float], str],
    unit: str = "",
    dash: str = "–",
    bold: bool = False,
) -> tuple[Entry, Entry]:
    """A cell for the value, and one for its interval."""
    if estimate is None:
        return Entry(""), Entry("")
    interval = f"({dash.join(map(style, estimate.interval))})" if estimate.interval else ""
    return Entry(style(estimate.value) + unit, bold), Entry(interval)


def percent(share: float) -> str:
    """In whole percent, without the sign."""
    return f"{100 * share:.0f}"


def signed_percent(change: float) -> str:
    """A percentage, with more decimals the smaller it is."""
    decimals = sum(abs(change) < limit for limit in (0.0995, 0.001))
    return f"{100 * change:+.{decimals}f}".replace("inf", "∞").replace("-", "−")
