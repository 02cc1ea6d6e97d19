"""The area, perimeter and orientation of outlines on the ground."""

import math

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import SHAPE_FIELDS
from bldgx.footprints.outlines.spans import Spans
from bldgx.reading import crs as crs_tools


def shape_fields(ground: Array, *, is_placed: bool = True) -> dict[str, list[float]]:
    """Measure outlines that are in metres from a point near each.

    Without a georeference, the y axis points down the image, and north is taken to be up.
    """
    spans = Spans(shapely.get_num_coordinates(ground))
    corners = spans.cut(shapely.get_coordinates(ground).astype(np.float32))
    columns = (
        [round(area, 3) for area in shapely.area(ground).tolist()],
        [round(length, 3) for length in shapely.length(ground).tolist()],
        [_orientation(points, 1 if is_placed else -1) for points in corners],
    )
    return dict(zip(SHAPE_FIELDS, columns, strict=True))


def on_ground(shapes: Array, crs: str | None) -> Array:
    """Convert outlines from any CRS to metres east and north of each one's own corner."""
    corners, spans = shapely.bounds(shapes)[:, :2], Spans(shapely.get_num_coordinates(shapes))
    metres = spans.spread(ground_matrices(corners, crs))
    local = shapely.get_coordinates(shapes) - spans.spread(corners)
    return shapely.set_coordinates(shapes.copy(), np.einsum("nij,nj->ni", metres, local))


def ground_matrices(points: Array, crs: str | None) -> Array:
    """Return, for each point, the 2 x 2 matrix from steps in the CRS to metres east and north."""
    step = 1e-5 if crs and crs_tools.parse(crs).is_geographic else 1.0
    x, y = (points[:, axis] + step * np.eye(3)[axis + 1, :, None] for axis in range(2))
    return np.moveaxis(crs_tools.ground_steps(x, y, crs) / step, 2, 0)


def _orientation(corners: Array, north: int) -> float:
    a, b, c, _ = (complex(*xy) for xy in cv2.boxPoints(cv2.minAreaRect(corners)).tolist())
    side = max(b - a, c - b, key=abs)
    return round(math.degrees(math.atan2(side.real, north * side.imag)) % 180, 1) % 180
