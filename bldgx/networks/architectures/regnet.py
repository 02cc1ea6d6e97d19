"""The RegNetY-600MF encoder, with its last stage dilated to stay at 1/16 of the resolution."""

from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.networks.architectures.layers import conv_norm, conv_norm_relu
from bldgx.networks.architectures.resnet import shortcut

WIDTHS = (48, 112, 256, 608)
_DEPTHS = (1, 3, 7, 4)
_STEM_WIDTH = 32
_GROUP_WIDTH = 16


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
    """A RegNetY-600MF encoder for any number of bands."""

    def __init__(self, bands: int) -> None:
        super().__init__()
        self.stem = conv_norm_relu(bands, _STEM_WIDTH, 3, 2)
        self.stages = nn.Sequential()
        for inputs, width, depth in zip((_STEM_WIDTH, *WIDTHS), WIDTHS, _DEPTHS, strict=False):
            stride, dilation = (1, 2) if width == WIDTHS[-1] else (2, 1)
            rest = (YBlock(width, width, 1, dilation) for _ in range(depth - 1))
            self.stages.append(nn.Sequential(YBlock(inputs, width, stride, dilation), *rest))

    def forward(self, bands: Tensor) -> tuple[Tensor, Tensor]:
        """Return the first stage's features, at 1/4 resolution, and the last stage's, at 1/16."""
        first = self.stages[0](self.stem(bands))
        return first, self.stages[1:](first)
