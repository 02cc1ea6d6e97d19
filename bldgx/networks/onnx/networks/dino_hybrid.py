"""The ONNX graph of the DINOv2 and ResNet hybrid, which the ``accurate`` model uses."""

from collections.abc import Mapping, Sequence
from typing import Any

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.networks.onnx.graph import RUNTIME_DOMAIN, Value, concatenate
from bldgx.networks.onnx.layers import Weights, resnet, shuffle_head, top_down
from bldgx.networks.registry import attention_groups

_HEAD_WIDTH = 64


def logits(weights: Weights, bands: Value, options: Mapping[str, Any]) -> Value:
    """Add the network to the graph of ``bands``, and return its logits."""
    _, quarter, eighth = resnet(weights / "detail", bands)
    tokens = _transformer(weights / "transformer", bands.narrow(1, 0, 3), options)
    return shuffle_head(weights / "head", top_down(weights / "decoder", [tokens, eighth, quarter]))


def _transformer(weights: Weights, rgb: Value, options: Mapping[str, Any]) -> Value:
    kernels = weights["patches.weight"]
    width, patch = len(kernels), kernels.shape[2]
    side = rgb.shape[2] // patch
    attributes = {"kernel_shape": [patch] * 2, "strides": [patch] * 2}
    patches = rgb.apply(
        "Conv", kernels, weights["patches.bias"], shape=(1, width, side, side), **attributes
    )
    # Pad with one zero token at the front, which becomes the class token when that is added below.
    tokens = (
        patches.flatten()
        .transpose(2, 1)
        .apply("Pad", [0, 1, 0, 0, 0, 0], shape=(1, side**2 + 1, width))
    )
    tokens += np.vstack([weights["class_token"], _positions(weights["positions"], side)])
    layers = (weights / "layers").children()
    full_layers = options.get("full_layers", len(layers))
    tokens = _run(layers[:full_layers], tokens)
    for interleaved, part in attention_groups(len(layers), full_layers).items():
        tokens = _in_quarters(layers[part.start : part.stop], tokens, side, interleaved=interleaved)
    tokens = (weights / "norm").layer_norm(tokens).narrow(1, 1, side**2 + 1)
    return tokens.transpose(2, 1).reshape(width, side, side)


def _run(layers: Sequence[Weights], tokens: Value) -> Value:
    for layer in layers:
        attended = _attention((layer / "qkv").linear((layer / "norm1").layer_norm(tokens)))
        tokens += (layer / "project").linear(attended, layer["scale1"])
        hidden = (layer / "fc1").linear((layer / "norm2").layer_norm(tokens)).apply("Gelu")
        tokens += (layer / "fc2").linear(hidden, layer["scale2"])
    return tokens


def _in_quarters(
    layers: Sequence[Weights], tokens: Value, side: int, *, interleaved: bool
) -> Value:
    """Run the layers separately on four groups of patches, each with a copy of the class token."""
    _, count, width = tokens.shape
    places = 1 + np.arange(side**2).reshape(
        (side // 2, 2) * 2 if interleaved else (2, side // 2) * 2
    )
    groups = places.transpose((1, 3, 0, 2) if interleaved else (0, 2, 1, 3)).reshape(4, -1)
    order = np.pad(groups, ((0, 0), (1, 0)))
    size = order.shape[1]
    # The groups go along the batch axis, so the layers treat them as four separate tiles.
    grouped = tokens.apply("Gather", order, axis=1).apply(
        "Reshape", [-1, size, width], shape=(1, size, width)
    )
    done = _run(layers, grouped).apply("Reshape", [-1, 4 * size, width])
    back = order.ravel().argsort()
    class_token = done.apply("Gather", back[:4], axis=1, shape=(1, 4, width)).reduce("Mean", 1)
    patches = done.apply("Gather", back[4:], axis=1, shape=(1, count - 1, width))
    return concatenate([class_token, patches])


def _positions(table: Array, side: int) -> Array:
    """Return position embeddings of shape ``(side * side, width)``.

    They are cut from the centre of the table, which is first enlarged if it is too small.
    """
    if side > table.shape[1]:
        table = np.stack([cv2.resize(plane, (side, side)) for plane in table])
    start = (table.shape[1] - side) // 2
    return table[:, start : start + side, start : start + side].reshape(len(table), -1).T


def _attention(packed: Value) -> Value:
    query, key, value = packed.split(3, axis=2)
    _, count, width = query.shape
    heads = width // _HEAD_WIDTH
    if not packed.graph.is_portable:
        # ONNX Runtime's fused kernel avoids storing the full matrix of attention scores.
        return query.apply("MultiHeadAttention", key, value, domain=RUNTIME_DOMAIN, num_heads=heads)
    query, key, value = (part.reshape(count, heads, _HEAD_WIDTH) for part in (query, key, value))
    scores = (query * _HEAD_WIDTH**-0.5).transpose(2, 1, 3) @ key.transpose(2, 3, 1)
    return (scores.softmax(3) @ value.transpose(2, 1, 3)).transpose(2, 1, 3).reshape(count, width)
