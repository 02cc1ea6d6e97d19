"""The signature that every network shares."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from bldgx.errors import InputError
from bldgx.networks.registry import DISTANCE_MIDDLE, DISTANCE_SLOPE


class Network(nn.Module):
    """Normalised bands ``(N, C, H, W)`` in, building and edge logits ``(N, 2, H, W)`` out.

    In training, further pairs of channels may follow: side outputs, each with a loss of its own.
    A last, odd channel is the distance to the building's border, which prediction folds into the
    edge.
    """

    stride = 32

    def logits(self, bands: Tensor) -> Tensor:
        """The network itself, on sides that are multiples of ``stride``."""
        raise NotImplementedError

    def load_pretrained(self) -> None:
        """Download published encoder weights and copy the tensors that fit."""
        raise NotImplementedError

    def parameter_groups(self) -> dict[str, list[nn.Parameter]]:
        """Trainable parameters by the recipe key that sets their learning rate."""
        return {"learning_rate": [p for p in self.parameters() if p.requires_grad]}

    def freeze_encoder(self) -> None:
        """Stops training the costly part, so that more steps fit."""
        self.get_submodule("encoder").requires_grad_(False)

    def forward(self, bands: Tensor) -> Tensor:
        height, width = bands.shape[-2:]
        below, right = -height % self.stride, -width % self.stride
        padded = F.pad(bands, (0, right, 0, below), mode="replicate") if below or right else bands
        logits = self.logits(padded)[..., :height, :width]
        if self.training or logits.shape[1] == 2:
            return logits
        building, edge, distance = logits.unbind(1)
        near_border = torch.minimum(DISTANCE_SLOPE * (DISTANCE_MIDDLE - distance), building)
        return torch.stack([building, torch.maximum(edge, near_border)], 1)


class EncoderDecoder(Network):
    """A network whose decoder can be trained alone, on the encoders' outputs."""

    decoder: nn.Module
    head: nn.Module

    def encode(self, bands: Tensor) -> list[Tensor]:
        """Return the encoders' outputs, from coarse to fine."""
        raise NotImplementedError

    def decode(self, stages: list[Tensor]) -> Tensor:
        return self.head(self.decoder(stages))

    def logits(self, bands: Tensor) -> Tensor:
        return self.decode(self.encode(bands))


class Wrapped(Network):
    """Any torch module with two output channels, such as one that another package provides."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def logits(self, bands: Tensor) -> Tensor:
        logits = self.module(bands)
        wanted = (len(bands), 2, *bands.shape[2:])
        if getattr(logits, "shape", None) != wanted:
            raise InputError(
                f"{type(self.module).__name__} must give building and edge logits, as one tensor "
                f"of shape {wanted}."
            )
        return logits

    def load_pretrained(self) -> None:
        """Calls the module's method of this name, if it has one."""
        getattr(self.module, "load_pretrained", lambda: None)()

    def freeze_encoder(self) -> None:
        if not isinstance(encoder := getattr(self.module, "encoder", None), nn.Module):
            raise InputError(f"{type(self.module).__name__} has no encoder; leave freeze out.")
        encoder.requires_grad_(False)
