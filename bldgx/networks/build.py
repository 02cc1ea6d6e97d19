"""Networks from cards and model files."""

import io
import warnings
from pkgutil import resolve_name

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from bldgx.core.arrays import Array
from bldgx.networks.architectures.base import Network, Wrapped
from bldgx.networks.card import Card
from bldgx.networks.model_file import Model, damaged
from bldgx.networks.registry import find_architecture


class Normalised(nn.Module):
    """A network that takes the reader's uint8 bands, ``(N, H, W, C)``."""

    mean: Tensor
    std: Tensor

    def __init__(self, network: Network, card: Card) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("mean", torch.tensor(card.mean))
        self.register_buffer("std", torch.tensor(card.std))

    def forward(self, pixels: Tensor) -> Tensor:
        return self.network(self.normalise(pixels))

    def normalise(self, pixels: Tensor) -> Tensor:
        return ((pixels.float() - self.mean) * (1 / self.std)).permute(0, 3, 1, 2)


def build_network(card: Card) -> Network:
    """The card's network, with random weights."""
    make = resolve_name(find_architecture(card.architecture).network)
    network = make(len(card.bands), **card.options)
    return network if isinstance(network, Network) else Wrapped(network)


def load_network(model: Model) -> Network:
    network = build_network(model.card)
    weights = {name: torch.tensor(array) for name, array in model.weights().items()}
    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise damaged(model.name) from error
    if not all(tensor.isfinite().all() for tensor in weights.values()):
        raise damaged(model.name)
    return network.eval()


def weights_of(network: Network) -> dict[str, Array]:
    return {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}


def traced_graph(model: Model, tile: int) -> bytes:
    """An ONNX file made by torch's exporter, for an architecture that has no graph of its own."""
    network = nn.Sequential(Normalised(load_network(model), model.card), nn.Sigmoid()).eval()
    pixels = torch.zeros(1, tile, tile, len(model.card.bands), dtype=torch.uint8)
    file = io.BytesIO()
    with warnings.catch_warnings():
        # The newer exporter would need another package, onnxscript.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            network,
            (pixels,),
            file,  # type: ignore[arg-type]
            input_names=["pixels"],
            output_names=["probabilities"],
            dynamic_axes={"pixels": {0: "tiles"}, "probabilities": {0: "tiles"}},
            dynamo=False,
        )
    return file.getvalue()


def measure(card: Card, side: int = 512) -> tuple[int, float]:
    """Parameters, and billions of multiply-accumulates for one tile."""
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        network = build_network(card).eval()
        network(torch.empty(1, len(card.bands), side, side))
    return sum(p.numel() for p in network.parameters()), round(counter.get_total_flops() / 2e9, 2)
