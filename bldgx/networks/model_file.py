"""Reading and writing model files."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import MappingProxyType

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import load, save

from bldgx.core.arrays import Array
from bldgx.core.locations import Location, bundled, shown, suffix
from bldgx.errors import InputError
from bldgx.networks.card import Calibration, Card, Thresholds
from bldgx.settings import Outlining

CARD_KEY = "bldgx"
SUFFIX = ".safetensors"
_PICKLES = (".pth", ".pt", ".ckpt", ".pkl", ".pickle")
FOREIGN_SUFFIXES = (*_PICKLES, ".h5", ".keras", ".pb", ".tflite", ".pdparams", ".dlpk", ".emd")
_HOW_TO_EXPORT = (
    "load it in the code that trained it, and export it with torch.onnx.export(model.eval(), "
    '(torch.zeros(1, 3, 512, 512),), "model.onnx", external_data=False)'
)
_SCALE = ":scale"
_CHECKSUM_KEY = "sha256"
# Smaller tensors weigh nothing, and the first and last layers are among them.
_SMALLEST_ROUNDED = 16384


@dataclass(frozen=True)
class Model:
    """A model file's card and bytes. It pickles, so it can be sent to a worker."""

    name: str
    card: Card
    data: bytes = field(repr=False)
    files: tuple[Path, ...] = ()

    # Our networks take tiles of any size, and their cards leave nothing to guess or to record.
    tile, margin = None, 0
    warnings = hints_for_nothing_found = ()
    settings = MappingProxyType[str, object]({})

    @property
    def calibration(self) -> Calibration:
        return self.card.calibration

    def thresholds_under(self, asked: Outlining) -> Thresholds:
        return self.card.thresholds.overridden(asked)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.data).hexdigest()

    def weights(self) -> dict[str, Array]:
        try:
            stored = load(self.data)
            return {
                name: tensor * stored[name + _SCALE] if tensor.dtype == np.int8 else tensor
                for name, tensor in stored.items()
                if not name.endswith(_SCALE)
            }
        except (SafetensorError, KeyError, ValueError) as error:
            raise damaged(self.name) from error


def damaged(name: Location) -> InputError:
    return InputError(
        f"{name} is damaged or is not a bldgx model; get it again, or see bldgx models."
    )


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled("weights").glob("*" + SUFFIX))}


def find_model(model: Location) -> Path:
    shipped = shipped_models()
    if isinstance(model, str) and model in shipped:
        return shipped[model]
    if not os.path.isfile(model):
        raise InputError(
            f"{shown(model)} is neither a model file nor a shipped model; "
            f"choose from {', '.join(shipped)}."
        )
    return Path(model)


def read_card(path: Path) -> Card:
    return _read_header(path)[0]


def load_model(model: Location) -> Model:
    """The model of a shipped name or a path. The file is data: nothing in it is run."""
    path = find_model(model)
    card, checksum = _read_header(path)
    data = path.read_bytes()
    if checksum is not None and checksum != _checksum(data):
        raise damaged(path)
    return Model(path.stem if model == path.stem else path.name, card, data, (path,))


def pack(card: Card, weights: Mapping[str, Array], levels: int | None = None) -> bytes:
    """The bytes of a model file. ``levels`` rounds each output channel to -levels..levels."""
    stored = {}
    for name, tensor in weights.items():
        if levels and tensor.ndim > 1 and tensor.size >= _SMALLEST_ROUNDED:
            tensor, stored[name + _SCALE] = round_weights(tensor, 0, levels)
        stored[name] = tensor.copy(order="C")
    return save(stored, {CARD_KEY: card.to_json(), _CHECKSUM_KEY: _checksum(save(stored))})


def _checksum(data: bytes) -> str:
    """A hash of the tensors alone, which follow the header."""
    return hashlib.sha256(memoryview(data)[8 + int.from_bytes(data[:8], "little") :]).hexdigest()


def _unreadable(path: Path) -> InputError:
    """The refusal of a file that is not safetensors, by what its name says that it is."""
    if suffix(path) == ".onnx":
        return InputError(
            f"{path} is an ONNX file, which can only predict; give a shipped model or a {SUFFIX} "
            "file from bldgx train."
        )
    if suffix(path) in _PICKLES:
        return InputError(
            f"{path} is a pickle, which could run any code and so is never loaded; "
            f"{_HOW_TO_EXPORT}."
        )
    if suffix(path) in FOREIGN_SUFFIXES:
        return InputError(
            f"{path} is in another tool's format; convert it to ONNX, as tf2onnx does for Keras."
        )
    return damaged(path)


def _read_header(path: Path) -> tuple[Card, str | None]:
    try:
        with safe_open(path, "numpy") as file:
            metadata = file.metadata() or {}
    except (SafetensorError, OSError) as error:
        raise _unreadable(path) from error
    if CARD_KEY not in metadata:
        raise InputError(
            f"{path} is not a bldgx model: it holds weights but no network; {_HOW_TO_EXPORT}."
        )
    try:
        return Card.from_json(metadata[CARD_KEY]), metadata.get(_CHECKSUM_KEY)
    except InputError as error:
        raise InputError(f"The card of {path} is refused: {error.message}") from error


def round_weights(weights: Array, axis: int, levels: int) -> tuple[Array, Array]:
    """int8 values within ``levels`` of zero, and the scales along ``axis`` that restore them."""
    others = tuple(index for index in range(weights.ndim) if index != axis)
    scale = np.maximum(np.abs(weights).max(axis=others, keepdims=True), np.float32(1e-6)) / levels
    return np.rint(weights / scale).astype(np.int8), scale
