"""A mutable ONNX graph, and symbolic tensors whose operations add nodes and track shapes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import onnx
from onnx import NodeProto, helper, numpy_helper

from bldgx.core.arrays import Array
from bldgx.networks.onnx.runtime import INPUT

RUNTIME_DOMAIN = "com.microsoft"
_OPSET, _IR_VERSION = 20, 9


class Graph:
    """A list of nodes in execution order. Constants remain NumPy arrays until ``to_model``."""

    def __init__(self, tile: int, bands: int, *, portable: bool) -> None:
        """A ``portable`` graph takes any number of tiles and uses only standard ONNX operators."""
        self.tile, self.is_portable = tile, portable
        self.tiles: int | str = "tiles" if portable else 1
        self._input_shape = (self.tiles, tile, tile, bands)
        self.nodes: list[NodeProto] = []
        self.constants: dict[str, Array] = {}
        self._names = (f"v{number}" for number in itertools.count())

    def constant(self, value: Array | np.generic) -> str:
        """Add a constant, and return its name."""
        self.constants[name := next(self._names)] = np.asarray(value)
        return name

    def add(self, op_type: str, inputs: Sequence[str], output: str = "", **attributes: Any) -> str:
        """Append a node and return the name of its output, which is generated unless given."""
        output = output or next(self._names)
        self.nodes.append(helper.make_node(op_type, inputs, [output], **attributes))
        return output

    def take_nodes(self) -> list[NodeProto]:
        """Remove and return all nodes, so that a pass can add back each one or its replacement."""
        nodes, self.nodes = self.nodes, []
        return nodes

    def consumers(self) -> dict[str, list[NodeProto]]:
        """Map each tensor's name to the nodes that take it as an input."""
        found = defaultdict(list)
        for node in self.nodes:
            for name in node.input:
                found[name].append(node)
        return found

    def to_model(self, outputs: Sequence[onnx.ValueInfoProto]) -> onnx.ModelProto:
        """Return the ONNX model, omitting the nodes and constants that no output depends on."""
        needed, alive = {output.name for output in outputs}, []
        for node in reversed(self.nodes):
            if needed.intersection(node.output):
                needed.update(node.input)
                alive.append(node)
        pixels = helper.make_tensor_value_info(INPUT, onnx.TensorProto.UINT8, self._input_shape)
        opsets = [helper.make_opsetid("", _OPSET)]
        if any(node.domain for node in alive):
            opsets.append(helper.make_opsetid(RUNTIME_DOMAIN, 1))
        graph = helper.make_graph(alive[::-1], "bldgx", [pixels], outputs)
        model = helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)
        for name, array in self.constants.items():
            if name in needed:
                model.graph.initializer.append(numpy_helper.from_array(array, name))
        return model


@dataclass(frozen=True)
class Value:
    """A tensor in a graph that is being built.

    The batch axis of ``shape`` is always 1, however many tiles the graph takes at once.
    """

    graph: Graph
    name: str
    shape: tuple[int, ...]

    def apply(
        self, op_type: str, *others: Any, shape: Iterable[int] = (), **attributes: Any
    ) -> "Value":
        """Add an ONNX operator with this value as its first input, and return its output.

        Each of ``others`` is a value, a constant, or None for an omitted optional input. ``shape``
        is the output's shape, which defaults to this value's.
        """
        name = self.graph.add(op_type, [self.name, *map(self._input, others)], **attributes)
        return Value(self.graph, name, tuple(shape) or self.shape)

    def _input(self, other: Any) -> str:
        if other is None or isinstance(other, Value):
            return other.name if other else ""
        array = np.asarray(other)
        return self.graph.constant(
            array.astype(np.float32 if array.dtype.kind == "f" else np.int64, copy=False)
        )

    def _arithmetic(self, op_type: str, other: Any) -> "Value":
        shape = np.broadcast_shapes(self.shape, getattr(other, "shape", ()))
        return self.apply(op_type, other, shape=shape)

    def __add__(self, other: Any) -> "Value":
        return self._arithmetic("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self._arithmetic("Sub", other)

    def __mul__(self, other: Any) -> "Value":
        return self._arithmetic("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self._arithmetic("Div", other)

    def __matmul__(self, other: "Value | Array") -> "Value":
        return self.apply("MatMul", other, shape=(*self.shape[:-1], other.shape[-1]))

    def relu(self) -> "Value":
        """Apply ReLU to each element."""
        return self.apply("Relu")

    def sigmoid(self) -> "Value":
        """Apply the logistic sigmoid to each element."""
        return self.apply("Sigmoid")

    def softmax(self, axis: int) -> "Value":
        """Apply softmax along ``axis``."""
        return self.apply("Softmax", axis=axis)

    def reshape(self, *sides: int) -> "Value":
        """Reshape the axes after the batch axis to ``sides``."""
        return self.apply("Reshape", [0, *sides], shape=(1, *sides))

    def flatten(self) -> "Value":
        """Reshape ``(N, C, H, W)`` to ``(N, C, H * W)``."""
        return self.reshape(self.shape[1], math.prod(self.shape[2:]))

    def transpose(self, *order: int) -> "Value":
        """Put the axes after the batch axis in the given order. The batch axis is number 0."""
        return self.apply("Transpose", perm=[0, *order], shape=(1, *(self.shape[i] for i in order)))

    def narrow(self, axis: int, start: int, stop: int) -> "Value":
        """Return the slice ``start:stop`` along ``axis``."""
        return self.apply("Slice", [start], [stop], [axis], shape=self._with({axis: stop - start}))

    def reduce(self, kind: Literal["Mean", "Max", "Sum"], *axes: int) -> "Value":
        """Take the mean, maximum or sum over ``axes``, keeping them with length 1."""
        return self.apply(f"Reduce{kind}", axes, shape=self._with(dict.fromkeys(axes, 1)))

    def split(self, parts: int, axis: int) -> list["Value"]:
        """Split into ``parts`` equal parts along ``axis``."""
        side = self.shape[axis] // parts
        first = self.apply("Split", [side] * parts, axis=axis, shape=self._with({axis: side}))
        others = [replace(first, name=f"{first.name}.{index}") for index in range(1, parts)]
        self.graph.nodes[-1].output.extend(other.name for other in others)
        return [first, *others]

    def pool(
        self, kind: Literal["Max", "Average"], side: int, stride: int, padding: int = 0
    ) -> "Value":
        """Apply max or average pooling with a ``side`` x ``side`` kernel."""
        shape = (*self.shape[:2], *((n + 2 * padding - side) // stride + 1 for n in self.shape[2:]))
        attributes = {"kernel_shape": [side] * 2, "strides": [stride] * 2, "pads": [padding] * 4}
        return self.apply(f"{kind}Pool", shape=shape, **attributes)

    def enlarged(self, scale: int, mode: Literal["linear", "nearest"] = "linear") -> "Value":
        """Upsample the height and width by an integer factor."""
        if scale == 1:
            return self
        shape = (*self.shape[:2], *(side * scale for side in self.shape[2:]))
        options = {"coordinate_transformation_mode": "asymmetric", "nearest_mode": "floor"}
        resized = self.apply(
            "Resize",
            None,
            [1.0, 1, scale, scale],
            shape=shape,
            mode=mode,
            **(options if mode == "nearest" else {}),
        )
        # This node ends a run of quantised operators. It must stay, because the int8 ranges in the
        # model cards are keyed to graphs that have it.
        return resized.apply("Identity")

    def _with(self, sides: dict[int, int]) -> list[int]:
        return [sides.get(axis, side) for axis, side in enumerate(self.shape)]


def concatenate(values: Sequence[Value], axis: int = 1) -> Value:
    """Concatenate values along ``axis``, which by default is the channel axis."""
    shape = list(values[0].shape)
    shape[axis] = sum(value.shape[axis] for value in values)
    return values[0].apply("Concat", *values[1:], axis=axis, shape=shape)
