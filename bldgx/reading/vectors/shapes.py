"""Polygons on a pixel grid: labels, or an area of interest."""

import os
import re
from contextlib import suppress
from dataclasses import replace

import msgspec
import numpy as np
import shapely
from affine import Affine
from numpy.typing import DTypeLike
from rasterio.features import rasterize

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import AREA_LAYER
from bldgx.core.locations import AreaSource, is_location
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid, box_around
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.polygons import Polygons, place_near, repair
from bldgx.reading.vectors.reader import read_polygons


class Shapes:
    """``geometries`` are those that meet the grid, in pixel coordinates."""

    def __init__(self, geometries: Array) -> None:
        self.geometries = geometries
        self.warnings: tuple[str, ...] = ()
        self._tree = shapely.STRtree(geometries)

    @classmethod
    def on_grid(cls, polygons: Polygons, grid: Grid) -> "Shapes":
        placed = place_near(polygons, extent_of(grid))
        with np.errstate(invalid="ignore"):
            geometries = repair(grid.to_pixels(placed.geometries, placed.crs))
        shapes = cls(geometries[shapely.intersects(geometries, box_polygon(grid.box))])
        shapes.warnings = placed.warnings
        return shapes

    @property
    def boxes(self) -> list[Box]:
        parts = shapely.get_parts(self.geometries)
        return [box_around(*bounds) for bounds in shapely.bounds(parts)]

    def meets(self, box: Box) -> bool:
        return bool(len(self._tree.query(box_polygon(box), predicate="intersects")))

    def burn(self, box: Box, finer: int = 1, dtype: DTypeLike = np.int32) -> Array:
        """The number, from 1, of the geometry over each pixel's centre."""
        shape = (box.shape[0] * finer, box.shape[1] * finer)
        found = np.sort(self._tree.query(box_polygon(box)))
        if not len(found):
            return np.zeros(shape, dtype)
        transform = Affine.translation(box.left, box.top) @ Affine.scale(1 / finer)
        # GEOS writes and msgspec reads a geometry far faster than shapely describes it.
        described = map(msgspec.json.decode, shapely.to_geojson(self.geometries[found]))
        numbered = zip(described, (found + 1).tolist(), strict=True)
        return rasterize(numbered, shape, transform=transform, dtype=dtype)


def box_polygon(box: Box) -> shapely.Polygon:
    return shapely.box(box.left, box.top, box.right, box.bottom)


def read_area(source: AreaSource | Polygons) -> Polygons:
    """An area of interest, with its long sides divided so that they bend when reprojected."""
    area = _box_in_degrees(source) or read_polygons(source, Selection.named(AREA_LAYER))  # type: ignore[arg-type]
    if not len(area.geometries):
        raise InputError(f"{area.name} holds no polygon; draw the area for --aoi as a polygon.")
    divided = shapely.segmentize(area.geometries, shapely.length(area.geometries) / 64)
    return replace(area, geometries=divided)


def is_box(text: str) -> bool:
    """Whether it reads as WEST,SOUTH,EAST,NORTH."""
    return bool(re.fullmatch(r"[-+\d.eE\s]+(,[-+\d.eE\s]+)+", text)) and not os.path.exists(text)


def _box_in_degrees(source: object) -> Polygons | None:
    if isinstance(source, tuple | list | np.ndarray):
        source = ",".join(map(str, source))
    if not (is_location(source) and is_box(text := os.fspath(source))):
        return None
    with suppress(ValueError):
        west, south, east, north = map(float, text.split(","))
        east += 360 if west > 90 and east < -90 else 0
        if -180 <= west < east <= 360 and -90 <= south < north <= 90:
            box = shapely.box(west, south, east, north)
            return Polygons(f"The area {text}", np.array([box]), crs_tools.WGS84)
    raise InputError(f"--aoi takes a file, or WEST,SOUTH,EAST,NORTH in degrees, not {text}.")


def extent_of(grid: Grid) -> Polygons:
    border = shapely.segmentize(box_polygon(grid.box), max(grid.box.shape) / 16)
    return Polygons("the image", grid.to_map(np.array([border])), grid.crs)
