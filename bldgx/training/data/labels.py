"""Labels of either kind on an image's grid."""

from typing import NamedTuple, Protocol

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.masks import Mask, place_like
from bldgx.reading.rasters.mosaic import Mosaic, Pixels
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.shapes import Shapes


class Truth(NamedTuple):
    """uint8 share of each pixel under a roof, uint16 instance numbers, and where both are known."""

    cover: Array
    numbers: Array
    known: Array


class Labels(Protocol):
    def read(self, box: Box) -> Truth: ...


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


def _short(numbers: Array) -> Array:
    return np.where(numbers > 0, (numbers - 1) % 65534 + 1, 0).astype(np.uint16)


def _miss(name: str, scene: Scene) -> InputError:
    return InputError(f"{name} misses {scene.rasters[0].name}; check that both have the right CRS.")
