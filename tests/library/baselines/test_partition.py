from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recalibrators as rc
from recalibrators.baselines.partition import simplex_grid
from tests.support import overconfident


def plain_irp(points, labels, queries, resolution, skip_first_point):
    """The slow, literal twin. Returns the predictions and the number of splits."""
    n, d = points.shape
    grid = (
        np.array([c for c in product(range(resolution + 1), repeat=d) if sum(c) == resolution]) / resolution
    )
    frequencies = np.bincount(labels, minlength=d) / n
    cells, fitted, accepted = (
        [(np.arange(n), np.arange(len(grid)), frequencies)],
        np.tile(frequencies, (n, 1)),
        [],
    )

    def monotone(values, threshold):
        region = (points - threshold).argmax(axis=1)
        least = {
            (a, b): (values[region == a, a] - values[region == a, b]).min()
            for a in set(region)
            for b in range(d)
        }
        return all(least[a, b] + least[b, a] >= 0 for a, b in combinations(set(region), 2))

    def candidates(place):
        rows, own, value = cells[place]
        for index in own:
            values, children, gain = fitted.copy(), [], 0.0
            for k in range(d):
                members = rows[(points[rows] - grid[index]).argmax(axis=1) == k]
                if len(members):
                    values[members] = mean = (np.bincount(labels[members], minlength=d) + 0.05) / (
                        len(members) + 0.05 * d
                    )
                    children.append((members, own[(grid[own] - grid[index]).argmax(axis=1) == k], mean))
                    gain += len(members) * sum(abs(mean - value))
            if len(children) > 1 and gain > 0 and all(monotone(values, t) for t in [*accepted, grid[index]]):
                yield gain, place, index, values, children

    while True:
        leaders = [max(candidates(place), key=lambda c: c[0], default=None) for place in range(len(cells))]
        leaders = [c for c in leaders if c and not (skip_first_point and c[2] == 0)]
        if not leaders:
            break
        _, place, index, fitted, children = max(leaders, key=lambda c: c[0])
        cells = [*cells[:place], *cells[place + 1 :], *children]
        accepted.append(grid[index])
    live = sorted((index, tuple(value)) for _, own, value in cells for index in own)
    distances = np.square(queries[:, None] - grid[[index for index, _ in live]]).sum(axis=2)
    return np.array([value for _, value in live])[distances.argmin(axis=1)], len(accepted)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("d", "resolution", "as_the_paper"),
    [(2, 10, False), (3, 10, False), (4, 5, False), (3, 6, True), (10, 2, False)],
)
def test_the_fast_version_equals_the_plain_one(seed, d, resolution, as_the_paper):
    (scores, labels), queries = overconfident(50, d, seed), overconfident(80, d, seed=9)[0]
    options = {}
    if as_the_paper:
        scores, queries = np.log(scores) / 5, np.log(queries) / 5
        options = {"input_kind": "logits", "raw_logits": True, "skip_first_point": True}
    fitted = rc.make("irp", resolution=resolution, **options).fit(scores, labels, classes=range(d))
    expected, splits = plain_irp(scores, labels, queries, resolution, as_the_paper)
    assert fitted.n_splits_ == splits
    assert_allclose(fitted.predict_proba(queries), expected, atol=1e-14)


def test_the_grid():
    assert [len(simplex_grid(d, 10)) for d in (3, 4, 10)] == [66, 286, 92_378]
    assert_array_equal(simplex_grid(3, 10)[[0, 3, -1]], [[0, 0, 1], [0, 0.3, 0.7], [1, 0, 0]])


def test_identical_rows_give_the_class_frequencies():
    fitted = rc.make("irp").fit(np.full((4, 3), 1 / 3), [0, 0, 0, 2])
    assert_array_equal(fitted.predict_proba(np.eye(3)), [[0.75, 0, 0.25]] * 3)


@pytest.mark.parametrize(("n", "d"), [(50, 20), (50, 1000), (60_000, 10)])
def test_too_large_a_search_is_refused_at_once(n, d):
    with pytest.raises(rc.UnsuitableError, match="limit"):
        rc.make("irp").fit(*overconfident(n, d), classes=range(d))
