"""One row of the output."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

LAYER = "buildings"
CHANGES_LAYER = "changes"
EDITS_LAYER = "edits"
CELLS_LAYER = "cells"
COUNTS_LAYER = "counts"
MATCHES_LAYER = "matches"
AREA_LAYER = "aoi"
ZONES_LAYER = "zones"
STYLE_NAME = "bldgx"
CORRECTED = "corrected"
# A class or a layer whose name matches this is taken to hold the buildings.
BUILDING_NAME = re.compile(r"(?i)build|bldg|house|roof|b[aâ]ti|geb[aä]e?ude|gebouw|edific")
STATUSES = ("new", "gone", "changed", "same", "unseen")
SHAPE_FIELDS = ("area_m2", "perimeter_m", "orientation_deg")
# The last needs a surface model; the others, any height.
HEIGHT_FIELDS = ("height_m", "height_max_m", "volume_m3", "ground_m")
_NEGATION = re.compile(r"(?i)(?<![a-z])(no|non|not)(\b|_|build)")


def is_building_class(name: str) -> bool:
    """Whether a class is named like buildings, which "non-building" is not."""
    return bool(BUILDING_NAME.search(name)) and not _NEGATION.search(name)


def holds_changes(fields: Iterable[str]) -> bool:
    """Whether a layer with these fields is one that ``compare`` wrote."""
    return {"status", "detail", "area_now_m2", "area_before_m2", "confidence"} <= set(fields)


class Drawn(NamedTuple):
    """A new shapely outline in a layer's CRS, and values for those of our fields that it has."""

    shape: Any
    values: Mapping[str, Any] = {}


class Building(NamedTuple):
    """The names after ``wkb`` are the output's fields."""

    wkb: bytes
    id: str
    area_m2: float
    perimeter_m: float
    confidence: float
    orientation_deg: float
    truncated: bool
    quality: float | None = None
    guide_id: str | None = None
    height_m: float | None = None
    height_max_m: float | None = None
    volume_m3: float | None = None
    ground_m: float | None = None
