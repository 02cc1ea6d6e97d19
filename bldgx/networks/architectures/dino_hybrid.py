"""The network of ``accurate``: DINOv2 for meaning beside a shallow ResNet for detail and height."""

from torch import Tensor, nn

from bldgx.networks.architectures import dinov2, pretrained
from bldgx.networks.architectures.base import EncoderDecoder
from bldgx.networks.architectures.layers import ShuffleHead, TopDownDecoder
from bldgx.networks.architectures.resnet import ResNet


class DinoHybrid(EncoderDecoder):
    def __init__(
        self,
        bands: int,
        *,
        layers: int = 9,
        frozen_layers: int = 3,
        full_layers: int = 12,
        distance: bool = False,
    ) -> None:
        super().__init__()
        self.stride = dinov2.PATCH * (2 if full_layers < layers else 1)
        self.transformer = dinov2.Dinov2(layers, full_layers).requires_grad_(False)
        self.transformer.layers[frozen_layers:].requires_grad_(True)
        self.detail = ResNet(bands, (2, 2))
        self.decoder = TopDownDecoder((dinov2.WIDTH, 128, 64), (128, 64, 64))
        self.head = ShuffleHead(64, 4, distance=distance)

    def encode(self, bands: Tensor) -> list[Tensor]:
        _, quarter, eighth = self.detail(bands)
        return [self.transformer(bands[:, :3]), eighth, quarter]

    def load_pretrained(self) -> None:
        pretrained.copy_matching(self.detail, pretrained.download(pretrained.RESNET18))
        self.transformer.load_published(pretrained.download(pretrained.DINOV2_SMALL))

    def freeze_encoder(self) -> None:
        self.transformer.requires_grad_(False)

    def parameter_groups(self) -> dict[str, list[nn.Parameter]]:
        convolutional = (self.detail, self.decoder, self.head)
        return {
            "learning_rate": [p for module in convolutional for p in module.parameters()],
            "transformer_learning_rate": [
                p for p in self.transformer.parameters() if p.requires_grad
            ],
        }
