"""Completes a model's card from its file and from one trial run, or names what is missing."""

import hashlib
import uuid
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.channels import BAND_SETS
from bldgx.errors import BldgxError, InputError
from bldgx.networks.card import WITHOUT_EDGE, ModelSpec, Thresholds
from bldgx.networks.external.card import Activation, Band, ExternalCard
from bldgx.networks.external.forward import Forward, Network
from bldgx.networks.external.model import ExternalModel, class_planes
from bldgx.networks.external.onnx_file import Facts, inspect
from bldgx.settings import Outlining, Running

_USUAL_BANDS: dict[int, tuple[Band, ...]] = {1: ("grey",), 3: ("red", "green", "blue")}
# The trial's tile is moved by this many pixels, which is a multiple of the usual strides.
_SHIFT = 32
_CHOICES = {
    "layout": '"NCHW" or "NHWC"',
    "bands": 'such as ["red", "green", "blue", "nir"]',
    "scaling": '"0-1", "0-255" or "imagenet", as in training',
    "pixel_size": "in metres, as in training",
    "building_class": "its number, from 0",
    "activation": '"sigmoid" or "softmax" for logits, "none" for probabilities, or "labels"',
}


def open_onnx(path: Path, given: ExternalCard, running: Running) -> ExternalModel:
    data = path.read_bytes()
    model = _Resolver(path.name, data, inspect(str(path), data), running).resolve(given)
    return replace(model, digest=hashlib.sha256(data).hexdigest(), files=(path,))


def open_callable(
    network: Callable[[Any], Any], given: ExternalCard, running: Running
) -> ExternalModel:
    """Code cannot be told from its next version, so each call gets a digest of its own."""
    name = getattr(network, "__name__", type(network).__name__)
    facts = Facts(ExternalCard(layout="NCHW"), ExternalCard())
    return _Resolver(name, network, facts, running).resolve(given)


class _Resolver:
    def __init__(self, name: str, network: Network, facts: Facts, running: Running) -> None:
        self._name, self._network, self._facts, self._running = name, network, facts, running
        self._warnings: list[str] = []
        self._margin, self._guesses_label = 0, False

    def resolve(self, given: ExternalCard) -> ExternalModel:
        keys = self._input_keys(given)
        if keys.layout and keys.bands:
            keys = self._output_keys(keys, given, self._trial(keys))
        if missing := [key for key in _CHOICES if getattr(keys, key) is None]:
            # These two are looked for only once the trial has run.
            later = () if keys.layout and keys.bands else ("building_class", "activation")
            raise self._lacking([key for key in missing if key not in later])
        try:
            return self._model(keys)
        except InputError as error:
            raise InputError(f"The card of {self._name} is refused: {error.message}") from error

    def _input_keys(self, given: ExternalCard) -> ExternalCard:
        facts, running = self._facts, self._running
        asked_tile = None if running.tile == Running.tile else running.tile
        asked = ExternalCard(tile=asked_tile).over(given)
        for key, value in facts.fixed.known.items():
            if asked.known.get(key, value) != value:
                option = "--tile" if key == "tile" and asked_tile else f"The card's {key}"
                raise InputError(
                    f"{option} {asked.known[key]} contradicts the graph of {self._name}, which "
                    f"fixes it at {value}; leave it out."
                )
        usual = ExternalCard(
            bands=_USUAL_BANDS.get(facts.band_count or 3), pixel_size=running.pixel_size
        )
        known = replace(facts.card, pixel_range=None) if given.pixel_size else facts.card
        keys = facts.fixed.over(asked.over(known.over(usual)))
        count = facts.band_count or len(keys.bands or ())
        for key in ("bands", "mean", "std"):
            if (values := getattr(keys, key)) and count and len(values) != count:
                raise InputError(
                    f"{self._name} takes {count} bands, but the card's {key} lists {len(values)}."
                )
        if keys.scaling == "imagenet" and set(keys.bands or ()) & {"grey", "nir"}:
            raise InputError(
                'scaling = "imagenet" is for red, green and blue; use "0-1" with mean and std.'
            )
        outputs = list(facts.output_kinds or ())
        if outputs and keys.output not in (None, *outputs):
            raise InputError(f"{self._name} has no output {keys.output}, but {', '.join(outputs)}.")
        return keys

    def _trial(self, keys: ExternalCard) -> Array:
        """The class planes that the network gives for one tile of noise."""
        side, spec = keys.tile or self._running.tile, ModelSpec(bands=BAND_SETS[2])
        noise = np.random.default_rng(0).integers(60, 200, (side, side, len(spec.bands)), np.uint8)
        to_input = ExternalModel(self._name, "", spec, keys, self._network).to_input
        batch = to_input(noise)
        # The trial stays on this machine's processor, even when a cluster or WebGPU does the work.
        is_for_webgpu = self._running.device == "webgpu" and isinstance(self._network, bytes)
        is_elsewhere = self._running.scheduler or is_for_webgpu
        running = Running(device="cpu") if is_elsewhere else self._running
        try:
            forward = Forward(self._name, self._network, keys.output, running, 1)
            output = forward(batch)
        except BldgxError:
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:400].rstrip(".")
            raise InputError(
                f"{self._name} does not run on float32 of shape {batch.shape} "
                f"({type(error).__name__}: {cause}); check the card's layout, bands and tile."
            ) from error
        outputs = list(self._facts.output_kinds or forward.output_names)
        if len(outputs) > 1 and keys.output is None:
            self._guess(f"the first of its outputs ({', '.join(outputs)}) is used", "output")
        planes = class_planes(self._name, output, side)
        if planes.shape[1] < side:
            moved = forward(to_input(np.roll(noise, _SHIFT, axis=1)))
            self._margin = self._find_margin(planes, class_planes(self._name, moved, side), side)
        return planes

    def _find_margin(self, planes: Array, moved: Array, side: int) -> int:
        """Tells the middle of a tile, as without padding, from all of it at a smaller size.

        ``moved`` is the output for the same tile, moved sideways. The middle moves as far as the
        tile did, and a shrunk output less far. If neither fits clearly, the sizes decide.
        """
        size = planes.shape[1]
        is_middle = size > side / 2
        if size > _SHIFT:
            as_middle, as_shrunk = (
                np.abs(moved[..., step:] - planes[..., :-step]).mean()
                for step in (_SHIFT, round(_SHIFT * size / side))
            )
            if max(as_middle, as_shrunk) > 2 * min(as_middle, as_shrunk):
                is_middle = as_middle < as_shrunk
        if (side - size) % 2 if is_middle else side % size:
            raise InputError(
                f"{self._name} gives {size} pixels for a tile of {side}, which are neither its "
                "middle nor smaller by a whole factor; export it with an output of the tile's size."
            )
        return (side - size) // 2 if is_middle else 0

    def _output_keys(self, keys: ExternalCard, given: ExternalCard, planes: Array) -> ExternalCard:
        kinds, count = self._facts.output_kinds or {}, len(planes)
        kind = kinds.get(keys.output or next(iter(kinds), ""))
        if kind in ("probabilities", "labels") and keys.activation in ("sigmoid", "softmax"):
            raise InputError(
                f"{self._name} already gives {kind}, so the card's activation would be applied "
                "twice; leave that key out."
            )
        activation = keys.activation or self._activation(kind, planes)
        if activation == "softmax" and count == 1:
            raise InputError(f'{self._name} gives one class; set its activation to "sigmoid".')
        if activation == "labels" and count > 1:
            raise InputError(f"{self._name} gives {count} planes, so they are not labels.")
        classes, names = keys.building_class, self._facts.class_names or {}
        if count == 1 and activation != "labels" and given.building_class is None:
            if names and classes is None:
                raise InputError(
                    f"The one class of {self._name} is {list(names.values())[-1]}; if that means "
                    "buildings, give --model-card with building_class = 0."
                )
            classes = 0
        elif classes is None and not names and (count == 2 or activation == "labels"):
            classes, self._guesses_label = 1, activation == "labels"
            self._guess("class 1 is taken as building", "building_class")
        keys = replace(keys, activation=activation, building_class=classes)
        highest = max([*keys.building_classes, keys.edge_class or 0])
        if activation != "labels" and highest >= count:
            raise InputError(
                f"{self._name} has no class {highest}: it gives {count}, numbered from 0."
            )
        return keys

    def _activation(self, kind: str | None, planes: Array) -> Activation | None:
        if kind is None and self._facts.is_deepness:
            kind = "probabilities" if 0 <= planes.min() <= planes.max() <= 1 else "logits"
            self._guess(f"its output is taken as {kind}", "activation")
        if kind != "logits":
            return None if kind is None else "labels" if kind == "labels" else "none"
        if len(planes) > 1:
            self._guess("its classes are taken to exclude each other, by softmax", "activation")
        return "softmax" if len(planes) > 1 else "sigmoid"

    def _model(self, keys: ExternalCard) -> ExternalModel:
        exported = self._facts.own_card
        usual = WITHOUT_EDGE if keys.edge_class is None else Thresholds()
        usual = exported.thresholds if exported else replace(usual, min_area=Thresholds.min_area)
        asked = Outlining(low=keys.low, high=keys.high, edge=keys.edge, min_area=keys.min_area)
        bands = next(s for s in BAND_SETS if set(keys.bands or ()) <= {*s, "grey"})
        assert keys.pixel_size is not None
        spec = ModelSpec(
            bands=bands,
            pixel_size=keys.pixel_size,
            pixel_range=keys.pixel_range,
            thresholds=usual.overridden(asked),
        )
        return ExternalModel(
            self._name,
            uuid.uuid4().hex,
            spec,
            keys,
            self._network,
            warnings=tuple(self._warnings),
            is_export=exported is not None,
            calibration=exported.calibration if exported else None,
            margin=self._margin,
            guesses_label=self._guesses_label,
        )

    def _guess(self, what: str, key: str) -> None:
        self._warnings.append(f"{self._name}: {what}; {key} in --model-card overrules this.")

    def _lacking(self, keys: list[str]) -> InputError:
        choices = dict(_CHOICES)
        if names := self._facts.class_names:
            choices["building_class"] = "one of " + ", ".join(f"{n} for {names[n]}" for n in names)
        listed = "; ".join(f"{key} ({choices[key]})" for key in keys)
        return InputError(
            f"{self._name} does not say all that is needed; give --model-card with {listed}."
        )
