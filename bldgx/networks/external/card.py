"""The card that says what another tool's model takes and gives."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import msgspec
import numpy as np

from bldgx.core import limits
from bldgx.core.locations import CardSource, is_location
from bldgx.core.records import from_mapping, read_toml
from bldgx.errors import InputError
from bldgx.settings import check_range

FORMAT_VERSION = 1

Band = Literal["red", "green", "blue", "grey", "nir", "height"]
Activation = Literal["sigmoid", "softmax", "none", "labels"]


@dataclass(frozen=True, kw_only=True)
class ExternalCard:
    """None stands for a key that is not known. The manual's page on your own model lists them."""

    format_version: int = FORMAT_VERSION
    layout: Literal["NCHW", "NHWC"] | None = None
    bands: tuple[Band, ...] | None = None
    scaling: Literal["0-1", "0-255", "imagenet"] | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    pixel_size: float | None = None
    pixel_range: tuple[float, float] | None = None
    tile: int | None = None
    output: str | None = None
    building_class: int | tuple[int, ...] | None = None
    edge_class: int | None = None
    activation: Activation | None = None
    low: float | None = None
    high: float | None = None
    edge: float | None = None
    min_area: float | None = None

    def __post_init__(self) -> None:
        check_range("format_version", self.format_version, 1, FORMAT_VERSION)
        check_range("pixel_size", self.pixel_size, *limits.MODEL_PIXEL_SIZE)
        check_range("tile", self.tile, *limits.TILE)
        for name in ("bands", "mean", "std", "building_class"):
            if getattr(self, name) == ():
                raise InputError(f"{name} is an empty list; fill it, or leave the key out.")
        check_range("std", self.std and min(self.std), 1e-6)  # type: ignore[arg-type]
        for number in (*self.building_classes, self.edge_class):
            check_range("The number of a class", number, 0)
        if self.scaling == "imagenet" and (self.mean or self.std):
            raise InputError('scaling = "imagenet" has its own mean and std; use "0-1" with yours.')

    @property
    def building_classes(self) -> tuple[int, ...]:
        classes = self.building_class
        return (classes,) if isinstance(classes, int) else classes or ()

    @property
    def known(self) -> dict[str, Any]:
        """The keys that have a value."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    def over(self, other: "ExternalCard") -> "ExternalCard":
        """This card, with its gaps filled from the other. A scaling is taken over as a whole."""
        return replace(replace(other, mean=None, std=None) if self.scaling else other, **self.known)


def read_external_card(source: CardSource | None) -> ExternalCard:
    """Reads the user's TOML file, or takes its keys from a mapping."""
    if source is None:
        return ExternalCard()
    if is_location(source):
        name, keys = source, read_toml(Path(source), FORMAT_VERSION)
    elif isinstance(source, Mapping):
        given = {key: value for key, value in source.items() if value is not None}
        name, keys = "--model-card", msgspec.to_builtins(given, enc_hook=_builtin)
    else:
        raise InputError(f"--model-card takes a TOML file or a dict, not {type(source).__name__}.")
    try:
        return from_mapping(ExternalCard, keys)
    except InputError as error:
        raise InputError(f"In {name}: {error.message}") from error


def _builtin(value: object) -> object:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
