"""Raw bands to 8-bit colour and a valid mask."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import InputError
from bldgx.reading.imagery.bands import BandChoice, choose_bands
from bldgx.reading.imagery.gaps import WHITE, find_collars, has_white_nodata, looks_like_collar
from bldgx.reading.imagery.stretch import Stretch, fit_haze, fit_stretch
from bldgx.reading.rasters.mosaic import Pixels, group_by_grid
from bldgx.reading.rasters.raster import Raster, UnreadableRaster
from bldgx.reading.rasters.sheet import Sheet
from bldgx.reading.remote.web_map import WebMap


@dataclass(frozen=True)
class Rendering:
    """How all the sheets of one kind are read."""

    bands: BandChoice
    stretch: Stretch


class Imagery:
    """A decoder of red, green, blue and, if asked, near-infrared (zero where there is none)."""

    def __init__(
        self, rasters: Sequence[Sheet], bands: tuple[int, ...] | None, *, nir: bool, skip_bad: bool
    ) -> None:
        self.channels = 4 if nir else 3
        self.skip_bad = skip_bad
        self.damaged: set[str] = set()
        kinds: dict[Hashable, list[Raster]] = {}
        for raster in rasters:
            if isinstance(raster, Raster):
                kinds.setdefault(_kind(raster), []).append(raster)
            elif bands is not None and max(bands) > 3:
                raise InputError(f"--bands asks for band {max(bands)}, but {raster.name} has 3.")
        self.renderings = {kind: self._fit(sheets, bands) for kind, sheets in kinds.items()}
        self._web_bands = BandChoice((bands * 3)[:3] if bands else (1, 2, 3))
        self.collars = find_collars(rasters, self)
        if any(rendering.stretch.clouds for rendering in self.renderings.values()):
            self.collars = [*(c for c in self.collars if c.colour != WHITE.colour), WHITE]

    def is_blank(self, values: Array) -> Array:
        return looks_like_collar(values, self.collars)

    def rendering(self, raster: Sheet) -> Rendering:
        if isinstance(raster, Raster):
            return self.renderings[_kind(raster)]
        return Rendering(self._web_bands, Stretch())

    def __call__(self, raster: Raster | WebMap, box: Box, overview: int | None) -> Pixels:
        rendering = self.rendering(raster)
        if isinstance(raster, WebMap):
            colours, valid = raster.read(box)
            layers = [colours[..., band - 1] for band in rendering.bands.rgb]
            return self._merged(layers, valid)
        raw, valid = self._read(raster, rendering.bands, box, overview)
        if raster.palette is not None:
            colours = raster.palette_table(int(raw.max()))[raw[0]]
            layers, valid = [colours[..., i] for i in range(3)], valid & (colours[..., 3] > 0)
        else:
            layers = [rendering.stretch(band, index) for index, band in enumerate(raw)]
        return self._merged(layers, valid)

    def _merged(self, layers: list[Array], valid: Array) -> Pixels:
        blanks = [np.zeros(valid.shape, np.uint8)] * (self.channels - len(layers))
        return Pixels(cv2.merge(layers + blanks), valid)

    def _fit(self, sheets: list[Raster], asked: tuple[int, ...] | None) -> Rendering:
        first, mosaics = sheets[0], group_by_grid(sheets)
        try:
            bands = choose_bands(first, mosaics[0], asked)
        except UnreadableRaster:
            if not self.skip_bad:
                raise
            bands = BandChoice(asked or ((1, 2, 3) if first.count >= 3 else (1, 1, 1)))
        if first.palette is not None or not first.can_be_sampled:
            return Rendering(bands, Stretch())

        def read(raster: Raster, box: Box, overview: int | None) -> Pixels:
            raw, valid = self._read(raster, bands, box, overview)
            return Pixels(np.moveaxis(raw, 0, 2), valid)

        samples = [mosaic.sample(read) for mosaic in mosaics[:: -(-len(mosaics) // 8)]]
        sample = np.concatenate([pixels for pixels in samples if len(pixels)] or samples[:1])
        return Rendering(bands, (fit_haze if first.dtype == np.uint8 else fit_stretch)(sample))

    def _read(
        self, raster: Raster, bands: BandChoice, box: Box, overview: int | None
    ) -> tuple[Array, Array]:
        wanted = [*bands.rgb, *([bands.nir] if bands.nir and self.channels == 4 else [])]
        try:
            raw = raster.read(wanted + ([bands.alpha] if bands.alpha else []), box, overview)
            valid = raster.unmasked(box, overview)
        except UnreadableRaster:
            if not self.skip_bad:
                raise
            self.damaged.add(raster.name)
            return np.zeros((len(wanted), *box.shape), raster.dtype), np.zeros(box.shape, bool)
        if bands.alpha:
            valid &= raw[-1] > 0
        if raw.dtype.kind == "f":
            valid &= np.isfinite(raw[:3]).all(axis=0)
        if raster.nodata is not None and not has_white_nodata(raster):
            # All three bands: a shadow can be zero in one.
            valid &= ~raster.is_nodata(raw[:3]).all(axis=0)
        return raw[: len(wanted)], valid


def _kind(raster: Raster) -> Hashable:
    return raster.dtype.str, raster.colours, raster.descriptions, raster.wavelengths
