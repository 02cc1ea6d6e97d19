"""Stores one side's buildings as WKB, so that a million of them take little memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from bldgx.core.arrays import Array

# Buildings are unpacked into shapely geometries about this many at a time.
CHUNK = 20_000


@dataclass(frozen=True)
class BuildingSet:
    """Arrays with one row per building, in metres. ``bounds`` holds west, south, east and north."""

    wkb: Array
    bounds: Array
    area: Array

    @classmethod
    def pack(cls, source: Array, convert: Callable[[Array], Array]) -> "BuildingSet":
        """Build a set from ``source``, calling ``convert`` to turn each chunk into polygons."""
        parts = map(convert, np.array_split(source, len(source) // CHUNK + 1))
        columns = [(shapely.to_wkb(p), shapely.bounds(p), shapely.area(p)) for p in parts]
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def __len__(self) -> int:
        return len(self.wkb)

    @property
    def centres(self) -> Array:
        """The centre of each building's bounding box."""
        return (self.bounds[:, :2] + self.bounds[:, 2:]) / 2

    def shapes(self, rows: Array) -> Array:
        """Return the buildings in ``rows`` as shapely geometries."""
        return shapely.from_wkb(self.wkb[rows])

    def moved(self, move: Callable[[Array], Array]) -> "BuildingSet":
        """Return a new set with ``move`` applied to the geometries."""
        return self.pack(self.wkb, lambda wkb: move(shapely.from_wkb(wkb)))

    def meeting(self, bounds: Array) -> Array:
        """Return the rows whose bounds intersect the bounding box of all of ``bounds``."""
        low, high = bounds[:, :2].min(axis=0), bounds[:, 2:].max(axis=0)
        west, south, east, north = self.bounds.T
        return np.flatnonzero(
            (west <= high[0]) & (east >= low[0]) & (south <= high[1]) & (north >= low[1])
        )

    def neighbourhoods(self) -> Iterator[Array]:
        """Yield all the rows, in spatially compact batches of at most ``CHUNK``."""
        centres, waiting = self.centres, [np.arange(len(self))] if len(self) else []
        while waiting:
            rows = waiting.pop()
            if len(rows) <= CHUNK:
                yield rows
                continue
            along = centres[rows, np.ptp(centres[rows], axis=0).argmax()]
            waiting += np.array_split(rows[along.argsort()], 2)
