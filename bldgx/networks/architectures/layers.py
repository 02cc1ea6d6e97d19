"""Small layers that several networks use."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional as F

# Buildings and their edges are rare, so the heads start out predicting few of them.
_INITIAL_LOGIT = -2.0


class Pointwise(nn.Conv2d):
    """A 1 x 1 convolution. On small crops, a processor trains it faster as one matrix product."""

    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, 1, stride, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        if not (self.training and features.is_cpu):
            return super().forward(features)
        step = self.stride[0]
        pixels = features.permute(0, 2, 3, 1)
        if step > 1:
            pixels = pixels[:, ::step, ::step].contiguous()
        return F.linear(pixels, self.weight.flatten(1)).permute(0, 3, 1, 2)


def conv_norm(
    inputs: int,
    outputs: int,
    kernel: int = 3,
    stride: int = 1,
    *,
    groups: int = 1,
    dilation: int = 1,
) -> nn.Sequential:
    padding = kernel // 2 * dilation
    conv = (
        Pointwise(inputs, outputs, stride)
        if kernel == 1
        else nn.Conv2d(inputs, outputs, kernel, stride, padding, dilation, groups, bias=False)
    )
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


def conv_norm_relu(
    inputs: int, outputs: int, kernel: int = 3, stride: int = 1, **spacing: int
) -> nn.Sequential:
    return conv_norm(inputs, outputs, kernel, stride, **spacing).append(nn.ReLU(inplace=True))


def enlarged(features: Tensor, scale: int, mode: str = "bilinear") -> Tensor:
    if scale == 1:
        return features
    return F.interpolate(features, scale_factor=float(scale), mode=mode).to(features.dtype)


class ShuffleHead(nn.Sequential):
    """The logits at full resolution, from features that are ``scale`` times as coarse."""

    def __init__(self, inputs: int, scale: int, *, distance: bool = False) -> None:
        conv = nn.Conv2d(inputs, 2 * scale**2, 1)
        with torch.no_grad():
            # Equal filters for all the pixels of a cell: no chequerboard to unlearn.
            conv.weight.copy_(conv.weight[:2].repeat_interleave(scale**2, dim=0))
        assert conv.bias is not None
        nn.init.constant_(conv.bias, _INITIAL_LOGIT)
        super().__init__(conv, nn.PixelShuffle(scale))
        if distance:
            self.add_distance()

    def add_distance(self) -> None:
        """Adds a third output. It starts out high where the building's is and the edge's is not."""
        conv = cast(nn.Conv2d, self[0])
        conv.out_channels += conv.out_channels // 2
        for name, tensor in list(conv.named_parameters()):
            building, edge = tensor.detach().chunk(2)
            setattr(conv, name, nn.Parameter(torch.cat([building, edge, (building - edge) / 8])))


class TopDownDecoder(nn.Module):
    """Doubles the resolution step by step, adding an encoder stage at each step.

    ``stages`` and ``widths`` run from coarse to fine.
    """

    def __init__(self, stages: Sequence[int], widths: Sequence[int], mode: str = "nearest") -> None:
        super().__init__()
        self.mode = mode
        arriving = [widths[0], *widths[:-1]]
        self.lateral = nn.ModuleList(
            conv_norm(c, w, 1) for c, w in zip(stages, arriving, strict=True)
        )
        self.fuse = nn.ModuleList(map(conv_norm_relu, arriving, widths))

    def forward(self, stages: Sequence[Tensor]) -> Tensor:
        features = self.fuse[0](self.lateral[0](stages[0]))
        for stage, lateral, fuse in zip(stages[1:], self.lateral[1:], self.fuse[1:], strict=True):
            features = fuse(enlarged(features, 2, self.mode) + lateral(stage))
        return features
