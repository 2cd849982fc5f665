"""Successive shortest paths on the k cells of a transport problem: the exact kernel.

Point i is worth z_i·u_j + h_j in cell j. *Invariant:* all of a point's mass lies in cells where it is worth
most, so the plan is optimal for the loads it produces. Evening out the loads therefore solves the problem.

The plan is a list of *pieces* (point, cell, mass). The edge j → l costs the least z_i·(u_j − u_l) over the
pieces in j, which is its *gap*, plus h_j − h_l. Each edge keeps a short list of its cheapest pieces, so
neither the n × k costs nor a cell's full order is ever stored.
"""

from typing import NamedTuple

import numpy as np

from recalibrators.compute import Array, kernel

NONE = -1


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
    count: Array
    keys: Array
    pieces: Array


@kernel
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


@kernel
def _link(pieces: Pieces, piece: int, point: int, cell: int, mass: float) -> None:
    pieces.point[piece], pieces.cell[piece], pieces.mass[piece] = point, cell, mass
    pieces.next_in_cell[piece], pieces.first_in_cell[cell] = pieces.first_in_cell[cell], piece
    pieces.next_of_point[piece], pieces.first_of_point[point] = pieces.first_of_point[point], piece


@kernel
def _first_pieces(supply: Array, cells: Array, k: int, room: int) -> Pieces:
    """One piece a point, stored cell by cell so that walking a cell reads memory in order."""
    pieces = Pieces(
        np.empty(room, np.int32),
        np.empty(room, np.int32),
        np.empty(room),
        np.full(k, NONE, np.int32),
        np.empty(room, np.int32),
        np.full(len(supply), NONE, np.int32),
        np.empty(room, np.int32),
    )
    place = np.zeros(k + 1, np.int64)
    for cell in cells:
        place[cell + 1] += 1
    for cell in range(k):
        place[cell + 1] += place[cell]
    for i in range(len(supply)):
        _link(pieces, place[cells[i]], i, cells[i], supply[i])
        place[cells[i]] += 1
    return pieces


@kernel
def _enlist(edges: Edges, source: int, target: int, key: float, piece: int) -> None:
    """Insert a piece whose gap is below the edge's `rest`. A full list drops its dearest into the rest."""
    keys, listed, place = edges.keys, edges.pieces, edges.count[source, target]
    if place < keys.shape[2]:
        edges.count[source, target] += 1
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


@kernel
def _refresh(edges: Edges, pieces: Pieces, points: Array, support: Array, source: int, target: int) -> None:
    """Make an edge's gap exact: drop emptied pieces, and walk the cell again if the list runs out."""
    count = edges.count[source, target]
    while count > 0 and pieces.mass[edges.pieces[source, target, count - 1]] == 0:
        count -= 1
    edges.count[source, target] = count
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
        count = edges.count[source, target]
    edges.gap[source, target] = edges.keys[source, target, count - 1] if count else np.inf


@kernel
def _shortest_path(
    edges: Edges,
    pieces: Pieces,
    points: Array,
    support: Array,
    offset: Array,
    excess: Array,
    source: int,
    least: float,
    parent: Array,
) -> int:
    """Dijkstra from `source` to the nearest cell short of `least`, which is returned (or NONE).

    Lowering each settled cell's offset by its lead over that cell keeps the invariant, and leaves the
    points along the path tied between their two cells.
    """
    k = len(offset)
    distance, settled = np.full(k, np.inf), np.zeros(k, np.bool_)
    distance[source], cell = 0.0, source
    while excess[cell] > -least:
        settled[cell] = True
        reach = distance[cell] + offset[cell]
        for j in range(k):
            through = reach + edges.gap[cell, j] - offset[j]
            if through < distance[j] and not settled[j]:
                distance[j], parent[j] = through, cell
        while True:
            cell, nearest = NONE, np.inf
            for j in range(k):
                if distance[j] < nearest and not settled[j]:
                    cell, nearest = j, distance[j]
            if cell == NONE:
                return NONE
            before, count = parent[cell], edges.count[parent[cell], cell]
            if count > 0 and pieces.mass[edges.pieces[before, cell, count - 1]] > 0:
                break
            # The edge was only a bound. Make it exact, and see how near the cell really is.
            _refresh(edges, pieces, points, support, before, cell)
            distance[cell] = np.inf
            for j in range(k):
                through = distance[j] + offset[j] + edges.gap[j, cell] - offset[cell]
                if settled[j] and through < distance[cell]:
                    distance[cell], parent[cell] = through, j
    for j in range(k):
        if settled[j]:
            offset[j] -= distance[cell] - distance[j]
    return cell


@kernel
def _receive(
    edges: Edges,
    pieces: Pieces,
    points: Array,
    columns: Array,
    products: Array,
    used: int,
    point: int,
    cell: int,
    mass: float,
) -> int:
    """Give a cell some of a point's mass, and return the number of pieces now in use."""
    piece = pieces.first_of_point[point]
    while piece != NONE:
        if pieces.cell[piece] == cell and pieces.mass[piece] > 0:
            pieces.mass[piece] += mass
            return used
        piece = pieces.next_of_point[piece]
    _link(pieces, used, point, cell, mass)
    _products(points, point, columns, products)
    for j in range(len(products)):
        if products[cell] - products[j] < edges.rest[cell, j] and j != cell:
            _enlist(edges, cell, j, products[cell] - products[j], used)
    return used + 1


@kernel
def balance(
    points: Array,
    supply: Array,
    support: Array,
    demand: Array,
    offset: Array,
    cells: Array,
    gap: Array,
    room: int,
) -> tuple[bool, Array, Array, Array]:
    """Even out the loads that `best_cells` produced, updating `offset` in place.

    Returns whether that took at most `room` pieces, and the point, cell and mass of each piece, some empty.
    """
    k, used = len(offset), len(points)
    pieces, columns = _first_pieces(supply, cells, k, room), np.ascontiguousarray(support.T)
    shape = (k, k, min(2 + used // (48 * k), 64))
    edges = Edges(gap, gap.copy(), np.zeros((k, k), np.int32), np.empty(shape), np.empty(shape, np.int32))
    parent, moving, products = np.empty(k, np.int64), np.empty(k, np.int64), np.empty(k)
    excess, total = -demand, 0.0
    for i in range(len(supply)):
        excess[cells[i]] += supply[i]
        total += supply[i]
    # Whole points go first: a split point would throttle every later path through it.
    for least in (total / len(supply), 1e-14 * total):
        for source in range(k):
            while excess[source] >= least and excess.min() <= -least:
                if used + k > room:
                    return False, pieces.point, pieces.cell, pieces.mass
                sink = _shortest_path(edges, pieces, points, support, offset, excess, source, least, parent)
                if sink == NONE:
                    break
                mass, cell = min(excess[source], -excess[sink]), sink
                while cell != source:
                    moving[cell] = edges.pieces[parent[cell], cell, edges.count[parent[cell], cell] - 1]
                    mass, cell = min(mass, pieces.mass[moving[cell]]), parent[cell]
                cell = sink
                while cell != source:
                    pieces.mass[moving[cell]] -= mass
                    point = pieces.point[moving[cell]]
                    used = _receive(edges, pieces, points, columns, products, used, point, cell, mass)
                    cell = parent[cell]
                excess[source] -= mass
                excess[sink] += mass
    return True, pieces.point[:used], pieces.cell[:used], pieces.mass[:used]
