"""Polygons on a pixel grid: labels, or an area of interest."""

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.locations import Location
from bldgx.errors import InputError
from bldgx.reading.grid import Grid, box_around
from bldgx.reading.vectors.polygons import AREA_LAYER, Polygons, read_polygons, repair


class Shapes:
    """``geometries`` are those that meet the grid, in pixel coordinates."""

    def __init__(self, geometries: Array) -> None:
        self.geometries = geometries
        self._tree = shapely.STRtree(geometries)

    @classmethod
    def on_grid(cls, polygons: Polygons, grid: Grid) -> "Shapes":
        with np.errstate(invalid="ignore"):
            geometries = repair(grid.to_pixels(polygons.geometries, polygons.crs))
        return cls(geometries[shapely.intersects(geometries, box_polygon(grid.box))])

    @property
    def boxes(self) -> list[Box]:
        parts = shapely.get_parts(self.geometries)
        return [box_around(*bounds) for bounds in shapely.bounds(parts)]

    def meets(self, box: Box) -> bool:
        return bool(len(self._tree.query(box_polygon(box), predicate="intersects")))

    def burn(self, box: Box, finer: int = 1) -> Array:
        """int32: the number, from 1, of the geometry over each pixel's centre."""
        shape = (box.shape[0] * finer, box.shape[1] * finer)
        found = np.sort(self._tree.query(box_polygon(box)))
        if not len(found):
            return np.zeros(shape, np.int32)
        transform = Affine.translation(box.left, box.top) @ Affine.scale(1 / finer)
        numbered = zip(self.geometries[found], (found + 1).tolist(), strict=True)
        return rasterize(numbered, shape, transform=transform, dtype="int32")


def box_polygon(box: Box) -> shapely.Polygon:
    return shapely.box(box.left, box.top, box.right, box.bottom)


def read_area(location: Location) -> Polygons:
    """An area of interest, with its long sides divided so that they bend when reprojected."""
    area = read_polygons(location, AREA_LAYER)
    if not len(area.geometries):
        raise InputError(f"{area.name} holds no polygon; draw the area for --aoi as a polygon.")
    divided = shapely.segmentize(area.geometries, shapely.length(area.geometries) / 64)
    return Polygons(area.name, divided, area.crs)


def extent_of(grid: Grid) -> Polygons:
    border = shapely.segmentize(box_polygon(grid.box), max(grid.box.shape) / 16)
    return Polygons("the image", grid.to_map(np.array([border])), grid.crs)
