"""Outlines that are valid, follow the evidence and never overlap."""

import cv2
import numpy as np
import shapely

from bldgx.arrays import Array
from bldgx.box import Box
from bldgx.instances.drawing import Drawing, Style
from bldgx.instances.surface import REACH, Surface
from bldgx.instances.trace import BACKGROUND, Arc, Ring, trace
from bldgx.settings import Outline

_STYLES = {"regular": Style.REGULAR, "simplified": Style.SIMPLIFIED, "raw": Style.RAW}
_SMALLEST_COURTYARD = 28  # pixel sides around it
_FARTHEST_STRAY = 8.0  # pixels
_AREA_RATIOS = (0.8, 1.25)


def outline(
    labels: Array,
    boxes: dict[int, Box],
    surface: Surface,
    threshold: float,
    metres: Array,
    kind: Outline,
) -> dict[int, shapely.Polygon]:
    """In pixels from the surface's corner. A building that fails a check is drawn more closely."""
    rings = trace(labels, boxes, surface.building, surface.missing, threshold)
    if kind != "raw":
        rings = {
            label: own[:1] + list(filter(_is_courtyard, own[1:])) for label, own in rings.items()
        }
    drawing = Drawing(rings, labels.shape, metres, _STYLES[kind])
    if kind == "raw":
        return {label: _mended(polygon) for label, polygon in drawing.polygons().items()}
    allowed = cv2.dilate((labels > 0).view(np.uint8), np.ones((2 * REACH - 1,) * 2, np.uint8))
    if surface.missing.any():
        # No corner may be guessed inside a gap, or outside the area of interest.
        allowed[cv2.erode(surface.missing.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0] = 0
    checked: dict[int, shapely.Polygon] = {}
    while True:
        polygons, failed = drawing.polygons(), set()
        for label, polygon in polygons.items():
            if all(drawing.styles[arc] == Style.RAW for arc in drawing.arcs[label]):
                polygons[label] = _mended(polygon)
            elif checked.get(label) is not polygon:
                if _follows(polygon, rings[label], allowed):
                    checked[label] = polygon
                else:
                    failed.add(label)
        failed |= _overlapping({n: p for n, p in polygons.items() if n not in failed})
        bolder = {arc for label in failed for arc in _boldest(drawing, label)}
        if not bolder:
            return polygons
        for arc in bolder:
            drawing.styles[arc] = Style(drawing.styles[arc] + 1)


def _boldest(drawing: Drawing, label: int) -> list[Arc]:
    boldest = min(drawing.styles[arc] for arc in drawing.arcs[label])
    return [arc for arc in drawing.arcs[label] if drawing.styles[arc] == boldest < Style.RAW]


def _is_courtyard(ring: Ring) -> bool:
    arc = ring[0][0]
    return not (arc.closed and arc.outside == BACKGROUND and len(arc.points) < _SMALLEST_COURTYARD)


def _mended(polygon: shapely.Polygon) -> shapely.Polygon:
    """A ring that touches itself at a pixel's corner becomes a shell and a hole."""
    if shapely.is_valid(polygon):
        return polygon
    parts = shapely.get_parts(shapely.make_valid(polygon, method="structure", keep_collapsed=False))
    return parts[shapely.area(parts).argmax()]


def _follows(polygon: shapely.Polygon, rings: list[Ring], allowed: Array) -> bool:
    if polygon.is_empty or not shapely.is_valid(polygon):
        return False
    columns, rows = shapely.get_coordinates(shapely.segmentize(polygon, 1)).astype(int).T
    if not allowed[
        np.minimum(rows, len(allowed) - 1), np.minimum(columns, allowed.shape[1] - 1)
    ].all():
        return False
    traced_area = 0.0
    for ring, drawn in zip(rings, shapely.get_rings(polygon), strict=True):
        points = np.concatenate([arc.points[:: 1 if forwards else -1] for arc, forwards in ring])
        traced_area -= ((points[:-1] - points[0]).conj() * (points[1:] - points[0])).imag.sum() / 2
        sparse = points[:: 3 + len(points) // 2000].copy().view(float).reshape(-1, 2)
        if (
            shapely.hausdorff_distance(shapely.linestrings(np.vstack([sparse, sparse[:1]])), drawn)
            > _FARTHEST_STRAY
        ):
            return False
    return bool(_AREA_RATIOS[0] * traced_area <= polygon.area <= _AREA_RATIOS[1] * traced_area)


def _overlapping(polygons: dict[int, shapely.Polygon]) -> set[int]:
    if len(polygons) < 2:
        return set()
    labels, shapes = np.array(list(polygons)), np.array(list(polygons.values()))
    first, second = shapely.STRtree(shapes).query(shapes)
    first, second = first[first < second], second[first < second]
    overlap = shapely.relate_pattern(shapes[first], shapes[second], "T********")
    return {*labels[first[overlap]].tolist(), *labels[second[overlap]].tolist()}
