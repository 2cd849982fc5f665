"""Predictions whose truth is known. Each function returns arguments for `rc.evaluate`."""

from typing import Any

import numpy as np
from scipy.special import expit, softmax

Arguments = dict[str, Any]
Generator = np.random.Generator


def labels_from(p: np.ndarray, rng: Generator) -> np.ndarray:
    """One label a row, with that row's probabilities."""
    return (p[:, :-1].cumsum(axis=1) <= rng.random((len(p), 1))).sum(axis=1)


def stretched(rng: Generator, n: int, d: int, by: float = 1.0) -> Arguments:
    """Labels from logits of 2·N(0, 1), and those logits stretched. By 1, they are calibrated."""
    logits = 2 * rng.standard_normal((n, d))
    return {"y": labels_from(softmax(logits, axis=1), rng), "p": softmax(by * logits, axis=1)}


def repeated_subjects(rng: Generator, n: int, d: int, times: int = 10) -> Arguments:
    """Each subject has one label, and several nearly equal calibrated rows."""
    subjects, groups = stretched(rng, n // times, d), np.arange(n) // times
    p = softmax(np.log(subjects["p"][groups]) + 0.01 * rng.standard_normal((n, d)), axis=1)
    return {"y": subjects["y"][groups], "p": p, "groups": groups}


def sites(rng: Generator, n: int, d: int, n_sites: int = 20) -> Arguments:
    """Groups whose labels differ but lean one way: most of a site's rows share the noise behind them."""
    logits, groups = 2 * rng.standard_normal((n, d)), rng.integers(n_sites, size=n)
    noise = np.where(rng.random((n, 1)) < 0.7, rng.gumbel(size=(n_sites, d))[groups], rng.gumbel(size=(n, d)))
    return {"y": (logits + noise).argmax(axis=1), "p": softmax(logits, axis=1), "groups": groups}


def weighted(rng: Generator, n: int, d: int) -> Arguments:
    """Calibrated rows with very unequal weights."""
    return stretched(rng, n, d) | {"sample_weight": rng.lognormal(3, 1.5, n)}


def rare_positives(rng: Generator, n: int, shift: float = 0.0, mean: float = -5.6) -> Arguments:
    """About 1% positives. Without a shift of the logits, they are calibrated."""
    logits = rng.normal(mean, 1.5, n)
    return {"y": (rng.random(n) < expit(logits)).astype(int), "p": expit(logits + shift), "classes": [0, 1]}


def wrong_odds(rng: Generator, n: int, times: float) -> Arguments:
    """About 2% positives, whose predicted odds are so many times the true ones."""
    return rare_positives(rng, n, np.log(times), mean=-4.9)


def one_rare_class(rng: Generator, n: int, times: float = 1.0) -> Arguments:
    """Seven classes. The last has about 2% of the rows, and so many times its true odds."""
    is_rare = np.arange(7) == 6
    logits = 2 * rng.standard_normal((n, 7)) - 3 * is_rare
    labels = labels_from(softmax(logits, axis=1), rng)
    return {"y": labels, "p": softmax(logits + np.log(times) * is_rare, axis=1), "classes": range(7)}


def rare_subjects(rng: Generator, n: int, times: float = 1.0) -> Arguments:
    """`wrong_odds` for subjects that have five equal rows each."""
    subjects, groups = wrong_odds(rng, n // 5, times), np.arange(n) // 5
    return subjects | {"y": subjects["y"][groups], "p": subjects["p"][groups], "groups": groups}


def thinned_negatives(rng: Generator, n: int, shift: float = 0.0) -> Arguments:
    """Rare positives, where one negative in 20 is kept and stands for the others."""
    whole = rare_positives(rng, 17 * n, shift)
    kept = (whole["y"] == 1) | (rng.random(17 * n) < 1 / 20)
    return {"y": whole["y"][kept], "p": whole["p"][kept], "sample_weight": 20 - 19 * whole["y"][kept]}


def exact_zeros(rng: Generator, n: int, d: int) -> Arguments:
    """Calibrated votes of ten trees."""
    p = rng.multinomial(10, stretched(rng, n, d)["p"]) / 10
    return {"y": labels_from(p, rng), "p": p}


def with_catastrophes(arguments: Arguments, n_rows: int) -> Arguments:
    """The same, but the first rows are certain of a wrong class."""
    p, d = arguments["p"].copy(), arguments["p"].shape[1]
    p[:n_rows] = np.eye(d)[(arguments["y"][:n_rows] + 1) % d]
    return arguments | {"p": p}


def bent(rng: Generator, n: int) -> Arguments:
    """Two classes, whose true curve winds around the diagonal."""
    p = rng.random(n)
    return {
        "y": (rng.random(n) < p + 0.1 * np.sin(4 * np.pi * p) * np.sqrt(4 * p * (1 - p))).astype(int),
        "p": p,
    }


def usual_scores(rng: Generator, n: int) -> np.ndarray:
    """Probabilities of two classes, of which a quarter are positive."""
    return expit(rng.normal(-1.5, 1.5, n))


def truth_with_fault(p: np.ndarray, start: float, end: float, times: float) -> np.ndarray:
    """The scores, but with so many times their odds between two of their quantiles."""
    low, high = np.quantile(p, [start, end])
    return np.where((p >= low) & (p <= high), times * p / (1 - p + times * p), p)


def off_in_a_range(rng: Generator, p: np.ndarray, start: float, end: float, times: float) -> Arguments:
    """Two classes, with labels from `truth_with_fault`."""
    return {"y": 1 * (rng.random(len(p)) < truth_with_fault(p, start, end, times)), "p": p, "classes": [0, 1]}


def with_negatives_thinned(rng: Generator, arguments: Arguments) -> Arguments:
    """One negative in four is kept, and stands for the others."""
    y, p = arguments["y"], arguments["p"]
    kept = (y == 1) | (rng.random(len(y)) < 1 / 4)
    return {"y": y[kept], "p": p[kept], "sample_weight": 4 - 3 * y[kept]}


def in_copies(arguments: Arguments, times: int = 3) -> Arguments:
    """Each row several times, as a group."""
    groups = np.arange(len(arguments["y"])).repeat(times)
    return {"y": arguments["y"][groups], "p": arguments["p"][groups], "groups": groups}


def with_negatives_split(rng: Generator, arguments: Arguments) -> Arguments:
    """Five classes. The first is the positive one, and the others share the rest at random, calibrated."""
    y, p = arguments["y"], arguments["p"]
    among_negatives = stretched(rng, len(y), 4)
    return {
        "y": np.where(y == 1, 0, 1 + among_negatives["y"]),
        "p": np.column_stack([p, (1 - p)[:, None] * among_negatives["p"]]),
    }


def off_for_one_of_many(
    rng: Generator, n: int, column: int | None, start: float, end: float, times: float
) -> Arguments:
    """Five classes, with such a fault in one class's scores, or for None in the top class's."""
    p = stretched(rng, n, 5)["p"]
    own = np.arange(n), p.argmax(axis=1) if column is None else np.full(n, column)
    chance = truth_with_fault(p[own], start, end, times)
    truth = p * ((1 - chance) / (1 - p[own]))[:, None]
    truth[own] = chance
    return {"y": labels_from(truth, rng), "p": p}
