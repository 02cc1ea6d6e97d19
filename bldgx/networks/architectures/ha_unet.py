"""HA U-Net: a U-Net on a ResNet-34, with attention gates and holistically nested side outputs."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.networks.architectures import pretrained
from bldgx.networks.architectures.base import Network
from bldgx.networks.architectures.layers import ShuffleHead, conv_norm, conv_norm_relu, enlarged
from bldgx.networks.architectures.resnet import ResNet

_SKIPS = (256, 128, 64, 64)
_WIDTHS = (256, 128, 64, 32)
_SCALES = (16, 8, 4, 2)


class AttentionGate(nn.Module):
    """Uses coarse features to decide how much of the fine features passes at each position."""

    def __init__(self, coarse: int, fine: int) -> None:
        super().__init__()
        self.coarse = conv_norm(coarse, fine // 2, 1)
        self.fine = conv_norm(fine, fine // 2, 1)
        self.share = nn.Conv2d(fine // 2, 1, 1)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        """Return the gated ``fine`` features. ``coarse`` has half their resolution."""
        joint = F.relu(enlarged(self.coarse(coarse), 2) + self.fine(fine))
        return fine * self.share(joint).sigmoid()


class HaUnet(Network):
    """The HA U-Net network.

    The outputs of the last ``sides`` decoder blocks are fused. The default of 3 is the paper's
    HNN234.
    """

    def __init__(self, bands: int, *, sides: int = 3, attention: bool = True) -> None:
        super().__init__()
        self.encoder = ResNet(bands, (3, 4, 6, 3))
        arriving = (512, *_WIDTHS[:-1])
        self.decoder = nn.ModuleList(
            nn.Sequential(conv_norm_relu(coarse + skip, width), conv_norm_relu(width, width))
            for coarse, skip, width in zip(arriving, _SKIPS, _WIDTHS, strict=True)
        )
        gated = list(zip(arriving, _WIDTHS, strict=True))[-sides:] if attention else []
        self.gates = nn.ModuleList(AttentionGate(*widths) for widths in gated)
        self._scales = _SCALES[-sides:]
        self.sides = nn.ModuleList(nn.Conv2d(width, 2, 1) for width in _WIDTHS[-sides:-1])
        self.sides.append(ShuffleHead(_WIDTHS[-1], 2))
        self.fuse = nn.Conv2d(2 * sides, 2, 1, bias=False)
        with torch.no_grad():
            # Initialise the fusion so that each output is its mean over the side outputs.
            self.fuse.weight.copy_(torch.eye(2).repeat(1, sides)[..., None, None] / sides)

    def logits(self, bands: Tensor) -> Tensor:
        """Return the fused logits. In training, those of each side output follow them."""
        *skips, deepest = self.encoder(bands)
        levels = [deepest]
        for block, skip in zip(self.decoder, reversed(skips), strict=True):
            levels.append(block(torch.cat([enlarged(levels[-1], 2), skip], dim=1)))
        sides = []
        for index in range(-len(self.sides), 0):
            features = levels[index]
            if self.gates:
                features = self.gates[index](levels[index - 1], features)
            side = self.sides[index](features)
            sides.append(side if index == -1 else enlarged(side, self._scales[index]))
        nested = torch.cat(sides, dim=1)
        fused = self.fuse(nested)
        return torch.cat([fused, nested], dim=1) if self.training and len(sides) > 1 else fused

    def load_pretrained(self) -> None:
        """Load ImageNet ResNet-18 weights into the encoder blocks that ResNet-18 also has."""
        pretrained.copy_matching(self.encoder, pretrained.download(pretrained.RESNET18))
