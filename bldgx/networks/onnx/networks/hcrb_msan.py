"""The ONNX graph of HCRB-MSAN."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from bldgx.networks.onnx.graph import Value, concatenate
from bldgx.networks.onnx.layers import Weights, resnet, shortcut, shuffle_head, top_down


def logits(weights: Weights, bands: Value, options: Mapping[str, Any]) -> Value:
    """Add the network to the graph of ``bands``, and return its logits."""
    block = partial(_horizontal_block, linked=options.get("horizontal", True))
    *shallow, deepest = resnet(weights / "encoder", bands, block)
    features = (weights / "reduce").conv_norm_relu(deepest)
    if weights.has("attention"):
        features = _attention(weights / "attention", features)
    if not weights.has("decoder"):
        return (weights / "head" / 0).conv(features).enlarged(32)
    features = top_down(weights / "decoder", [features, *reversed(shallow)], "linear")
    return shuffle_head(weights / "head", features)


def _horizontal_block(weights: Weights, features: Value, stride: int, *, linked: bool) -> Value:
    groups = (weights / "groups").children()
    parts = (weights / "conv1").conv(features, weights / "bn1").relu().split(len(groups), axis=1)
    results: list[Value] = []
    for part, group in zip(parts, groups, strict=True):
        is_fed = results and linked and stride == 1
        results.append(group.conv_norm_relu(part + results[-1] if is_fed else part, stride))
    residual = (weights / "conv3").conv(concatenate(results), weights / "bn3")
    return (residual + shortcut(weights, "downsample", features, stride)).relu()


def _attention(weights: Weights, features: Value) -> Value:
    levels = [features]
    for down in (weights / "down").children():
        levels.append(down.conv_norm_relu(levels[-1], 2))
    from_above = None
    for index in (2, 1, 0):
        across, norm, up = (weights / name / index for name in ("across", "norm", "up"))
        if from_above is None:
            merged = across.conv(levels[index + 1], norm)
        else:
            scale, shift = (part[:, None, None] for part in norm.scale_and_shift())
            merged = (across.conv(levels[index + 1]) + from_above) * scale + shift
        side, bias = levels[index].shape[2], [up["bias"]] if up.has("bias") else []
        shape = (1, up["weight"].shape[1], side, side)
        doubled = merged.relu().apply(
            "ConvTranspose", up["weight"], *bias, shape=shape, strides=[2, 2]
        )
        from_above = doubled.narrow(2, 0, side).narrow(3, 0, side)
    weighted = (weights / "local").conv_norm_relu(features) * from_above
    return weighted + (weights / "pooled").conv_norm_relu(features.reduce("Mean", 2, 3))
