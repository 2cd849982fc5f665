"""A study's lists of methods, models, metrics and data sets: each entry's name, and what it stands for."""

import inspect
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bir_bench.experiments.recipes import display_name_and_id, options_in, plain_name
from bir_bench.messages import InputError

LONGEST_OPTION = 60
#: What a mapping may give a name to, and how to say so.
NAMEABLE = {
    "metrics": "a function of labels and probabilities",
    "datasets": 'an (X, y) pair, with any groups as a column of X that group="COLUMN" names',
}


def names_in(given: Any, takes_objects: bool, takes_names: bool) -> tuple[Any, ...] | None:
    """A list's items, with numbers and paths as text. A mapping is one item. None if it is no such list."""
    if isinstance(given, Mapping) and takes_names:
        is_fit = takes_objects or all(isinstance(value, str) for value in given.values())
        return (given,) if given and is_fit else None
    if not isinstance(given, list | tuple | range):
        return None
    items = tuple(str(item) if type(item) is int or isinstance(item, Path) else item for item in given)
    return items if takes_objects or all(isinstance(item, str) for item in items) else None


def id_of(given: Any) -> str:
    """An id as it is. Of an object, `module:Class` with those options that are brief and not the defaults."""
    if isinstance(given, str):
        return given
    if hasattr(given, "__qualname__"):
        package = str(given.__module__).partition(".")[0]
        is_exported = getattr(sys.modules.get(package), given.__name__, None) is given
        return f"{package if is_exported else given.__module__}:{given.__name__}"
    options = []
    for name, parameter in inspect.signature(type(given).__init__).parameters.items():
        text = _as_option(getattr(given, name, None))
        if text and text != _as_option(parameter.default) and name != "input_kind":
            options.append(f"{name}={text}")
    return id_of(type(given)) + (f"({', '.join(options)})" if options else "")


def _as_option(value: Any) -> str | None:
    if hasattr(value, "fit"):
        return _short(id_of(value))
    is_plain = isinstance(value, str | int | float | list | tuple | dict)
    has_an_address = is_plain and " at 0x" in repr(value)
    return repr(value) if is_plain and len(repr(value)) <= LONGEST_OPTION and not has_an_address else None


class Entries:
    """One list. Its items are ids, `NAME=ID`, objects, and mappings from names to ids or objects.

    A repeated entry counts once, and a variant keeps its first spelling.
    """

    def __init__(self, kind: str, items: Iterable[Any]) -> None:
        self.kind = kind
        self.given: dict[str, Any] = {}
        for item in items:
            self.add(item)

    @property
    def names(self) -> list[str]:
        """What tables call the entries."""
        return [*self.given]

    @property
    def definitions(self) -> dict[str, Any]:
        """The id or the object behind each name that is not its own id."""
        return {name: given for name, given in self.given.items() if not _is_id(name, given)}

    def add(self, item: Any) -> str:
        """Returns its name."""
        if isinstance(item, Mapping):
            return [self._add_named(name, given) for name, given in item.items()][-1] if item else ""
        if not isinstance(item, str):
            return self._add_named(self._name_of_object(item), item)
        if self.kind in NAMEABLE:
            return self._add_id(item)
        return self._add_named(*display_name_and_id(item))

    def name_for(self, typed: str) -> str:
        """The entry that an option such as --against means: by its name, else by its id, else a new one."""
        if typed in self.given:
            return typed
        is_an_id = self.kind in NAMEABLE or display_name_and_id(typed)[0] == typed
        return (is_an_id and self._with_id(typed, self.given)) or self.add(typed)

    def _with_id(self, typed: str, names: Iterable[str]) -> str | None:
        if self.kind == "datasets":  # a file's name may have brackets
            return None
        ids = {name: self.given[name] for name in names if isinstance(self.given[name], str)}
        return next((name for name, other in ids.items() if _meaning(other) == _meaning(typed)), None)

    def _add_id(self, typed: str) -> str:
        unnamed = self.given.keys() - self.definitions.keys()
        return self._with_id(typed, unnamed) or self._keep(typed, typed)

    def _add_named(self, name: Any, given: Any) -> str:
        if isinstance(name, str) and _is_id(name, given):
            return self._add_id(name)
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"a name in {self.kind} must be a line of text, as in 'Ours=ts'; got {name!r}")
        if self.kind in NAMEABLE and not _is_nameable(self.kind, given):
            raise InputError(
                f"{name!r} in {self.kind} must be {NAMEABLE[self.kind]}; list others by their ids"
            )
        if self.kind == "metrics" and _is_built_in_metric(name):
            raise InputError(
                f"{name} is a built-in metric; give yours another name, as in {{'mine': {name}}}"
            )
        return self._keep(name, given)

    def _keep(self, name: str, given: Any) -> str:
        first = self.given.setdefault(name, given)
        if first is not given and not (isinstance(first, str) and _is_id(first, given)):
            raise InputError(f"two {self.kind} are called {name!r}; give each a name of its own")
        return name

    def _name_of_object(self, item: Any) -> str:
        if self.kind == "datasets":
            raise InputError('data from Python needs a name, as in datasets={"mine": (X, y)}')
        name = id_of(item)
        return name if self.kind == "metrics" and _is_built_in_metric(_short(name)) else _short(name)


def _is_id(name: str, given: Any) -> bool:
    return isinstance(given, str) and given == name


def _short(name: str) -> str:
    return name.partition(":")[2]


def _meaning(name: str) -> tuple[str, str]:
    return plain_name(name), repr(sorted(options_in(name).items()))


def _is_nameable(kind: str, given: Any) -> bool:
    return callable(given) if kind == "metrics" else isinstance(given, tuple | list) and len(given) == 2


def _is_built_in_metric(name: str) -> bool:
    from recalibrators.metrics.table import TABLE  # `--help` loads this module, and not the library

    return plain_name(name) in (*TABLE, "seconds")
