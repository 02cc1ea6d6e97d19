"""HCRB-MSAN: horizontally connected residual blocks, multiscale attention, a stepwise decoder."""

from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.networks.architectures import pretrained
from bldgx.networks.architectures.base import Network
from bldgx.networks.architectures.layers import (
    Pointwise,
    ShuffleHead,
    TopDownDecoder,
    conv_norm_relu,
)
from bldgx.networks.architectures.resnet import BOTTLENECK_WIDTHS, ResNet, shortcut

_ATTENTION_WIDTH = 128
_PYRAMID_WIDTH = 64


class HorizontalBlock(nn.Module):
    """A bottleneck in which each channel group's output feeds the next (the paper's equation 1)."""

    def __init__(self, inputs: int, outputs: int, stride: int, groups: int, linked: bool) -> None:
        super().__init__()
        width = outputs // 4
        self.share = width // groups
        # With a stride, a group's output is smaller than the next group's input and cannot be added
        # to it.
        self.linked = linked and stride == 1
        self.conv1 = Pointwise(inputs, width)
        self.bn1 = nn.BatchNorm2d(width)
        self.groups = nn.ModuleList(
            conv_norm_relu(self.share, self.share, 3, stride) for _ in range(groups)
        )
        self.conv3 = Pointwise(width, outputs)
        self.bn3 = nn.BatchNorm2d(outputs)
        self.downsample = shortcut(inputs, outputs, stride)

    def forward(self, features: Tensor) -> Tensor:
        """Convolve the channel groups in turn, and add the result to the shortcut."""
        parts = F.relu(self.bn1(self.conv1(features)), inplace=True).split(self.share, dim=1)
        results: list[Tensor] = []
        for part, convolve in zip(parts, self.groups, strict=True):
            if self.training:
                # A slice of the channels is not contiguous in either memory format, which would
                # slow down every later operation.
                part = part.contiguous(memory_format=torch.channels_last)
            results.append(convolve(part + results[-1] if results and self.linked else part))
        residual = self.bn3(self.conv3(torch.cat(results, dim=1)))
        return F.relu(residual + self.downsample(features), inplace=True)

    def regroup(self, name: str, published: dict[str, Tensor]) -> None:
        """Add weights for this block's groups to ``published``, the state of a ResNet.

        Each group gets its diagonal block of the 3 x 3 convolution in the bottleneck ``name``.
        """
        for index in range(len(self.groups)):
            channels = slice(index * self.share, (index + 1) * self.share)
            group = f"{name}.groups.{index}"
            published[f"{group}.0.weight"] = published[f"{name}.conv2.weight"][channels, channels]
            for key in ("weight", "bias"):
                published[f"{group}.1.{key}"] = published[f"{name}.bn2.{key}"][channels]


class MultiscaleAttention(nn.Module):
    """The multiscale attention module (the paper's equations 2 to 5)."""

    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.down = nn.ModuleList(
            conv_norm_relu(inputs, inner, kernel, 2)
            for inputs, kernel in ((width, 7), (inner, 5), (inner, 3))
        )
        self.across = nn.ModuleList(nn.Conv2d(inner, inner, 1, bias=False) for _ in range(3))
        self.norm = nn.ModuleList(nn.BatchNorm2d(inner) for _ in range(3))
        to_weights = nn.ConvTranspose2d(inner, width, 2, 2)
        # The attention weights start near one, so features pass through an untrained pyramid.
        nn.init.normal_(to_weights.weight, std=0.01)
        assert to_weights.bias is not None
        nn.init.ones_(to_weights.bias)
        between = (nn.ConvTranspose2d(inner, inner, 2, 2, bias=False) for _ in range(2))
        self.up = nn.ModuleList([to_weights, *between])
        self.local = conv_norm_relu(width, width, 1)
        self.pooled = conv_norm_relu(width, width, 1)
        nn.init.constant_(self.pooled.get_parameter("1.weight"), 0.1)

    def forward(self, features: Tensor) -> Tensor:
        """Weight the features by a three-level pyramid, and add a projection of their mean."""
        levels = [features]
        for down in self.down:
            levels.append(down(levels[-1]))
        from_above: Tensor | None = None
        for index in (2, 1, 0):
            merged = self.across[index](levels[index + 1])
            if from_above is not None:
                merged = merged + from_above
            height, width = levels[index].shape[-2:]
            from_above = self.up[index](F.relu(self.norm[index](merged)))[..., :height, :width]
        return self.local(features) * from_above + self.pooled(features.mean((2, 3), keepdim=True))


class HcrbMsan(Network):
    """The HCRB-MSAN network. The options select the ablations in the paper's tables I to III."""

    def __init__(
        self,
        bands: int,
        *,
        groups: int = 4,
        horizontal: bool = True,
        attention: bool = True,
        stepwise: bool = True,
    ) -> None:
        super().__init__()
        block = partial(HorizontalBlock, groups=groups, linked=horizontal)
        self.encoder = ResNet(bands, (3, 4, 6, 3), BOTTLENECK_WIDTHS, block)
        self.reduce = conv_norm_relu(BOTTLENECK_WIDTHS[-1], _ATTENTION_WIDTH, 1)
        self.attention = (
            MultiscaleAttention(_ATTENTION_WIDTH, _PYRAMID_WIDTH) if attention else nn.Identity()
        )
        self.decoder: TopDownDecoder | None = None
        if stepwise:
            stages = (_ATTENTION_WIDTH, 1024, 512, 256, 64)
            self.decoder = TopDownDecoder(stages, (128, 128, 64, 32, 16), "bilinear")
            self.head: nn.Module = ShuffleHead(16, 2)
        else:
            self.head = nn.Sequential(
                nn.Conv2d(_ATTENTION_WIDTH, 2, 1), nn.Upsample(scale_factor=32, mode="bilinear")
            )

    def logits(self, bands: Tensor) -> Tensor:
        """Return the building and edge logits at the input's resolution."""
        *shallow, deepest = self.encoder(bands)
        features = self.attention(self.reduce(deepest))
        if self.decoder is not None:
            features = self.decoder([features, *reversed(shallow)])
        return self.head(features)

    def load_pretrained(self) -> None:
        """Load ImageNet ResNet-50 weights into the encoder, divided among its channel groups."""
        published = pretrained.download(pretrained.RESNET50)
        for name, module in self.encoder.named_modules():
            if isinstance(module, HorizontalBlock):
                module.regroup(name, published)
        pretrained.copy_matching(self.encoder, published)
