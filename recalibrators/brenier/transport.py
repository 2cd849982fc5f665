"""Exact optimal transport from n weighted points to k cells of equal mass, for squared distance.

Minimising Σ P_ij ‖z_i − u_j‖² is maximising Σ P_ij z_i·u_j, so the dual is kept as an *offset* h: point z
belongs to the cell with the largest z·u_j + h_j. The paper's potential is g_j = 2·h_j + ‖u_j‖².
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from recalibrators.brenier.paths import balance, best_cells, plan_gaps
from recalibrators.compute import Array, kernel, map_blocks, row_blocks

#: With more points a cell than this, the offsets are first solved on a quarter of the points.
COARSEN_ABOVE = 100


class Plan(NamedTuple):
    """An optimal plan as pieces in the points' order, with its dual.

    Point i supplies k·w_i, and each cell takes Σ w.
    """

    rows: Array
    cells: Array
    mass: Array
    offset: Array


def transport(points: Array, weights: Array, support: Array, offset: Array | None = None) -> Plan:
    """Solve the transport exactly, starting from any `offset`.

    Equal support points act as one larger cell, which the plan names by the first of them. Masses are exact
    for integer weights. Large problems are quickest with the points in random order.

    >>> line = np.array([[0.0], [3.0], [1.0], [2.0]])
    >>> plan = transport(line, np.ones(4), np.array([[10.0], [20.0]]))
    >>> plan.cells.tolist()
    [0, 1, 0, 1]
    """
    k = len(support)
    offset = -0.5 * np.square(support).sum(axis=1) if offset is None else offset
    if len(points) > COARSEN_ABOVE * k:
        few = len(points) // 4
        offset = transport(points[:few], weights[:few], support, offset).offset
    leaders, group, copies = _distinct(support)
    plan = _solve(points, weights * k, support[leaders], copies * weights.sum(), offset[leaders])
    return Plan(plan.rows, leaders[plan.cells], plan.mass, plan.offset[group])


def _solve(points: Array, supply: Array, support: Array, demand: Array, offset: Array) -> Plan:
    columns, cells = np.ascontiguousarray(support.T), np.empty(len(points), np.int32)
    room = 4 * len(points) + 64 * len(support)
    while True:
        gaps = map_blocks(
            lambda block: best_cells(points[block], columns, offset, cells[block]),
            _blocks(len(points), len(support)),
        )
        gap = reduce(np.minimum, gaps)
        rows, owners, mass = balance(points, supply, support, columns, demand, offset, cells, gap, room)
        if len(rows):
            return Plan(rows, owners, mass, offset)
        room *= 2  # the offsets reached so far are a better start


def _blocks(n_rows: int, k: int) -> list[slice]:
    """Each block returns a k × k table, so many cells call for few blocks."""
    return row_blocks(n_rows, 8) if k <= 256 else [slice(0, n_rows)]


@kernel
def _distinct(support: Array) -> tuple[Array, Array, Array]:
    """The first row of each group of equal rows, each row's group, and the groups' sizes."""
    k, d = support.shape
    leaders, group, copies, found = np.empty(k, np.int32), np.empty(k, np.int32), np.zeros(k), 0
    for j in range(k):
        leaders[found] = j
        for candidate in range(found + 1):
            c = 0
            while c < d and support[j, c] == support[leaders[candidate], c]:
                c += 1
            if c == d:
                break
        group[j], found = candidate, max(found, candidate + 1)
        copies[candidate] += 1
    return leaders[:found], group, copies[:found]


@kernel
def share_among_copies(
    points: Array, support: Array, rows: Array, cells: Array, mass: Array
) -> tuple[Array, Array, Array]:
    """Deal the pieces of a merged cell out to its equal support points, in the order of z·u.

    Any deal is optimal. This one is repeatable, and gives the doubtful points a cell of their own, so that
    a descent can pull the copies apart.
    """
    leaders, group, copies = _distinct(support)
    size, used = len(rows) + len(support), len(rows)
    new_rows, new_cells, new_mass = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)
    for piece in range(used):
        new_rows[piece], new_cells[piece], new_mass[piece] = rows[piece], cells[piece], mass[piece]
    for merged in range(len(leaders)):
        if copies[merged] == 1:
            continue
        members, heirs = np.flatnonzero(cells == leaders[merged]), np.flatnonzero(group == merged)
        depth, capacity = np.zeros(len(members)), 0.0
        for place in range(len(members)):
            piece = members[place]
            capacity += mass[piece]
            for c in range(points.shape[1]):
                depth[place] += points[rows[piece], c] * support[leaders[merged], c]
        capacity /= len(heirs)
        heir, free = 0, capacity
        for place in np.argsort(depth):
            piece = members[place]
            while new_mass[piece] > free and heir + 1 < len(heirs):
                new_rows[used], new_cells[used], new_mass[used] = rows[piece], heirs[heir], free
                new_mass[piece] -= free
                used, heir, free = used + 1, heir + 1, capacity
            new_cells[piece] = heirs[heir]
            free -= new_mass[piece]
    return new_rows[:used], new_cells[:used], new_mass[:used]


def central_offset(points: Array, support: Array, plan: Plan) -> Array:
    """An optimal dual in the middle of all optimal duals, so that only split points lie on a boundary.

    With D the shortest paths over the gaps, h_l = mean over r of (D_rl − D_lr)/2.
    """
    leaders, group, _ = _distinct(support)
    columns, cells = np.ascontiguousarray(support[leaders].T), group[plan.cells]
    gaps = map_blocks(
        lambda block: plan_gaps(points, columns, plan.rows[block], cells[block]),
        _blocks(len(cells), len(leaders)),
    )
    # On reduced costs, rounding cannot make a cycle negative, which the shortest paths would amplify.
    offset = plan.offset[leaders]
    paths = _all_shortest_paths(np.maximum(reduce(np.minimum, gaps) + offset[:, None] - offset, 0))
    return (offset - offset.mean() + (paths - paths.T).mean(axis=0) / 2)[group]


@kernel
def _all_shortest_paths(lengths: Array) -> Array:
    """Floyd and Warshall's algorithm, in place."""
    for via in range(len(lengths)):
        for start in range(len(lengths)):
            first_leg = lengths[start, via]
            for end in range(len(lengths)):
                lengths[start, end] = min(lengths[start, end], first_leg + lengths[via, end])
    return lengths
