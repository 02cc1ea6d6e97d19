"""What a model file says about itself."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from bldgx.core import limits
from bldgx.core.channels import BAND_SETS, MEAN, STD, USUAL_PIXEL_SIZE
from bldgx.core.records import from_mapping
from bldgx.errors import InputError
from bldgx.networks.registry import check_architecture
from bldgx.settings import check_range

FORMAT_VERSION = 3


@dataclass(frozen=True)
class Thresholds:
    """Markers lie above ``high`` and below ``edge``, and grow to ``low``. Areas are in m2.

    A component without a marker is kept if any pixel is above ``high``.
    """

    low: float = 0.5
    high: float = 0.6
    edge: float = 0.5
    marker_area: float = 2.0
    min_area: float = 4.0

    def __post_init__(self) -> None:
        check_range("low", self.low, 0.01, 0.99)
        check_range("high", self.high, self.low, 0.99)
        check_range("edge", self.edge, 0.01, 1)
        check_range("marker_area", self.marker_area, 0)
        check_range("min_area", self.min_area, 0)


@dataclass(frozen=True, kw_only=True)
class Card:
    """``ranges`` are the activation ranges for int8; ``scores`` are by validation site."""

    format_version: int = FORMAT_VERSION
    architecture: str
    options: dict[str, Any] = field(default_factory=dict)
    bands: tuple[str, ...] = BAND_SETS[1]
    mean: tuple[float, ...] = ()
    std: tuple[float, ...] = ()
    pixel_size: float = USUAL_PIXEL_SIZE
    pixel_range: tuple[float, float] | None = None
    thresholds: Thresholds = Thresholds()
    description: str = ""
    parameters: int = 0
    gmac: float = 0.0
    training: dict[str, Any] = field(default_factory=dict)
    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_architecture(self.architecture, self.options)
        if self.bands not in BAND_SETS:
            choices = " or ".join(", ".join(bands) for bands in BAND_SETS)
            raise InputError(f"bands must be {choices}.")
        for name, usual in (("mean", MEAN), ("std", STD)):
            values = getattr(self, name) or tuple(usual[band] for band in self.bands)
            if len(values) != len(self.bands):
                raise InputError(f"{name} must have one value for each band.")
            object.__setattr__(self, name, values)
        check_range("std", min(self.std), 1e-3)
        check_range("pixel_size", self.pixel_size, *limits.MODEL_PIXEL_SIZE)
        if self.pixel_range is not None:
            finest, coarsest = self.pixel_range
            check_range("The start of pixel_range", finest, self.pixel_size / 4, self.pixel_size)
            check_range("The end of pixel_range", coarsest, self.pixel_size, self.pixel_size * 4)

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
