"""Squares polygons from any source, and fits them between neighbours that must not move."""

from bisect import bisect
from collections.abc import Iterator
from itertools import accumulate, pairwise

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.outlines.fallbacks import draw_outlines
from bldgx.footprints.outlines.party_walls import join_walls, without
from bldgx.footprints.outlines.spans import Spans
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.probability_map import HALO, ProbabilityMap
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.reading.grid import box_around
from bldgx.reading.vectors.shapes import Shapes
from bldgx.settings import Outline

_FINER = 3
_MOST_FINE_PIXELS = 2_000_000
# Small groups are painted together on a sheet of this size, since each painting has a fixed cost.
_SHEET_PIXELS = 500_000
# A vertex between two multiples of this goes to their middle. It then stays on its side of each
# pixel's centre, and moves down a sheet without rounding, so its place there changes nothing.
_STEP = 2.0**-32
_BLUR = 1.2  # pixels
# A new outline that comes this near to a neighbour shares a wall with it.
_TOUCHING = 1.2
_AREA_RATIOS = (0.75, 1.3)


def squared(
    polygons: Array, scale: GroundScale, kind: Outline = "regular", groups: Spans | None = None
) -> Array:
    """Redraw polygons that are given in pixels. Those that touch come to share their walls.

    A polygon that covers no pixel, or lies under the later ones, becomes None. Each of the
    ``groups`` is drawn as if there were no other, so their coordinates may coincide.
    """
    groups = groups or Spans([len(polygons)])
    members, outlines = groups.cut(np.arange(len(polygons))), np.full(len(polygons), None)
    boxes = [box_around(*bounds).grown(HALO) for bounds in groups.bounds(polygons).tolist()]
    for sheet in _sheets(boxes):
        rows = np.concatenate([members[group] for group in sheet])
        maps, labels = _painted(
            polygons[rows], groups.lengths[sheet], [boxes[group] for group in sheet]
        )
        outlines[rows] = _outline_stacked(maps, labels, len(rows), scale, kind)
    return outlines


def _sheets(boxes: list[Box]) -> Iterator[list[int]]:
    """Yield the indices of boxes of similar width, as many as fill a sheet when stacked."""
    sheet: list[int] = []
    filled = 0
    for index in sorted(range(len(boxes)), key=lambda index: boxes[index].shape[1]):
        height, width = boxes[index].shape
        if sheet and (filled + height) * width > _SHEET_PIXELS:
            yield sheet
            sheet, filled = [], 0
        sheet.append(index)
        filled += height
    yield sheet


def _painted(
    polygons: Array, counts: Array, boxes: list[Box]
) -> tuple[list[ProbabilityMap], Array]:
    """Return a map of each box with its count of the polygons, and all their labels stacked."""
    heights, widths = np.array([box.shape for box in boxes]).T
    tops, sheet = heights.cumsum() - heights, Box(0, 0, int(heights.sum()), int(widths.max()))
    finer = _FINER if sheet.area < _MOST_FINE_PIXELS else 1
    vertices = Spans(Spans(counts).sum(shapely.get_num_coordinates(polygons)))
    corners = vertices.spread(np.array([(box.left, box.top) for box in boxes]))
    steps = (shapely.get_coordinates(polygons) * finer - corners * finer) / _STEP
    xy = (np.floor(steps) + np.ceil(steps)) / 2 * _STEP
    xy[:, 1] += vertices.spread(tops * finer)
    stacked = Shapes(shapely.set_coordinates(polygons.copy(), xy))
    # Painting bytes takes a quarter of the time of painting int32.
    dtype = np.min_scalar_type(len(polygons))
    fine = stacked.burn(Box(*(side * finer for side in sheet)), dtype=dtype)
    cover = cv2.resize((fine > 0) * np.uint8(255), sheet.shape[::-1], interpolation=cv2.INTER_AREA)
    labels = fine[finer // 2 :: finer, finer // 2 :: finer].astype(np.int32) * (cover > 127)
    # A blurred border tells the wall fitting that small steps are noise.
    cover = cv2.GaussianBlur(cover, (0, 0), _BLUR)
    cover = np.where(labels > 0, cover.clip(128), cover.clip(max=127))
    planes = cover, 0 * cover, cover < 0
    return [
        ProbabilityMap(box, *(plane[top : top + box.shape[0], : box.shape[1]] for plane in planes))
        for box, top in zip(boxes, tops.tolist(), strict=True)
    ], labels


def outline_labels(
    probabilities: ProbabilityMap, labels: Array, count: int, scale: GroundScale, kind: Outline
) -> Array:
    """Outline the largest part of each label from 1 to ``count``, or give None if it has none."""
    return _outline_stacked([probabilities], labels, count, scale, kind)


def _outline_stacked(
    maps: list[ProbabilityMap], labels: Array, count: int, scale: GroundScale, kind: Outline
) -> Array:
    """``labels`` holds those of each map below those of the one before."""
    parts, outlines = relabel(labels, connectivity=4), np.full(count, None)
    regions = Regions(parts)
    owners, numbers = (labels[*regions.anchors.T] - 1).tolist(), regions.numbers.tolist()
    largest = {owners[i]: numbers[i] for i in np.argsort(regions.pixels, kind="stable")}
    tops = list(accumulate((each.box.shape[0] for each in maps), initial=0))
    label_maps = [
        LabelMap(each, parts[top:bottom, : each.box.shape[1]], {})
        for each, (top, bottom) in zip(maps, pairwise(tops), strict=True)
    ]
    for part in largest.values():
        place = bisect(tops, regions.boxes[part].top) - 1
        label_maps[place].boxes[part] = regions.boxes[part].moved(-tops[place], 0)
    owner_of = {part: owner for owner, part in largest.items()}
    drawn = np.array(draw_outlines(label_maps, 127.5, scale, kind), object)
    drawn[shapely.is_empty(drawn)] = None
    outlines[[owner_of[part] for label_map in label_maps for part in label_map.boxes]] = drawn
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
