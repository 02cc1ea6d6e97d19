"""A model as a plain float32 ONNX graph."""

import io
import warnings

import onnx
import torch
from torch import Tensor, nn

from bldgx.networks.architectures.base import Network
from bldgx.networks.build import Normalised
from bldgx.networks.card import Card
from bldgx.networks.onnx.runtime import INPUT, OUTPUT

_OPSET = 20


class _Probabilities(nn.Module):
    def __init__(self, network: nn.Module, as_bytes: bool) -> None:
        super().__init__()
        self.network = network
        self.as_bytes = as_bytes

    def forward(self, pixels: Tensor) -> Tensor:
        probabilities = self.network(pixels).sigmoid()
        return (probabilities * 255 + 0.5).to(torch.uint8) if self.as_bytes else probabilities


def export_graph(network: Network, card: Card, tile: int, *, portable: bool) -> onnx.ModelProto:
    """uint8 ``(N, tile, tile, C)`` in, probabilities ``(N, 2, tile, tile)`` out.

    A portable graph takes any N and gives floats; ours takes one tile and gives bytes.
    """
    module = _Probabilities(Normalised(network, card), as_bytes=not portable).eval()
    example = torch.zeros(1, tile, tile, len(card.bands), dtype=torch.uint8)
    buffer = io.BytesIO()
    with warnings.catch_warnings(), torch.no_grad():
        # The tracer warns that sizes become constants, which is what we want.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module,
            (example,),
            buffer,  # type: ignore[arg-type]
            input_names=[INPUT],
            output_names=[OUTPUT],
            dynamic_axes={INPUT: {0: "tiles"}, OUTPUT: {0: "tiles"}} if portable else None,
            opset_version=_OPSET,
            dynamo=False,
        )
    return onnx.load_from_string(buffer.getvalue())
