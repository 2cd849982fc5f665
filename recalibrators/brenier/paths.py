"""Successive shortest paths on the k cells of a transport problem: the exact kernel.

Point i is worth z_i·u_j + h_j in cell j. *Invariant:* all of a point's mass lies in cells where it is worth
most, so the plan is optimal for the loads it produces. Evening out the loads therefore solves the problem.

The plan is a list of *pieces* (point, cell, mass). The edge j → l costs the least z_i·(u_j − u_l) over the
pieces in j, which is its *gap*, plus h_j − h_l. Each edge keeps a short list of its cheapest pieces, so
neither the n × k costs nor a cell's full order is ever stored.
"""

from typing import NamedTuple

import numpy as np

from recalibrators.compute import Array, inner_kernel, kernel

NONE = -1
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
def best_cells(points: Array, columns: Array, offset: Array, cells: Array) -> Array:
    """Write each point's best cell to `cells`, and return the k × k gaps of that assignment."""
    k = len(offset)
    gap, products = np.full((k, k), np.inf), np.empty(k)
    for i in range(len(points)):
        _products(points, i, columns, products)
        best, top = 0, -np.inf
        for j in range(k):
            if products[j] + offset[j] > top:
                best, top = j, products[j] + offset[j]
        cells[i], own = best, products[best]
        for j in range(k):
            gap[best, j] = min(gap[best, j], own - products[j])
    return gap


@kernel
def plan_gaps(points: Array, columns: Array, rows: Array, cells: Array) -> Array:
    """The k × k gaps of the given pieces."""
    k = columns.shape[1]
    gap, products = np.full((k, k), np.inf), np.empty(k)
    for piece in range(len(rows)):
        _products(points, rows[piece], columns, products)
        cell = cells[piece]
        own = products[cell]
        for j in range(k):
            gap[cell, j] = min(gap[cell, j], own - products[j])
    return gap


@inner_kernel
def _link(pieces: Pieces, piece: int, point: int, cell: int, mass: float) -> None:
    pieces.point[piece], pieces.cell[piece], pieces.mass[piece] = point, cell, mass
    pieces.next_in_cell[piece], pieces.first_in_cell[cell] = pieces.first_in_cell[cell], piece
    pieces.next_of_point[piece], pieces.first_of_point[point] = pieces.first_of_point[point], piece


@inner_kernel
def _first_pieces(pieces: Pieces, supply: Array, cells: Array, place: Array) -> None:
    """One piece a point, stored cell by cell so that walking a cell reads memory in order."""
    for j in range(len(place)):
        place[j], pieces.first_in_cell[j] = 0, NONE
    for cell in cells:
        place[cell] += 1
    for j in range(1, len(place)):
        place[j] += place[j - 1]
    for i in range(len(supply)):
        place[cells[i]] -= 1
        pieces.first_of_point[i] = NONE
        _link(pieces, place[cells[i]], i, cells[i], supply[i])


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
                    _enlist(edges, source, target, key, piece)
            piece = pieces.next_in_cell[piece]
        count = edges.length[source, target]
    edges.gap[source, target] = edges.keys[source, target, count - 1] if count else np.inf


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
            through = reach + edges.gap[cell, j] - offset[j]
            better = (through < pending[j]) & (distance[j] == np.inf)
            pending[j], parent[j] = through if better else pending[j], cell if better else parent[j]
        while True:
            nearest = np.inf
            for j in range(k):
                cell, nearest = j if pending[j] < nearest else cell, min(pending[j], nearest)
            if nearest == np.inf:
                return NONE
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
        point = pieces.point[moving[cell]]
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


@inner_kernel
def _even_out(problem: Network, edges: Edges, pieces: Pieces, search: Search, least: float, used: int) -> int:
    """Push until no cell has `least` to spare or none lacks it. Returns the pieces in use, or NONE."""
    excess = problem.excess
    for source in range(len(excess)):
        while excess[source] >= least:
            lowest = 0.0
            for load in excess:
                lowest = min(lowest, load)
            if lowest > -least:
                return used
            if used + len(excess) > len(pieces.mass):
                return NONE
            sink = _shortest_path(problem, edges, pieces, search, source, least)
            if sink == NONE:  # only scores that are not finite can do this
                return used
            used = _push(problem, edges, pieces, search, source, sink, used)
    return used


@kernel
def balance(
    points: Array,
    supply: Array,
    support: Array,
    columns: Array,
    demand: Array,
    offset: Array,
    cells: Array,
    gap: Array,
    room: int,
) -> tuple[Array, Array, Array]:
    """Even out the loads that `best_cells` produced, updating `offset` in place.

    Returns each piece's point, cell and mass in the points' order, or no pieces if `room` was too small.
    """
    n, k = len(points), len(offset)
    links, by_cell, scratch = np.empty((5, room), np.int32), np.empty((3, k), np.int32), np.empty((4, k))
    pieces = Pieces(links[0], links[1], np.empty(room), by_cell[0], links[2], links[3], links[4])
    search = Search(scratch[0], scratch[1], by_cell[1], by_cell[2], scratch[2])
    problem, total = Network(points, support, columns, offset, scratch[3]), 0.0
    # Walking a large cell misses the processor's cache, so its lists are filled beforehand, in one pass.
    shape, fill_lists = (k, k, min(2 + n // (24 * k), LONGEST_LIST)), n > LARGE_CELL * k
    edges = Edges(
        gap, np.empty((k, k)), np.empty((k, k), np.int32), np.empty(shape), np.empty(shape, np.int32)
    )
    _first_pieces(pieces, supply, cells, search.moving)
    for j in range(k):
        problem.excess[j] = -demand[j]
        for other in range(k):
            edges.rest[j, other], edges.length[j, other] = np.inf if fill_lists else gap[j, other], 0
    for i in range(n):
        problem.excess[cells[i]] += supply[i]
        total += supply[i]
        if fill_lists:
            _offer(problem, edges, search.products, i, cells[i], pieces.first_of_point[i])
    # Whole points go first: a split point would throttle every later path through it.
    used = _even_out(problem, edges, pieces, search, total / n, n)
    if used != NONE:
        used = _even_out(problem, edges, pieces, search, 1e-14 * total, used)
    size = 0 if used == NONE else used
    rows, owners, masses, kept = np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size), 0
    for i in range(min(n, size)):
        piece = pieces.first_of_point[i]
        while piece != NONE:
            if pieces.mass[piece] > 0:
                rows[kept], owners[kept], masses[kept] = i, pieces.cell[piece], pieces.mass[piece]
                kept += 1
            piece = pieces.next_of_point[piece]
    return rows[:kept], owners[:kept], masses[:kept]


#: numba cannot even discard the code that it cached for an earlier release, unless it finds this name.
Problem = Network
