"""The ONNX graph of MSFOF-Net."""

from collections.abc import Mapping
from typing import Any, Literal

from bldgx.core.channels import MEAN, STD
from bldgx.networks.onnx.graph import Value, concatenate
from bldgx.networks.onnx.layers import Weights, residual_block, resnet, shuffle_head

_BANDS_WITH_NIR = 5


def logits(weights: Weights, bands: Value, options: Mapping[str, Any]) -> Value:
    """Add the network to the graph of ``bands``, and return its logits."""
    count, encoder = bands.shape[1], weights / "encoder"
    heights = resnet(weights / "height", bands.narrow(1, count - 1, count))[1:] if count > 3 else []
    additions = list(map(Weights.conv_norm, (weights / "joins").children(), heights))
    stem = (encoder / "conv1" / 0).conv_norm_relu(_spectral(bands, options.get("ndvi", True)), 2)
    stem = (encoder / "conv1" / 1).conv_norm_relu(stem)
    _, quarter, eighth, middle, deepest = resnet(encoder, stem, _block, additions, stem_stride=1)
    smoothed = []
    for index, stage in enumerate((middle, deepest)):
        branch = weights / "context" / index
        context = (
            _context(branch, stage, deepest, options)
            if branch.has("local")
            else branch.conv_norm_relu(stage)
        )
        smoothed.append((weights / "smooth" / index).conv_norm_relu(context))
    deep = smoothed[0] + smoothed[1]
    features = (weights / "top").conv_norm(deep)
    for index, stage in enumerate((eighth, quarter)):
        shallow = (weights / "lateral" / index).conv_norm(stage)
        if weights.has("attention"):
            shallow = _guided(weights / "attention" / index, shallow, deep)
        features = (weights / "fuse" / index).conv_norm_relu(features.enlarged(2) + shallow)
    return shuffle_head(weights / "head", features)


def _spectral(bands: Value, ndvi: bool) -> Value:
    has_nir = bands.shape[1] == _BANDS_WITH_NIR
    if not (has_nir and ndvi):
        return bands.narrow(1, 0, 4 if has_nir else 3)
    red = bands.narrow(1, 0, 1) * STD["red"] + MEAN["red"]
    nir = bands.narrow(1, 3, 4) * STD["nir"] + MEAN["nir"]
    index = (nir - red) / (nir + red).apply("Clip", 1.0) * nir.apply("Clip", 0.0, 1.0)
    return concatenate([bands.narrow(1, 0, 3), index])


def _block(weights: Weights, features: Value, stride: int) -> Value:
    """Apply a residual block, which in the last stage is dilated instead of strided."""
    if "layer4" in weights.prefix:
        return residual_block(weights, features, 1, dilation=2)
    return residual_block(weights, features, stride)


def _context(weights: Weights, low: Value, high: Value, options: Mapping[str, Any]) -> Value:
    rates = list(map(int, options.get("rates", "2,4,8").split(",")))
    kind: Literal["Max", "Mean"] = "Max" if options.get("pooling") == "max" else "Mean"
    local, guide = (weights / "local").conv_norm(low), (weights / "guide").conv_norm(high)
    vectors = guide.shape[1] // len(rates)
    descriptions = [(weights / "overall").conv(high.reduce("Mean", 2, 3)).flatten()]
    for index, rate in enumerate(rates):
        shares = _pool(guide.narrow(1, index * vectors, (index + 1) * vectors), rate, kind).softmax(
            2
        )
        descriptions.append(_pool(local, rate, kind) @ shares.transpose(2, 1))
    mixture = (weights / "mixture").conv_norm(low).flatten().softmax(1)
    return (local + (concatenate(descriptions, 2) @ mixture).reshape(*local.shape[1:])).relu()


def _pool(features: Value, rate: int, kind: Literal["Max", "Mean"]) -> Value:
    for axis in (2, 3):
        side = features.shape[axis]
        spans = ((n * side // rate, -(-(n + 1) * side // rate)) for n in range(rate))
        features = concatenate(
            [features.narrow(axis, *span).reduce(kind, axis) for span in spans], axis
        )
    return features.flatten()


def _guided(weights: Weights, shallow: Value, deep: Value) -> Value:
    keys = (weights / "deep").conv_norm(deep).flatten().transpose(2, 1) / float(shallow.shape[1])
    likeness = keys @ shallow.flatten()
    pooled = concatenate([likeness.reduce("Mean", 1), likeness.reduce("Max", 1)])
    return shallow * (weights / "weigh").conv(pooled.reshape(2, *shallow.shape[2:])).sigmoid()
