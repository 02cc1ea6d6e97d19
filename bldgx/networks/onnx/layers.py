"""A model file's tensors as ONNX layers with their batch norms folded in, and shared blocks."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bldgx.core.arrays import Array
from bldgx.networks.onnx.graph import Value

_NORM_EPSILON = 1e-5


@dataclass(frozen=True)
class Weights:
    """The tensors of one torch module. ``weights / "name"`` gives those of a submodule."""

    tensors: Mapping[str, Array]
    prefix: str = ""

    def __truediv__(self, name: str | int) -> "Weights":
        return Weights(self.tensors, f"{self.prefix}{name}.")

    def __getitem__(self, name: str) -> Array:
        return self.tensors[self.prefix + name]

    def has(self, name: str | int) -> bool:
        """Return whether the module has a tensor or a submodule of that name."""
        full = f"{self.prefix}{name}"
        return full in self.tensors or any(key.startswith(f"{full}.") for key in self.tensors)

    def children(self) -> list["Weights"]:
        """Return the numbered submodules of a ``Sequential`` or ``ModuleList``, in order."""
        return [self / index for index in itertools.takewhile(self.has, itertools.count())]

    def conv(
        self, value: Value, norm: "Weights | None" = None, stride: int = 1, dilation: int = 1
    ) -> Value:
        """Apply this module as a convolution with "same" padding.

        If a batch norm ``norm`` is given, it is folded in, and the convolution must have no bias.
        """
        kernels, bias = self["weight"], self.tensors.get(self.prefix + "bias")
        if norm is not None:
            scale, bias = norm.scale_and_shift()
            kernels = kernels * scale[:, None, None, None]
        side = kernels.shape[2]
        return value.apply(
            "Conv",
            kernels,
            *([] if bias is None else [bias]),
            shape=(1, len(kernels), *(-(-length // stride) for length in value.shape[2:])),
            kernel_shape=[side] * 2,
            strides=[stride] * 2,
            dilations=[dilation] * 2,
            pads=[side // 2 * dilation] * 4,
            group=value.shape[1] // kernels.shape[1],
        )

    def conv_norm(self, value: Value, stride: int = 1, dilation: int = 1) -> Value:
        """Apply this module as a sequence of a convolution and a batch norm."""
        return (self / 0).conv(value, self / 1, stride, dilation)

    def conv_norm_relu(self, value: Value, stride: int = 1, dilation: int = 1) -> Value:
        """Apply this module as a sequence of a convolution, a batch norm and ReLU."""
        return self.conv_norm(value, stride, dilation).relu()

    def scale_and_shift(self) -> tuple[Array, Array]:
        """Return the scale and shift that this batch norm applies to each channel at inference."""
        scale = self["weight"] / np.sqrt(self["running_var"] + np.float32(_NORM_EPSILON))
        return scale, self["bias"] - self["running_mean"] * scale

    def linear(self, value: Value, scale: Array | float = 1) -> Value:
        """Apply this module as a linear layer whose output is multiplied by ``scale``."""
        return value @ (self["weight"].T * scale) + self["bias"] * scale

    def layer_norm(self, value: Value) -> Value:
        """Apply this module as a layer norm over the last axis."""
        return value.apply("LayerNormalization", self["weight"], self["bias"], epsilon=1e-6)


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
        for index, unit in enumerate((weights / f"layer{stage + 1}").children()):
            features = block(unit, features, 2 if stage and not index else 1)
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
