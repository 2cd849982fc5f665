"""Recipes: how a unit of work builds its estimator, and how it splits and scores its rows.

Cache keys cover all that a unit imports. `settings` and `methods` import every method, so these stand apart:
a change to one method then leaves the others' results valid.
"""

import ast
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bir_bench.messages import InputError, require_known

MAX_SEED = 2**31
#: The paper's split.
TEST_SIZE, FOLDS = 0.2, 3
MOST_FOLDS = 100
MOST_JOBS = 1024
#: How far rounding on another machine may move the mean of a method that is not chaotic.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Pipeline:
    """How rows are split and scored. The protocols differ only in this and in the methods' options."""

    #: Average one calibrated model a fold, or fit one calibrator on the pooled folds.
    ensemble: bool = True
    #: The seed of the split and the base model in every trial, in place of seed + trial.
    fixed_seed: int | None = None
    shuffle_folds: bool = True
    #: Fit the imputer and the encoder on all rows, test rows included, as the paper's authors did.
    encode_all_rows: bool = False
    #: Score the uncalibrated SVM by libsvm's own probabilities, not by the softmax of its margins.
    platt_svm: bool = False
    bins: str = "equal"
    #: The share of the rows, or of the groups, that are kept for testing, and the folds of the others.
    test_size: float = TEST_SIZE
    folds: int = FOLDS

    def __post_init__(self) -> None:
        for name in ("ensemble", "shuffle_folds", "encode_all_rows", "platt_svm"):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false; got {getattr(self, name)!r}")
        if self.fixed_seed is not None:
            check_integer("fixed_seed", self.fixed_seed, 0, MAX_SEED)
        require_known("bins", self.bins, ("equal", "paper"))
        if not (isinstance(self.test_size, float) and 0 < self.test_size < 1):
            raise InputError(
                f"test_size must be a share above 0 and below 1, such as 0.2; got {self.test_size!r}"
            )
        check_integer("folds", self.folds, 2, MOST_FOLDS)

    def record(self) -> dict[str, Any]:
        """What a result file says of it. The split is stated only where it is not the paper's."""
        usual = {"test_size": TEST_SIZE, "folds": FOLDS}
        return {key: value for key, value in vars(self).items() if key not in usual or value != usual[key]}


@dataclass(frozen=True)
class Recipe:
    """How to build an estimator or compute a metric, and the fingerprint of the code behind it."""

    name: str
    estimator: Any
    options: Mapping[str, Any]
    accepts: frozenset[str]
    code: str
    is_plug_in: bool = False

    def build(self, *data: Any, **context: Any) -> Any:
        """A new estimator, or a metric's value on `data`. It gets what it accepts of the `context`."""
        return self.estimator(*data, **self._arguments(context))

    def key(self, **context: Any) -> list[Any]:
        """Everything that decides its results. A plug-in may use the seed of the global generators."""
        place = [getattr(self.estimator, part, None) for part in ("__module__", "__qualname__")]
        seed = context.get("random_state") if self.is_plug_in else None
        return [*place, self._arguments(context), self.code, seed]

    def _arguments(self, context: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in context.items() if key in self.accepts} | dict(self.options)


@dataclass(frozen=True)
class Scoring:
    """What a unit measures: the six usual metrics with these bins, any `more`, and perhaps its time.

    With `has_diagram`, it also gives the points of a reliability diagram.
    """

    bins: str
    n_bins: int
    more: tuple[Recipe, ...] = ()
    is_timed: bool = False
    has_diagram: bool = False

    def key(self) -> list[Any]:
        """Everything that decides the values."""
        more = [[each.name, *each.key()] for each in self.more]
        return [self.bins, self.n_bins, more, self.is_timed, self.has_diagram]


@dataclass(frozen=True)
class Tune:
    """`tune(...)` in a variant's name: the values among which an option is to be chosen."""

    values: tuple[Any, ...]


def display_name_and_id(typed: str) -> tuple[str, str]:
    """The two sides of `NAME=ID`. An id alone is its own name."""
    with suppress(InputError):
        if "=" not in plain_name(typed) and options_in(typed):
            return typed, typed
    for place in reversed(range(len(typed))):
        name, rest = typed[:place], typed[place + 1 :]
        is_outside_brackets = name.count("(") <= name.count(")") and rest.count("(") >= rest.count(")")
        if typed[place] == "=" and is_outside_brackets:
            return name.strip(), rest.strip()
    return typed, typed


def plain_name(name: str) -> str:
    """A variant's name without its options: `ts` for `ts(floor=0.01)`."""
    return name.partition("(")[0].strip()


def options_in(name: str) -> dict[str, Any]:
    """The options that a variant's name holds. They are read as literals, and never run."""
    if "(" not in name:
        return {}
    try:
        match ast.parse("call" + name[name.index("(") :].strip(), mode="eval").body:
            case ast.Call(func=ast.Name(), args=[], keywords=keywords):
                options = {each.arg: _option(each.value) for each in keywords if each.arg}
                if len(options) == len(keywords):
                    return options
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise InputError(
        f"cannot read the options of {name}; write each once as name=value, where the value is a number, "
        "a quoted text, True, False, None, or a list or a tune(...) of those, "
        """as in 'bir30(n_init=tune(1, 3), solver="slsqp")'"""
    )


def _option(node: ast.expr) -> Any:
    match node:
        case ast.Call(func=ast.Name(id="tune"), args=[ast.List(elts=[_, *_] as values)], keywords=[]):
            return Tune(tuple(map(ast.literal_eval, values)))
        case ast.Call(func=ast.Name(id="tune"), args=[_, *_] as values, keywords=[]):
            return Tune(tuple(map(ast.literal_eval, values)))
    return ast.literal_eval(node)


def check_integer(name: str, value: Any, low: int, high: int) -> None:
    if type(value) is not int or not low <= value <= high:
        raise InputError(f"{name} must be an integer from {low} to {high:,}; got {value!r}")
