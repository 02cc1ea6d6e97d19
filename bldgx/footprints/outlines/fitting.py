"""Squares polygons from any source, and fits them between neighbours that must not move."""

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.outlines.fallbacks import draw_outlines
from bldgx.footprints.outlines.party_walls import join_walls, without
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.reading.grid import box_around
from bldgx.reading.vectors.shapes import Shapes
from bldgx.settings import Outline

_FINER = 3
_MOST_FINE_PIXELS = 2_000_000
_BLUR = 1.2  # pixels
# A new outline that comes this near to a neighbour shares a wall with it.
_TOUCHING = 1.2
_AREA_RATIOS = (0.75, 1.3)


def squared(polygons: Array, scale: GroundScale, kind: Outline = "regular") -> Array:
    """Redraw polygons that are given in pixels. Those that touch come to share their walls.

    A polygon that covers no pixel, or lies under the later ones, becomes None.
    """
    box = box_around(*shapely.total_bounds(polygons)).grown(HALO)
    finer = _FINER if box.area < _MOST_FINE_PIXELS else 1
    fine = Shapes(polygons).burn(box, finer)
    cover = cv2.resize((fine > 0) * np.uint8(255), box.shape[::-1], interpolation=cv2.INTER_AREA)
    labels = fine[finer // 2 :: finer, finer // 2 :: finer] * (cover > 127)
    # A blurred border tells the wall fitting that small steps are noise.
    cover = cv2.GaussianBlur(cover, (0, 0), _BLUR)
    cover = np.where(labels > 0, cover.clip(128), cover.clip(max=127))
    return outline_labels(
        ProbabilityMap(box, cover, 0 * cover, cover < 0), labels, len(polygons), scale, kind
    )


def outline_labels(
    probabilities: ProbabilityMap, labels: Array, count: int, scale: GroundScale, kind: Outline
) -> Array:
    """Outline the largest part of each label from 1 to ``count``, or give None if it has none."""
    parts, outlines = relabel(labels, connectivity=4), np.full(count, None)
    regions = Regions(parts)
    owners = labels[*regions.anchors.T]
    largest = {owners[i] - 1: regions.numbers[i] for i in np.argsort(regions.pixels, kind="stable")}
    boxes = {int(part): regions.boxes[part] for part in largest.values()}
    drawn = draw_outlines([LabelMap(probabilities, parts, boxes)], 127.5, scale, kind)
    outlines[list(largest)] = [None if outline.is_empty else outline for outline in drawn]
    return outlines


def fit_between(shape: shapely.Polygon, neighbours: Array) -> shapely.Polygon:
    """Move the walls that face a touching neighbour onto its walls, and cut off any overlap.

    Coordinates are in pixels. The result is empty if the neighbours cover all of the shape.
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
