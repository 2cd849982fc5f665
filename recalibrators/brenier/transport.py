"""Exact optimal transport from n weighted points to k cells of equal mass, for squared distance.

Minimising Σ P_ij ‖z_i − u_j‖² is maximising Σ P_ij z_i·u_j, so the dual is kept as an *offset* h: point z
belongs to the cell with the largest z·u_j + h_j. The paper's potential is g_j = 2·h_j + ‖u_j‖².
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from recalibrators.brenier.paths import INDEX, Network, balance, best_cells
from recalibrators.compute import BLOCK_ENTRIES, Array, map_blocks, row_blocks
from recalibrators.kernels import allocating_kernel, kernel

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
    plan = _solve(points, weights * k, support.take(leaders, axis=0), copies * weights.sum(), offset[leaders])
    return Plan(plan.rows, leaders.take(plan.cells), plan.mass, plan.offset[group])


def _solve(points: Array, supply: Array, support: Array, demand: Array, offset: Array) -> Plan:
    columns, cells = np.ascontiguousarray(support.T), np.empty(len(points), INDEX)
    room = 4 * len(points) + 64 * len(support)
    while True:
        gap = _gaps(lambda block: points[block], columns, offset, cells, may_move=True)
        network = Network(points, support, columns, offset, excess=-demand)
        rows, owners, mass = balance(network, supply, cells, gap, room)
        if len(rows):
            return Plan(rows, owners, mass, offset)
        room *= 2  # the offsets reached so far are a better start


def _gaps(
    points_of: Callable[[slice], Array], columns: Array, offset: Array, cells: Array, may_move: bool
) -> Array:
    """`best_cells` on blocks of rows. Each gives a k × k table, so many cells call for few blocks."""
    k = len(offset)

    def of_block(block: slice) -> Array:
        gap = np.empty((k, k))
        best_cells(points_of(block), columns, offset, cells[block], may_move, gap, np.empty(k))
        return gap

    if k > 256 or len(cells) <= BLOCK_ENTRIES // 8:
        return of_block(slice(None))
    return reduce(np.minimum, map_blocks(of_block, row_blocks(len(cells), 8)))


def _distinct(support: Array) -> tuple[Array, Array, Array]:
    """The first row of each group of equal rows, each row's group, and the groups' sizes."""
    k = len(support)
    leaders, group, copies = np.empty(k, np.intp), np.empty(k, np.intp), np.zeros(k)
    n_groups = _find_groups(support, leaders, group, copies)
    return leaders[:n_groups], group, copies[:n_groups]


@kernel
def _find_groups(support: Array, leaders: Array, group: Array, copies: Array) -> int:
    n_groups = 0
    for j in range(len(support)):
        leaders[n_groups] = j
        candidate, c = 0, 0
        while candidate < n_groups and c < support.shape[1]:
            is_equal = support[j, c] == support[leaders[candidate], c]
            candidate, c = (candidate, c + 1) if is_equal else (candidate + 1, 0)
        group[j] = candidate
        copies[candidate] += 1
        n_groups += candidate == n_groups
    return n_groups


def share_among_copies(
    points: Array, support: Array, rows: Array, cells: Array, mass: Array
) -> tuple[Array, Array, Array]:
    """Deal the pieces of a merged cell out to its equal support points, in the order of z·u.

    Any deal is optimal. This one is repeatable, and gives the doubtful points a cell of their own, so that
    a descent can pull the copies apart.
    """
    leaders, group, copies = _distinct(support)
    if len(leaders) == len(support):
        return rows, cells, mass
    used, size = len(rows), len(rows) + len(support)
    new_rows, new_cells, new_mass = np.empty(size, rows.dtype), np.empty(size, cells.dtype), np.empty(size)
    new_rows[:used], new_cells[:used], new_mass[:used] = rows, cells, mass
    members, depth = np.empty(used, np.intp), np.empty(used)
    for leader, n_copies in zip(leaders.tolist(), copies.tolist(), strict=True):
        if n_copies > 1:
            count, load = _find_members(points, support, leader, rows, cells, mass, members, depth)
            queue = members[_order_of(depth[:count])]
            heirs = (group == group[leader]).nonzero()[0]
            used = _deal(queue, heirs, load / n_copies, new_rows, new_cells, new_mass, used)
    return new_rows[:used], new_cells[:used], new_mass[:used]


@kernel
def _find_members(
    points: Array,
    support: Array,
    cell: int,
    rows: Array,
    cells: Array,
    mass: Array,
    members: Array,
    depth: Array,
) -> tuple[int, float]:
    """Write down a cell's pieces and the z·u of each. Returns their number and their mass."""
    count, load = 0, 0.0
    for piece in range(len(rows)):
        if cells[piece] == cell:
            product = 0.0
            for c in range(points.shape[1]):
                product += points[rows[piece], c] * support[cell, c]
            members[count], depth[count] = piece, product
            count, load = count + 1, load + mass[piece]
    return count, load


def _order_of(values: Array) -> Array:
    """NumPy's order of tied values depends on the CPU, and numba's does not, but is slow to compile."""
    order = values.argsort()
    ordered = values[order]
    return _numba_order(values) if np.count_nonzero(ordered[1:] == ordered[:-1]) else order


@allocating_kernel
def _numba_order(values: Array) -> Array:
    return np.argsort(values)


@kernel
def _deal(
    queue: Array, heirs: Array, capacity: float, rows: Array, cells: Array, mass: Array, used: int
) -> int:
    """Fill one heir after another from a queue of pieces. A piece that is split adds one to those `used`."""
    heir, free = 0, capacity
    for piece in queue:
        while mass[piece] > free and heir + 1 < len(heirs):
            rows[used], cells[used], mass[used] = rows[piece], heirs[heir], free
            mass[piece] -= free
            used, heir, free = used + 1, heir + 1, capacity
        cells[piece] = heirs[heir]
        free -= mass[piece]
    return used


def central_offset(points: Array, support: Array, plan: Plan) -> Array:
    """An optimal dual in the middle of all optimal duals, so that only split points lie on a boundary.

    With D the shortest paths over the gaps, h_l = mean over r of (D_rl − D_lr)/2.
    """
    leaders, group, _ = _distinct(support)
    columns, cells = np.ascontiguousarray(support[leaders].T), group[plan.cells].astype(INDEX)
    offset = plan.offset[leaders]
    gap = _gaps(lambda block: points.take(plan.rows[block], axis=0), columns, offset, cells, may_move=False)
    # On reduced costs, rounding cannot make a cycle negative, which the shortest paths would amplify.
    paths = np.maximum(gap + offset[:, None] - offset, 0)
    _shorten(paths)
    return (offset - offset.mean() + (paths - paths.T).mean(axis=0) / 2)[group]


@kernel
def _shorten(lengths: Array) -> None:
    """Turn the lengths of edges into those of shortest paths, by Floyd and Warshall's algorithm."""
    for via in range(len(lengths)):
        for start in range(len(lengths)):
            first_leg = lengths[start, via]
            for end in range(len(lengths)):
                lengths[start, end] = min(lengths[start, end], first_leg + lengths[via, end])
