"""Look-ups and small edits on an ONNX graph."""

import uuid
from collections import defaultdict

import numpy as np
import onnx
from onnx import NodeProto, helper, numpy_helper

from bldgx.core.arrays import Array

RUNTIME_DOMAIN = "com.microsoft"


class GraphEditor:
    """Collects a new list of nodes with ``keep`` and ``add``; ``finish`` puts it in place."""

    def __init__(self, model: onnx.ModelProto) -> None:
        self._model = model
        self.nodes = list(model.graph.node)
        self._constants = {tensor.name: tensor for tensor in model.graph.initializer}
        self.producer: dict[str, NodeProto] = {}
        self.consumers: dict[str, list[NodeProto]] = defaultdict(list)
        for node in self.nodes:
            # The exporter stores equal weights once and refers to them through identities.
            if node.op_type == "Identity" and node.input[0] in self._constants:
                self._constants[node.output[0]] = self._constants[node.input[0]]
            self.producer.update(dict.fromkeys(node.output, node))
            for name in node.input:
                self.consumers[name].append(node)
        # Tells this pass's new names from those of an earlier one.
        self._mark = uuid.uuid4().hex[:8]
        self._written: list[NodeProto] = []

    def is_constant(self, name: str) -> bool:
        return name in self._constants

    def value(self, name: str) -> Array:
        return numpy_helper.to_array(self._constants[name])

    def constant(self, value: Array | np.generic) -> str:
        name = f"constant{len(self._model.graph.initializer)}.{self._mark}"
        self._model.graph.initializer.append(numpy_helper.from_array(np.asarray(value), name))
        self._constants[name] = self._model.graph.initializer[-1]
        return name

    def only_consumer(self, name: str, op_type: str) -> NodeProto | None:
        users = self.consumers[name]
        return users[0] if len(users) == 1 and users[0].op_type == op_type else None

    def keep(self, node: NodeProto) -> None:
        self._written.append(node)

    def add(self, op_type: str, inputs: list[str], output: str = "", **attributes: object) -> str:
        output = output or f"value{len(self._written)}.{self._mark}"
        self.keep(helper.make_node(op_type, inputs, [output], **attributes))  # type: ignore[arg-type]
        return output

    def finish(self) -> None:
        """Drops the nodes and constants that no output depends on."""
        graph = self._model.graph
        needed, alive = {output.name for output in graph.output}, []
        for node in reversed(self._written):
            if needed.intersection(node.output):
                needed.update(node.input)
                alive.append(node)
        constants = [tensor for tensor in graph.initializer if tensor.name in needed]
        graph.CopyFrom(
            helper.make_graph(alive[::-1], graph.name, graph.input, graph.output, constants)
        )
        if all(opset.domain != RUNTIME_DOMAIN for opset in self._model.opset_import):
            self._model.opset_import.append(helper.make_opsetid(RUNTIME_DOMAIN, 1))
