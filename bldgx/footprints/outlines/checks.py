"""Checks that a drawn outline is valid, stays close to its pixels and overlaps no other."""

from itertools import groupby

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.outlines.short_edges import Move
from bldgx.footprints.outlines.spans import Spans
from bldgx.footprints.outlines.trace import HOUSE_RING, LabelMap, Ring
from bldgx.footprints.probability_map import REACH

# A drawn ring may lie this many pixels from its traced ring. For a ring that is longer than a
# house's, the limit grows with the square root of its length.
_FARTHEST_STRAY = 8.0
# A polygon's area divided by its traced area must lie in this range.
_AREA_RATIOS = (0.8, 1.25)


class OutlineChecks:
    """Compares drawn polygons with the pixels that they were traced from."""

    def __init__(self, label_maps: dict[int, LabelMap], rings: dict[int, list[Ring]]) -> None:
        """Both arguments are keyed by the buildings' labels."""
        self._label_maps, self._rings = label_maps, rings
        distinct = {id(label_map): label_map for label_map in label_maps.values()}
        self._allowed = {key: _allowed(label_map) for key, label_map in distinct.items()}

    def straying(self, polygons: dict[int, shapely.Polygon]) -> set[int]:
        """Return the labels whose polygons are invalid, or differ too much from their pixels."""
        labels, shapes = np.array(list(polygons), int), np.array(list(polygons.values()), object)
        traced = np.array([sum(ring.area for ring in self._rings[label]) for label in polygons])
        area = shapely.area(shapes)
        passed = (
            (area > 0) & (_AREA_RATIOS[0] * traced <= area) & (area <= _AREA_RATIOS[1] * traced)
        )
        passed &= shapely.is_valid(shapes)
        for check in (self._stay_allowed, self._stay_near):
            if passed.any():
                passed[passed] = check(labels[passed].tolist(), shapes[passed])
        return set(labels[~passed].tolist())

    def allows(self, label: int, move: Move) -> bool:
        """Return whether vertices of a label's outline may move to these places."""
        frame = (label_map := self._label_maps[label]).probabilities.box
        allowed = self._allowed[id(label_map)]
        return keeps_to(frame, move) and all(
            allowed[
                min(int(point.imag), frame.bottom - 1) - frame.top,
                min(int(point.real), frame.right - 1) - frame.left,
            ]
            for point in move.values()
        )

    def _stay_allowed(self, labels: list[int], shapes: Array) -> Array:
        dense = shapely.segmentize(shapes, 1)
        spans = Spans(shapely.get_num_coordinates(dense))
        columns, rows = shapely.get_coordinates(dense).astype(int).T
        inside, done = np.empty(len(rows), bool), 0
        for key, group in groupby(labels, lambda label: id(self._label_maps[label])):
            same_map = list(group)
            where = slice(spans.starts[done], spans.stops[done + len(same_map) - 1])
            frame: Box = self._label_maps[same_map[0]].probabilities.box
            inside[where] = self._allowed[key][
                np.minimum(rows[where], frame.bottom - 1) - frame.top,
                np.minimum(columns[where], frame.right - 1) - frame.left,
            ]
            done += len(same_map)
        return np.logical_and.reduceat(inside, spans.starts)

    def _stay_near(self, labels: list[int], shapes: Array) -> Array:
        samples = [ring.sample for label in labels for ring in self._rings[label]]
        farthest = _FARTHEST_STRAY * np.maximum(shapely.length(samples) / HOUSE_RING, 1) ** 0.5
        far = shapely.hausdorff_distance(samples, shapely.get_rings(shapes)) > farthest
        return Spans([len(self._rings[label]) for label in labels]).sum(far * 1) == 0


def keeps_to(frame: Box, move: Move) -> bool:
    """Return whether each vertex stays in a frame, and on any side of it that it lay on."""

    def stays(old: float, new: float, low: int, high: int) -> bool:
        return new == old if old in (low, high) else low <= new <= high

    return all(
        stays(old.real, new.real, frame.left, frame.right)
        and stays(old.imag, new.imag, frame.top, frame.bottom)
        for old, new in move.items()
    )


def pairs_within(shapes: Array, distance: float) -> list[list[int]]:
    """Return the indices of each two shapes that are this near, the lower first."""
    reaches = shapely.box(*(shapely.bounds(shapes) + distance * np.array([-1, -1, 1, 1])).T)
    pairs = shapely.STRtree(shapes).query(reaches)
    pairs = pairs[:, pairs[0] < pairs[1]]
    return list(pairs.T[shapely.dwithin(*shapes[pairs], distance)].tolist())


def overlapping(polygons: dict[int, shapely.Polygon]) -> set[tuple[int, int]]:
    """Return the pairs of labels whose polygons' interiors overlap, with the lower label first."""
    labels, shapes = np.array(list(polygons)), np.array(list(polygons.values()), object)
    first, second = shapely.STRtree(shapes).query(shapes)
    once = labels[first] < labels[second]
    first, second = first[once], second[once]
    overlap = shapely.relate_pattern(shapes[first], shapes[second], "T********")
    return set(zip(labels[first[overlap]].tolist(), labels[second[overlap]].tolist(), strict=True))


def _allowed(label_map: LabelMap) -> Array:
    """Return the mask of the pixels that an outline may cross: those near a labelled pixel."""
    allowed = cv2.dilate(
        (label_map.labels > 0).view(np.uint8), np.ones((2 * REACH - 1,) * 2, np.uint8)
    )
    if (missing := label_map.probabilities.missing).any():
        # An outline must not enter a gap in the imagery or leave the area of interest.
        allowed[cv2.erode(missing.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0] = 0
    return allowed
