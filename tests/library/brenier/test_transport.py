"""The kernel against POT."""

import numpy as np
import ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from recalibrators import compute
from recalibrators.brenier import paths
from recalibrators.brenier import transport as module
from recalibrators.brenier.transport import central_offset, share_among_copies, transport


def assert_optimal(points, weights, support, offset=None):
    """The marginals are right, the cost is POT's, and both duals certify the plan."""
    plan, k = transport(points, weights, support, offset), len(support)
    rows, cells, mass = share_among_copies(points, support, *plan[:3])
    mass, shares = mass / (weights.sum() * k), weights / weights.sum()
    assert_allclose(np.bincount(rows, mass, len(points)), shares, atol=1e-12)
    assert_allclose(np.bincount(cells, mass, k), 1 / k, atol=1e-12)
    costs = ot.dist(points, support)
    _, log = ot.emd(shares, np.full(k, 1 / k), costs, numItermax=10**8, log=True)
    assert log["warning"] is None
    assert mass @ costs[rows, cells] == pytest.approx(log["cost"], rel=1e-10, abs=1e-11)
    for dual in (plan.offset, central_offset(points, support, plan)):
        worth = points @ support.T + dual
        assert_allclose(worth[plan.rows, plan.cells], worth.max(axis=1)[plan.rows], atol=1e-10)
    return plan


@given(
    st.integers(0, 10**6),
    st.integers(1, 120),
    st.integers(1, 25),
    st.integers(1, 6),
    st.sampled_from(["unit", "integer", "real"]),
)
def test_random_problems(seed, n, k, d, masses):
    rng = np.random.default_rng(seed)
    weights = {"unit": np.ones(n), "integer": rng.integers(1, 30, n) * 1.0, "real": rng.lognormal(0, 3, n)}[
        masses
    ]
    assert_optimal(rng.normal(size=(n, d)), weights, rng.normal(size=(k, d)), 5 * rng.normal(size=k))


@given(st.integers(0, 10**6), st.integers(1, 150), st.integers(1, 20), st.integers(1, 3))
def test_ties_on_a_lattice(seed, n, k, d):
    rng = np.random.default_rng(seed)
    assert_optimal(rng.integers(3, size=(n, d)) * 1.0, np.ones(n), rng.integers(3, size=(k, d)) * 1.0)


@pytest.mark.parametrize(
    "case", ["equal points", "equal cells", "almost equal cells", "as many cells as points"]
)
def test_degenerate_problems(case):
    rng = np.random.default_rng(0)
    points, support = rng.normal(size=(60, 3)), rng.normal(size=(60 if case.startswith("as") else 12, 3))
    points *= case != "equal points"
    support *= {"equal cells": 0, "almost equal cells": 1e-13}.get(case, 1)
    assert_optimal(points, np.ones(60), support)


@pytest.mark.parametrize("tied", [False, True])
def test_large_problem_takes_coarsening_prefilled_lists_and_threads(tied, monkeypatch):
    rng, n = np.random.default_rng(1), 3 * paths.LARGE_CELL + 500
    points, support = rng.normal(size=(n, 3)).round(1 if tied else 15), rng.normal(size=(3, 3))
    monkeypatch.setattr(compute, "BLOCK_ENTRIES", 8000)
    monkeypatch.setattr(compute, "_thread_count", lambda: 3)
    threaded = assert_optimal(points, np.ones(n), support)
    monkeypatch.setattr(compute, "_thread_count", lambda: 1)
    for ours, theirs in zip(threaded, transport(points, np.ones(n), support), strict=True):
        assert_array_equal(ours, theirs)


def test_prefilled_lists_run_out_from_a_bad_start(monkeypatch):
    rng, n = np.random.default_rng(2), 3 * paths.LARGE_CELL + 1
    monkeypatch.setattr(module, "COARSEN_ABOVE", n)
    assert_optimal(rng.normal(size=(n, 2)), np.ones(n), rng.normal(size=(3, 2)), np.array([9.0, 0, -9]))


def test_running_out_of_pieces_starts_again(monkeypatch):
    rooms, balance = [], module.balance
    monkeypatch.setattr(module, "balance", lambda *args: rooms.append(args[-1]) or balance(*args))
    line = np.linspace(0, 1, 2000)[:, None]
    assert_optimal(line, np.ones(2000), line[::50].copy(), -100.0 * np.arange(40))
    assert len(rooms) > 1


def test_shifting_and_scaling_the_points_keeps_the_plan():
    rng = np.random.default_rng(3)
    points, support = rng.normal(size=(90, 4)), rng.normal(size=(7, 4))
    plans = [transport(z, np.ones(90), support) for z in (points, 37 * points + [5, -3, 0, 100])]
    assert len({frozenset(zip(*plan[:3], strict=True)) for plan in plans}) == 1


def test_the_central_dual_leaves_no_whole_point_on_a_boundary():
    rng = np.random.default_rng(4)
    points, support = rng.normal(size=(300, 3)), rng.normal(size=(30, 3))
    plan = transport(points, np.ones(300), support)

    def on_boundary(offset):
        worth = np.sort(points @ support.T + offset, axis=1)
        return (worth[:, -1] - worth[:, -2] < 1e-10).sum()

    assert on_boundary(plan.offset) > 10
    assert on_boundary(central_offset(points, support, plan)) == 0


def test_pieces_of_equal_depth_are_dealt_to_copies_as_in_earlier_releases():
    points = np.column_stack([np.arange(20) % 2, np.arange(20)]).astype(float)
    support = np.array([[1.0, 0]] * 4)
    cells = share_among_copies(points, support, *transport(points, np.ones(20), support)[:3])[1]
    assert cells.tolist() == [0, 3, 0, 3, 0, 3, 1, 3, 1, 2, 1, 3, 1, 2, 1, 2, 0, 2, 0, 2, 0, 1, 2]


def test_a_support_point_that_is_not_a_number_equals_no_other():
    leaders, group, _ = module._distinct(np.array([[np.nan], [1], [np.nan], [1]]))
    assert (leaders.tolist(), group.tolist()) == ([0, 1, 2], [0, 1, 2, 1])
