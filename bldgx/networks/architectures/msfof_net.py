"""MSFOF-Net: a height branch, multiscale global context and semantic-guided attention."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.core.arrays import Array
from bldgx.core.channels import MEAN, STD
from bldgx.networks.architectures import pretrained
from bldgx.networks.architectures.base import Network
from bldgx.networks.architectures.layers import ShuffleHead, conv_norm, conv_norm_relu, enlarged
from bldgx.networks.architectures.resnet import BOTTLENECK_WIDTHS, Bottleneck, ResNet

_CONTEXT_WIDTH = 512
_PYRAMID_WIDTH = 64
_BANDS_WITH_NIR = 5
# This is the number of values in a 3 x 3 patch of RGB pixels.
_PATCH = 3 * 3 * 3


class GlobalContext(nn.Module):
    """The multiscale context optimisation module (the paper's equations 1 to 5)."""

    def __init__(self, low: int, high: int, rates: list[int], pooling: str, share: int) -> None:
        super().__init__()
        self.rates, self.pooling = rates, pooling
        self.vectors = _CONTEXT_WIDTH * share // 100
        count = self.vectors * len(rates)
        self.local = conv_norm(low, _CONTEXT_WIDTH, 1)
        self.guide = conv_norm(high, count, 1)
        self.overall = nn.Conv2d(high, _CONTEXT_WIDTH, 1)
        self.mixture = conv_norm(low, count + 1, 1)

    def forward(self, low: Tensor, high: Tensor) -> Tensor:
        """Add global context to ``low``, pooled with weights from the deepest stage, ``high``."""
        local, guide = self.local(low), self.guide(high)
        descriptions = [self.overall(high.mean((2, 3), keepdim=True)).flatten(2)]
        for index, rate in enumerate(self.rates):
            scores = guide[:, index * self.vectors : (index + 1) * self.vectors]
            shares = self._pool(scores, rate).softmax(dim=2)
            descriptions.append(self._pool(local, rate) @ shares.transpose(1, 2))
        mixture = self.mixture(low).flatten(2).softmax(dim=1)
        context = torch.cat(descriptions, dim=2) @ mixture
        return F.relu(local + context.reshape_as(local))

    def _pool(self, features: Tensor, rate: int) -> Tensor:
        """Pool the features to ``rate`` x ``rate`` cells, with shape ``(N, C, rate * rate)``.

        This uses slices, because ONNX has no adaptive pooling for sides that ``rate`` does not
        divide.
        """
        for axis in (2, 3):
            ends = np.arange(rate + 1) * int(features.shape[axis]) / rate
            spans: Array = np.stack([np.floor(ends[:-1]), np.ceil(ends[1:])], axis=1).astype(int)
            parts = (features.narrow(axis, a, b - a) for a, b in spans.tolist())
            reduce = torch.amax if self.pooling == "max" else torch.mean
            features = torch.cat([reduce(part, axis, True) for part in parts], dim=axis)
        return features.flatten(2)


class GuidedAttention(nn.Module):
    """The semantic-guided attention module (the paper's equations 6 to 9)."""

    def __init__(self) -> None:
        super().__init__()
        self.deep = conv_norm(_CONTEXT_WIDTH, _PYRAMID_WIDTH, 1)
        self.weigh = nn.Conv2d(2, 1, 7, padding=3)

    def forward(self, shallow: Tensor, deep: Tensor) -> Tensor:
        """Weight the ``shallow`` features by their similarity to the ``deep`` ones."""
        keys = self.deep(deep).flatten(2).transpose(1, 2) / _PYRAMID_WIDTH
        likeness = keys @ shallow.flatten(2)
        pooled = torch.stack([likeness.mean(dim=1), likeness.amax(dim=1)], dim=1)
        return shallow * self.weigh(pooled.reshape(-1, 2, *shallow.shape[2:])).sigmoid()


class MsfofNet(Network):
    """The MSFOF-Net network.

    The options select the ablations in the paper's tables 2 and 3 and its figure 7.
    """

    stride = 16

    def __init__(
        self,
        bands: int,
        *,
        context: bool = True,
        attention: bool = True,
        rates: str = "2,4,8",
        pooling: str = "average",
        vectors: int = 30,
        ndvi: bool = True,
    ) -> None:
        super().__init__()
        self._has_nir, self._ndvi = bands == _BANDS_WITH_NIR, ndvi
        spectral = 4 if self._has_nir else 3
        self.encoder = ResNet(spectral, (3, 4, 6, 3), BOTTLENECK_WIDTHS, _block)
        self.encoder.conv1 = nn.Sequential(
            conv_norm_relu(spectral, 64, 3, 2),
            conv_norm_relu(64, 64),
            nn.Conv2d(64, 64, 3, padding=1, bias=False),
        )
        self.height = ResNet(1, (2, 2, 2)) if bands > 3 else None
        sizes = zip(self.height.widths, BOTTLENECK_WIDTHS, strict=False) if self.height else ()
        self.joins = nn.ModuleList(conv_norm(inputs, outputs, 1) for inputs, outputs in sizes)
        for join in self.joins:
            # Start small, so that the height branch does not swamp the pretrained encoder.
            nn.init.constant_(join.get_parameter("1.weight"), 0.1)
        *shallow, middle, deepest = BOTTLENECK_WIDTHS
        self._has_context = context
        self.context = nn.ModuleList(
            GlobalContext(width, deepest, list(map(int, rates.split(","))), pooling, vectors)
            if context
            else conv_norm_relu(width, _CONTEXT_WIDTH, 1)
            for width in (middle, deepest)
        )
        self.smooth = nn.ModuleList(conv_norm_relu(_CONTEXT_WIDTH, _CONTEXT_WIDTH) for _ in "45")
        self.top = conv_norm(_CONTEXT_WIDTH, _PYRAMID_WIDTH, 1)
        self.lateral = nn.ModuleList(conv_norm(w, _PYRAMID_WIDTH, 1) for w in reversed(shallow))
        self.attention = nn.ModuleList(GuidedAttention() for _ in shallow if attention)
        self.fuse = nn.ModuleList(conv_norm_relu(_PYRAMID_WIDTH, _PYRAMID_WIDTH) for _ in shallow)
        self.head = ShuffleHead(_PYRAMID_WIDTH, 4)

    def logits(self, bands: Tensor) -> Tensor:
        """Return the building and edge logits. Any height must be the last of the bands."""
        heights = self.height(bands[:, -1:])[1:] if self.height else []
        additions = [join(stage) for join, stage in zip(self.joins, heights, strict=True)]
        _, quarter, eighth, middle, deepest = self.encoder(self._spectral(bands), additions)
        f4, f5 = (
            smooth(module(stage, deepest) if self._has_context else module(stage))
            for stage, module, smooth in zip(
                (middle, deepest), self.context, self.smooth, strict=True
            )
        )
        deep = f4 + f5
        features = self.top(deep)
        for index, stage in enumerate((eighth, quarter)):
            shallow = self.lateral[index](stage)
            if self.attention:
                shallow = self.attention[index](shallow, deep)
            features = self.fuse[index](enlarged(features, 2) + shallow)
        return self.head(features)

    def _spectral(self, bands: Tensor) -> Tensor:
        """Return the main encoder's input: RGB, plus NDVI or near infrared where available."""
        if not (self._has_nir and self._ndvi):
            return bands[:, : 4 if self._has_nir else 3]
        red = bands[:, :1] * STD["red"] + MEAN["red"]
        nir = bands[:, 3:4] * STD["nir"] + MEAN["nir"]
        # An image without near infrared has zeros in that band, and an NDVI of -1 would look like
        # bare rock or water. The last factor makes the index 0 there.
        index = (nir - red) / (nir + red).clamp(min=1) * nir.clamp(0, 1)
        return torch.cat([bands[:, :3], index], dim=1)

    def load_pretrained(self) -> None:
        """Load ImageNet weights: ResNet-50 for the main encoder, and ResNet-18 for the height."""
        published = pretrained.download(pretrained.RESNET50)
        pretrained.copy_matching(self.encoder, published)
        _imitate(self.encoder.conv1, published["conv1.weight"])
        if self.height:
            published = pretrained.download(pretrained.RESNET18)
            grey = published["conv1.weight"].sum(dim=1, keepdim=True)
            pretrained.copy_matching(self.height, {**published, "conv1.weight": grey})

    def train(self, mode: bool = True) -> Self:
        """Set the training mode, but keep the height branch's batch norm statistics frozen."""
        super().train(mode)
        # Many batches have no height at all, and a constant input has no variance to normalise by.
        for module in [*self.height.modules(), *self.joins.modules()] if self.height else ():
            if isinstance(module, nn.BatchNorm2d):
                module.eval()
        return self


@torch.no_grad()
def _imitate(stem: nn.Module, kernels: Tensor) -> None:
    """Initialise three 3 x 3 convolutions to imitate the published 7 x 7 one.

    The later pretrained layers expect that convolution's output. The first two layers copy each 3 x
    3 patch into channels, once with each sign so that ReLU loses nothing. The third sums nine such
    patches, two pixels apart.
    """
    first, second, third = (m.weight for m in stem.modules() if isinstance(m, nn.Conv2d))
    taps = torch.eye(_PATCH)
    signed = torch.cat([taps, -taps])
    first[: 2 * _PATCH].zero_()[:, :3] = signed.reshape(-1, 3, 3, 3)
    second[: 2 * _PATCH].zero_()[:, : 2 * _PATCH, 1, 1] = signed @ signed.T
    # The patches overlap, so each weight is divided among the patches that contain its pixel.
    holders = torch.tensor([1, 1, 2, 1, 2, 1, 1])
    patches = F.unfold(kernels / holders.outer(holders), 3, stride=2)
    third.zero_()[:, : 2 * _PATCH] = (signed @ patches).reshape(len(third), -1, 3, 3)


def _block(inputs: int, outputs: int, stride: int) -> nn.Module:
    """Return a bottleneck block, which in the last stage is dilated instead of strided."""
    if outputs == BOTTLENECK_WIDTHS[-1]:
        return Bottleneck(inputs, outputs, 1, dilation=2)
    return Bottleneck(inputs, outputs, stride)
