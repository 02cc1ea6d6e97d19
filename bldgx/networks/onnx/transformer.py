"""Rewrites a graph's transformer layers: fused attention, and matrix products on bytes."""

import onnx
from onnx import NodeProto

from bldgx.networks.architectures.dinov2 import HEADS
from bldgx.networks.onnx.editor import RUNTIME_DOMAIN, GraphEditor
from bldgx.networks.onnx.int8 import quantised


def fuse_attention(model: onnx.ModelProto) -> None:
    """The fused kernel never stores the scores of every token against every other."""
    editor = GraphEditor(model)
    fused: dict[str, list[str]] = {}
    for node in editor.nodes:
        if node.op_type == "Softmax":
            split, merge = _upstream(editor, node, "Split"), _downstream(editor, node, "Reshape")
            if split is not None and merge is not None and len(split.output) == 3:
                fused[merge.output[0]] = list(split.output)
    for node in editor.nodes:
        if inputs := fused.get(node.output[0]):
            editor.add(
                "MultiHeadAttention", inputs, node.output[0], domain=RUNTIME_DOMAIN, num_heads=HEADS
            )
        else:
            editor.keep(node)
    editor.finish()


def quantise_products(model: onnx.ModelProto, levels: int) -> None:
    """Each tile sets its own range: a few outlying tokens would spoil a stored one."""
    editor = GraphEditor(model)
    replaced = set()
    for node in editor.nodes:
        if node.op_type == "MatMul" and editor.is_constant(node.input[1]):
            weights = quantised(editor.value(node.input[1]), 1, levels)
            inputs, output = [node.input[0], *map(editor.constant, weights)], node.output[0]
            add = editor.only_consumer(output, "Add")
            if add is not None and (bias := next(filter(editor.is_constant, add.input), None)):
                inputs, output = [*inputs, editor.constant(editor.value(bias))], add.output[0]
                replaced.add(output)
            editor.add("DynamicQuantizeMatMul", inputs, output, domain=RUNTIME_DOMAIN)
        elif node.output[0] not in replaced:
            editor.keep(node)
    editor.finish()


def _upstream(editor: GraphEditor, node: NodeProto, op_type: str) -> NodeProto | None:
    for _ in range(6):
        if not node.input or node.input[0] not in editor.producer:
            return None
        node = editor.producer[node.input[0]]
        if node.op_type == op_type:
            return node
    return None


def _downstream(editor: GraphEditor, node: NodeProto, op_type: str) -> NodeProto | None:
    for _ in range(3):
        if len(editor.consumers[node.output[0]]) != 1:
            return None
        node = editor.consumers[node.output[0]][0]
        if node.op_type == op_type:
            return node
    return None
