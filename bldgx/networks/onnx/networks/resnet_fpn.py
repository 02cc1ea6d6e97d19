"""The graph of ``fast``."""

from collections.abc import Mapping
from typing import Any

from bldgx.networks.onnx.graph import Value
from bldgx.networks.onnx.layers import Weights, resnet, shuffle_head, top_down


def logits(weights: Weights, bands: Value, options: Mapping[str, Any]) -> Value:
    _, quarter, eighth, sixteenth = resnet(weights / "encoder", bands)
    context = (weights / "context").conv_norm_relu(sixteenth, 2)
    return shuffle_head(
        weights / "head", top_down(weights / "decoder", [context, sixteenth, eighth, quarter])
    )
