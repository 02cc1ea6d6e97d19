"""From the probabilities of clusters to finished buildings."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import Building
from bldgx.footprints import quality
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.guides.guide import Claim, Guide, GuideMap
from bldgx.footprints.heights import (
    FLAT,
    QUALITY_IF_FLAT,
    RoofHeights,
    height_fields,
    measure_heights,
)
from bldgx.footprints.measures import shape_fields
from bldgx.footprints.outlines.fallbacks import draw_outlines
from bldgx.footprints.outlines.spans import Spans
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.houses import split
from bldgx.footprints.splitting.necks import cut_necks
from bldgx.footprints.splitting.regions import Regions
from bldgx.footprints.splitting.watershed import above, level
from bldgx.networks.card import Calibration, Thresholds
from bldgx.reading.grid import Grid, apply
from bldgx.settings import Outline


class PixelStats(NamedTuple):
    """What the pixels of one label say. ``anchor`` is its first pixel on the scene's grid.

    ``cues`` are the counts from which its quality is estimated.
    """

    anchor: tuple[int, int]
    pixels: int
    total: int
    peak: int
    truncated: bool
    heights: RoofHeights | None
    cues: Array
    claim: Claim


Piece = tuple[shapely.Polygon, PixelStats]


@dataclass(frozen=True)
class Vectorizer:
    """Without a ``calibration``, buildings get no quality. Lidar's borders are sharp."""

    grid: Grid
    thresholds: Thresholds
    kind: Outline
    calibration: Calibration | None = None
    guide: Guide | None = None
    is_sharp: bool = False

    @cached_property
    def scale(self) -> GroundScale:
        return GroundScale(self.grid)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Without the cached scale, which other threads may be filling."""
        return Vectorizer, (
            self.grid,
            self.thresholds,
            self.kind,
            self.calibration,
            self.guide,
            self.is_sharp,
        )

    def near(self, box: Box) -> "Vectorizer":
        """Return one that serves for this box alone, and is light enough to send to a worker."""
        return self if self.guide is None else replace(self, guide=self.guide.near(box))

    def find(self, maps: Iterable[ProbabilityMap]) -> list[Building]:
        """The buildings in maps that each hold whole clusters."""
        label_maps, kept = [], []
        for probabilities in maps:
            guide = self.guide_over(probabilities)
            labels = self.labels(probabilities, guide)
            regions = Regions(labels)
            stats = self.stats(labels, regions, probabilities, guide)
            boxes = {n: box for n, box in regions.boxes.items() if self.is_building(stats[n])}
            label_maps.append(LabelMap(probabilities, labels, boxes))
            kept += [stats[label] for label in boxes]
        return self.describe(list(zip(self.outlines(label_maps), kept, strict=True)))

    def guide_over(self, probabilities: ProbabilityMap) -> GuideMap | None:
        if not self.guide:
            return None
        is_roof = above(probabilities.building, self.thresholds.low)
        return self.guide.over(probabilities, is_roof) if is_roof.any() else None

    def labels(self, probabilities: ProbabilityMap, guide: GuideMap | None = None) -> Array:
        labels = split(probabilities, self.thresholds, self.scale, guide)
        if self.kind == "regular":
            cut_necks(labels, probabilities.box[:2], self.scale)
        return labels

    def is_building(self, stats: PixelStats) -> bool:
        area = stats.pixels * self.scale(*stats.anchor).area
        return self._is_large(area) and stats.peak > level(self.thresholds.high)

    def stats(
        self,
        labels: Array,
        regions: Regions,
        probabilities: ProbabilityMap,
        guide: GuideMap | None = None,
    ) -> dict[int, PixelStats]:
        inner, corner = (
            self.grid.box.grown(-1).moved(-probabilities.box.top, -probabilities.box.left),
            probabilities.box[:2],
        )
        truncated = np.array([box & inner != box for box in regions.boxes.values()], bool)
        if probabilities.missing.any():
            near_gap = cv2.dilate(probabilities.missing.astype(np.uint8), np.ones((3, 3), np.uint8))
            truncated |= regions.peak(near_gap) > 0
        claims = {} if guide is None else guide.claims(labels)
        found = map(
            PixelStats,
            map(tuple, (regions.anchors + corner).tolist()),
            regions.pixels.tolist(),
            regions.total(probabilities.building).tolist(),
            regions.peak(probabilities.building).tolist(),
            truncated.tolist(),
            (
                measure_heights(probabilities, labels, label, box)
                for label, box in regions.boxes.items()
            ),
            quality.count_cues(labels, regions, probabilities)
            if self.calibration
            else np.empty((len(truncated), 0), int),
            (claims.get(label, Claim()) for label in regions.boxes),
        )
        return dict(zip(regions.boxes, found, strict=True))

    def outlines(self, label_maps: Sequence[LabelMap]) -> list[shapely.Polygon]:
        """One polygon for each label that has a box, in the scene's pixels."""
        return draw_outlines(
            label_maps,
            int(level(self.thresholds.low)) + 0.5,
            self.scale,
            self.kind,
            is_sharp=self.is_sharp,
        )

    def describe(self, pieces: Sequence[Piece]) -> list[Building]:
        """The output's rows, less the outlines that are smaller than the minimum area."""
        pieces = [piece for piece in pieces if not piece[0].is_empty]
        if not pieces:
            return []
        polygons = np.array([polygon for polygon, _ in pieces])
        anchors = np.array([stats.anchor for _, stats in pieces])
        ground = self.in_metres(polygons, anchors)
        x, y = apply(self.grid.transform, anchors[:, 1] + 0.5, anchors[:, 0] + 0.5)
        return [
            Building(
                wkb,
                hashlib.blake2b(f"{east:.12g} {north:.12g}".encode(), digest_size=8).hexdigest(),
                area,
                perimeter,
                round(stats.total / stats.pixels / 255, 4),
                orientation,
                stats.truncated,
                chance,
                stats.claim.id,
                *height_fields(stats.heights, area),
            )
            for (_, stats), wkb, east, north, chance, area, perimeter, orientation in zip(
                pieces,
                shapely.to_wkb(self.grid.to_map(polygons)),
                x.tolist(),
                y.tolist(),
                self._qualities([stats for _, stats in pieces], ground),
                *shape_fields(ground, is_placed=self.grid.is_placed).values(),
                strict=True,
            )
            if self._is_large(area)
        ]

    def in_metres(self, polygons: Array, anchors: Array) -> Array:
        """Convert polygons from the scene's pixels to metres from each one's anchor."""
        spans = Spans(shapely.get_num_coordinates(polygons))
        metres = spans.spread(np.array([self.scale(*anchor).metres for anchor in anchors.tolist()]))
        local = shapely.get_coordinates(polygons) - spans.spread(anchors[:, ::-1])
        xy = metres[..., 0] * local[:, :1] + metres[..., 1] * local[:, 1:]
        return shapely.set_coordinates(polygons.copy(), xy)

    def _qualities(self, stats: list[PixelStats], ground: Array) -> Sequence[float | None]:
        if self.calibration is None:
            return [None] * len(stats)
        cues = np.array([building.cues for building in stats])
        truncated = np.array([building.truncated for building in stats])
        inputs = quality.features(cues, ground, truncated)
        chances = quality.estimate(inputs, quality.shipped_weights(self.calibration))
        is_flat = [bool(each.heights and round(each.heights.median, 2) < FLAT) for each in stats]
        return np.where(is_flat, chances * QUALITY_IF_FLAT, chances).round(3).tolist()

    def _is_large(self, area: float) -> bool:
        return area >= self.thresholds.min_area * (1 - 1e-9)
