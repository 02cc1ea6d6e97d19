"""ONNX graphs in half precision."""

from collections.abc import Iterator
from contextlib import contextmanager

import onnx

from bldgx.networks.onnx.graph import Graph

_KEPT = "fp32:"


@contextmanager
def kept_in_fp32(graph: Graph) -> Iterator[None]:
    """The nodes that are added meanwhile stay in float32 when the graph is halved."""
    first = len(graph.nodes)
    yield
    for node in graph.nodes[first:]:
        node.name = _KEPT + node.output[0]


def halved(graph: bytes) -> bytes:
    """The graph in float16, with inputs and outputs of the types that they had."""
    from onnxruntime.transformers.float16 import convert_float_to_float16

    model = onnx.load_from_string(graph)
    # Older converters name their casts after the nodes, and those names must differ.
    for number, node in enumerate(model.graph.node):
        node.name = node.name or f"node {number}"
    kept = [node.name for node in model.graph.node if node.name.startswith(_KEPT)]
    model = convert_float_to_float16(model, keep_io_types=True, node_block_list=kept)
    # It also rounds the values that pass between two kept nodes, so those casts are bypassed.
    nodes = [node for node in model.graph.node if node.name in kept]
    exact = {name for node in nodes for name in node.output}
    casts = {node.output[0]: node.input[0] for node in model.graph.node if node.op_type == "Cast"}
    bypass = {name: casts[half] for name, half in casts.items() if casts.get(half) in exact}
    for node in nodes:
        node.input[:] = [bypass.get(name, name) for name in node.input]
    return model.SerializeToString()
