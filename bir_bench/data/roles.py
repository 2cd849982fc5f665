"""Each column's role in a study, decided in the same way for every format.

The options come first. Then a column of numbers is a number, dates and text that differs in most rows are
left out, and other text is a category. Where that takes judgement, a remark names the option that changes it.
"""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
import pandas as pd

from bir_bench.data.columns import Cells
from bir_bench.data.table_options import TableOptions
from bir_bench.files.arff import ArffTable
from bir_bench.files.cells import MISSING, Numbers, commonest_spellings, is_number
from bir_bench.files.table import N_THREADS, Table, stacked
from bir_bench.messages import InputError, listing
from bir_bench.predictions.request import split_names
from recalibrators.validation import NEGATIVE_POSITIVE

#: Up to so many levels make a category, even if they are numerals or dates, or each has only a row or two.
FEW_LEVELS = 20
#: A category of more levels gets a remark, as each becomes a feature.
MANY_LEVELS = 50
#: Cells of one sort are strays in a column if they are less than this share of it.
STRAY_SHARE = 0.1
#: ARFF's kinds of column that a model cannot learn from, and what they hold.
UNUSABLE = {"date": "dates", "relational": "nested tables (a relational attribute)"}
#: Among numbers these stand for a missing one, but among words they may be words: none or some, + or -.
MAY_BE_WORDS = {"none", "-", "."}


class Role(StrEnum):
    """What a column is for. The values are the keys under which a result file lists the columns."""

    TARGET = "target"
    NUMBER = "numbers"
    CATEGORY = "categories"
    GROUP = "group"
    LEFT_OUT = "left_out"


@dataclass
class Column:
    """A column in its role, and what the user is to be told of it.

    The `values` of a number are floats, with NaN for missing. Those of the target, the group and a category
    are places among the sorted `levels`, with −1 for missing.
    """

    name: str
    role: Role
    values: np.ndarray = field(default_factory=lambda: np.empty(0))
    levels: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)


def read_columns(table: Table, options: TableOptions) -> list[Column]:
    """All of a table's columns, each in its role."""
    stated = _stated_roles(table, options)
    nominal = _columns_named(table, options.nominal, options)
    table.check_size()
    table.require_rows()
    frame, numbers = stacked(table.blocks()), Numbers(table)
    columns = (Cells(table, index, frame[index], numbers, index in nominal) for index in frame)
    with ThreadPoolExecutor(N_THREADS) as pool:
        return list(pool.map(lambda cells: _in_its_role(cells, stated.get(cells.index)), columns))


def _columns_named(table: Table, typed: tuple[str, ...], options: TableOptions) -> set[int]:
    """The columns that an option names. Each of its values is a name, or a list of names with commas."""
    columns = set()
    for text in typed:
        for name in [text] if table.matches(text) else split_names([text]):
            if table.matches(name) or text not in options.shared:
                columns.update(table.matches(name) or [table.find(name)])
    return columns


def _stated_roles(table: Table, options: TableOptions) -> dict[int, Role]:
    roles = dict.fromkeys(_columns_named(table, options.ignore, options), Role.LEFT_OUT)
    if options.group:
        roles[table.find(options.group)] = Role.GROUP
    target = _target_column(table, options.target)
    if target in roles:
        option = "--group" if roles[target] == Role.GROUP else "--ignore"
        raise InputError(f"{table.name}: {option} names the target, {table.columns[target].strip()!r}")
    return roles | {target: Role.TARGET}


def _target_column(table: Table, target: str | None) -> int:
    """In ARFF it defaults to the last."""
    if not target and isinstance(table, ArffTable):
        return len(table.columns) - 1
    if table.nameless and not (target and table.matches(target)):
        raise InputError(
            f"{table.name} has no header, so give --target the class column's position, "
            f"from 1 to {len(table.columns)}. If it does have one, pass --header"
        )
    if not target:
        raise InputError(
            f"name the class column of {table.name} with --target; it has {listing(table.columns)}"
        )
    if target.isdecimal() and not table.matches(target) and table.format in ("text", "xlsx"):
        raise InputError(
            f"{table.name} has no column {target!r}; its columns are {listing(table.columns)}. "
            "If those are no names, pass --no-header"
        )
    return table.find(target)


def _in_its_role(cells: Cells, stated: Role | None) -> Column:
    if stated == Role.LEFT_OUT:
        return Column(cells.name, stated)
    if stated:
        return _labelled(cells, stated)
    if cells.is_nominal:
        return _named(cells, Role.CATEGORY, cells.as_levels())
    if cells.table.is_index(cells.index):
        remark = f"{cells.table.name}: leaving out column {cells.index + 1}, which has no name."
        return Column(cells.name or f"column {cells.index + 1}", Role.LEFT_OUT, remarks=[remark])
    if cells.kind in UNUSABLE and isinstance(cells.table, ArffTable):
        return _left_out(cells, f"which holds {UNUSABLE[cells.kind]}")
    if cells.kind in ("nominal", "string", "boolean", "date"):
        return _text(cells)
    try:
        values = cells.as_numbers()
    except InputError as first_word:
        return _not_all_numbers(cells, str(first_word))
    if (is_infinite := np.isinf(values)).any():
        raise cells.fault(is_infinite, f"an infinite value; replace it, or pass {cells.option('--ignore')}")
    return Column(cells.name, Role.NUMBER, values)


def _not_all_numbers(cells: Cells, first_word: str) -> Column:
    """It is text if it has few numerals, as in 0, 1, 2 and 3+, or if it holds codes, as tickets do.

    Else it is a measurement with a mistake, and is refused. `first_word` says where the first word is.
    """
    rows_of = cells.tally.commonest
    numerals = [level for level in rows_of if is_number(level)]
    n_words = len(rows_of) - len(numerals)
    share_of_words = 1 - sum(rows_of[numeral] for numeral in numerals) / max(rows_of.total(), 1)
    has_many_numerals = len(numerals) > max(FEW_LEVELS, n_words)
    has_many_words = min(share_of_words, n_words / max(len(rows_of), 1)) >= STRAY_SHARE
    are_codes = has_many_words and all(map(str.isdecimal, numerals))
    if not n_words or (has_many_numerals and not are_codes):
        options = f"{cells.option('--nominal')} or {cells.option('--ignore')}"
        raise InputError(f"{first_word}. Mend that, or pass {options}")
    column = _text(cells)
    if share_of_words < 1 - STRAY_SHARE:
        is_kept = column.role == Role.CATEGORY
        outcome = f"a category. {cells.option('--nominal')} confirms that" if is_kept else "text"
        column.remarks.insert(0, f"{first_word}, so the column is {outcome}.")
    return column


def _text(cells: Cells) -> Column:
    tally = cells.tally
    if_related = f" If equal values mark related rows, pass {cells.option('--group')}."
    has_few_levels = tally.n_levels <= min(FEW_LEVELS, len(cells.raw) - 1)
    if not has_few_levels and tally.are_dates:
        return _left_out(cells, "which holds dates")
    if not has_few_levels and tally.n_levels > tally.n_filled / 2:
        often_repeats = tally.n_levels < (1 - STRAY_SHARE) * tally.n_filled
        return _left_out(cells, "whose text differs in most rows", if_related if often_repeats else "")
    column = _named(cells, Role.CATEGORY, cells.as_levels())
    if len(column.levels) > MANY_LEVELS:
        column.remarks.append(
            f"{cells.table.name}: the category {cells.name!r} has {len(column.levels):,} levels, and each "
            f"becomes a feature. {cells.option('--ignore')} leaves it out.{if_related}"
        )
    return column


def _left_out(cells: Cells, reason: str, advice: str = "") -> Column:
    remark = (
        f"{cells.table.name}: leaving out the column {cells.name!r}, {reason}. "
        f"{cells.option('--nominal')} keeps it as a category.{advice}"
    )
    return Column(cells.name, Role.LEFT_OUT, remarks=[remark])


def _labelled(cells: Cells, role: Role) -> Column:
    """The target or the group, of which no cell may be missing."""
    if role == Role.TARGET and cells.kind in UNUSABLE and isinstance(cells.table, ArffTable):
        cause = f"the target {cells.name!r} holds {UNUSABLE[cells.kind]}; name another with --target"
        raise InputError(f"{cells.table.name}: {cause}")
    names = cells.as_labels()
    if "" in names.categories:
        raise cells.fault(names == "", f"the {role} is missing")
    is_declared = cells.is_nominal or cells.kind == "nominal"
    if not is_declared and (marks := _missing_marks(list(names.categories))):
        rows = names.isin(marks)
        raise cells.fault(
            rows,
            f"the {role} is missing, written as {names[rows.argmax()]!r}, in {rows.sum():,} of the rows. "
            f"Remove those, or if that is a real name, pass {cells.option('--nominal')}",
        )
    return _named(cells, role, names)


def _missing_marks(names: list[str]) -> list[str]:
    """The names that say that a class or a group is missing."""
    others = {name.casefold() for name in names} - MISSING - MAY_BE_WORDS
    are_yes_and_no = others in map(set, NEGATIVE_POSITIVE)
    has_words = not (are_yes_and_no or (len(others) > 1 and all(map(is_number, others))))
    marks = MISSING - MAY_BE_WORDS if has_words else MISSING | MAY_BE_WORDS
    return [name for name in names if name.casefold() in marks]


def _named(cells: Cells, role: Role, names: pd.Categorical) -> Column:
    """Names that were typed by hand, and differ only in letter case, are one."""
    spellings = {name: name for name in names.categories}
    if cells.may_be_typed_by_hand:
        spellings = commonest_spellings(names)
    remarks = []
    if merged := [f"{name!r} as {usual!r}" for name, usual in spellings.items() if usual != name]:
        remarks.append(
            f"{cells.table.name}, column {cells.name!r}: reading {listing(merged, 5)}. "
            f"{cells.option('--nominal')} keeps them apart."
        )
    levels = sorted(set(spellings.values()) - {""})
    places = pd.Index(levels, dtype=object).get_indexer([*spellings.values()])
    return Column(cells.name, role, places[names.codes], levels, remarks)
