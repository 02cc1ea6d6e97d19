"""A ResNet's first convolution, rearranged for the fast int8 kernel.

Seven by seven at stride 2 on four bands is the same sum as four by four at stride 1 on 2 x 2
cells of pixels, and that runs three times as fast.
"""

import numpy as np
from onnx import NodeProto, helper

from bldgx.networks.onnx.graph import Graph


def is_stem(graph: Graph, node: NodeProto) -> bool:
    settings = {attribute.name: list(attribute.ints) for attribute in node.attribute}
    is_first = graph.constants[node.input[1]].shape[1] <= 8
    shape = [settings.get(name) for name in ("kernel_shape", "strides", "pads")]
    return is_first and shape == [[7, 7], [2, 2], [3, 3, 3, 3]]


def fold(graph: Graph, node: NodeProto, source: str) -> str:
    """Changes the node's weights and settings, and returns its new input."""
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
