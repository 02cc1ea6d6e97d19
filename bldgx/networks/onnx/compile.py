"""The graph that prediction runs."""

from bldgx.networks.build import load_network
from bldgx.networks.model_file import Model
from bldgx.networks.onnx.export import export_graph
from bldgx.networks.onnx.int8 import quantise_convolutions
from bldgx.networks.onnx.transformer import fuse_attention, quantise_products


def compile_graph(model: Model, tile: int, *, int8: bool, levels: int) -> tuple[bytes, bool]:
    """The serialised graph, and whether it is int8: it cannot be without ranges that fit."""
    graph = export_graph(load_network(model), model.card, tile, portable=False)
    int8 = int8 and quantise_convolutions(graph, model.card.ranges, levels)
    if int8:
        quantise_products(graph, levels)
    fuse_attention(graph)
    return graph.SerializeToString(), int8
