"""One labelled image, read by window through a shared cache of chunks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import FILL
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.shapes import Shapes
from bldgx.training.data.labels import Labels

CHUNK = 512
COVER, KNOWN, TAUGHT_BUILDING, TAUGHT_EDGE, NEGATIVE = PLANES = range(5)
_CHUNK_MB = 2.75

Teacher = Callable[[Array], Array]
"""Bands ``(rows, columns, C)`` to uint8 building and edge probabilities ``(2, rows, columns)``."""


class Sample(NamedTuple):
    """uint8 ``bands`` and ``planes`` (COVER to NEGATIVE), channels last; uint16 ``numbers``."""

    bands: Array
    planes: Array
    numbers: Array


@dataclass(frozen=True, eq=False)
class Source:
    """``area`` is where the labels are complete; None means everywhere.

    ``tolerance`` is how far the outlines may be off, in metres. ``negatives`` are polygons around
    things that resemble a building and are none; they overrule the labels.
    """

    scene: Scene
    labels: Labels
    area: Shapes | None = None
    tolerance: float = 0.0
    negatives: Shapes | None = None


@dataclass(frozen=True)
class Example:
    """The part of a source that one split may use, as boxes that share no pixel."""

    source: Source
    region: Box
    boxes: tuple[Box, ...] = field(default=())

    def __post_init__(self) -> None:
        area = self.source.area
        boxes = [self.region]
        if area is not None:
            cells = {cell for box in area.boxes for cell in (box & self.region).cells(CHUNK // 4)}
            boxes = [Box.cell(*cell, CHUNK // 4) & self.region for cell in sorted(cells)]
            boxes = [box for box in boxes if area.meets(box)]
        object.__setattr__(self, "boxes", tuple(boxes))

    @property
    def pixels(self) -> int:
        return sum(box.area for box in self.boxes)


class ChunkReader:
    def __init__(self, cache_mb: int, teacher: Teacher | None = None) -> None:
        self._teacher = teacher
        self.chunk = lru_cache(int(cache_mb / _CHUNK_MB))(self._read_chunk)
        self.buildings = lru_cache(2**16)(self._find_buildings)

    def read(self, example: Example, box: Box) -> Sample:
        """The box may reach beyond the image. Outside the region, nothing is known."""
        sample = _blank(example.source, box)
        for row, column in (box & example.source.scene.grid.box).cells(CHUNK):
            cell = Box.cell(row, column, CHUNK)
            part = cell & box
            for whole, chunk in zip(sample, self.chunk(example.source, cell), strict=True):
                whole[part.within(box)] = chunk[part.within(cell)]
        if box & example.region != box:
            inside = np.zeros(box.shape, np.uint8)
            if (box & example.region).area:
                inside[(box & example.region).within(box)] = 1
            sample.planes[..., KNOWN] *= inside
        return sample

    def _find_buildings(self, source: Source, cell: Box) -> Array:
        """Rows and columns of a thinned set of the building pixels in a chunk."""
        cover, _, known = source.labels.read(cell)
        if source.area is not None:
            known = known & (source.area.burn(cell) > 0)
        return (np.argwhere(((cover > 127) & known)[4::8, 4::8]) * 8 + 4 + cell[:2]).astype(
            np.int32
        )

    def _read_chunk(self, source: Source, cell: Box) -> Sample:
        sample, patch = _blank(source, cell), source.scene.read(cell)
        if patch is None:
            return sample
        cover, numbers, known = source.labels.read(cell)
        if source.area is not None:
            known = known & (source.area.burn(cell) > 0)
        sample.planes[..., COVER] = cover
        sample.planes[..., KNOWN] = (known & patch.valid) * np.uint8(255)
        if self._teacher is not None:
            taught = np.moveaxis(self._teacher(patch.bands)[:2], 0, 2)
            sample.planes[..., [TAUGHT_BUILDING, TAUGHT_EDGE]] = taught
        if source.negatives is not None:
            negative = (source.negatives.burn(cell) > 0) & patch.valid
            sample.planes[negative] = [255 * (plane in (KNOWN, NEGATIVE)) for plane in PLANES]
            numbers[negative] = 0
        return Sample(patch.bands, sample.planes, numbers)


def _blank(source: Source, box: Box) -> Sample:
    row = np.tile(
        np.array([FILL[name] for name in source.scene.band_names], np.uint8), box.shape[1]
    )
    bands = np.tile(row, box.shape[0]).reshape(*box.shape, -1)
    planes = np.zeros((*box.shape, len(PLANES)), np.uint8)
    return Sample(bands, planes, np.zeros(box.shape, np.uint16))
