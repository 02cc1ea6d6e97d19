"""One row of the output."""

from typing import NamedTuple

LAYER = "buildings"


class Building(NamedTuple):
    """The names after ``wkb`` are the output's fields."""

    wkb: bytes
    id: str
    area_m2: float
    perimeter_m: float
    confidence: float
    orientation_deg: float
    truncated: bool
    height_m: float | None
