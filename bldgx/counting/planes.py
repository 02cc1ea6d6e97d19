"""Flat maps on which a grid has true squares: one for a region, or else each UTM zone's."""

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.reading import crs as crs_tools
from bldgx.writing.blocks import TRUE_SCALE, scale_errors

# A side of so many metres bends by millimetres when it is converted.
_LONGEST_SIDE = 500
# A border lies this many degrees within its zone, so that none falls beyond the antimeridian.
_INSET = 1e-9


def is_true_at(
    points: Array, crs: str | None, plane: str | None, share: float = TRUE_SCALE
) -> bool:
    """Return whether lengths in ``plane`` are true to this share at all the points of ``crs``."""
    if plane is None or not crs_tools.is_on_earth(plane):
        return True
    placed = np.column_stack(crs_tools.convert(points[:, 0], points[:, 1], crs, plane))
    return bool((scale_errors(placed, plane) < share).all())


def zone_in_degrees(code: int) -> shapely.Polygon:
    """Return the part of the Earth that belongs to the UTM zone of an EPSG code."""
    west, south = code % 100 * 6 - 186, 0 if code < 32700 else -90
    return shapely.box(west + _INSET, south, west + 6 - _INSET, south + 90)


def on_zone(area: shapely.Geometry, code: int) -> shapely.Geometry:
    """Convert an area from degrees to a UTM zone."""
    return crs_tools.reproject(area.segmentize(0.01), crs_tools.WGS84, f"EPSG:{code}")


def in_degrees(shapes: Array, plane: str | None) -> Array:
    return crs_tools.reproject(shapely.segmentize(shapes, _LONGEST_SIDE), plane, crs_tools.WGS84)


def cut_to(shapes: Array, area: shapely.Geometry) -> Array:
    """Return the part of each shape that lies in the area."""
    shapely.prepare(area)
    is_cut, shapes = ~shapely.contains(area, shapes), shapes.copy()
    shapes[is_cut] = shapely.intersection(shapes[is_cut], area)
    return shapes
