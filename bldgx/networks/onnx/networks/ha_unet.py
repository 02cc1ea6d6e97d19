"""The ONNX graph of HA U-Net."""

from collections.abc import Mapping
from typing import Any

from bldgx.networks.onnx.graph import Value, concatenate
from bldgx.networks.onnx.layers import Weights, resnet, shuffle_head


def logits(weights: Weights, bands: Value, options: Mapping[str, Any]) -> Value:
    """Add the network to the graph of ``bands``, and return its logits."""
    *skips, deepest = resnet(weights / "encoder", bands)
    levels = [deepest]
    for block, skip in zip((weights / "decoder").children(), reversed(skips), strict=True):
        joined = concatenate([levels[-1].enlarged(2), skip])
        levels.append((block / 1).conv_norm_relu((block / 0).conv_norm_relu(joined)))
    heads, gates, sides = (weights / "sides").children(), (weights / "gates").children(), []
    for index in range(-len(heads), 0):
        features = levels[index]
        if gates:
            coarse = (gates[index] / "coarse").conv_norm(levels[index - 1]).enlarged(2)
            joint = (coarse + (gates[index] / "fine").conv_norm(features)).relu()
            features *= (gates[index] / "share").conv(joint).sigmoid()
        if index == -1:
            sides.append(shuffle_head(heads[index], features))
        else:
            sides.append(heads[index].conv(features).enlarged(2**-index))
    return (weights / "fuse").conv(concatenate(sides))
