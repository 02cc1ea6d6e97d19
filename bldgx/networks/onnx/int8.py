"""Rewrites a graph's convolutions, what lies between them, and its linear layers to run on bytes.

Activation ranges are keyed by operator and its place among its kind, such as ``Conv 12``.
"""

from collections import Counter
from collections.abc import Mapping

import numpy as np
import onnx
from onnx import NodeProto, helper

from bldgx.core.arrays import Array
from bldgx.networks.model_file import round_weights
from bldgx.networks.onnx.graph import RUNTIME_DOMAIN, Graph

_COMBINING = ("Add", "Concat")
_REARRANGING = ("MaxPool", "Resize", "Split")


def plan(graph: Graph) -> dict[str, str]:
    """The key of the range of each tensor that is to be bytes."""
    keys: dict[str, str] = {}
    seen: Counter[str] = Counter()
    consumers = graph.consumers()
    for node in graph.nodes:
        is_convolution = node.op_type == "Conv"
        if node.op_type in _REARRANGING and node.input[0] in keys:
            keys.update(dict.fromkeys(node.output, keys[node.input[0]]))
        elif is_convolution or (node.op_type in _COMBINING and all(i in keys for i in node.input)):
            seen[node.op_type] += 1
            key = f"{node.op_type} {seen[node.op_type]}"
            keys.setdefault(node.input[0], f"{key} input")
            # Rounding to a range that starts at zero does a ReLU's work.
            keys[(_only(consumers[node.output[0]], "Relu") or node).output[0]] = key
    return keys


def quantised(weights: Array, axis: int, levels: int) -> tuple[Array, Array, Array]:
    """The values, scales and zero points that ONNX's integer operators take."""
    whole, scale = round_weights(weights, axis, levels)
    return whole, scale.ravel(), np.zeros(scale.size, np.int8)


def quantise_convolutions(
    graph: Graph, ranges: Mapping[str, tuple[float, float]], levels: int
) -> bool:
    """False, with the graph unchanged, if the ranges were measured on another graph."""
    keys = plan(graph)
    if set(keys.values()) != set(ranges):
        return False
    steps = {key: _step(*ranges[key]) for key in ranges}
    grids = {key: [graph.constant(part) for part in step] for key, step in steps.items()}
    rounded: dict[str, str] = {}
    for node in graph.take_nodes():
        if node.op_type == "Conv":
            source = node.input[0]
            if _is_stem(graph, node):
                node.input[0] = f"{source} folded"
                keys[node.input[0]] = keys[source]
                rounded[node.input[0]] = _fold_stem(graph, node, rounded[source])
            _round_convolution(graph, node, steps[keys[source]][0], levels)
        for index, name in enumerate(node.input):
            if name in rounded:
                node.input[index] = graph.add(
                    "DequantizeLinear", [rounded[name], *grids[keys[name]]]
                )
        graph.nodes.append(node)
        for name in filter(keys.__contains__, node.output):
            rounded[name] = graph.add("QuantizeLinear", [name, *grids[keys[name]]])
    return True


def quantise_products(graph: Graph, levels: int) -> None:
    """Each tile sets its own range: a few outlying tokens would spoil a stored one."""
    consumers, replaced = graph.consumers(), set()
    for node in graph.take_nodes():
        if node.op_type == "MatMul" and node.input[1] in graph.constants:
            (add,) = consumers[node.output[0]]
            weights = map(graph.constant, quantised(graph.constants[node.input[1]], 1, levels))
            inputs = [node.input[0], *weights, add.input[1]]
            replaced.add(
                graph.add("DynamicQuantizeMatMul", inputs, add.output[0], domain=RUNTIME_DOMAIN)
            )
        elif node.output[0] not in replaced:
            graph.nodes.append(node)


def _only(nodes: list[onnx.NodeProto], op_type: str) -> onnx.NodeProto | None:
    return nodes[0] if len(nodes) == 1 and nodes[0].op_type == op_type else None


def _step(low: float, high: float) -> tuple[np.float32, np.uint8]:
    low, high = min(low, 0), max(high, 0)
    scale = max((high - low) / 255, 1e-6)
    return np.float32(scale), np.uint8(round(-low / scale))


def _round_convolution(
    graph: Graph, node: onnx.NodeProto, input_scale: np.float32, levels: int
) -> None:
    def restored(*parts: Array) -> str:
        return graph.add("DequantizeLinear", [graph.constant(part) for part in parts], axis=0)

    weights = graph.constants[node.input[1]]
    whole, scale, zero = quantised(weights, 0, levels)
    if len(node.input) > 2:
        bias = graph.constants[node.input[2]]
        # A channel that is all bias would overflow 32 bits; its weights can afford a coarser step.
        coarser = np.maximum(scale, np.abs(bias) / input_scale / np.float32(2**30))
        whole = np.rint(whole * (scale / coarser).reshape(-1, 1, 1, 1)).astype(np.int8)
        scale = coarser
        node.input[2] = restored(
            np.rint(bias / scale / input_scale).astype(np.int32), scale * input_scale
        )
    node.input[1] = restored(whole, scale, zero)


def _is_stem(graph: Graph, node: NodeProto) -> bool:
    settings = {attribute.name: list(attribute.ints) for attribute in node.attribute}
    is_first = graph.constants[node.input[1]].shape[1] <= 8
    shape = [settings.get(name) for name in ("kernel_shape", "strides", "pads")]
    return is_first and shape == [[7, 7], [2, 2], [3, 3, 3, 3]]


def _fold_stem(graph: Graph, node: NodeProto, source: str) -> str:
    """Rearranges a ResNet's first convolution for the fast int8 kernel, and returns its new input.

    Seven by seven at stride 2 on four bands is the same sum as four by four at stride 1 on 2 x 2
    cells of pixels, and that runs three times as fast.
    """
    weights = np.pad(graph.constants[node.input[1]], ((0, 0), (0, 0), (1, 0), (1, 0)))
    outputs, bands = weights.shape[:2]
    cells = weights.reshape(outputs, bands, 4, 2, 4, 2).transpose(0, 3, 5, 1, 2, 4)
    node.input[1] = graph.constant(cells.reshape(outputs, 4 * bands, 4, 4))
    node.ClearField("attribute")
    node.attribute.append(helper.make_attribute("pads", [2, 2, 1, 1]))
    half = graph.tile // 2
    value = graph.add("Transpose", [source], perm=[0, 2, 3, 1])
    for shape, order in (
        ((half, 2, half, 2 * bands), [0, 2, 1, 3]),
        ((1, half, half, 4 * bands), [0, 3, 1, 2]),
    ):
        value = graph.add("Reshape", [value, graph.constant(np.array(shape, np.int64))])
        value = graph.add("Transpose", [value], perm=order)
    return value
