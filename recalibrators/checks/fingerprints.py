"""Knowing the rows of a fit again, from a few hashes that reveal none of them.

A fingerprint is the sum of all rows' hashes, and then the least hashes of single rows. The sum finds the same
rows in any order. The others find a part of them, or the same rows among more.
"""

from typing import Any

import numpy as np

from recalibrators.checks.errors import warn
from recalibrators.compute import Array

KNOWN_ROWS = 32
#: Other rows share under 40% of these by chance. Rows are known if they share so many, and that part.
FEWEST_SHARED, LEAST_SHARE = 10, 0.75


def fingerprint(table: Array, labels: Array) -> list[int]:
    """Of cleaned scores, and labels that index their columns."""
    hashes = _hashes(table, labels)
    telling = hashes[_is_unrounded(table)]
    if len(telling) > 2 * KNOWN_ROWS:
        telling = np.partition(telling, 2 * KNOWN_ROWS)[: 2 * KNOWN_ROWS]
    return [_total(hashes), *_unrepeated(telling)[:KNOWN_ROWS].tolist()]


def warn_if_fitted_on(calibrator: Any, table: Array, labels: Array) -> None:
    """Warn if the calibrator has seen these rows, which are as for `fingerprint`."""
    if not (known := getattr(calibrator, "_rows_seen", None)):
        return
    total, *least = known
    hashes = _hashes(table, labels)
    ours = _unrepeated(hashes[_is_unrounded(table) & (hashes <= max(least, default=0))])
    n_shared = np.count_nonzero(np.isin(ours, least))
    shares_most = n_shared >= max(FEWEST_SHARED, LEAST_SHARE * min(len(ours), len(least)))
    if shares_most or total == _total(hashes):
        warn("the calibrator was fitted on these rows, or many of them, which flatters it; use new rows")


def _hashes(table: Array, labels: Array) -> Array:
    """In single precision, so that a file's rounding changes few."""
    first = table[:, :3]
    bits = (first @ np.sqrt([2, 3, 50])[: first.shape[1]]).astype(np.float32).view(np.uint32)
    mixed = (bits + labels.astype(np.uint32) * np.uint32(0x85EBCA6B)) * np.uint32(0x9E3779B1)
    return (mixed ^ (mixed >> 15)) * np.uint32(0xC2B2AE35)


def _total(hashes: Array) -> int:
    return int(hashes.sum(dtype=np.uint32))


def _is_unrounded(table: Array) -> Array:
    """Rows with rounded scores would turn up in other data too."""
    steps = table[:, 1] * 1e6
    return np.abs(steps - steps.round()) > 1e-4


def _unrepeated(hashes: Array) -> Array:
    ordered = np.sort(hashes)
    is_border = np.ones(len(ordered) + 1, dtype=bool)
    is_border[1:-1] = ordered[1:] != ordered[:-1]
    return ordered[is_border[:-1] & is_border[1:]]
