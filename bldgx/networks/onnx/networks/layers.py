"""The parts that several networks share."""

import math
from collections.abc import Callable, Sequence
from typing import Literal

from bldgx.networks.onnx.value import Value
from bldgx.networks.onnx.weights import Weights

Block = Callable[[Weights, Value, int], Value]
"""A residual block: its weights, its input and its stride."""


def shortcut(weights: Weights, name: str, features: Value, stride: int) -> Value:
    return (weights / name).conv_norm(features, stride) if weights.has(name) else features


def residual_block(weights: Weights, features: Value, stride: int, dilation: int = 1) -> Value:
    """ResNet's basic block, or its bottleneck."""
    layers = [(stride, 1), (1, 1)]
    if weights.has("conv3"):
        layers = [(1, 1), (stride, dilation), (1, 1)]
    residual = features
    for number, spacing in enumerate(layers, 1):
        residual = residual.relu() if number > 1 else residual
        residual = (weights / f"conv{number}").conv(residual, weights / f"bn{number}", *spacing)
    return (residual + shortcut(weights, "downsample", features, stride)).relu()


def resnet(
    weights: Weights,
    bands: Value,
    block: Block = residual_block,
    additions: Sequence[Value] = (),
    stem_stride: int = 2,
) -> list[Value]:
    """The stem's features, then each stage's."""
    stem = weights / "conv1" if stem_stride == 2 else weights / "conv1" / 2
    stages = [stem.conv(bands, weights / "bn1", stem_stride).relu()]
    features = stages[0].pool("Max", 3, 2, 1)
    for stage in range(4):
        if not weights.has(f"layer{stage + 1}"):
            break
        for index, own in enumerate((weights / f"layer{stage + 1}").children()):
            features = block(own, features, 2 if stage and not index else 1)
        features = features + additions[stage] if stage < len(additions) else features
        stages.append(features)
    return stages


def top_down(
    weights: Weights, stages: Sequence[Value], mode: Literal["linear", "nearest"] = "nearest"
) -> Value:
    features = (weights / "lateral" / 0).conv_norm(stages[0])
    for index, stage in enumerate(stages):
        if index:
            features = features.enlarged(2, mode) + (weights / "lateral" / index).conv_norm(stage)
        features = (weights / "fuse" / index).conv_norm_relu(features)
    return features


def shuffle_head(weights: Weights, features: Value) -> Value:
    cells = (weights / 0).conv(features)
    outputs = 2 if cells.shape[1] % 3 else 3
    scale = math.isqrt(cells.shape[1] // outputs)
    shape = (1, outputs, *(side * scale for side in cells.shape[2:]))
    return cells.apply("DepthToSpace", shape=shape, blocksize=scale, mode="CRD")
