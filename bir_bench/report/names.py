"""What methods and metrics are called in a paper."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import zip_longest

from bir_bench.experiments.recipes import plain_name
from bir_bench.experiments.results import Results
from bir_bench.experiments.settings import SECONDS
from bir_bench.peers import ENTRIES
from recalibrators.metrics.table import TABLE
from recalibrators.registry import built_in


def names_of(results: Results) -> dict[str, str]:
    """What a paper calls each of a study's methods."""
    return method_names(results.settings["methods"], results.settings.get("ids", {}).get("methods", ()))


def method_names(methods: Sequence[str], display_names: Collection[str] = ()) -> dict[str, str]:
    """A readable name for each id. Methods that would share one keep their ids, and display names stay."""
    names = {method: method if method in display_names else _name(method) for method in methods}
    uses = Counter(names.values())
    return {method: name if uses[name] == 1 else method for method, name in names.items()}


def _name(method: str) -> str:
    plain = plain_name(method)
    if known := built_in(plain):
        return known.title + _options(method)
    if plain in ENTRIES:
        return ENTRIES[plain].title + _options(method)
    return method[plain.rfind(":") + 1 :] or method


def _options(name: str) -> str:
    return f" {name[name.index('(') :]}" if "(" in name else ""


def metric_name(metric: str) -> str:
    """A metric's name as a heading. It is the id itself for a metric that this release does not know."""
    if record := TABLE.get(plain_name(metric)):
        return record.heading + _options(metric)
    return metric.capitalize() if metric == SECONDS else metric


def score_name(metric: str) -> str:
    """A metric's name inside a sentence."""
    record = TABLE.get(plain_name(metric))
    return record.title + _options(metric) if record else metric


def task_name(dataset: str, model: str) -> str:
    """Such as "glass, mlp"."""
    return f"{dataset}, {model}" if model else dataset


def legend(methods: Sequence[str], width: int) -> list[str]:
    """Lines that say what the ids mean. A plug-in's id says all that is known of it."""
    names = {
        m: name for m, name in method_names(methods).items() if built_in(plain_name(m)) and name not in m
    }
    half = (len(names) + 1) // 2
    columns = [
        [f"{method:<{max(map(len, part))}}  {names[method]}" for method in part]
        for part in (list(names)[:half], list(names)[half:])
    ]
    indent = max(map(len, columns[0]), default=0) + 4
    lines = [f"{left:<{indent}}{right}".rstrip() for left, right in zip_longest(*columns, fillvalue="")]
    return lines if all(len(line) <= width for line in lines) else [*columns[0], *columns[1]]
