"""The coordinate system, in metres east and north, in which two sides are compared."""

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
