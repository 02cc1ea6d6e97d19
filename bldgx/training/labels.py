"""Labels of either kind on an image's grid."""

from typing import NamedTuple, Protocol

import cv2
import numpy as np

from bldgx.arrays import Array
from bldgx.box import Box
from bldgx.errors import InputError
from bldgx.geo.layer import Layer
from bldgx.geo.masks import Mask, place_like
from bldgx.geo.mosaic import Mosaic, Pixels
from bldgx.geo.raster import Raster
from bldgx.geo.scene import Scene
from bldgx.geo.shapes import Shapes
from bldgx.geo.vectors import Polygons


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
    def __init__(self, raster: Raster, scene: Scene) -> None:
        place_like(raster, scene.native, scene.rasters[0].name)
        self._mask = Mask(raster)
        self._cover = Layer([Mosaic([raster])], scene.grid, self._decode_cover)
        self._numbers = Layer([Mosaic([raster])], scene.grid, self._mask, nearest=True)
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
