"""The network of ``fast``: plain convolutions, additions and ReLUs, all of which run in int8."""

from torch import Tensor

from bldgx.networks.architectures import pretrained
from bldgx.networks.architectures.base import EncoderDecoder
from bldgx.networks.architectures.layers import ShuffleHead, TopDownDecoder, conv_norm_relu
from bldgx.networks.architectures.resnet import ResNet


class ResnetFpn(EncoderDecoder):
    """Three stages of ResNet-18, and a narrow fourth that sees across large roofs."""

    def __init__(self, bands: int, *, distance: bool = False) -> None:
        super().__init__()
        self.encoder = ResNet(bands, (2, 2, 2))
        self.context = conv_norm_relu(256, 128, 3, 2)
        self.decoder = TopDownDecoder((128, 256, 128, 64), (128, 96, 64, 48))
        self.head = ShuffleHead(48, 4, distance=distance)

    def encode(self, bands: Tensor) -> list[Tensor]:
        _, quarter, eighth, sixteenth = self.encoder(bands)
        return [self.context(sixteenth), sixteenth, eighth, quarter]

    def load_pretrained(self) -> None:
        pretrained.copy_matching(self.encoder, pretrained.download(pretrained.RESNET18))
