"""A model file's tensors as layers of a graph, with each batch norm folded into its convolution."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bldgx.core.arrays import Array
from bldgx.networks.onnx.value import Value

_NORM_EPSILON = 1e-5


@dataclass(frozen=True)
class Weights:
    """The tensors under one torch module's name. ``weights / "name"`` is a submodule's."""

    tensors: Mapping[str, Array]
    prefix: str = ""

    def __truediv__(self, name: str | int) -> "Weights":
        return Weights(self.tensors, f"{self.prefix}{name}.")

    def __getitem__(self, name: str) -> Array:
        return self.tensors[self.prefix + name]

    def has(self, name: str | int) -> bool:
        """Whether there is a tensor or a submodule of that name."""
        full = f"{self.prefix}{name}"
        return full in self.tensors or any(key.startswith(f"{full}.") for key in self.tensors)

    def children(self) -> list["Weights"]:
        """The members of a list of modules."""
        return [self / index for index in itertools.takewhile(self.has, itertools.count())]

    def conv(
        self, value: Value, norm: "Weights | None" = None, stride: int = 1, dilation: int = 1
    ) -> Value:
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
        return (self / 0).conv(value, self / 1, stride, dilation)

    def conv_norm_relu(self, value: Value, stride: int = 1, dilation: int = 1) -> Value:
        return self.conv_norm(value, stride, dilation).relu()

    def scale_and_shift(self) -> tuple[Array, Array]:
        """What a batch norm does to each channel in prediction."""
        scale = self["weight"] / np.sqrt(self["running_var"] + np.float32(_NORM_EPSILON))
        return scale, self["bias"] - self["running_mean"] * scale

    def linear(self, value: Value, scale: Array | float = 1) -> Value:
        return value @ (self["weight"].T * scale) + self["bias"] * scale

    def layer_norm(self, value: Value) -> Value:
        return value.apply("LayerNormalization", self["weight"], self["bias"], epsilon=1e-6)
