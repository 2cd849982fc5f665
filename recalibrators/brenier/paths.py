"""Successive shortest paths on the k cells of a transport problem: the exact kernel.

Point i is worth z_i·u_j + h_j in cell j. *Invariant:* all of a point's mass lies in cells where it is worth
most, so the plan is optimal for the loads it produces. Evening out the loads therefore solves the problem.

The plan is a list of *pieces* (point, cell, mass). The edge j → l costs the least z_i·(u_j − u_l) over the
pieces in j, which is its *gap*, plus h_j − h_l. Each edge keeps a short list of its cheapest pieces, so
neither the n × k costs nor a cell's full order is ever stored.
"""

from typing import Any, NamedTuple

import numpy as np

from recalibrators.compute import Array
from recalibrators.kernels import inner_kernel, kernel, summing_kernel

#: Points, cells and pieces are numbered without a sign, so that numba need not allow for negative indices.
INDEX = np.uint32
NONE = int(np.iinfo(INDEX).max)
#: Inner kernels get every index in one type, so that each is compiled once.
_widened: Any = np.int64
LONGEST_LIST, LARGE_CELL = 96, 4000


class Pieces(NamedTuple):
    """The plan, chained by cell and by point. A piece never moves: it is emptied and another is made."""

    point: Array
    cell: Array
    mass: Array
    first_in_cell: Array
    next_in_cell: Array
    first_of_point: Array
    next_of_point: Array


class Edges(NamedTuple):
    """For each edge, its cheapest pieces, cheapest last. Any piece not listed has a gap of at least `rest`.

    Listed pieces may have been emptied, so `gap` is only a lower bound until `_refresh` confirms it.
    """

    gap: Array
    rest: Array
    length: Array
    keys: Array
    pieces: Array


class Network(NamedTuple):
    """The points and support (also by columns), and each cell's offset and load beyond its demand."""

    points: Array
    support: Array
    columns: Array
    offset: Array
    excess: Array


class Search(NamedTuple):
    """Scratch space, one entry a cell. `pending` is the distance of cells not yet settled, else infinite."""

    distance: Array
    pending: Array
    parent: Array
    moving: Array
    products: Array


@inner_kernel
def _products(points: Array, i: int, columns: Array, out: Array) -> None:
    """out[j] = z_i·u_j, with the support given by columns so that the inner loop is vectorised."""
    for j in range(len(out)):
        out[j] = 0.0
    for c in range(len(columns)):
        coordinate = points[i, c]
        for j in range(len(out)):
            out[j] += coordinate * columns[c, j]


@kernel
def best_cells(
    points: Array, columns: Array, offset: Array, cells: Array, may_move: bool, gap: Array, products: Array
) -> None:
    """Write the k × k gaps of the points in their `cells`. If they `may_move`, each goes to its best."""
    k = len(offset)
    for cell in range(k):
        for j in range(k):
            gap[cell, j] = np.inf
    for i in range(len(points)):
        _products(points, i, columns, products)
        cell = _widened(cells[i])
        if may_move:
            cell, top = 0, -np.inf
            for j in range(k):
                if products[j] + offset[j] > top:
                    cell, top = j, products[j] + offset[j]
        cells[i], own = cell, products[cell]
        for j in range(k):
            gap[cell, j] = min(gap[cell, j], own - products[j])


@inner_kernel
def _link(pieces: Pieces, piece: int, point: int, cell: int, mass: float) -> None:
    pieces.point[piece], pieces.cell[piece], pieces.mass[piece] = point, cell, mass
    pieces.next_in_cell[piece], pieces.first_in_cell[cell] = pieces.first_in_cell[cell], piece
    pieces.next_of_point[piece], pieces.first_of_point[point] = pieces.first_of_point[point], piece


@inner_kernel
def _enlist(edges: Edges, source: int, target: int, key: float, piece: int) -> None:
    """Insert a piece whose gap is below the edge's `rest`. A full list drops its dearest into the rest."""
    keys, listed, place = edges.keys, edges.pieces, edges.length[source, target]
    if place < keys.shape[2]:
        edges.length[source, target] += 1
        while place > 0 and keys[source, target, place - 1] < key:
            keys[source, target, place] = keys[source, target, place - 1]
            listed[source, target, place] = listed[source, target, place - 1]
            place -= 1
    else:
        edges.rest[source, target] = max(keys[source, target, 0], key)
        if key >= keys[source, target, 0]:
            return
        place = 0
        while place + 1 < keys.shape[2] and keys[source, target, place + 1] > key:
            keys[source, target, place] = keys[source, target, place + 1]
            listed[source, target, place] = listed[source, target, place + 1]
            place += 1
    keys[source, target, place], listed[source, target, place] = key, piece
    edges.gap[source, target] = min(edges.gap[source, target], key)


@inner_kernel
def _offer(problem: Network, edges: Edges, products: Array, point: int, cell: int, piece: int) -> None:
    """List a cell's new piece on each edge where it is among the cheapest."""
    _products(problem.points, point, problem.columns, products)
    own = products[cell]
    for j in range(len(products)):
        if own - products[j] < edges.rest[cell, j] and j != cell:
            _enlist(edges, cell, j, own - products[j], piece)


@inner_kernel
def _refresh(problem: Network, edges: Edges, pieces: Pieces, source: int, target: int) -> None:
    """Make an edge's gap exact: drop emptied pieces, and walk the cell again if the list runs out."""
    points, support, count = problem.points, problem.support, edges.length[source, target]
    while count > 0 and pieces.mass[edges.pieces[source, target, count - 1]] == 0:
        count -= 1
    edges.length[source, target] = count
    if count == 0:
        edges.rest[source, target] = np.inf
        piece = pieces.first_in_cell[source]
        while piece != NONE:
            if pieces.mass[piece] > 0:
                key = 0.0
                for c in range(points.shape[1]):
                    key += points[pieces.point[piece], c] * (support[source, c] - support[target, c])
                if key < edges.rest[source, target]:
                    _enlist(edges, source, target, key, _widened(piece))
            piece = pieces.next_in_cell[piece]
        count = edges.length[source, target]
    edges.gap[source, target] = edges.keys[source, target, count - 1] if count else np.inf


@summing_kernel
def _lowest(values: Array) -> float:
    lowest = np.inf
    for j in range(len(values)):
        lowest = values[j] if values[j] < lowest else lowest
    return lowest


@inner_kernel
def _shortest_path(
    problem: Network, edges: Edges, pieces: Pieces, search: Search, source: int, least: float
) -> int:
    """Dijkstra from `source` to the nearest cell that lacks at least `least`, which is returned.

    Lowering each settled cell's offset by its lead over that cell keeps the invariant, and leaves the
    points along the path tied between their two cells.
    """
    offset, distance, pending, parent = problem.offset, search.distance, search.pending, search.parent
    k, cell, nearest = len(offset), source, 0.0
    for j in range(k):
        distance[j], pending[j] = np.inf, np.inf
    while problem.excess[cell] > -least:
        distance[cell], pending[cell], reach = nearest, np.inf, nearest + offset[cell]
        for j in range(k):
            through, known, before = reach + edges.gap[cell, j] - offset[j], pending[j], parent[j]
            better = (through < known) & (distance[j] == np.inf)
            pending[j], parent[j] = through if better else known, np.uint32(cell) if better else before
        while True:
            cell, nearest = 0, _lowest(pending)
            if nearest == np.inf:
                return NONE
            while pending[cell] > nearest:
                cell += 1
            before, count = parent[cell], edges.length[parent[cell], cell]
            if count > 0 and pieces.mass[edges.pieces[before, cell, count - 1]] > 0:
                break
            # The edge was only a bound. Make it exact, and if it grew, see how near the cell really is.
            bound = edges.gap[before, cell]
            _refresh(problem, edges, pieces, before, cell)
            if edges.gap[before, cell] <= bound:
                break
            best = np.inf
            for j in range(k):
                through = distance[j] + offset[j] + edges.gap[j, cell] - offset[cell]
                before, best = j if through < best else before, min(through, best)
            pending[cell], parent[cell] = best, before
    for j in range(k):
        offset[j] -= max(nearest - distance[j], 0.0)
    return cell


@inner_kernel
def _push(
    problem: Network, edges: Edges, pieces: Pieces, search: Search, source: int, sink: int, used: int
) -> int:
    """Move all the mass that the path allows, and return the number of pieces now in use."""
    parent, moving = search.parent, search.moving
    mass, cell = min(problem.excess[source], -problem.excess[sink]), sink
    while cell != source:
        moving[cell] = edges.pieces[parent[cell], cell, edges.length[parent[cell], cell] - 1]
        mass, cell = min(mass, pieces.mass[moving[cell]]), parent[cell]
    problem.excess[source] -= mass
    problem.excess[sink] += mass
    cell = sink
    while cell != source:
        pieces.mass[moving[cell]] -= mass
        point = _widened(pieces.point[moving[cell]])
        piece = pieces.first_of_point[point]
        while piece != NONE and not (pieces.cell[piece] == cell and pieces.mass[piece] > 0):
            piece = pieces.next_of_point[piece]
        if piece != NONE:
            pieces.mass[piece] += mass
        else:
            _link(pieces, used, point, cell, mass)
            _offer(problem, edges, search.products, point, cell, used)
            used += 1
        cell = parent[cell]
    return used


@kernel
def _place(pieces: Pieces, supply: Array, cells: Array, ends: Array, excess: Array) -> float:
    """Make one piece a point, add its mass to its cell's excess, and return the total mass.

    The pieces are stored cell by cell, so that walking a cell reads memory in order.
    """
    for j in range(len(ends)):
        ends[j], pieces.first_in_cell[j] = 0, NONE
    for i in range(len(cells)):
        ends[cells[i]] += 1
    for j in range(1, len(ends)):
        ends[j] += ends[j - 1]
    total = 0.0
    for i in range(len(cells)):
        cell = _widened(cells[i])
        ends[cell] -= 1
        pieces.first_of_point[i] = NONE
        _link(pieces, _widened(ends[cell]), i, cell, supply[i])
        excess[cell] += supply[i]
        total += supply[i]
    return total


@kernel
def _fill_lists(problem: Network, edges: Edges, products: Array, cells: Array, piece_of: Array) -> None:
    for i in range(len(cells)):
        _offer(problem, edges, products, i, _widened(cells[i]), _widened(piece_of[i]))


@kernel
def _push_all(problem: Network, edges: Edges, pieces: Pieces, search: Search, total: float) -> int:
    """Push until no cell has mass to spare. Returns the number of pieces in use, or 0 if room ran out."""
    excess, used = problem.excess, len(problem.points)
    # Whole points go first: a split point would throttle every later path through it.
    for least in (total / used, 1e-14 * total):
        for source in range(len(excess)):
            while excess[source] >= least and _lowest(excess) <= -least:
                if used + len(excess) > len(pieces.mass):
                    return 0
                sink = _shortest_path(problem, edges, pieces, search, source, least)
                if sink == NONE:  # only scores that are not finite can do this
                    break
                used = _push(problem, edges, pieces, search, source, sink, used)
    return used


@kernel
def _collect(first: Array, following: Array, mass: Array, order: Array) -> int:
    """Write the pieces that have mass to `order`, point by point, and return their number."""
    kept = 0
    for i in range(len(first)):
        piece = first[i]
        while piece != NONE:
            order[kept] = piece
            kept += mass[piece] > 0
            piece = following[piece]
    return kept


def balance(
    problem: Network, supply: Array, cells: Array, gap: Array, room: int
) -> tuple[Array, Array, Array]:
    """Even out the loads that `best_cells` produced, updating the problem's offsets and excesses in place.

    Returns each piece's point, cell and mass in the points' order, or no pieces if `room` was too small.
    """
    n, k = len(supply), len(gap)
    links, by_cell, scratch = np.empty((5, room), INDEX), np.empty((3, k), INDEX), np.empty((3, k))
    pieces = Pieces(links[0], links[1], np.empty(room), by_cell[0], links[2], links[3, :n], links[4])
    search = Search(scratch[0], scratch[1], by_cell[1], by_cell[2], scratch[2])
    shape = k, k, min(2 + n // (24 * k), LONGEST_LIST)
    edges = Edges(gap, gap.copy(), np.zeros((k, k), INDEX), np.empty(shape), np.empty(shape, INDEX))
    total = _place(pieces, supply, cells, search.moving, problem.excess)
    if n > LARGE_CELL * k:  # walking such a cell misses the processor's cache, so one pass fills all lists
        edges.rest.fill(np.inf)
        _fill_lists(problem, edges, search.products, cells, pieces.first_of_point)
    used = _push_all(problem, edges, pieces, search, total)
    order = np.empty(used, np.intp)
    order = order[: _collect(pieces.first_of_point[:used], pieces.next_of_point, pieces.mass, order)]
    return pieces.point[order], pieces.cell[order], pieces.mass[order]
