"""One labelled image, read in parts through a shared cache of chunks."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import FILL
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.shapes import Shapes
from bldgx.training.data.labels import Labels

CHUNK = 512
FOLDS = 5
COVER, KNOWN, NEGATIVE = PLANES = range(3)
_CHUNK_MB = 2.25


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


class Fold(NamedTuple):
    """One of five sets of scattered square cells, or, if not ``inside``, all the other cells."""

    side: int
    number: int
    inside: bool

    @staticmethod
    def of(row: Any, column: Any) -> Any:
        """Return a cell's fold. The cells of a fold lie a knight's move apart."""
        return (2 * row + column) % FOLDS

    def parts(self, box: Box) -> list[Box]:
        return [
            Box.cell(*cell, self.side) & box
            for cell in box.cells(self.side)
            if (self.of(*cell) == self.number) == self.inside
        ]


@dataclass(frozen=True, eq=False)
class Example:
    """The part of a source that one split may use, as boxes that share no pixel."""

    source: Source
    fold: Fold | None = None

    @property
    def region(self) -> Box:
        return self.source.scene.grid.box

    @cached_property
    def boxes(self) -> list[Box]:
        boxes, area = [self.region], self.source.area
        if area is not None:
            cells = {cell for box in area.boxes for cell in (box & self.region).cells(CHUNK // 4)}
            boxes = [Box.cell(*cell, CHUNK // 4) & self.region for cell in sorted(cells)]
        if self.fold is not None:
            boxes = [part for box in boxes for part in self.fold.parts(box)]
        return [box for box in boxes if area is None or area.meets(box)]

    @property
    def pixels(self) -> int:
        return sum(box.area for box in self.boxes)


@dataclass(frozen=True)
class Site:
    name: str
    examples: tuple[Example, ...]
    weight: float | None = None

    @property
    def pixels(self) -> int:
        return sum(example.pixels for example in self.examples)


def chunks_of(example: Example) -> list[Box]:
    cells = {cell for box in example.boxes for cell in box.cells(CHUNK)}
    return [Box.cell(*cell, CHUNK) for cell in sorted(cells)]


class ChunkReader:
    def __init__(self, cache_mb: int) -> None:
        self.chunk = lru_cache(int(cache_mb / _CHUNK_MB))(self._read_chunk)
        self.buildings = lru_cache(2**16)(self._find_buildings)

    def read(self, example: Example, box: Box) -> Sample:
        """The box may reach beyond the image. Outside the example, nothing is known."""
        sample = _blank(example.source, box)
        for row, column in (box & example.source.scene.grid.box).cells(CHUNK):
            cell = Box.cell(row, column, CHUNK)
            part = cell & box
            for whole, chunk in zip(sample, self.chunk(example.source, cell), strict=True):
                whole[part.within(box)] = chunk[part.within(cell)]
        if (fold := example.fold) is not None:
            for part in fold._replace(inside=not fold.inside).parts(box):
                sample.planes[*part.within(box), KNOWN] = 0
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
