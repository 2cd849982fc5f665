"""A whole ONNX model: float32 scores, cleaned as in `checks.scores`, through a calibrator's graph."""

from typing import Any

import numpy as np

from recalibrators.checks.scores import (
    EXACT_SUM,
    HIGHEST_PROBABILITY,
    LARGEST_LOGIT,
    LOWEST_PROBABILITY,
    sum_tolerance,
)
from recalibrators.graphs.tensor import DOUBLE, FLOAT, Graph, Tensor, op, where

#: Those of ONNX 1.12, from 2022, so that a runtime need not be recent.
OPSET, IR_VERSION = 17, 8


def build_model(calibrator: Any) -> Any:
    """The `ModelProto` of a fitted calibrator. A graph cannot raise, so rows that Python refuses get NaN."""
    from onnx.helper import make_model, make_node, make_opsetid

    graph, d, is_single = Graph(), len(calibrator.classes_), calibrator.n_features_in_ == 1
    scores = graph.input(FLOAT, ["rows", "one_or_two" if is_single else d], "scores").cast(DOUBLE)
    if is_single:
        scores = _both_columns(scores, calibrator.input_kind)
    clean = _clean_logits if calibrator.input_kind == "logits" else _clean_probabilities
    scores, is_valid = clean(scores, d)
    result = where(is_valid, calibrator._graph(scores), np.nan)
    graph.nodes.append(make_node("Cast", [result.name], ["probabilities"], to=FLOAT))
    return make_model(
        graph.finish(type(calibrator).__name__, [(Tensor(graph, "probabilities"), FLOAT, ["rows", d])]),
        opset_imports=[make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="bir-bench",
    )


def _both_columns(scores: Tensor, input_kind: str) -> Tensor:
    """Two columns as they are, or the two that the positive class's column stands for."""
    positive = scores.columns(-1)
    if input_kind == "logits":
        pair = [where(positive < 0, 0, 0 - positive), where(positive > 0, 0, positive)]
    else:
        pair = [1 - positive, positive]
    first = (op("Shape", scores, start=1) - np.int64(1)) * np.int64(2)
    return op("Gather", op("Concat", *pair, scores, axis=1), first + np.arange(2, dtype=np.int64), axis=1)


def _clean_probabilities(scores: Tensor, d: int) -> tuple[Tensor, Tensor]:
    """Rows that sum to 1, and whether each was near enough."""
    in_range = (scores >= LOWEST_PROBABILITY) & (scores <= HIGHEST_PROBABILITY)
    scores = where(in_range, op("Clip", scores, 0, 1), np.nan)
    totals = scores.row_sum()
    excess = abs(totals - 1)
    return scores / where(excess <= EXACT_SUM, 1, totals), excess <= sum_tolerance(d)


def _clean_logits(scores: Tensor, d: int) -> tuple[Tensor, Tensor]:
    """Rows with their masked classes far below the others, and whether each had a finite top and no NaN."""
    top = where(scores < LARGEST_LOGIT, scores, np.inf).row_max()
    is_masked = scores <= -LARGEST_LOGIT
    low = op("ReduceMin", where(is_masked, np.inf, scores), axes=[1])
    scores = where(is_masked, low - op("Max", top - low, 100), scores)
    if d == 2:
        scores = (scores - scores.columns(1, 0)) / 2
    return scores, abs(top) < LARGEST_LOGIT
