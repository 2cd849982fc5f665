"""Which class each score column stands for: the one matcher behind `fit`, the metrics and the commands.

`classes_of` tries `RULES` in order, and the first that applies decides. What they cannot settle raises
`Unsettled`: a command then asks, and the library reads the columns in order and warns.
Labels and classes are text here, as `headers.class_name` writes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from recalibrators.checks.headers import (
    NEGATIVE_WORDS,
    SCORE_WORDS,
    best_patterns,
    is_numeral,
    natural_order,
    numbered_run,
    words_in,
)

#: Two labels whose second is the positive class by common use.
NEGATIVE_POSITIVE = [
    ("0", "1"), ("-1", "1"), ("1", "2"), ("false", "true"),
    ("no", "yes"), ("n", "y"), ("neg", "pos"), ("negative", "positive")
]  # fmt: skip


class Unsettled(ValueError):
    """The names do not say which column scores which class."""


@dataclass(frozen=True)
class Columns:
    """`count` score columns, their `headers` if they have any, and the distinct `labels`, commonest first.

    `in_order` says that the user listed the columns, so that no rule reorders them on a mere hint.
    """

    count: int
    headers: Sequence[str]
    labels: Sequence[str]
    in_order: bool = False


def classes_of(columns: Columns) -> list[str]:
    """The class of each column. For a single column: the other class, then the one that it scores.

    A label may be left without a column, for the caller to refuse with its row.

    >>> classes_of(Columns(3, ["p_dog", "p_eel", "p_cat"], ["cat", "dog"]))
    ['dog', 'eel', 'cat']
    """
    for rule in RULES_FOR_ONE if columns.count == 1 else RULES:
        if classes := rule(columns):
            return classes
    headers, labels = _listed(columns.headers, quoted=True), _listed(columns.labels)
    if columns.count == 1:
        raise Unsettled(f"which class does the column {headers} score? The labels are {labels}")
    raise Unsettled(f"cannot tell which of the columns {headers} scores which of the labels {labels}")


def _headers_name_the_classes(columns: Columns) -> list[str] | None:
    """`p_cat, p_dog, p_eel`: one pattern fits every header, also those of classes that do not occur."""
    for pattern, named in best_patterns(dict(enumerate(columns.headers)), columns.labels).items():
        found = (named.get(place) or pattern.class_in(header) for place, header in enumerate(columns.headers))
        classes = [name for name in found if name]
        by_chance = len(named) == 1 < len(columns.labels)
        # Headers p1, p2, p3 over the labels 0, 1, 2 only number the columns.
        shifted = set(columns.labels) != set(classes) and set(columns.labels) in map(set, _countings(columns))
        if len(classes) < columns.count or by_chance or shifted:
            continue
        if len(set(classes)) < len(classes):
            raise Unsettled(f"two of the columns {_listed(columns.headers, quoted=True)} name one class")
        return classes
    return None


def _labels_count_the_columns(columns: Columns) -> list[str] | None:
    """The labels are 0..d-1 or 1..d, though some may not occur."""
    fitting = [names for names in _countings(columns) if set(columns.labels) <= set(names)]
    if len(fitting) == 2:
        raise Unsettled(
            f"the labels {_listed(sorted(columns.labels))} fit both 0..{columns.count - 1} and "
            f"1..{columns.count}, and nothing names the columns"
        )
    return _laid_out(fitting[0], columns) if fitting else None


def _labels_have_an_order(columns: Columns) -> list[str] | None:
    """Every class occurs, and they are numbers, or false and true, or the columns have no names at all."""
    labels = columns.labels
    if len(labels) != columns.count:
        return None
    if all(map(is_numeral, labels)) or {label.casefold() for label in labels} == {"false", "true"}:
        return _laid_out(sorted(labels, key=natural_order), columns)
    return None if columns.headers else sorted(labels, key=lambda label: (natural_order(label)[:2], label))


RULES = (_headers_name_the_classes, _labels_count_the_columns, _labels_have_an_order)


def _header_names_its_class(columns: Columns) -> list[str] | None:
    """`p_ham` beside the labels ham and spam. In `p_0` the 0 names a class; in `model_0` it may not."""
    plain = SCORE_WORDS | {"class", "is", "pred", "y"}
    for pattern, named in best_patterns(dict(enumerate(columns.headers)), columns.labels).items():
        names_one_of_two = len(columns.labels) > 1 and named[0] in columns.labels[:2]
        says_nothing_else = words_in(" ".join(pattern)) <= plain
        if names_one_of_two and says_nothing_else:
            return sorted(columns.labels[:2], key=lambda label: label == named[0])
    return None


def _column_scores_the_positive_class(columns: Columns) -> list[str] | None:
    """The labels are a pair such as no and yes, and nothing in the header points to the first."""
    spelt = {label.casefold(): label for label in columns.labels[:2]}
    pairs = [
        [spelt.get(name, name) for name in pair] for pair in NEGATIVE_POSITIVE if spelt.keys() <= set(pair)
    ]
    if len(pairs) != 1:
        return None
    hints_at_negative = pairs[0][0] in named_classes(columns.headers, columns.labels).values() or any(
        words_in(header) & NEGATIVE_WORDS for header in columns.headers
    )
    return None if hints_at_negative else pairs[0]


RULES_FOR_ONE = (_header_names_its_class, _column_scores_the_positive_class)


def _countings(columns: Columns) -> list[list[str]]:
    return [[str(number) for number in range(first, first + columns.count)] for first in (0, 1)]


def _laid_out(classes: list[str], columns: Columns) -> list[str]:
    """Deal out sorted classes: to s1, s2, s3 by their numbers, to `p_neg` before `p_pos`, else in order."""
    order = list(range(columns.count))
    if columns.headers and not columns.in_order:
        run = numbered_run(dict(enumerate(columns.headers)))
        order = run if len(run) == columns.count else order
        if columns.count == 2:
            order.sort(key=lambda place: not words_in(columns.headers[place]) & NEGATIVE_WORDS)
    return [name for _, name in sorted(zip(order, classes, strict=True))]


def named_classes(headers: Sequence[str], classes: Sequence[str]) -> dict[int, str]:
    """The class that each header names, under the pattern that names the most."""
    return next(iter(best_patterns(dict(enumerate(headers)), classes).values()), {})


def columns_of(headers: Sequence[str], classes: Sequence[str]) -> list[int]:
    """The column of each class, where the classes are already known, as after a fit.

    >>> columns_of(["DOG", "CAT"], ["cat", "dog"])
    [1, 0]
    """
    if len(headers) == 1:
        if named_classes(headers, classes).get(0) == classes[0]:
            raise Unsettled(
                f"the one score column names {classes[0]!r}, but must be the score of {classes[1]!r}"
            )
        return [0]
    in_order = sorted(classes, key=natural_order)
    found = classes_of(Columns(len(headers), headers, in_order))
    if sorted(found) != sorted(classes):
        raise Unsettled(
            f"the columns {_listed(headers, quoted=True)} do not name the classes {_listed(classes)}"
        )
    # Headers that only number the columns leave them in the order of the classes.
    by_name = sorted(named_classes(headers, classes).values()) == sorted(classes)
    column = {name: place for place, name in enumerate(found)}
    return [column[name] for name in (classes if by_name else in_order)]


def _listed(names: Sequence[str], quoted: bool = False, most: int = 20) -> str:
    texts = [repr(name.strip()[:60]) if quoted else name[:60] for name in names[:most]]
    return ", ".join(texts) + (f" and {len(names) - most:,} more" if len(names) > most else "")
