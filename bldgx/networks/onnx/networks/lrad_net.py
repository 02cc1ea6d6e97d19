"""The ONNX graph of LRAD-Net."""

from collections.abc import Iterable, Mapping
from typing import Any

from bldgx.networks.onnx.graph import Value, concatenate
from bldgx.networks.onnx.layers import Weights, shortcut, shuffle_head


def logits(weights: Weights, bands: Value, options: Mapping[str, Any]) -> Value:
    """Add the network to the graph of ``bands``, and return its logits."""
    features, stages = (weights / "encoder" / "stem").conv_norm_relu(bands, 2), []
    for number, stage in enumerate((weights / "encoder" / "stages").children()):
        for index, block in enumerate(stage.children()):
            is_last = number == 3
            features = _y_block(block, features, 1 if index or is_last else 2, 2 if is_last else 1)
        stages.append(features)
    rates = map(int, options.get("rates", "6,10,14,18").split(","))
    shallow = _excited(weights / "excite" / 0, stages[0])
    deep = _excited(weights / "excite" / 1, _pyramid(weights / "pyramid", stages[-1], rates))
    features, decoder = concatenate([shallow, deep.enlarged(4)]), weights / "decoder"
    if decoder.has("residual"):
        features = _light_block(decoder, features)
    else:
        features = (decoder / 1).conv_norm_relu((decoder / 0).conv_norm_relu(features))
    return shuffle_head(weights / "head", features)


def _excited(weights: Weights, features: Value) -> Value:
    if not weights.has("squeeze"):
        return features
    summary = (weights / "squeeze").conv(features.reduce("Mean", 2, 3)).relu()
    return features * (weights / "excite").conv(summary).sigmoid()


def _y_block(weights: Weights, features: Value, stride: int, dilation: int) -> Value:
    first, spatial, excitation, last = (weights / "residual").children()
    residual = spatial.conv_norm_relu(first.conv_norm_relu(features), stride, dilation)
    residual = last.conv_norm(_excited(excitation, residual))
    return (residual + shortcut(weights, "shortcut", features, stride)).relu()


def _pyramid(weights: Weights, features: Value, rates: Iterable[int]) -> Value:
    plain, *atrous = (weights / "branches").children()
    branches = [plain.conv_norm_relu(features)]
    for branch, rate in zip(atrous, rates, strict=True):
        if (branch / 1).has("weight"):
            branches.append(branch.conv_norm_relu(features, dilation=rate))
        else:
            branches.append((branch / 1).conv_norm_relu((branch / 0).conv(features, dilation=rate)))
    pooled = (weights / "pooled").conv(features.reduce("Mean", 2, 3)).relu()
    branches.append(pooled.apply("Expand", branches[0].shape, shape=branches[0].shape))
    return (weights / "project").conv_norm_relu(concatenate(branches))


def _light_block(weights: Weights, features: Value) -> Value:
    *convolutions, attention, last = (weights / "residual").children()
    residual = features
    for layer in convolutions:
        residual = layer.conv_norm_relu(residual)
    residual = last.conv_norm(_polarised_attention(attention, residual))
    return (residual + (weights / "shortcut").conv_norm(features)).relu()


def _polarised_attention(weights: Weights, features: Value) -> Value:
    places = (weights / "place_query").conv(features).flatten().softmax(2)
    summary = (weights / "place_values").conv(features).flatten() @ places.transpose(2, 1)
    by_channel = (
        (weights / "channel_weights").conv(summary.reshape(summary.shape[1], 1, 1)).sigmoid()
    )
    channels = (weights / "channel_query").conv(features.reduce("Mean", 2, 3)).softmax(1)
    by_place = ((weights / "channel_values").conv(features) * channels).reduce("Sum", 1).sigmoid()
    return features * (by_channel + by_place)
