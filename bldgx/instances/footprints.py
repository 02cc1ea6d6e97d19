"""From the probabilities of a cluster to finished buildings."""

import hashlib
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.arrays import Array
from bldgx.box import Box
from bldgx.buildings import Building
from bldgx.geo.grid import Grid, apply
from bldgx.instances.outline import outline
from bldgx.instances.split import level, split
from bldgx.instances.surface import Surface
from bldgx.modelfile.card import Thresholds
from bldgx.settings import Outline

_SCALE_CELL = 512  # pixels over which the ground scale is taken as constant


class Evidence(NamedTuple):
    """What the pixels of one label say. ``anchor`` is its first pixel on the scene's grid."""

    anchor: tuple[int, int]
    pixels: int
    total: int
    peak: int
    truncated: bool
    height: float | None


@dataclass(frozen=True)
class Footprints:
    grid: Grid
    thresholds: Thresholds
    kind: Outline

    def find(self, surface: Surface) -> list[Building]:
        """``surface`` is one whole cluster, zero elsewhere."""
        metres = self.metres(surface.box)
        labels = split(surface, self.thresholds, pixel_area(metres))
        boxes = label_boxes(labels)
        evidence = self.evidence(labels, boxes, surface)
        kept = {n: box for n, box in boxes.items() if self.is_building(evidence[n], metres)}
        polygons = self.outlines(labels, kept, surface)
        described = (self.describe(polygon, evidence[label]) for label, polygon in polygons.items())
        return [building for building in described if building is not None]

    def metres(self, box: Box) -> Array:
        return _metres(self.grid, box.top // _SCALE_CELL, box.left // _SCALE_CELL)

    def is_building(self, evidence: Evidence, metres: Array) -> bool:
        large = evidence.pixels * pixel_area(metres) >= self.thresholds.min_area * (1 - 1e-9)
        return large and evidence.peak > level(self.thresholds.high)

    def evidence(
        self, labels: Array, boxes: dict[int, Box], surface: Surface
    ) -> dict[int, Evidence]:
        near_gap = None
        if surface.missing.any():
            near_gap = cv2.dilate(surface.missing.view(np.uint8), np.ones((3, 3), np.uint8))
        found = {}
        for label, local in boxes.items():
            where = slice(local.top, local.bottom), slice(local.left, local.right)
            own, box = labels[where] == label, local.moved(*surface.box[:2])
            values = surface.building[where][own]
            at_edge = box.grown(1) & self.grid.box != box.grown(1)
            height = None
            if surface.height is not None:
                heights = surface.height[where][own].astype(np.float32)
                heights = heights[np.isfinite(heights)]
                height = float(np.median(heights)) if len(heights) else None
            found[label] = Evidence(
                (box.top, box.left + int(own[0].argmax())),
                len(values),
                int(values.sum()),
                int(values.max()),
                at_edge or (near_gap is not None and bool(near_gap[where][own].any())),
                height,
            )
        return found

    def outlines(
        self, labels: Array, boxes: dict[int, Box], surface: Surface
    ) -> dict[int, shapely.Polygon]:
        """Of the labels in ``boxes``, in the scene's pixels."""
        if not boxes:
            return {}
        wanted = np.zeros(labels.max() + 1, np.int32)
        wanted[list(boxes)] = list(boxes)
        threshold = int(level(self.thresholds.low)) + 0.5
        drawn = outline(
            wanted[labels], boxes, surface, threshold, self.metres(surface.box), self.kind
        )
        corner = np.array([surface.box.left, surface.box.top])
        moved = shapely.transform(list(drawn.values()), lambda xy: xy + corner)
        return dict(zip(drawn, moved, strict=True))

    def describe(self, polygon: shapely.Polygon, evidence: Evidence) -> Building | None:
        """None if the outline came out smaller than the minimum area."""
        row, column = evidence.anchor
        metres = self.metres(Box(row, column, row, column))
        area = polygon.area * pixel_area(metres)
        if area < self.thresholds.min_area * (1 - 1e-9):
            return None
        ground = shapely.transform(polygon, lambda xy: (xy - (column, row)) @ metres.T)
        corners = cv2.boxPoints(cv2.minAreaRect(shapely.get_coordinates(ground).astype(np.float32)))
        east, north = max(np.diff(corners[:3], axis=0).tolist(), key=lambda side: math.hypot(*side))
        x, y = apply(self.grid.transform, np.array(column + 0.5), np.array(row + 0.5))
        return Building(
            shapely.to_wkb(self.grid.to_map(polygon)),
            hashlib.blake2b(f"{x:.12g} {y:.12g}".encode(), digest_size=8).hexdigest(),
            round(area, 3),
            round(ground.length, 3),
            round(evidence.total / evidence.pixels / 255, 4),
            round(math.degrees(math.atan2(east, north if self.grid.is_placed else -north)), 1)
            % 180,
            evidence.truncated,
            None if evidence.height is None else round(evidence.height, 2),
        )


def pixel_area(metres: Array) -> float:
    return abs(float(metres[0, 0] * metres[1, 1] - metres[0, 1] * metres[1, 0]))


def label_boxes(labels: Array) -> dict[int, Box]:
    count = int(labels.max())
    if count > 12:
        from scipy.ndimage import find_objects

        slices = enumerate(find_objects(labels), 1)
        return {n: Box(s[0].start, s[1].start, s[0].stop, s[1].stop) for n, s in slices if s}
    boxes = {}
    for label in range(1, count + 1):
        left, top, width, height = cv2.boundingRect((labels == label).view(np.uint8))
        if width:
            boxes[label] = Box(top, left, top + height, left + width)
    return boxes


@lru_cache(maxsize=4096)
def _metres(grid: Grid, row: int, column: int) -> Array:
    cell = Box.cell(row, column, _SCALE_CELL) & grid.box
    return grid.metres((cell.top + cell.bottom) / 2, (cell.left + cell.right) / 2)
