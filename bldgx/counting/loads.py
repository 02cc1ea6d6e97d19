"""How many houses may stand at each place, to go by the outlines that were found.

One outline can cover a block of houses, so its area counts as well as the outline itself.
"""

from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.counting.census import Census

# An empty cell can still hide a building, so every cell counts as if it held this many more.
UNSEEN = 1.0
# An outline of over this many times the median area is spread over points within it.
_LARGE = 2
_MOST_POINTS = 200
_OUTLINES_AT_ONCE = 20_000
# Multiples of these two numbers cover a square evenly, however few are taken.
_STEPS = np.array([0.7548776662466927, 0.5698402909980532])


class Loads(NamedTuple):
    """Points in the buildings' CRS, and the houses that each stands for."""

    points: Array
    houses: Array

    @classmethod
    def of(cls, census: Census) -> "Loads":
        """Each outline is half a house, and each median area of roof is another half."""
        if not len(census.rows):
            return cls(census.points, census.areas)
        roofs = census.areas / np.median(census.areas)
        large = np.flatnonzero(roofs > _LARGE)
        parts = [
            _spread(census, some, roofs[some])
            for some in np.array_split(large, len(large) // _OUTLINES_AT_ONCE + 1)
        ]
        points, owners = map(np.concatenate, zip(*parts, strict=True))
        shares = roofs / (np.bincount(owners, minlength=len(roofs)) + 1) / 2
        return cls(np.vstack([census.points, points]), np.append(0.5 + shares, shares[owners]))


def _spread(census: Census, buildings: Array, roofs: Array) -> tuple[Array, Array]:
    """Return points within these buildings, and the building of each."""
    rows, counts = census.rows[buildings], np.minimum(3 * roofs, _MOST_POINTS).astype(int)
    shapes, owners = census.layer.shapes(rows), np.arange(len(rows)).repeat(counts)
    shapely.prepare(shapes)
    places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    low, high = np.hsplit(census.layer.bounds[rows][owners], 2)
    points = low + (0.5 + places[:, None] * _STEPS) % 1 * (high - low)
    is_within = shapely.contains_xy(shapes[owners], *points.T)
    return points[is_within], buildings[owners[is_within]]
