"""Tensors that record what is done to them, so that a graph reads like the NumPy code beside it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

#: ONNX's numbers for its element types.
FLOAT, INT32, INT64, BOOL, DOUBLE = 1, 6, 7, 9, 11


@dataclass
class Graph:
    """Operators in the order in which they run. A loop's body is a graph one level deeper."""

    depth: int = 0
    numbers: "count[int]" = field(default_factory=count)
    inputs: list[Any] = field(default_factory=list)
    nodes: list[Any] = field(default_factory=list)
    constants: list[Any] = field(default_factory=list)

    def input(self, kind: int, shape: Sequence[int | str] | None = None, name: str = "") -> "Tensor":
        """Declare the next input."""
        from onnx.helper import make_tensor_value_info

        name = name or self._new_name("input")
        self.inputs.append(make_tensor_value_info(name, kind, shape))
        return Tensor(self, name)

    def constant(self, value: Any) -> "Tensor":
        """Store a number or array. NumPy's values keep their type, and Python's become float64."""
        from onnx.numpy_helper import from_array

        name = self._new_name("constant")
        self.constants.append(from_array(np.asarray(value, getattr(value, "dtype", np.float64)), name))
        return Tensor(self, name)

    def add(self, operator: str, inputs: Sequence[Any], n_outputs: int, **attributes: Any) -> list["Tensor"]:
        """Append an operator, and return its outputs."""
        from onnx.helper import make_node

        names = [(x if isinstance(x, Tensor) else self.constant(x)).name for x in inputs]
        outputs = [self._new_name(operator) for _ in range(n_outputs)]
        self.nodes.append(make_node(operator, names, outputs, **attributes))
        return [Tensor(self, name) for name in outputs]

    def finish(self, name: str, outputs: Sequence[tuple["Tensor", int, Sequence[int | str] | None]]) -> Any:
        """The `GraphProto` with these outputs, each with its element type and shape."""
        from onnx.helper import make_graph, make_tensor_value_info

        declared = [make_tensor_value_info(tensor.name, kind, shape) for tensor, kind, shape in outputs]
        return make_graph(self.nodes, name, self.inputs, declared, self.constants)

    def _new_name(self, stem: str) -> str:
        return f"{stem}_{next(self.numbers)}"


def op(operator: str, *inputs: Any, **attributes: Any) -> "Tensor":
    """Apply an ONNX operator to tensors and constants, in the innermost graph that one of them is from."""
    graph = max((x.graph for x in inputs if isinstance(x, Tensor)), key=lambda graph: graph.depth)
    return graph.add(operator, inputs, 1, **attributes)[0]


def _binary(operator: str) -> Callable[["Tensor", Any], "Tensor"]:
    return lambda left, right: op(operator, left, right)


def _reflected(operator: str) -> Callable[["Tensor", Any], "Tensor"]:
    return lambda right, left: op(operator, left, right)


@dataclass(frozen=True)
class Tensor:
    """A value in a graph, most often an n × d table of float64. Operators broadcast as NumPy's do."""

    graph: Graph
    name: str

    __array_ufunc__ = None  # so that `array * tensor` comes here
    __add__, __radd__ = _binary("Add"), _reflected("Add")
    __sub__, __rsub__ = _binary("Sub"), _reflected("Sub")
    __mul__, __rmul__ = _binary("Mul"), _reflected("Mul")
    __truediv__, __and__ = _binary("Div"), _binary("And")
    __lt__, __le__ = _binary("Less"), _binary("LessOrEqual")
    __gt__, __ge__ = _binary("Greater"), _binary("GreaterOrEqual")
    # onnxruntime would fold a factor next to a MatMul into it, rounded to float32.
    __matmul__ = _binary("Gemm")

    def __abs__(self) -> "Tensor":
        return op("Abs", self)

    def __bool__(self) -> bool:
        raise TypeError("a tensor has no value while its graph is built: use where()")

    def cast(self, kind: int) -> "Tensor":
        """The same values in another element type."""
        return op("Cast", self, to=kind)

    def columns(self, *indices: int) -> "Tensor":
        """A table of these columns."""
        return op("Gather", self, np.array(indices, np.int64), axis=1)

    def row_sum(self) -> "Tensor":
        """Each row's sum, as a column."""
        return op("ReduceSum", self, np.array([1], np.int64))

    def row_max(self) -> "Tensor":
        """Each row's largest entry, as a column."""
        return op("ReduceMax", self, axes=[1])

    def any(self) -> "Tensor":
        """Whether any entry at all is true."""
        return op("ReduceSum", self.cast(FLOAT), keepdims=0).cast(BOOL)


def where(condition: Tensor, if_true: Any, if_false: Any) -> Tensor:
    """As `np.where`."""
    return op("Where", condition, if_true, if_false)


def repeat(
    step: Callable[..., tuple[Tensor, Sequence[Tensor]]], start: Sequence[Tensor], most_trips: int
) -> list[Tensor]:
    """Run `go_on, state = step(trip, *state)` on float64 tensors while `go_on`, and return the last state."""
    outer = start[0].graph
    body = Graph(outer.depth + 1, outer.numbers)
    trip, _ = body.input(INT64, ()), body.input(BOOL, ())
    go_on, state = step(trip, *(body.input(DOUBLE) for _ in start))
    proto = body.finish("step", [(go_on, BOOL, ()), *((tensor, DOUBLE, None) for tensor in state)])
    return outer.add("Loop", [np.int64(most_trips), np.True_, *start], len(start), body=proto)
