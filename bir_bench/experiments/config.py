"""Settings as a user gives them, in a config file or as keywords: read, and checked for their shapes."""

import tomllib
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from bir_bench.data.table_options import TABLE_OPTIONS, TableOptions
from bir_bench.experiments.entries import names_in
from bir_bench.experiments.recipes import Pipeline
from bir_bench.messages import InputError, require_known

#: The lists in which a repeated name counts once, and all lists of names.
SET_KEYS = {"datasets", "suites", "models", "methods", "metrics", "rank_by", "against", "predictions"}
SET_KEYS |= {"ignore", "nominal"}
LIST_KEYS = SET_KEYS | {"scores", "classes"}
#: The lists whose entries can have names of their own, and from Python be objects.
NAMED_KEYS = ("methods", "models", "metrics", "datasets")
#: The settings that are tables, and how deep.
TABLE_DEPTHS = {
    "pipeline": 1,
    "max_classes": 1,
    "options": 2,
    "model_options": 2,
    "dataset_options": 3,
    "tables": 2,
}


def read_config(path: Path, known: Collection[str]) -> dict[str, Any]:
    """The checked settings of a TOML file."""
    try:
        config = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the config {path}: {getattr(error, 'strerror', error)}") from None
    return checked(config, known, path)


def checked(settings: dict[str, Any], known: Collection[str], path: Path | None = None) -> dict[str, Any]:
    """Settings of the right shapes, from the config at `path` or else from Python."""
    where = f" in {path}:" if path else ""
    for key in settings:
        require_known(f"setting{where}", key, known)
    settings = _with_names(settings, path)
    for key, depth in TABLE_DEPTHS.items():
        if not _is_nested(settings.get(key, {}), depth):
            example = f"[{'.'.join([key] + ['NAME'] * (depth - 1))}]"
            shape = f"{key} must be a {' of '.join(['dict'] * depth)}"
            raise InputError(f"{path}: {key} must be a table, such as {example}" if path else shape)
    for key in settings.get("pipeline", {}):
        require_known(f"pipeline setting{where}", key, [item.name for item in fields(Pipeline)])
    tables = {}
    for name, own in settings.get("tables", {}).items():
        for key, value in own.items():
            is_split_at_a_dot = isinstance(value, dict)
            hint = """. Put the file's name in quotes, as in [tables."a.csv"]""" if is_split_at_a_dot else ""
            require_known(f"setting for the table {name}{where}", key, TABLE_OPTIONS, hint)
        tables[str(name)] = TableOptions(**_with_names(own, path))
    return settings | ({"tables": tables} if "tables" in settings else {})


def _with_names(section: dict[str, Any], path: Path | None) -> dict[str, Any]:
    """Some settings, with their lists checked. A number may stand for a name, such as a column's."""
    section, start = dict(section), f"{path}: " if path else ""
    for key in section.keys() & {"target", "group", "labels"}:
        is_a_name = type(section[key]) is int or isinstance(section[key], Path)
        section[key] = str(section[key]) if is_a_name else section[key]
    if not isinstance(section.get("primary", ""), str):
        raise InputError(f"{start}primary must be the name of one method")
    for key in section.keys() & LIST_KEYS:
        given = section[key]
        may_stand_alone = not path or key in ("rank_by", "against", "ignore", "nominal")
        if may_stand_alone and (type(given) in (str, int) or isinstance(given, Path)):
            given = [given]
        names = names_in(given, takes_objects=not path and key in NAMED_KEYS, takes_names=key in NAMED_KEYS)
        if names is None or not (names or key in ("ignore", "nominal")):
            raise InputError(f'{start}{key} must be a list of names, such as ["a", "b"]')
        section[key] = names
    return section


def _is_nested(value: Any, depth: int) -> bool:
    return depth == 0 or (isinstance(value, dict) and all(_is_nested(v, depth - 1) for v in value.values()))
