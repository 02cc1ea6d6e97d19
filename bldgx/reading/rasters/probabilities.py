"""Probability rasters and masks, from bldgx or from anywhere, as bytes."""

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.reading.rasters.masks import is_photograph
from bldgx.reading.rasters.mosaic import Mosaic, Pixels
from bldgx.reading.rasters.raster import Raster

_SCAN_SIDE = 2048
_SLACK = 1.001


class Probabilities:
    """Band 1 is building; band 2, where there are just two, is edge."""

    def __init__(self, raster: Raster, *, is_ours: bool) -> None:
        self._raster = raster
        self.has_edge = raster.count == 2 and raster.colours[1] != "alpha"
        self.warnings: list[str] = []
        self._full_scale = 255.0 if is_ours else self._find_full_scale()
        if raster.count > 2:
            sample = Mosaic([raster]).sample(lambda _, box, __: self._raw([1, 2, 3], box))
            if is_photograph(sample) and raster.dtype.kind != "f":
                raise InputError(
                    f"{raster.name} is a picture, not probabilities; use bldgx predict."
                )
            self.warnings.append(f"{raster.name} has {raster.count} bands: only band 1 is read.")

    def read(self, box: Box) -> tuple[Array, Array, Array]:
        """uint8 building and edge, and where there is no data."""
        raw, valid = self._raw([1, 2] if self.has_edge else [1], box)
        planes = np.moveaxis(raw, 2, 0)
        if planes.dtype != np.uint8 or self._full_scale != 255:
            scaled = np.nan_to_num(planes.astype(np.float32)) * np.float32(255 / self._full_scale)
            # A half rounds down, so that exactly 0.5 is not above 0.5.
            planes = np.ceil(np.clip(scaled, 0, 255) - np.float32(0.5)).astype(np.uint8)
        planes = np.ascontiguousarray(planes * valid)
        return planes[0], planes[1] if self.has_edge else np.zeros(box.shape, np.uint8), ~valid

    def _raw(self, bands: list[int], box: Box) -> Pixels:
        raster = self._raster
        raw, valid = raster.read(bands, box), raster.unmasked(box)
        # A nodata value of 0 is the background, not a gap that cuts buildings.
        if raster.nodata != 0:
            valid &= ~raster.is_nodata(raw[0])
        else:
            valid &= np.isfinite(raw[0])
        return Pixels(np.moveaxis(raw, 0, 2), valid)

    def _find_full_scale(self) -> float:
        """Looks at every pixel unless one settles it: a sample could miss all the buildings."""
        raster, low, high = self._raster, 0.0, 0.0
        for box in raster.grid.box.pieces(_SCAN_SIDE):
            values, valid = self._raw([1], box)
            low = min(low, float(values[..., 0].min(initial=0, where=valid)))
            high = max(high, float(values[..., 0].max(initial=0, where=valid)))
            if raster.dtype == np.uint8 and high > 127:
                return 255.0
        if raster.dtype == np.uint16 and high > 2**15:
            return 65535.0
        if (
            low < 1 - _SLACK
            or high > 255 * _SLACK
            or (raster.dtype.kind == "f" and _SLACK < high < 128)
        ):
            raise InputError(
                f"{raster.name} holds values from {low:.4g} to {high:.4g}; "
                "scale them to floats from 0 to 1, or to bytes."
            )
        if _SLACK < high < 128:
            self.warnings.append(f"{raster.name} is read as 0 to 255, but reaches only {high:g}.")
        return 1.0 if high <= _SLACK else 255.0
