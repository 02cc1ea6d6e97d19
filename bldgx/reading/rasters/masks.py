"""Rasters of labels: 0/1, 0/255, colours or instance numbers."""

from collections import defaultdict

import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.mosaic import Mosaic, Pixels
from bldgx.reading.rasters.raster import Raster

# Instance numbers travel as float32, which is exact up to here.
_MOST_NUMBERS = 2**24 - 1
_BLOCK = 2048


class Mask:
    """A decoder: zero for background, else a number that differs between touching instances."""

    def __init__(self, raster: Raster) -> None:
        self.raster = raster
        self._bands = [1, 2, 3] if raster.count >= 3 else [1]
        values = Mosaic([raster]).sample(self._raw)[::3]
        brightest = values.max(axis=1) if len(values) else np.zeros(1, raster.dtype)
        if is_photograph(values):
            raise InputError(f"{raster.name} is a picture, not a mask; give the labels instead.")
        self._threshold = 0.0
        if raster.dtype.kind == "f" and brightest.max() <= 1:
            self._threshold = 0.5
        elif raster.dtype == np.uint8 and ("bldgx_format" in raster.tags or _is_smeared(brightest)):
            self._threshold = 127.0

    def __call__(self, raster: Raster, box: Box, overview: int | None) -> Pixels:
        raw, valid = self._raw(raster, box, overview)
        building = (raw.max(axis=2) > self._threshold) & valid
        if self._threshold:
            return Pixels(building[..., None].astype(np.float32), valid)
        if raw.shape[2] == 1 and raw.dtype.itemsize <= 2:
            return Pixels((raw * building[..., None]).astype(np.float32), valid)
        numbers = np.zeros(box.shape, np.int64)
        for index in range(raw.shape[2]):
            numbers = numbers * 256 + np.ceil(np.where(building, raw[..., index], 0)).astype(int)
        numbers = np.where(building, (numbers - 1) % _MOST_NUMBERS + 1, 0)
        return Pixels(numbers[..., None].astype(np.float32), valid)

    def regions(self) -> tuple[Array, Array]:
        """Polygons, in pixels, of each 4-connected building and of the gaps with no data."""
        whole: dict[bool, list[shapely.Polygon]] = {True: [], False: []}
        cut: dict[float, list[shapely.Polygon]] = defaultdict(list)
        for box in self.raster.grid.box.pieces(_BLOCK):
            numbers, valid = self(self.raster, box, None)
            values = np.where(valid, numbers[..., 0], np.float32(-1))
            corner = Affine.translation(box.left, box.top)
            for outline, value in shapes(values, values != 0, transform=corner):
                shell, *holes = map(np.array, outline["coordinates"])
                polygon = shapely.Polygon(shell, holes)
                on_border = np.isin(shell, (box.left, box.right, box.top, box.bottom)).any()
                (cut[value] if on_border else whole[value > 0]).append(polygon)
        for value, pieces in cut.items():
            whole[value > 0] += list(shapely.get_parts(shapely.union_all(pieces)))
        return np.array(whole[True], object), np.array(whole[False], object)

    def _raw(self, raster: Raster, box: Box, overview: int | None) -> Pixels:
        raw = np.moveaxis(raster.read(self._bands, box, overview), 0, 2)
        valid = raster.unmasked(box, overview)
        # Rasterising tools often declare the background as nodata.
        if raster.nodata != 0:
            valid &= ~raster.is_nodata(raw).all(axis=2)
        return Pixels(np.nan_to_num(raw), valid)


def _is_smeared(values: Array) -> bool:
    """A 0/255 mask after JPEG or antialiasing: most of the bright pixels are near the top."""
    bright = values[values > 40]
    return int(np.count_nonzero(np.bincount(values))) > 2 and int(np.sum(bright > 215)) > 0.6 * len(
        bright
    )


def is_photograph(values: Array) -> bool:
    """From pixels ``(count, bands)``: a mask repeats its colours, and a photograph seldom does."""
    if values.shape[1] != 3:
        return False
    colours = values.astype(np.float64) @ (65536, 256, 1)
    return len(np.unique(colours)) > 2000 and np.mean(colours[1:] != colours[:-1]) > 0.6


def place_like(raster: Raster, companion: Grid, name: str) -> None:
    """Lay a mask over its companion pixel for pixel, if either has no georeference."""
    if raster.grid.is_placed and companion.is_placed:
        return
    if raster.grid.box != companion.box:
        raise InputError(
            f"{raster.name} is not the size of {name}, and one of them has no georeference; "
            "give both the same size."
        )
    raster.grid = companion
