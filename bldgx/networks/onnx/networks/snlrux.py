"""The ONNX graph of SNLRUX++."""

from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import Any

import onnx

from bldgx.networks.onnx.graph import Value, concatenate
from bldgx.networks.onnx.half import kept_in_fp32
from bldgx.networks.onnx.layers import Weights, resnet, shuffle_head


def logits(weights: Weights, bands: Value, options: Mapping[str, Any]) -> Value:
    """Add the network to the graph of ``bands``, and return its logits."""
    stages = resnet(weights / "encoder", bands)[1:]
    nodes = [0, 1, 2, 0, 1, 0] if options.get("cascade", True) else [2, 1, 0]
    for stage, fusion in zip(nodes, (weights / "fusions").children(), strict=True):
        fused = concatenate([stages[stage], stages[stage + 1].enlarged(2)])
        for layer in (fusion / "reduce").children():
            fused = layer.conv_norm_relu(fused)
        stages[stage] = stages[stage] + fused if options.get("residual", True) else fused
    maps = []
    for index, scale in enumerate((weights / "scales").children()):
        features = (
            _non_local(scale / 0, stages[index], 8 >> index) if scale.has(0) else stages[index]
        )
        maps.append((scale / 1).conv_norm_relu(features).enlarged(2**index))
    multiscale = options.get("multiscale", "concatenate")
    if multiscale != "average":
        maps = [concatenate(maps) if multiscale == "concatenate" else reduce(add, maps)]
    each = [
        shuffle_head(head / 1, (head / 0).conv_norm_relu(features))
        for head, features in zip((weights / "heads").children(), maps, strict=True)
    ]
    return reduce(add, each) / float(len(each))


def _non_local(weights: Weights, features: Value, cell: int) -> Value:
    # In half precision, neighbouring points would tie for the highest salience.
    with kept_in_fp32(features.graph):
        salience = (weights / "descriptor").conv(features).sigmoid()
        highest = salience.pool("Max", cell, cell).enlarged(cell, "nearest")
        is_highest = salience.apply("GreaterOrEqual", highest)
    chosen = is_highest.apply("Cast", to=onnx.TensorProto.FLOAT)
    points = (features * (chosen * salience)).pool("Average", cell, cell)
    points /= chosen.pool("Average", cell, cell)
    keys, values = (weights / "theta").conv(points).flatten(), (weights / "g").conv(points)
    affinity = (keys.transpose(2, 1) @ keys * keys.shape[1] ** -0.5).softmax(2)
    gathered = (values.flatten() @ affinity.transpose(2, 1)).reshape(*values.shape[1:])
    spread = (weights / "spread" / 0).conv_norm_relu(gathered.enlarged(cell, "nearest") * chosen)
    return features + (weights / "spread" / 1).conv_norm(spread)
