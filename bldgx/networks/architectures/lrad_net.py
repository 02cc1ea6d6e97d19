"""LRAD-Net: a RegNet, separable atrous pyramid pooling, and a light decoder with attention."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.networks.architectures.base import Network
from bldgx.networks.architectures.layers import ShuffleHead, conv_norm, conv_norm_relu, enlarged
from bldgx.networks.architectures.resnet import shortcut

_REGNET_WIDTHS = (48, 112, 256, 608)
_REGNET_DEPTHS = (1, 3, 7, 4)
_STEM_WIDTH = 32
_GROUP_WIDTH = 16
_WIDTH = 256
_DECODER_GROUPS = 8
_SQUEEZE = 16


class SqueezeExcitation(nn.Module):
    """A squeeze-and-excitation block."""

    def __init__(self, width: int, inner: int) -> None:
        super().__init__()
        self.squeeze = nn.Conv2d(width, inner, 1)
        self.excite = nn.Conv2d(inner, width, 1)

    def forward(self, features: Tensor) -> Tensor:
        """Scale each channel by a weight computed from the global means of all channels."""
        summary = F.relu(self.squeeze(features.mean((2, 3), keepdim=True)))
        return features * self.excite(summary).sigmoid()


class YBlock(nn.Module):
    """RegNetY's residual block, which has a grouped convolution and squeeze-and-excitation."""

    def __init__(self, inputs: int, outputs: int, stride: int, dilation: int) -> None:
        super().__init__()
        groups = outputs // _GROUP_WIDTH
        self.residual = nn.Sequential(
            conv_norm_relu(inputs, outputs, 1),
            conv_norm_relu(outputs, outputs, 3, stride, groups=groups, dilation=dilation),
            SqueezeExcitation(outputs, inputs // 4),
            conv_norm(outputs, outputs, 1),
        )
        # There are no pretrained weights, and a block that starts close to the identity trains
        # faster.
        nn.init.constant_(self.residual.get_parameter("3.1.weight"), 0.1)
        self.shortcut = shortcut(inputs, outputs, stride)

    def forward(self, features: Tensor) -> Tensor:
        """Add the residual branch to the shortcut, and apply ReLU."""
        return F.relu(self.residual(features) + self.shortcut(features), inplace=True)


class RegNet(nn.Module):
    """A RegNetY-600MF encoder for any number of bands, whose last stage is dilated."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.stem = conv_norm_relu(bands, _STEM_WIDTH, 3, 2)
        self.stages = nn.Sequential()
        for inputs, width, depth in zip(
            (_STEM_WIDTH, *_REGNET_WIDTHS), _REGNET_WIDTHS, _REGNET_DEPTHS, strict=False
        ):
            stride, dilation = (1, 2) if width == _REGNET_WIDTHS[-1] else (2, 1)
            rest = (YBlock(width, width, 1, dilation) for _ in range(depth - 1))
            self.stages.append(nn.Sequential(YBlock(inputs, width, stride, dilation), *rest))

    def forward(self, bands: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first stage's features, at 1/4 resolution, and the last stage's, at 1/16."""
        first = self.stages[0](self.stem(bands))
        return first, self.stages[1:](first)


@torch.no_grad()
def _keep_centre(kernels: Tensor) -> None:
    """Set all but the centre tap of 3 x 3 kernels to zero.

    On small crops, the outer taps of a dilated kernel see only padding, so training would leave
    them at their random initial values.
    """
    kernels.copy_(F.pad(kernels[..., 1:2, 1:2], (1, 1, 1, 1)))


class AtrousPyramid(nn.Module):
    """Atrous spatial pyramid pooling (ASPP), optionally with depthwise separable convolutions."""

    def __init__(self, inputs: int, rates: list[int], separable: bool) -> None:
        super().__init__()
        self.branches = nn.ModuleList([conv_norm_relu(inputs, _WIDTH, 1)])
        for rate in rates:
            if separable:
                spatial = nn.Conv2d(inputs, inputs, 3, 1, rate, rate, inputs, bias=False)
                self.branches.append(nn.Sequential(spatial, conv_norm_relu(inputs, _WIDTH, 1)))
            else:
                self.branches.append(conv_norm_relu(inputs, _WIDTH, dilation=rate))
        for branch in self.branches[1:]:
            _keep_centre(next(branch.parameters()))
        self.pooled = nn.Conv2d(inputs, _WIDTH, 1)
        self.project = conv_norm_relu(_WIDTH * (len(rates) + 2), _WIDTH, 1)

    def forward(self, features: Tensor) -> Tensor:
        """Concatenate the branches and the global mean, and project them to ``_WIDTH`` channels."""
        branches = [branch(features) for branch in self.branches]
        pooled = F.relu(self.pooled(features.mean((2, 3), keepdim=True)))
        return self.project(torch.cat([*branches, pooled.expand_as(branches[0])], dim=1))


class PolarisedAttention(nn.Module):
    """Polarised self-attention.

    One branch pools over positions to weight the channels, and the other pools over channels to
    weight the positions.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        inner = width // 2
        self.place_query = nn.Conv2d(width, 1, 1, bias=False)
        self.place_values = nn.Conv2d(width, inner, 1)
        self.channel_weights = nn.Conv2d(inner, width, 1)
        self.channel_query = nn.Conv2d(width, inner, 1)
        self.channel_values = nn.Conv2d(width, inner, 1)

    def forward(self, features: Tensor) -> Tensor:
        """Multiply the features by the sum of the channel weights and the position weights."""
        places = self.place_query(features).flatten(2).softmax(dim=2)
        summary = self.place_values(features).flatten(2) @ places.transpose(1, 2)
        by_channel = self.channel_weights(summary[..., None]).sigmoid()
        channels = self.channel_query(features.mean((2, 3), keepdim=True)).softmax(dim=1)
        by_place = (self.channel_values(features) * channels).sum(dim=1, keepdim=True).sigmoid()
        return features * (by_channel + by_place)


class LightBlock(nn.Module):
    """The paper's lightweight residual bottleneck with polarised self-attention."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.residual = nn.Sequential(
            conv_norm_relu(inputs, _WIDTH, 1),
            conv_norm_relu(_WIDTH, _WIDTH, groups=_DECODER_GROUPS),
            conv_norm_relu(_WIDTH, _WIDTH, groups=_DECODER_GROUPS),
            PolarisedAttention(_WIDTH),
            conv_norm(_WIDTH, _WIDTH, 1),
        )
        self.shortcut = conv_norm(inputs, _WIDTH, 1)

    def forward(self, features: Tensor) -> Tensor:
        """Return ``_WIDTH`` channels at the input's resolution."""
        return F.relu(self.residual(features) + self.shortcut(features), inplace=True)


class LradNet(Network):
    """The LRAD-Net network. The options select the ablations in the paper's tables I and II."""

    stride = 16

    def __init__(
        self,
        bands: int,
        *,
        separable: bool = True,
        excitation: bool = True,
        light_decoder: bool = True,
        rates: str = "6,10,14,18",
    ) -> None:
        super().__init__()
        shallow, *_, deep = _REGNET_WIDTHS
        self.encoder = RegNet(bands)
        self.pyramid = AtrousPyramid(deep, list(map(int, rates.split(","))), separable)
        self.excite = nn.ModuleList(
            SqueezeExcitation(width, max(width // _SQUEEZE, 8)) if excitation else nn.Identity()
            for width in (shallow, _WIDTH)
        )
        self.decoder = (
            LightBlock(shallow + _WIDTH)
            if light_decoder
            else nn.Sequential(
                conv_norm_relu(shallow + _WIDTH, _WIDTH), conv_norm_relu(_WIDTH, _WIDTH)
            )
        )
        self.head = ShuffleHead(_WIDTH, 4)

    def logits(self, bands: Tensor) -> Tensor:
        """Return the building and edge logits at the input's resolution."""
        shallow, deep = self.encoder(bands)
        parts = [self.excite[0](shallow), enlarged(self.excite[1](self.pyramid(deep)), 4)]
        return self.head(self.decoder(torch.cat(parts, dim=1)))

    def load_pretrained(self) -> None:
        """Do nothing, because this encoder is trained from random weights."""
