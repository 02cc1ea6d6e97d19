"""The signature that every network shares."""

from torch import Tensor, nn
from torch.nn import functional as F


class Network(nn.Module):
    """Normalised bands ``(N, C, H, W)`` in, building and edge logits ``(N, 2, H, W)`` out.

    In training, further pairs of channels may follow: side outputs, each with a loss of its own.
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
        if not (below or right):
            return self.logits(bands)
        padded = F.pad(bands, (0, right, 0, below), mode="replicate")
        return self.logits(padded)[..., :height, :width]
