"""Fits new outlines between neighbours that must not move. Coordinates are in pixels."""

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.footprints.outlines.party_walls import join_walls, without

# A new outline that comes this near to a neighbour shares a wall with it.
_TOUCHING = 1.2
_AREA_RATIOS = (0.75, 1.3)


def fit_between(shape: shapely.Polygon, neighbours: Array) -> shapely.Polygon:
    """Move the walls that face a touching neighbour onto its walls, and cut off any overlap.

    The result is empty if the neighbours cover all of the shape.
    """
    near = shapely.get_parts(neighbours[shapely.dwithin(neighbours, shape, 4 * _TOUCHING)])
    if not len(near):
        return shape
    polygons = dict(enumerate([shape, *near]))
    touching = frozenset((np.flatnonzero(shapely.dwithin(near, shape, _TOUCHING)) + 1).tolist())
    touched = {label: frozenset[int]() for label in polygons} | {0: touching}
    joined = join_walls(polygons, touched, fixed=frozenset(polygons) - {0}).get(0, shape)
    if joined.is_valid and _AREA_RATIOS[0] < joined.area / shape.area < _AREA_RATIOS[1]:
        shape = joined
    for other in near:
        if shape.intersection(other).area > 1e-6:
            shape = without(shape, other)
    return shape if shape.is_empty else shape.simplify(1e-6)


def clear_of(shape: shapely.Geometry, neighbours: Array, tolerance: float) -> shapely.Geometry:
    """Remove what rounding and reprojection leave of an overlap, in any CRS.

    Vertices within ``tolerance`` of a neighbour's become exactly those.
    """
    for other in neighbours[shapely.dwithin(neighbours, shape, tolerance)]:
        if (snapped := shapely.snap(shape, other, tolerance)).is_valid:
            shape = snapped
        if shapely.relate_pattern(shape, other, "T********"):
            parts = shapely.get_parts(shape - other)
            parts = parts[shapely.area(parts) > 1e-4 * shape.area]
            shape = parts[0] if len(parts) == 1 else shapely.multipolygons(parts)
    return shape
