"""Measures a building's height from the height model's values within its footprint."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import HEIGHT_FIELDS
from bldgx.footprints.probability_map import ProbabilityMap

_HIGH_PERCENTILE = 95
_LEAST_KNOWN_SHARE = 0.25
# A warning is given if over the first share of the buildings have an unlikely height, or over the
# second have none.
_ODD_SHARE, _UNKNOWN_SHARE = 0.25, 0.01
_UNKNOWN = "lie where the height raster has no data"
# An outline that stands lower than this many metres may be a court or a pool, and gets at most this
# quality. It may also be a house that is newer than the heights, so it stays.
FLAT, QUALITY_IF_FLAT = 2.0, 0.1
_LOWEST, _TALLEST = 1.0, 100.0  # metres


class RoofHeights(NamedTuple):
    """Statistics of a roof's height above ground, in metres. ``high`` is the 95th percentile.

    ``ground`` is the terrain's mean elevation, or NaN if there is no surface model.
    """

    median: float
    high: float
    mean: float
    ground: float


def measure_heights(
    probabilities: ProbabilityMap, labels: Array, label: int, box: Box
) -> RoofHeights | None:
    """Measure one label within ``box``, or return None if too few of its pixels have a height."""
    if probabilities.height is None:
        return None
    where = np.s_[box.top : box.bottom, box.left : box.right]
    on_roof = labels[where] == label
    known = on_roof & np.isfinite(probabilities.height[where])
    heights = np.sort(probabilities.height[where][known])
    if len(heights) < _LEAST_KNOWN_SHARE * np.count_nonzero(on_roof):
        return None
    count = len(heights)
    return RoofHeights(
        (heights.item((count - 1) // 2) + heights.item(count // 2)) / 2,
        heights.item(count * _HIGH_PERCENTILE // 100),
        float(heights.clip(0).mean(dtype=float)),
        math.nan
        if probabilities.ground is None
        else float(probabilities.ground[where][known].mean(dtype=float)),
    )


def combine_heights(parts: Iterable[tuple[RoofHeights | None, int]]) -> RoofHeights | None:
    """Average the heights of a building's pieces, weighting each by its number of pixels.

    Return None if no piece has heights.
    """
    known = [(heights, pixels) for heights, pixels in parts if heights is not None]
    if not known:
        return None
    values, weights = zip(*known, strict=True)
    return RoofHeights(*np.average(values, 0, weights).tolist())


def height_fields(heights: RoofHeights | None, area: float) -> tuple[float | None, ...]:
    """Return the values of ``HEIGHT_FIELDS`` for a building of ``area`` m2, None where unknown."""
    if heights is None:
        return (None,) * len(HEIGHT_FIELDS)
    ground = None if math.isnan(heights.ground) else round(heights.ground, 2)
    return round(heights.median, 2), round(heights.high, 2), round(heights.mean * area, 1), ground


def height_oddity(height: float | None) -> str:
    """What is wrong with a building's height, as the end of a warning; empty if nothing is."""
    if height is None or math.isnan(height):
        return _UNKNOWN
    if height < _LOWEST:
        return f"are under {_LOWEST:g} m high; check the date and the place of the heights"
    if height > _TALLEST:
        return f"are over {_TALLEST:g} m high; check the datum of the heights, and --height-unit"
    return ""


def height_warnings(oddities: Counter[str]) -> list[str]:
    """Return a warning for each oddity that many of the buildings have."""
    return [
        f"{count / oddities.total():.0%} of the buildings {oddity}."
        for oddity, count in oddities.items()
        if oddity and count > 2
        if count > (_UNKNOWN_SHARE if oddity == _UNKNOWN else _ODD_SHARE) * oddities.total()
    ]
