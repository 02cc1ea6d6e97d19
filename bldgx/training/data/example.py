"""One image and its labels of either kind, read in parts through a shared cache of chunks."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import FILL
from bldgx.errors import InputError
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.masks import Mask, place_like
from bldgx.reading.rasters.mosaic import Mosaic, Pixels
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.shapes import Shapes

CHUNK = 512
FOLDS = 5
COVER, KNOWN, NEGATIVE = PLANES = range(3)
_CHUNK_MB = 2.25


class Truth(NamedTuple):
    """uint8 share of each pixel under a roof, uint16 instance numbers, and where both are known."""

    cover: Array
    numbers: Array
    known: Array


class PolygonLabels:
    def __init__(self, polygons: Polygons, scene: Scene) -> None:
        if polygons.crs is not None and not scene.grid.is_placed and len(polygons.geometries):
            raise _miss(polygons.name, scene)
        self.shapes = Shapes.on_grid(polygons, scene.grid)

    def read(self, box: Box) -> Truth:
        fine = self.shapes.burn(box, finer=3)
        cover = cv2.resize(
            (fine > 0) * np.uint8(255), box.shape[::-1], interpolation=cv2.INTER_AREA
        )
        return Truth(cover, _short(fine[1::3, 1::3]), np.ones(box.shape, bool))


class MaskLabels:
    def __init__(self, mask: Mask, scene: Scene) -> None:
        self._mask, raster = mask, mask.raster
        place_like(raster, scene.native, scene.rasters[0].name)
        self._cover = GridReader([Mosaic([raster])], scene.grid, self._decode_cover)
        self._numbers = GridReader([Mosaic([raster])], scene.grid, self._mask, nearest=True)
        if not self._cover.boxes:
            raise _miss(raster.name, scene)

    def read(self, box: Box) -> Truth:
        cover, numbers = self._cover.read(box), self._numbers.read(box)
        if cover is None or numbers is None:
            return Truth(*(np.zeros(box.shape, kind) for kind in (np.uint8, np.uint16, bool)))
        return Truth(cover.values[..., 0], _short(numbers.values[..., 0].astype(int)), cover.valid)

    def _decode_cover(self, raster: Raster, box: Box, overview: int | None) -> Pixels:
        numbers, valid = self._mask(raster, box, overview)
        return Pixels((numbers > 0) * np.uint8(255), valid)


Labels = PolygonLabels | MaskLabels


def _short(numbers: Array) -> Array:
    return np.where(numbers > 0, (numbers - 1) % 65534 + 1, 0).astype(np.uint16)


def _miss(name: str, scene: Scene) -> InputError:
    return InputError(f"{name} misses {scene.rasters[0].name}; check that both have the right CRS.")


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
