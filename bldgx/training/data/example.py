"""One image and its labels of any kind, read in parts through a shared cache of chunks."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import cv2
import numpy as np
import shapely
from affine import Affine
from rasterio import features

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import FILL
from bldgx.core.locations import Location
from bldgx.errors import InputError
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.masks import Mask, place_like
from bldgx.reading.rasters.mosaic import Mosaic, Pixels
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.polygons import Polygons, place_near, repair
from bldgx.reading.vectors.shapes import Shapes, box_polygon, extent_of
from bldgx.settings import Reading

CHUNK = 512
COVER, KNOWN, NEGATIVE = PLANES = range(3)
_CHUNK_MB = 2.25
_PATCH_REACH = 64  # pixels around a box in which the patches of a mask are traced


class Truth(NamedTuple):
    """uint8 share of each pixel under a roof, uint16 instance numbers, and where both are known."""

    cover: Array
    numbers: Array
    known: Array


class PolygonLabels:
    def __init__(self, polygons: Polygons, scene: Scene) -> None:
        self._polygons = _checked(polygons, scene)
        self.shapes = Shapes.on_grid(polygons, scene.grid)

    def on(self, scene: Scene) -> "PolygonLabels":
        return PolygonLabels(self._polygons, scene)

    def buildings(self, box: Box) -> Array:
        """Return the whole buildings that meet the box, in pixels."""
        return _meeting(self.shapes, box)

    def read(self, box: Box) -> Truth:
        fine = self.shapes.burn(box, finer=3)
        cover = cv2.resize(
            (fine > 0) * np.uint8(255), box.shape[::-1], interpolation=cv2.INTER_AREA
        )
        return Truth(cover, _short(fine[1::3, 1::3]), np.ones(box.shape, bool))


class DotLabels:
    """Dots say where the buildings are, and nothing of their pixels."""

    def __init__(self, dots: Polygons, scene: Scene) -> None:
        placed = place_near(_checked(dots, scene), extent_of(scene.grid))
        points = scene.grid.to_pixels(placed.geometries, placed.crs)
        self.shapes = Shapes(points[shapely.intersects(points, box_polygon(scene.grid.box))])
        self.shapes.warnings = placed.warnings

    def buildings(self, box: Box) -> Array:
        return _meeting(self.shapes, box)

    def read(self, box: Box) -> Truth:
        cover = np.zeros(box.shape, np.uint8)
        return Truth(cover, cover.astype(np.uint16), np.ones(box.shape, bool))


class MaskLabels:
    def __init__(self, mask: Mask, scene: Scene) -> None:
        self._mask, raster = mask, mask.raster
        place_like(raster, scene.native, scene.rasters[0].name)
        self._cover = GridReader([Mosaic([raster])], scene.grid, self._decode_cover)
        self._numbers = GridReader([Mosaic([raster])], scene.grid, self._mask, nearest=True)
        if not self._cover.boxes:
            raise _miss(raster.name, scene)

    def on(self, scene: Scene) -> "MaskLabels":
        return MaskLabels(self._mask, scene)

    def buildings(self, box: Box) -> Array:
        around = box.grown(_PATCH_REACH)
        numbers, corner = self.read(around).numbers, Affine.translation(around.left, around.top)
        traced = features.shapes(numbers, numbers > 0, transform=corner)
        patches = np.array([shapely.geometry.shape(outline) for outline, _ in traced], object)
        return _meeting(Shapes(repair(patches)), box)

    def read(self, box: Box) -> Truth:
        cover, numbers = self._cover.read(box), self._numbers.read(box)
        if cover is None or numbers is None:
            return Truth(*(np.zeros(box.shape, kind) for kind in (np.uint8, np.uint16, bool)))
        return Truth(cover.values[..., 0], _short(numbers.values[..., 0].astype(int)), cover.valid)

    def _decode_cover(self, raster: Raster, box: Box, overview: int | None) -> Pixels:
        numbers, valid = self._mask(raster, box, overview)
        return Pixels((numbers > 0) * np.uint8(255), valid)


Labels = PolygonLabels | DotLabels | MaskLabels


def _checked(drawn: Polygons, scene: Scene) -> Polygons:
    if drawn.crs is not None and not scene.grid.is_placed and len(drawn.geometries):
        raise _miss(drawn.name, scene)
    return drawn


def _meeting(shapes: Shapes, box: Box) -> Array:
    return shapes.geometries[shapely.intersects(box_polygon(box), shapes.geometries)]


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
    things that resemble a building and are none; they overrule the labels. The ``scene`` was
    opened from ``image`` with ``reading``.
    """

    image: Location
    reading: Reading
    scene: Scene
    labels: Labels
    area: Shapes | None = None
    tolerance: float = 0.0
    negatives: Shapes | None = None

    def on_map(self, geometries: Array) -> Polygons:
        """Convert polygons from the scene's pixels."""
        return Polygons(
            "The labelled area", self.scene.grid.to_map(geometries), self.scene.grid.crs
        )


@dataclass(frozen=True, eq=False)
class Example:
    """A source, or the ``part`` of its area that one split may use."""

    source: Source
    part: Shapes | None = None
    is_scattered: bool = False

    @property
    def region(self) -> Box:
        return self.source.scene.grid.box

    @cached_property
    def boxes(self) -> list[Box]:
        """Boxes that cover the example, and share no pixel."""
        if (area := self.part or self.source.area) is None:
            return [self.region]
        cells = {cell for box in area.boxes for cell in (box & self.region).cells(CHUNK // 4)}
        boxes = (Box.cell(*cell, CHUNK // 4) & self.region for cell in sorted(cells))
        return [box for box in boxes if area.meets(box)]

    @property
    def pixels(self) -> int:
        if self.part is not None:
            return round(shapely.area(self.part.geometries).sum())
        return sum(box.area for box in self.boxes)

    def buildings_in(self, box: Box) -> Array:
        """Return the labelled buildings whose middles lie both in the example and in the box."""
        buildings = self.source.labels.buildings(box)
        x, y = shapely.get_coordinates(shapely.point_on_surface(buildings)).T
        inside = (box.left <= x) & (x < box.right) & (box.top <= y) & (y < box.bottom)
        if (area := self.part or self.source.area) is not None:
            inside &= shapely.intersects_xy(shapely.union_all(_meeting(area, box)), x, y)
        return np.asarray(buildings[inside])

    def at(self, pixel_size: float) -> "Example":
        """Return the same ground, with pixels of another size."""
        old = self.source
        assert not isinstance(old.labels, DotLabels)
        area = old.on_map(old.area.geometries) if old.area else None
        scene = Scene([old.image], old.reading, pixel_size, old.scene.band_names, None, area)
        known, negatives, part = (
            shapes and Shapes.on_grid(old.on_map(shapes.geometries), scene.grid)
            for shapes in (old.area, old.negatives, self.part)
        )
        labels = old.labels.on(scene)
        source = replace(old, scene=scene, labels=labels, area=known, negatives=negatives)
        return replace(self, source=source, part=part)


@dataclass(frozen=True)
class Site:
    name: str
    examples: tuple[Example, ...]
    weight: float | None = None

    @property
    def pixels(self) -> int:
        return sum(example.pixels for example in self.examples)

    def at(self, pixel_size: float) -> "Site":
        return replace(self, examples=tuple(example.at(pixel_size) for example in self.examples))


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
        if example.part is not None:
            sample.planes[..., KNOWN] *= example.part.burn(box) > 0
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
