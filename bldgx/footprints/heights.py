"""A building's heights, from the pixels under its roof."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import HEIGHT_FIELDS
from bldgx.footprints.probability_map import ProbabilityMap

_HIGH_PERCENTILE = 95
_LEAST_KNOWN_SHARE = 0.25


class RoofHeights(NamedTuple):
    """Metres. ``ground`` is the terrain's elevation, or NaN without a surface model."""

    median: float
    high: float
    mean: float
    ground: float


def measure_heights(
    probabilities: ProbabilityMap, labels: Array, label: int, box: Box
) -> RoofHeights | None:
    """None if too few of the label's pixels have a height."""
    if probabilities.height is None:
        return None
    where = np.s_[box.top : box.bottom, box.left : box.right]
    own = labels[where] == label
    known = own & np.isfinite(probabilities.height[where])
    heights = np.sort(probabilities.height[where][known])
    if len(heights) < _LEAST_KNOWN_SHARE * np.count_nonzero(own):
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
    """The mean over the pieces of one building, each given with its number of pixels."""
    known = [(heights, pixels) for heights, pixels in parts if heights is not None]
    if not known:
        return None
    values, weights = zip(*known, strict=True)
    return RoofHeights(*np.average(values, 0, weights).tolist())


def height_fields(heights: RoofHeights | None, area: float) -> tuple[float | None, ...]:
    """The values of ``HEIGHT_FIELDS``."""
    if heights is None:
        return (None,) * len(HEIGHT_FIELDS)
    ground = None if math.isnan(heights.ground) else round(heights.ground, 2)
    return round(heights.median, 2), round(heights.high, 2), round(heights.mean * area, 1), ground
