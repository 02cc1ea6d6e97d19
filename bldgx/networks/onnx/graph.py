"""A mutable ONNX graph, for building and rewriting."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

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
