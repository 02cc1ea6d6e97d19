"""The one reader: any imagery, with or without height, as a model's input."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import FILL, encode_height
from bldgx.core.locations import Location, shown, web_map_kind
from bldgx.reading import placement
from bldgx.reading.height.above_ground import Height, Heights
from bldgx.reading.imagery import gaps
from bldgx.reading.imagery.decoder import Imagery
from bldgx.reading.imagery.stretch import Stretch
from bldgx.reading.rasters.finding import find_rasters
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.mosaic import group_by_grid
from bldgx.reading.rasters.raster import Raster, UnreadableRaster
from bldgx.reading.rasters.sheet import Sheet
from bldgx.reading.remote.web_map import WebMap
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Reading

_COARSE_PIXEL_SIZE = 1.0


class Patch(NamedTuple):
    """uint8 ``(rows, columns, bands)``, the valid mask, and height in metres if there is any."""

    bands: Array
    valid: Array
    height: Heights | None


class Scene:
    """One or many sheets on a grid of ``pixel_size`` metres. Opening reads headers and samples.

    With ``pixel_range``, the grid follows the imagery's own pixels within those bounds instead.
    ``read`` is a pure function of the box, safe from any thread, and holds little more than it.
    """

    def __init__(
        self,
        scenes: Sequence[Location],
        reading: Reading,
        pixel_size: float,
        bands: Sequence[str],
        pixel_range: tuple[float, float] | None = None,
        area: Polygons | None = None,
    ) -> None:
        """``area`` says which part of a web map to read."""
        self.band_names = tuple(bands)
        self._unopened: list[str] = []
        usual_size = float(np.clip(pixel_size, *pixel_range)) if pixel_range else pixel_size
        opened = self._open(find_rasters(scenes), reading, area, usual_size)
        self.web_maps = [raster for raster in opened if isinstance(raster, WebMap)]
        self.rasters, left_out = placement.only_imagery(opened)
        placement.check_sheets(self.rasters)
        mosaics = group_by_grid(self.rasters)
        self.native, self.warnings = placement.native_grid(mosaics, reading.gsd, pixel_size)
        self.pixel_size = pixel_size
        if pixel_range is not None:
            self.pixel_size = float(np.clip(round(self.native.mean_pixel_size, 3), *pixel_range))
        self.grid = placement.working_grid(self.native, mosaics, self.pixel_size)
        self.imagery = Imagery(
            self.rasters, reading.bands, nir="nir" in bands, skip_bad=reading.skip_bad
        )
        self.layer = GridReader(mosaics, self.grid, self.imagery)
        self.height: Height | None = None
        if reading.ndsm or reading.dsm:
            self.height = Height(reading, self.native, self.grid, self.layer.boxes)
            self.warnings += self.height.warnings
        self.warnings += [warning for own in self.web_maps for warning in own.warnings]
        self.warnings += left_out + self._imagery_warnings()

    @property
    def skipped(self) -> list[str]:
        """The damaged sheets met so far."""
        return sorted({*self._unopened, *self.imagery.damaged})

    @property
    def downloads(self) -> list[str]:
        """What reading each web map takes, in words."""
        return [
            f"{own.name}: {len(own.tiles):,} tiles of {own.grid.mean_pixel_size:.2g} m a pixel"
            + (f", at zoom {own.level.zoom}" if own.level.zoom is not None else "")
            for own in self.web_maps
        ]

    def read(self, box: Box) -> Patch | None:
        """None if the box holds no data. It may reach beyond the grid."""
        around = box.grown(gaps.margin(self.imagery.collars))
        pixels = self.layer.read(around)
        if pixels is None:
            return None
        inner = box.within(around)
        valid = gaps.find_valid(pixels, self.imagery.collars)[inner]
        if not valid.any():
            return None
        height = self.height.read(box) if self.height else None
        bands = np.zeros((*box.shape, len(self.band_names)), np.uint8)
        colours = [index // 2 for index in range(2 * pixels.values.shape[2])]
        cv2.mixChannels([pixels.values[inner]], [bands], colours)
        if height is not None and "height" in self.band_names:
            bands[..., -1] = encode_height(height.above)
        if not valid.all():
            bands[~valid] = [FILL[name] for name in self.band_names]
        return Patch(bands, valid, height)

    def _open(
        self, scenes: list[str], reading: Reading, area: Polygons | None, pixel_size: float
    ) -> list[Sheet]:
        rasters: list[Sheet] = []
        for location in scenes:
            try:
                rasters.append(
                    WebMap(location, area, pixel_size, reading)
                    if web_map_kind(location)
                    else Raster(location, reading.crs)
                )
            except UnreadableRaster as error:
                if len(self._unopened) + 1 == len(scenes):
                    raise
                if not reading.skip_bad:
                    raise UnreadableRaster(
                        f"{error.message.rstrip('.')}, or go on without it with --skip-bad."
                    ) from error
                self._unopened.append(shown(location))
        return rasters

    def _imagery_warnings(self) -> list[str]:
        warnings = []
        examples = {self.imagery.rendering(raster): raster for raster in reversed(self.rasters)}
        for rendering, raster in examples.items():
            if rendering.bands.warning:
                warnings.append(f"{raster.name} {rendering.bands.warning}.")
            if isinstance(raster, Raster) and rendering.stretch != Stretch():
                cause = "hazy or dim" if raster.dtype == np.uint8 else raster.dtype
                warnings.append(f"{raster.name} is {cause}: stretched from {rendering.stretch}.")
        size = self.native.mean_pixel_size
        if size > _COARSE_PIXEL_SIZE * 0.97:
            warnings.append(f"Pixels are {size:.2g} m across: expect small buildings to be missed.")
        for collar in self.imagery.collars[1:]:
            colour = "pure white" if collar == gaps.WHITE else f"the colour {collar.colour}"
            warnings.append(f"Large patches of {colour} are taken as a collar with no data.")
        return warnings
