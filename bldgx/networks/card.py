"""What a model file says about itself."""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from bldgx.core import limits
from bldgx.core.channels import BAND_SETS, MEAN, STD, USUAL_PIXEL_SIZE
from bldgx.core.records import from_mapping
from bldgx.errors import InputError
from bldgx.networks.registry import check_architecture, find_architecture
from bldgx.settings import Outlining, check_range

FORMAT_VERSION = 3

Calibration = Literal["edge", "distance"]
"""A model with a distance head has a wider band of edge probability, and other quality weights."""


@dataclass(frozen=True)
class Thresholds:
    """Markers lie above ``high`` and below ``edge``, and grow to ``low``. Areas are in m2.

    A component without a marker is kept if any pixel is above ``high``. Two buildings are
    set apart if the building probability along their border is below ``gap``.
    """

    low: float = 0.5
    high: float = 0.6
    edge: float = 0.5
    marker_area: float = 2.0
    min_area: float = 4.0
    gap: float = 0.0

    def __post_init__(self) -> None:
        check_range("low", self.low, 0.01, 0.99)
        check_range("high", self.high, self.low, 0.99)
        check_range("edge", self.edge, 0.01, 1)
        check_range("marker_area", self.marker_area, 0)
        check_range("min_area", self.min_area, 0)
        check_range("gap", self.gap, 0, 1)

    def overridden(self, asked: Outlining) -> "Thresholds":
        """These thresholds under the user's. One left unset moves to keep low under high."""
        low = asked.low or min(self.low, asked.high or 1)
        min_area = self.min_area if asked.min_area is None else asked.min_area
        high, edge = asked.high or max(self.high, low), asked.edge or self.edge
        gap = self.gap if asked.gap is None else asked.gap
        return replace(self, low=low, high=high, edge=edge, min_area=min_area, gap=gap)


# HA U-Net's paper splits buildings by their probability alone, with these values.
WITHOUT_EDGE = Thresholds(low=0.5, high=0.9, marker_area=0, min_area=0)


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """What reading and outlining need to know of any model: its input and its thresholds."""

    bands: tuple[str, ...] = BAND_SETS[1]
    pixel_size: float = USUAL_PIXEL_SIZE
    pixel_range: tuple[float, float] | None = None
    thresholds: Thresholds = Thresholds()

    def __post_init__(self) -> None:
        if self.bands not in BAND_SETS:
            choices = " or ".join(", ".join(bands) for bands in BAND_SETS)
            raise InputError(f"bands must be {choices}.")
        check_range("pixel_size", self.pixel_size, *limits.MODEL_PIXEL_SIZE)
        if self.pixel_range is not None:
            finest, coarsest = self.pixel_range
            check_range("The start of pixel_range", finest, self.pixel_size / 4, self.pixel_size)
            check_range("The end of pixel_range", coarsest, self.pixel_size, self.pixel_size * 4)


@dataclass(frozen=True, kw_only=True)
class Card(ModelSpec):
    """The card in a model file of ours. ``ranges`` are for int8; ``scores`` are by site."""

    format_version: int = FORMAT_VERSION
    architecture: str
    options: dict[str, Any] = field(default_factory=dict)
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()
    description: str = ""
    parameters: int = 0
    gmac: float = 0.0
    training: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_architecture(self.architecture, self.options)
        for name, usual in (("mean", MEAN), ("std", STD)):
            values = getattr(self, name) or tuple(usual[band] for band in self.bands)
            if len(values) != len(self.bands):
                raise InputError(f"{name} must have one value for each band.")
            object.__setattr__(self, name, values)
        check_range("std", min(self.std), 1e-3)

    @property
    def calibration(self) -> Calibration:
        """Which weights estimate the quality of this model's buildings."""
        return "distance" if self.options.get("distance") else "edge"

    @property
    def has_graph(self) -> bool:
        """Whether the network can run in ONNX Runtime, without torch."""
        return find_architecture(self.architecture).graph_module is not None

    def to_json(self) -> str:
        return json.dumps(asdict(self), separators=(",", ":"), allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> "Card":
        if len(text) > limits.CARD_BYTES:
            raise InputError(f"it is larger than {limits.CARD_BYTES // 2**20} MB.")
        try:
            mapping = json.loads(text)
            version = mapping["format_version"]
            newer = version > FORMAT_VERSION
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError("it is damaged; get the file again.") from error
        if newer:
            raise InputError(f"its format, {version}, is newer than this bldgx; upgrade bldgx.")
        return from_mapping(cls, mapping)
