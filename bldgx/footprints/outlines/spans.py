"""Concatenates many short arrays so that one NumPy call can process them all.

One building has too few points to justify the overhead of a call. The result for a span never
depends on the spans beside it, because the output must not depend on how the scene is divided into
blocks.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import shapely

from bldgx.core.arrays import Array

Rings = list[list[complex]]
"""A polygon's rings, the outer one first. No ring repeats its first point."""


class Spans:
    """The layout of a ragged array: consecutive spans of the given lengths, none of them empty.

    For each element, ``owner`` is the index of its span and ``place`` is its index in that span.
    """

    def __init__(self, lengths: Sequence[int] | Array) -> None:
        self.lengths = np.asarray(lengths, np.intp)
        self.stops = self.lengths.cumsum()
        self.starts = self.stops - self.lengths
        self.owner = self.spread(np.arange(len(self.lengths)))
        self.place = np.arange(len(self.owner)) - self.spread(self.starts)

    def spread(self, values: Array) -> Array:
        """Repeat each span's value once for every element of that span."""
        return values.repeat(self.lengths, axis=0)

    def around(self, steps: int) -> Array:
        """Return the index of the element ``steps`` after each one, wrapping within its span."""
        return self.spread(self.starts) + (self.place + steps) % self.spread(self.lengths)

    def sum(self, values: Array) -> Array:
        """Return the sum of each span's values."""
        return np.add.reduceat(values, self.starts)

    def argmax(self, values: Array) -> Array:
        """Return the index, within each span, of its first largest value."""
        best = values == self.spread(np.maximum.reduceat(values, self.starts))
        return np.minimum.reduceat(np.where(best, self.place, len(values)), self.starts)

    def bounds(self, shapes: Array) -> Array:
        """Return the bounds around each span's geometries."""
        low, high = np.hsplit(shapely.bounds(shapes), 2)
        return np.hstack([np.fmin.reduceat(low, self.starts), np.fmax.reduceat(high, self.starts)])

    def cut(self, values: Array) -> list[Array]:
        """Split ``values`` into one array for each span."""
        return [values[start:stop] for start, stop in pairwise([0, *self.stops.tolist()])]


def as_xy(points: Array) -> Array:
    """Convert complex points to rows of (x, y)."""
    return np.ascontiguousarray(points, complex).view(float).reshape(-1, 2)


def rings_of(polygons: Array) -> list[Rings]:
    rings, owners = shapely.get_rings(polygons, return_index=True)
    points = shapely.get_coordinates(rings).view(complex).ravel().tolist()
    ends = pairwise([0, *shapely.get_num_coordinates(rings).cumsum().tolist()])
    found: list[Rings] = [[] for _ in polygons]
    for owner, (start, stop) in zip(owners.tolist(), ends, strict=True):
        found[owner].append(points[start : stop - 1])
    return found


def polygon_of(rings: Rings) -> shapely.Polygon:
    if not rings:
        return shapely.Polygon()
    shell, *holes = (as_xy(np.array(ring)) for ring in rings)
    return shapely.polygons(shell, list(map(shapely.linearrings, holes)) or None)
