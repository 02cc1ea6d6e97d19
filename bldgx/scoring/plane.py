"""The plane, in metres east and north, on which two sides are compared, and buildings on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.vectors.polygons import Polygons

# A projected CRS is used as it is if its scale is within this fraction of true scale, and its axes
# are within about this many radians of east and north.
_SCALE_ERROR = 0.005
_TURN_ERROR = 0.07
# Buildings are unpacked into shapely geometries about this many at a time.
CHUNK = 20_000


@dataclass(frozen=True)
class Plane:
    """A CRS, and the factors that convert its x and y coordinates to metres east and north."""

    crs: str | None
    scale: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def around(cls, extent: Polygons, grid: Grid | None) -> "Plane":
        """Choose a plane that has true distances around ``extent``.

        ``grid`` is the grid of the raster whose outline ``extent`` is, or None if there is none.
        """
        x, y = shapely.total_bounds(extent.geometries).reshape(2, 2).mean(axis=0)
        steps = crs_tools.ground_steps(x + np.array([0, 1, 0]), y + np.array([0, 0, 1]), extent.crs)
        scale = grid.ground_scale if grid else 1.0
        if extent.crs is None or not crs_tools.is_on_earth(extent.crs):
            scale *= steps[0, 0]
            return cls(extent.crs, (scale, -scale if grid and not grid.is_placed else scale))
        is_true = np.allclose(np.hypot(*steps), 1, atol=_SCALE_ERROR) and np.allclose(
            steps, np.eye(2), atol=_TURN_ERROR
        )
        crs = extent.crs if is_true else crs_tools.centred_on(x, y, extent.crs)
        return cls(crs, (scale, scale))

    def to_metres(self, geometries: Array, crs: str | None) -> Array:
        """Convert geometries from ``crs`` to this plane."""
        return _scaled(crs_tools.reproject(geometries, crs, self.crs), np.array(self.scale))

    def from_metres(self, geometries: Array, crs: str | None) -> Array:
        """Convert geometries from this plane to ``crs``."""
        return crs_tools.reproject(_scaled(geometries, 1 / np.array(self.scale)), self.crs, crs)


def _scaled(geometries: Array, scale: Array) -> Array:
    return (
        geometries if (scale == 1).all() else shapely.transform(geometries, lambda xy: xy * scale)
    )


@dataclass(frozen=True)
class BuildingSet:
    """One side's buildings in metres, as WKB, so that a million of them take little memory."""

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
