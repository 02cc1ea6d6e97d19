"""What an ONNX file says of itself: in its graph, or in our metadata or Deepness's."""

import ast
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import onnx
from google.protobuf.message import DecodeError, Message
from onnx import TensorProto

from bldgx.core import limits
from bldgx.core.buildings import is_building_class
from bldgx.core.records import from_mapping
from bldgx.errors import InputError
from bldgx.networks.card import Card
from bldgx.networks.external.card import ExternalCard
from bldgx.networks.model_file import CARD_KEY

_MOST_BANDS = 16
# These operators move, resample or convert values, and leave their meaning as it is.
_REARRANGING = {"Identity", "Transpose", "Reshape", "Squeeze", "Unsqueeze", "Cast", "Resize"}
_REARRANGING |= {"Upsample", "Slice", "Gather", "DepthToSpace", "Dropout"}
_REARRANGING |= {"QuantizeLinear", "DequantizeLinear"}
_OUTPUT_KINDS = {
    **dict.fromkeys(("Sigmoid", "QLinearSigmoid", "Softmax", "QLinearSoftmax"), "probabilities"),
    **dict.fromkeys(("ArgMax", "Greater", "GreaterOrEqual"), "labels"),
    **dict.fromkeys(("Conv", "ConvTranspose", "QLinearConv", "BatchNormalization"), "logits"),
    **dict.fromkeys(("Gemm", "MatMul", "LogSoftmax"), "logits"),
}


@dataclass(frozen=True)
class Facts:
    """What is known of a model before its user's card is read.

    ``card`` holds the keys that a user's card may overrule, and ``fixed`` those that it may not.
    ``output_kinds`` says for each output whether it holds logits, probabilities or labels.
    """

    card: ExternalCard
    fixed: ExternalCard
    band_count: int | None = None
    output_kinds: Mapping[str, str | None] | None = None
    class_names: Mapping[int, str] | None = None
    own_card: Card | None = None
    is_deepness: bool = False


def inspect(name: str, data: bytes) -> Facts:
    """Parses the file without running it. Refuses one that refers to other files."""
    try:
        model = onnx.ModelProto.FromString(data)
    except DecodeError as error:
        raise InputError(f"{name} is not a whole ONNX file; get or export it again.") from error
    if any(t.data_location == TensorProto.EXTERNAL or t.external_data for t in _tensors(model)):
        raise InputError(
            f"{name} keeps its weights in other files, which a model may not read; export it as "
            "one file (external_data=False in torch.onnx.export), or join a model that you trust "
            'with onnx.save(onnx.load("old.onnx"), "new.onnx").'
        )
    graph = model.graph
    constants = {tensor.name for tensor in graph.initializer}
    inputs = [value for value in graph.input if value.name not in constants]
    if not (inputs and graph.output):
        raise InputError(f"{name} is not a whole ONNX file; get or export it again.")
    if len(inputs) > 1:
        names = ", ".join(value.name for value in inputs)
        raise InputError(f"{name} takes several inputs ({names}); export it with the image alone.")
    facts = _from_input(name, inputs[0].type.tensor_type)
    producers = {output: node for node in graph.node for output in node.output}
    kinds = {output.name: _output_kind(output.name, producers) for output in graph.output}
    facts = replace(facts, output_kinds=kinds)
    metadata = {entry.key: entry.value for entry in model.metadata_props}
    try:
        if CARD_KEY in metadata:
            return _with_our_card(facts, Card.from_json(metadata[CARD_KEY]))
        return _with_deepness(facts, metadata)
    except InputError as error:
        raise InputError(f"The metadata of {name} is refused: {error.message}") from error


def _tensors(message: Message) -> Iterator[TensorProto]:
    """Every tensor anywhere in the model, also in subgraphs, functions and attributes."""
    if isinstance(message, TensorProto):
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type is not None:
            for member in [value] if isinstance(value, Message) else value:
                yield from _tensors(member)


def _from_input(name: str, tensor: Any) -> Facts:
    """The layout, the number of bands and the side of a tile, as far as the shape fixes them."""
    scaling = ExternalCard(scaling="0-255" if tensor.elem_type == TensorProto.UINT8 else None)
    if not tensor.HasField("shape"):
        return Facts(scaling, ExternalCard())
    shape = [max(side.dim_value, 0) for side in tensor.shape.dim]
    if len(shape) != 4:
        raise InputError(
            f"{name} takes an input of {len(shape)} dimensions; export it to take a batch of "
            "images, as (N, bands, rows, columns)."
        )
    if 0 < shape[1] <= _MOST_BANDS:
        layout, (_, count, *sides) = "NCHW", shape
    elif 0 < shape[3] <= _MOST_BANDS:
        layout, (_, *sides, count) = "NHWC", shape
    else:
        return Facts(scaling, ExternalCard())
    if all(sides) and sides[0] != sides[1]:
        raise InputError(
            f"{name} takes tiles of {sides[1]} x {sides[0]} pixels; export it for square ones."
        )
    try:
        fixed = from_mapping(ExternalCard, {"layout": layout, "tile": max(sides) or None})
    except InputError as error:
        raise InputError(f"{name} cannot be used, since its {error.message}") from error
    return Facts(scaling, fixed, count)


def _output_kind(name: str, producers: Mapping[str, onnx.NodeProto]) -> str | None:
    """Follows an output back to the last operator that gave its values their meaning."""
    for _ in producers:
        if (node := producers.get(name)) is None:
            break
        computed = [source for source in node.input if source in producers]
        # Keras writes a convolution's bias as an addition of its own.
        is_bias = node.op_type == "Add" and len(computed) == 1
        if node.op_type not in _REARRANGING and not is_bias:
            return _OUTPUT_KINDS.get(node.op_type)
        name = computed[0] if is_bias else node.input[0]
    return None


def _with_our_card(facts: Facts, card: Card) -> Facts:
    keys = {key: getattr(card, key) for key in ("bands", "pixel_size", "pixel_range")}
    keys |= {key: getattr(card.thresholds, key) for key in ("low", "high", "edge", "min_area")}
    stated = ExternalCard(**keys, building_class=0, edge_class=1, activation="none")
    return replace(facts, card=stated.over(facts.card), own_card=card)


def _parsed(text: str) -> Any:
    """The value that a text spells in JSON or in Python, also if it was encoded twice."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            value = parse(text)
            return _parsed(value) if isinstance(value, str) else value
    return text


def _with_deepness(facts: Facts, metadata: Mapping[str, str]) -> Facts:
    """Deepness, a QGIS plugin, stores JSON values and feeds its models colours from 0 to 1."""
    if not metadata.keys() & {"model_type", "class_names"}:
        return facts
    if sum(map(len, metadata.values())) > limits.CARD_BYTES:
        raise InputError(f"it is larger than {limits.CARD_BYTES // 2**20} MB.")
    values = {key: _parsed(text) for key, text in metadata.items()}
    if re.match("(?i)detect|regress|superres|recogni", kind := str(values.get("model_type"))):
        raise InputError(f"it is a {kind}, and only a segmentation model can outline buildings.")
    try:
        names = values.get("class_names", {})
        # A model with several outputs lists the classes of each.
        names = names[0] if isinstance(names, list) and isinstance(names[0], dict) else names
        pairs = enumerate(names) if isinstance(names, list | tuple) else names.items()
        class_names = {int(number): str(name) for number, name in pairs}
        keys = {
            "pixel_size": float(values.get("resolution", 0)) / 100 or None,
            "tile": int(values.get("tiles_size", 0)) or None,
            "low": low if 0.01 <= (low := float(values.get("seg_thresh", 0))) <= 0.99 else None,
        }
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise InputError("class_names, resolution, tiles_size or seg_thresh is damaged.") from error
    buildings = [number for number, name in class_names.items() if is_building_class(name)]
    given = {
        **keys,
        "scaling": facts.card.scaling or "0-1",
        "mean": values.get("standardization_mean"),
        "std": values.get("standardization_std"),
        "building_class": buildings or None,
    }
    card = from_mapping(ExternalCard, given)
    return replace(facts, card=card, class_names=class_names, is_deepness=True)
