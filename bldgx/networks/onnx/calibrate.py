"""Activation ranges for int8, measured on training crops."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import onnx

from bldgx.core.arrays import Array
from bldgx.networks.card import Card
from bldgx.networks.onnx.compile import build_graph
from bldgx.networks.onnx.int8 import plan
from bldgx.networks.onnx.runtime import INPUT, open_session

# Beyond this, a logit rounds to a probability byte of 0 or 255.
_LOGIT_LIMIT = 6.5
# The very highest peaks are clipped, for finer steps everywhere else.
_PEAK_QUANTILE = 0.8


def measure_ranges(
    weights: Mapping[str, Array], card: Card, crops: Sequence[Array], threads: int
) -> dict[str, tuple[float, float]]:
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
