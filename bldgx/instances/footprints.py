"""From the probabilities of clusters to finished buildings."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.arrays import Array
from bldgx.box import Box
from bldgx.buildings import Building
from bldgx.geo.grid import Grid, apply
from bldgx.instances.outline import outline
from bldgx.instances.regions import Regions
from bldgx.instances.scale import Scale
from bldgx.instances.spans import Spans
from bldgx.instances.split import level, split
from bldgx.instances.surface import Surface
from bldgx.instances.trace import Plot
from bldgx.modelfile.card import Thresholds
from bldgx.settings import Outline


class Evidence(NamedTuple):
    """What the pixels of one label say. ``anchor`` is its first pixel on the scene's grid."""

    anchor: tuple[int, int]
    pixels: int
    total: int
    peak: int
    truncated: bool
    height: float | None


Piece = tuple[shapely.Polygon, Evidence]


@dataclass(frozen=True)
class Footprints:
    grid: Grid
    thresholds: Thresholds
    kind: Outline

    @cached_property
    def scale(self) -> Scale:
        return Scale(self.grid)

    def find(self, surfaces: Iterable[Surface]) -> list[Building]:
        """Each surface holds whole clusters. How they are shared out does not change a building."""
        plots, kept = [], []
        for surface in surfaces:
            labels = split(surface, self.thresholds, self.scale)
            regions = Regions(labels)
            evidence = self.evidence(labels, regions, surface)
            boxes = {n: box for n, box in regions.boxes.items() if self.is_building(evidence[n])}
            plots.append(Plot(surface, labels, boxes))
            kept += [evidence[label] for label in boxes]
        return self.describe(list(zip(self.outlines(plots), kept, strict=True)))

    def is_building(self, evidence: Evidence) -> bool:
        area = evidence.pixels * self.scale(*evidence.anchor).area
        return self._is_large(area) and evidence.peak > level(self.thresholds.high)

    def evidence(self, labels: Array, regions: Regions, surface: Surface) -> dict[int, Evidence]:
        inner, corner = (
            self.grid.box.grown(-1).moved(-surface.box.top, -surface.box.left),
            surface.box[:2],
        )
        truncated = np.array([box & inner != box for box in regions.boxes.values()], bool)
        if surface.missing.any():
            near_gap = cv2.dilate(surface.missing.astype(np.uint8), np.ones((3, 3), np.uint8))
            truncated |= regions.peak(near_gap) > 0
        found = map(
            Evidence,
            map(tuple, (regions.anchors + corner).tolist()),
            regions.pixels.tolist(),
            regions.total(surface.building).tolist(),
            regions.peak(surface.building).tolist(),
            truncated.tolist(),
            (_height(surface, labels, label, box) for label, box in regions.boxes.items()),
        )
        return dict(zip(regions.boxes, found, strict=True))

    def outlines(self, plots: Sequence[Plot]) -> list[shapely.Polygon]:
        """One for each of the plots' boxes, in the scene's pixels."""
        return outline(plots, int(level(self.thresholds.low)) + 0.5, self.scale, self.kind)

    def describe(self, pieces: Sequence[Piece]) -> list[Building]:
        """Without those whose outline came out smaller than the minimum area."""
        if not pieces:
            return []
        polygons = np.array([polygon for polygon, _ in pieces])
        anchors = np.array([evidence.anchor for _, evidence in pieces])
        spans, scale = Spans(shapely.get_num_coordinates(polygons)), self.scale
        metres = spans.spread(np.array([scale(*evidence.anchor).metres for _, evidence in pieces]))
        local = shapely.get_coordinates(polygons) - spans.spread(anchors[:, ::-1])
        xy = metres[..., 0] * local[:, :1] + metres[..., 1] * local[:, 1:]
        ground = shapely.set_coordinates(polygons.copy(), xy)
        x, y = apply(self.grid.transform, anchors[:, 1] + 0.5, anchors[:, 0] + 0.5)
        return [
            Building(
                wkb,
                hashlib.blake2b(f"{east:.12g} {north:.12g}".encode(), digest_size=8).hexdigest(),
                round(area, 3),
                round(perimeter, 3),
                round(evidence.total / evidence.pixels / 255, 4),
                self._orientation(corners),
                evidence.truncated,
                None if evidence.height is None else round(evidence.height, 2),
            )
            for (_, evidence), wkb, east, north, area, perimeter, corners in zip(
                pieces,
                shapely.to_wkb(self.grid.to_map(polygons)),
                x.tolist(),
                y.tolist(),
                shapely.area(ground).tolist(),
                shapely.length(ground).tolist(),
                spans.cut(xy.astype(np.float32)),
                strict=True,
            )
            if self._is_large(area)
        ]

    def _is_large(self, area: float) -> bool:
        return area >= self.thresholds.min_area * (1 - 1e-9)

    def _orientation(self, corners: Array) -> float:
        a, b, c, _ = (complex(*xy) for xy in cv2.boxPoints(cv2.minAreaRect(corners)).tolist())
        side = max(b - a, c - b, key=abs)
        north = side.imag if self.grid.is_placed else -side.imag
        return round(math.degrees(math.atan2(side.real, north)), 1) % 180


def _height(surface: Surface, labels: Array, label: int, box: Box) -> float | None:
    if surface.height is None:
        return None
    where = np.s_[box.top : box.bottom, box.left : box.right]
    heights = surface.height[where][labels[where] == label].astype(np.float32)
    heights = heights[np.isfinite(heights)]
    return float(np.median(heights)) if len(heights) else None
