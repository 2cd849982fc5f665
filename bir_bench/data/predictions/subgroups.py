"""Cutting predictions into the subgroups of `--by`."""

from dataclasses import replace

from bir_bench.data.predictions.loading import Predictions
from bir_bench.messages import InputError, notice
from recalibrators.checks.headers import natural_order

MAX_SUBGROUPS = 1000


def by_subgroup(whole: Predictions) -> dict[str, Predictions]:
    """Each subgroup's rows by its name, in order. Without subgroups, all rows go by the empty name."""
    if whole.subgroups is None:
        return {"": whole}
    names, parts = whole.subgroups.categories, {}
    if len(names) > MAX_SUBGROUPS:
        raise InputError(
            f"the column of --by has {len(names):,} values, beyond the limit of {MAX_SUBGROUPS:,}"
        )
    for name in sorted(names, key=natural_order):
        rows = whole.subgroups == name
        weights, groups = (None if each is None else each[rows] for each in (whole.weights, whole.groups))
        if weights is None or weights.any():
            scores, labels = whole.scores[rows], whole.labels[rows]
            parts[name] = replace(
                whole, scores=scores, labels=labels, weights=weights, groups=groups, subgroups=None
            )
        else:
            notice(f"Leaving out the subgroup {name!r}, whose weights are all zero.")
    return parts
