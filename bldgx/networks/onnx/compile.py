"""A model as an ONNX graph: uint8 ``(N, tile, tile, C)`` in, ``(N, 2, tile, tile)`` out."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from importlib import import_module

import numpy as np
import onnx
from onnx import TensorProto, helper

from bldgx.core.arrays import Array
from bldgx.networks.card import Card
from bldgx.networks.model_file import Model, damaged
from bldgx.networks.onnx.graph import Graph, Value, concatenate
from bldgx.networks.onnx.int8 import plan, quantise_convolutions, quantise_products
from bldgx.networks.onnx.layers import Weights
from bldgx.networks.onnx.runtime import INPUT, OUTPUT, open_session
from bldgx.networks.registry import DISTANCE_MIDDLE, DISTANCE_SLOPE, find_architecture

# Beyond this, a logit rounds to a probability byte of 0 or 255.
_LOGIT_LIMIT = 6.5
# The very highest peaks are clipped, for finer steps everywhere else.
_PEAK_QUANTILE = 0.8


def build_graph(card: Card, tensors: Mapping[str, Array], tile: int, *, portable: bool) -> Graph:
    """In float32. A portable graph gives probabilities as floats; ours gives bytes."""
    count = len(card.bands)
    graph = Graph(tile, count, portable=portable)
    # Along whole rows: broadcasting over four channels is ten times as slow in ONNX Runtime.
    rows = Value(graph, INPUT, (1, tile, tile, count)).reshape(tile, tile * count)
    rows = rows.apply("Cast", to=TensorProto.FLOAT) - np.tile(card.mean, tile)
    bands = (
        (rows * np.tile(1 / np.array(card.std, np.float32), tile))
        .reshape(tile, tile, count)
        .transpose(3, 1, 2)
    )
    module = find_architecture(card.architecture).graph_module
    assert module is not None
    logits = import_module(module).logits
    probabilities = _fold_distance(logits(Weights(tensors), bands, card.options)).sigmoid()
    if portable:
        graph.add("Identity", [probabilities.name], OUTPUT)
    else:
        graph.add("Cast", [(probabilities * 255.0 + 0.5).name], OUTPUT, to=TensorProto.UINT8)
    return graph


def _fold_distance(logits: Value) -> Value:
    """Folds a distance head's output into the edge, as ``Network.forward`` does."""
    if logits.shape[1] == 2:
        return logits
    building, edge, distance = logits.split(3, axis=1)
    near_border = ((distance - DISTANCE_MIDDLE) * -DISTANCE_SLOPE).apply("Min", building)
    return concatenate([building, edge.apply("Max", near_border)])


def model_graph(model: Model, tile: int, *, portable: bool) -> Graph:
    """Refuses a file whose tensors are not those of its card's network."""
    tensors = model.weights()
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise damaged(model.name)
    try:
        return build_graph(model.card, tensors, tile, portable=portable)
    except (KeyError, ValueError, IndexError) as error:
        raise damaged(model.name) from error


def finished(graph: Graph) -> onnx.ModelProto:
    kind = TensorProto.FLOAT if graph.is_portable else TensorProto.UINT8
    shape = (graph.tiles, 2, graph.tile, graph.tile)
    return graph.to_model([helper.make_tensor_value_info(OUTPUT, kind, shape)])


def compile_graph(model: Model, tile: int, *, int8: bool, levels: int) -> tuple[bytes, bool]:
    """The graph that prediction runs, and whether it is int8: not without ranges that fit."""
    graph = model_graph(model, tile, portable=False)
    int8 = int8 and quantise_convolutions(graph, model.card.ranges, levels)
    if int8:
        quantise_products(graph, levels)
    return finished(graph).SerializeToString(), int8


def measure_ranges(
    weights: Mapping[str, Array], card: Card, crops: Sequence[Array], threads: int
) -> dict[str, tuple[float, float]]:
    """Return the activation ranges for int8, measured on training crops."""
    graph = build_graph(card, weights, len(crops[0]), portable=False)
    keys = plan(graph)
    # A rearranged tensor shares the range of the one that it came from.
    tensors = {key: name for name, key in reversed(keys.items())}
    model = graph.to_model([onnx.ValueInfoProto(name=name) for name in tensors.values()])
    session = open_session(model.SerializeToString(), threads)
    peaks = defaultdict(list)
    for crop in crops:
        values = session.run(list(tensors.values()), {INPUT: crop[None]})
        for key, value in zip(tensors, values, strict=True):
            peaks[key].append((-value.min(), value.max()))
    ranges = {}
    for key, name in reversed(tensors.items()):
        below, above = np.quantile(peaks[key], _PEAK_QUANTILE, axis=0)
        if name == next(n for n in reversed(graph.nodes) if n.op_type == "Conv").output[0]:
            below = above = _LOGIT_LIMIT
        elif key.endswith("input"):
            below, above = np.max(peaks[key], axis=0)
        ranges[key] = (-float(f"{below:.5g}"), float(f"{above:.5g}"))
    if "Conv 1 input" in ranges:
        ranges["Conv 1 input"] = _whole_input_range(card)
    return ranges


def _whole_input_range(card: Card) -> tuple[float, float]:
    """Every byte of every band, whether or not the crops held it."""
    ends = (np.array([[0], [255]]) - card.mean) / card.std
    return round(float(ends.min()), 4), round(float(ends.max()), 4)
