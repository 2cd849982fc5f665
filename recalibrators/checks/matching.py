"""Which class each score column stands for: the one matcher behind arrays, frames and files.

`classes_of` tries `RULES` in order, and the first that applies decides. What they cannot settle raises
`Unsettled`: a command then asks, and the library reads the columns in order and warns.
Labels and classes are text here, as `headers.class_name` writes them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from recalibrators.checks.errors import DataError, Fix, listed
from recalibrators.checks.headers import (
    NEGATIVE_WORDS,
    PROBABILITY_WORDS,
    SCORE_WORDS,
    best_patterns,
    is_numeral,
    natural_order,
    numbered_run,
    words_in,
)
from recalibrators.checks.misreadings import CLEAR

#: Two labels whose second is the positive class by common use.
NEGATIVE_POSITIVE = [
    ("0", "1"), ("-1", "1"), ("1", "2"), ("false", "true"),
    ("no", "yes"), ("n", "y"), ("neg", "pos"), ("negative", "positive")
]  # fmt: skip
#: A number so far beyond a count of the classes, such as 255 or -100, often marks rows that have no label.
FAR_BEYOND = 50


class Unsettled(DataError):
    """The names do not say which column scores which class."""


@dataclass(frozen=True)
class Columns:
    """`count` score columns, their `headers` if they have any, and the distinct `labels`, commonest first.

    `skill` gives `Reading.skill` for the columns taken as some classes. `in_order` says that the user listed
    the columns, so that no rule reorders them on a mere hint. `are_text` says that the labels were strings,
    which scikit-learn sorts by their letters: "10" before "5".
    """

    count: int
    headers: Sequence[str]
    labels: Sequence[str]
    skill: Callable[[list[str]], float] = lambda classes: 0.0
    in_order: bool = False
    are_text: bool = False

    @property
    def quoted(self) -> str:
        return listed(repr(header.strip()) for header in self.headers)


class Match(NamedTuple):
    """The class of each column. For a single column: the other class, then the one that it scores.

    They follow from the order of the columns, unless they were found `by_name`. A `caveat` needs a warning.
    """

    classes: list[str]
    by_name: bool = False
    caveat: str = ""


def classes_of(columns: Columns) -> Match:
    """Match the columns to classes. A label may be left without one, for the caller to refuse with its row.

    >>> classes_of(Columns(3, ["p_dog", "p_eel", "p_cat"], ["cat", "dog"])).classes
    ['dog', 'eel', 'cat']
    """
    for rule in RULES_FOR_ONE if columns.count == 1 else RULES:
        if match := rule(columns):
            return _as_text_if_clearer(match, columns) if columns.are_text and not match.by_name else match
    labels = listed(columns.labels)
    if columns.count == 1:
        column = f"the column {columns.quoted}".strip()  # an array's has no name
        raise Unsettled(f"which class does {column} score? The labels are {labels}")
    raise Unsettled(f"cannot tell which of the columns {columns.quoted} scores which of the labels {labels}")


def _headers_name_the_classes(columns: Columns) -> Match | None:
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
            raise Unsettled(f"two of the columns {columns.quoted} name one class")
        return Match(classes, by_name=True)
    return None


def _labels_count_the_columns(columns: Columns) -> Match | None:
    """The labels are 0..d-1 or 1..d, though some may not occur."""
    fitting = [names for names in _countings(columns) if set(columns.labels) <= set(names)]
    if len(fitting) == 2:
        raise Unsettled(
            f"the labels {listed(sorted(columns.labels))} fit both 0..{columns.count - 1} and "
            f"1..{columns.count}, and nothing names the columns"
        )
    return Match(_laid_out(fitting[0], columns)) if fitting else None


def _labels_have_an_order(columns: Columns) -> Match | None:
    """Every class occurs, and they are numbers, or false and true, or the columns have no names at all."""
    labels = columns.labels
    if len(labels) != columns.count:
        return None
    if all(map(is_numeral, labels)):
        return Match(_laid_out(sorted(labels, key=natural_order), columns), caveat=_stray_number(labels))
    if {label.casefold() for label in labels} == {"false", "true"}:
        return Match(_laid_out(sorted(labels, key=str.casefold), columns))
    if columns.headers:
        return None
    return Match(sorted(labels, key=lambda label: (natural_order(label)[:2], label)))


def _header_names_its_class(columns: Columns) -> Match | None:
    """`p_ham` beside the labels ham and spam. In `p_0` the 0 may name a class; in `model_0` it does not."""
    plain = SCORE_WORDS | {"class", "is", "pred", "y"}
    for pattern, named in best_patterns(dict(enumerate(columns.headers)), columns.labels).items():
        names_one_of_two = len(columns.labels) > 1 and named[0] in columns.labels[:2]
        says_nothing_else = words_in(" ".join(pattern)) <= plain
        if names_one_of_two and says_nothing_else:
            classes = sorted(columns.labels[:2], key=lambda label: label == named[0])
            is_lower_number = all(map(is_numeral, classes)) and classes != sorted(classes, key=natural_order)
            return _number_or_class(classes, columns) if is_lower_number else Match(classes, by_name=True)
    return None


def _number_or_class(classes: list[str], columns: Columns) -> Match:
    """`score_0` is class 0's score or the first score, so the rows decide. `prob_0` leans to the former."""
    other, named = classes
    skill, says_probability = columns.skill(classes), bool(words_in(columns.headers[0]) & PROBABILITY_WORDS)
    if skill <= -CLEAR:
        caveat = f"the column {columns.quoted} names class {named}, but clearly scores class {other}"
        return Match([named, other], caveat=caveat if says_probability else "")
    if skill >= CLEAR or (says_probability and skill > 0):
        return Match(classes, by_name=True)
    caveat = f"taking the column {columns.quoted} as class {named}'s score, though it may be class {other}'s"
    return Match(classes, by_name=True, caveat=caveat)


def _column_scores_the_positive_class(columns: Columns) -> Match | None:
    """The labels are a pair such as no and yes, and nothing in the header points to the first."""
    spelt = {label.casefold(): label for label in columns.labels[:2]}
    pairs = [
        [spelt.get(name, name) for name in pair] for pair in NEGATIVE_POSITIVE if spelt.keys() <= set(pair)
    ]
    if len(pairs) != 1:
        return None
    names_negative = pairs[0][0] in named_classes(columns.headers, columns.labels).values()
    says_negative = any(words_in(header) & NEGATIVE_WORDS for header in columns.headers)
    return None if names_negative or says_negative else Match(pairs[0])


RULES = (_headers_name_the_classes, _labels_count_the_columns, _labels_have_an_order)
RULES_FOR_ONE = (_header_names_its_class, _column_scores_the_positive_class)


def _as_text_if_clearer(match: Match, columns: Columns) -> Match:
    """Text such as "5" and "10" has two orders, by value and by letter. The rows must tell which is meant."""
    by_letter = dict(zip(sorted(match.classes, key=natural_order), sorted(match.classes), strict=True))
    other = [by_letter[name] for name in match.classes]
    if other == match.classes:
        return match
    (worse, _), (better, best) = sorted((columns.skill(order), order) for order in (match.classes, other))
    if better >= CLEAR and better - worse >= CLEAR:
        return match._replace(classes=best)
    if all(map(is_numeral, other)):
        orders = f"{listed(match.classes)} or {listed(other)}"
        raise DataError(f"the labels are numbers as text, so the columns could be {orders}", Fix.CLASSES)
    return match


def _stray_number(labels: Sequence[str]) -> str:
    """A caveat if the labels count all columns but one, and the odd one is far from that count."""
    for first in (0, 1):
        odd = set(labels) - {str(first + place) for place in range(len(labels) - 1)}
        if len(labels) > 2 and len(odd) == 1 and abs(natural_order(*odd)[1]) > len(labels) + FAR_BEYOND:
            return f"taking the label {odd.pop()} as a class, though it may mark rows that have no label"
    return ""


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


def columns_named(headers: Sequence[str], names: Sequence[str]) -> list[int]:
    """The column of each of the names, if the headers give each of them one. Else nothing."""
    named = named_classes(headers, names)
    column = {name: place for place, name in named.items()}
    return [column[name] for name in names] if len(named) == len(column) == len(names) else []


def columns_of(headers: Sequence[str], classes: Sequence[str], fitted_on: Sequence[str] = ()) -> list[int]:
    """The column of each class, where the classes are known. `fitted_on` are their headers at a fit.

    >>> columns_of(["DOG", "CAT"], ["cat", "dog"])
    [1, 0]
    """
    if sorted(headers) == sorted(fitted_on):
        place = {header: index for index, header in enumerate(headers)}
        return [place[header] for header in fitted_on]
    if len(headers) == 1:
        names_negative = named_classes(headers, classes).get(0) == classes[0]
        says_negative = words_in(headers[0]) & NEGATIVE_WORDS - words_in(classes[1])
        if names_negative or says_negative:
            raise Unsettled(
                f"the one score column names {classes[0]!r}, but must be the score of {classes[1]!r}"
            )
        return [0]
    if by_name := columns_named(headers, classes) or columns_named(headers, fitted_on):
        return by_name
    # Headers that only number the columns leave them in the order of the classes.
    columns = Columns(len(headers), headers, sorted(classes, key=natural_order))
    column = {name: place for place, name in enumerate(classes_of(columns).classes)}
    if column.keys() != set(classes):
        raise Unsettled(f"the columns {columns.quoted} do not name the classes {listed(classes)}")
    return [column[name] for name in columns.labels]
