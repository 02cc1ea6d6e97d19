"""Turns a model file's tensors into ONNX layers, folding each batch norm into its convolution."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bldgx.core.arrays import Array
from bldgx.networks.onnx.value import Value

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
