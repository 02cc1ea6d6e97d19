"""ResNet encoders, whose parameters have the same names as in the published checkpoints."""

from collections.abc import Callable, Sequence

from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.networks.architectures.layers import Pointwise, conv_norm

BOTTLENECK_WIDTHS = (256, 512, 1024, 2048)


def shortcut(inputs: int, outputs: int, stride: int) -> nn.Module:
    """Return a block's shortcut: the identity, or a 1 x 1 projection if the shape changes."""
    unchanged = inputs == outputs and stride == 1
    return nn.Identity() if unchanged else conv_norm(inputs, outputs, 1, stride)


class BasicBlock(nn.Module):
    """The residual block of ResNet-18 and ResNet-34, with two 3 x 3 convolutions."""

    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        self.downsample = shortcut(inputs, outputs, stride)
        # A block that gets no pretrained weights starts close to the identity.
        nn.init.constant_(self.bn2.weight, 1e-2)

    def forward(self, features: Tensor) -> Tensor:
        """Add the residual branch to the shortcut, and apply ReLU."""
        residual = self.bn2(self.conv2(F.relu(self.bn1(self.conv1(features)), inplace=True)))
        return F.relu(residual + self.downsample(features), inplace=True)


class Bottleneck(nn.Module):
    """The bottleneck block of ResNet-50 or, with ``groups``, of ResNeXt.

    Its 3 x 3 convolution has ``outputs // squeeze`` channels.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        stride: int,
        *,
        groups: int = 1,
        squeeze: int = 4,
        dilation: int = 1,
    ) -> None:
        super().__init__()
        width = outputs // squeeze
        self.conv1 = Pointwise(inputs, width)
        self.bn1 = nn.BatchNorm2d(width)
        self.conv2 = nn.Conv2d(width, width, 3, stride, dilation, dilation, groups, bias=False)
        self.bn2 = nn.BatchNorm2d(width)
        self.conv3 = Pointwise(width, outputs)
        self.bn3 = nn.BatchNorm2d(outputs)
        self.downsample = shortcut(inputs, outputs, stride)
        nn.init.constant_(self.bn3.weight, 1e-2)

    def forward(self, features: Tensor) -> Tensor:
        """Add the residual branch to the shortcut, and apply ReLU."""
        residual = F.relu(self.bn1(self.conv1(features)), inplace=True)
        residual = self.bn3(self.conv3(F.relu(self.bn2(self.conv2(residual)), inplace=True)))
        return F.relu(residual + self.downsample(features), inplace=True)


class ResNet(nn.Module):
    """A ResNet encoder. Stage i has ``depths[i]`` blocks and ``widths[i]`` output channels."""

    def __init__(
        self,
        bands: int,
        depths: Sequence[int],
        widths: Sequence[int] = (64, 128, 256, 512),
        block: Callable[[int, int, int], nn.Module] = BasicBlock,
    ) -> None:
        super().__init__()
        self.widths = widths[: len(depths)]
        self.conv1: nn.Module = nn.Conv2d(bands, 64, 7, 2, 3, bias=False)
        self.bn1 = nn.BatchNorm2d(64)
        self.stage_names = [f"layer{index + 1}" for index in range(len(depths))]
        inputs = 64
        for name, depth, width in zip(self.stage_names, depths, widths, strict=False):
            first = block(inputs, width, 1 if name == "layer1" else 2)
            rest = (block(width, width, 1) for _ in range(depth - 1))
            self.add_module(name, nn.Sequential(first, *rest))
            inputs = width

    def forward(self, bands: Tensor, additions: Sequence[Tensor] = ()) -> list[Tensor]:
        """Return the stem's features at 1/2 resolution, then each stage's at 1/4, 1/8 and so on.

        ``additions[i]``, if given, is added to the output of stage i.
        """
        stages = [F.relu(self.bn1(self.conv1(bands)), inplace=True)]
        features = F.max_pool2d(stages[0], 3, 2, 1)
        for index, name in enumerate(self.stage_names):
            features = self.get_submodule(name)(features)
            if index < len(additions):
                features = features + additions[index]
            stages.append(features)
        return stages
