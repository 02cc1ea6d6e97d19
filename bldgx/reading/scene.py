"""The one reader: any imagery, with or without height, as a model's input."""

import copy
import os
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.account import InputAccount
from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import FILL, encode_height
from bldgx.core.feedback import Feedback
from bldgx.core.locations import Location, shown, web_map_kind
from bldgx.errors import InputError
from bldgx.reading import placement
from bldgx.reading.clouds.cloud import Cloud
from bldgx.reading.clouds.files import find_clouds
from bldgx.reading.height.above_ground import Height, Heights, without_small_holes
from bldgx.reading.imagery import gaps
from bldgx.reading.imagery.decoder import Imagery
from bldgx.reading.imagery.stretch import Stretch
from bldgx.reading.rasters.finding import find_rasters
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.mosaic import group_by_grid
from bldgx.reading.rasters.raster import Raster, UnreadableRaster
from bldgx.reading.rasters.sheet import Sheet
from bldgx.reading.remote.tile_folder import TileFolder, is_tile_folder
from bldgx.reading.remote.web_map import WebMap
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.shapes import Shapes, box_polygon
from bldgx.settings import Reading

_COARSE_PIXEL_SIZE = 1.0


def sheet_names(scene: Location) -> list[str]:
    """The sheets that a name stands for. A folder of map tiles is one."""
    return [os.fspath(scene)] if is_tile_folder(Path(scene)) else find_rasters([scene])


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
        feedback: Feedback | None = None,
    ) -> None:
        """``area`` says which part of a web map or a point cloud to read."""
        self.band_names = tuple(bands)
        self._unopened: list[str] = []
        usual_size = float(np.clip(pixel_size, *pixel_range)) if pixel_range else pixel_size
        groups = [sheet_names(scene) for scene in scenes]
        sheets = self._open(list(dict.fromkeys(chain(*groups))), reading, area, usual_size)
        # The user's own order stands, but that of the files in a folder means nothing.
        ordered = (
            placement.best_first([sheets[n] for n in group if n in sheets]) for group in groups
        )
        opened = list(dict.fromkeys(chain(*ordered)))
        self.name = shown(scenes[0])
        self.folders = [os.path.abspath(scene) for scene in scenes if os.path.isdir(scene)]
        self.web_maps = [raster for raster in opened if isinstance(raster, WebMap)]
        self.rasters, self._left_out = placement.only_imagery(opened)
        placement.check_sheets(self.rasters)
        self._hidden = placement.hidden_sheets(self.rasters)
        self._mosaics, self._reading = group_by_grid(self.rasters), reading
        self.native, self.warnings = placement.native_grid(self._mosaics, reading.gsd, pixel_size)
        if pixel_range is not None:
            pixel_size = float(np.clip(round(self.native.mean_pixel_size, 3), *pixel_range))
        self.imagery = Imagery(
            self.rasters, reading.bands, nir="nir" in bands, skip_bad=reading.skip_bad
        )
        self._cloud = self._open_cloud(area, feedback or Feedback(False))
        self._lay_grid(pixel_size)
        self.warnings += self.height.warnings if self.height else []
        self.warnings += [warning for web_map in self.web_maps for warning in web_map.warnings]
        self.warnings += self._sheet_warnings() + self._imagery_warnings()

    def at(self, pixel_size: float, *, with_heights: bool = True) -> "Scene":
        """The same sheets on another grid."""
        scene = copy.copy(self)
        scene._reading = self._reading if with_heights else Reading()
        scene._lay_grid(pixel_size)
        return scene

    def _open_cloud(self, area: Polygons | None, feedback: Feedback) -> Cloud | None:
        reading, native = self._reading, self.native
        if not find_clouds(source := reading.ndsm or reading.dsm):
            return None
        if not native.is_placed:
            raise InputError(
                f"{self.name} has no georeference, so a point cloud has no place on it."
            )
        sheets = np.array([box_polygon(native.locate(raster.grid)) for raster in self.rasters])
        if area is not None:
            wanted = shapely.envelope(Shapes.on_grid(area, native).geometries)
            parts = shapely.intersection(sheets, shapely.union_all(wanted))
            sheets = parts[shapely.area(parts) > 0] if shapely.area(parts).any() else sheets
        return Cloud.open(
            source, reading, feedback, under=Polygons(self.name, native.to_map(sheets), native.crs)
        )

    def _lay_grid(self, pixel_size: float) -> None:
        self.pixel_size, reading = pixel_size, self._reading
        self.grid = placement.working_grid(self.native, self._mosaics, pixel_size)
        self.layer = GridReader(self._mosaics, self.grid, self.imagery)
        self.height: Height | None = None
        if reading.ndsm or reading.dsm:
            self.height = Height(reading, self.native, self.grid, self.layer.boxes, self._cloud)

    @property
    def skipped(self) -> list[str]:
        """The damaged sheets met so far."""
        tiles = (web_map.damaged for web_map in self.web_maps if isinstance(web_map, TileFolder))
        return sorted({*self._unopened, *self.imagery.damaged}.union(*tiles))

    def accounts(self, role: str, imagery_share: float | None = None) -> list[InputAccount]:
        """How the imagery and any heights were read."""
        imagery = InputAccount(
            role=role,
            name=self.name,
            kind="imagery",
            sheets=len(self.rasters),
            hidden=list(self._hidden),
            left_out=self._left_out + self.skipped,
            imagery_share=imagery_share and round(imagery_share, 4),
        )
        return [imagery, *(self.height.accounts if self.height else ())]

    @property
    def downloads(self) -> list[str]:
        """What reading each web map takes, in words."""
        return [
            f"{web_map.name}: {len(web_map.tiles):,} tiles of "
            f"{web_map.grid.mean_pixel_size:.2g} m a pixel"
            + (f", at zoom {web_map.level.zoom}" if web_map.level.zoom is not None else "")
            for web_map in self.web_maps
        ]

    def read(self, box: Box) -> Patch | None:
        """None if the box holds no data. It may reach beyond the grid."""
        around = box.grown(gaps.margin(self.imagery.collars))
        pixels = self.layer.read(around)
        if pixels is None:
            return None
        inner = box.within(around)
        valid = gaps.find_valid(pixels, self.imagery.collars, self.layer, around)[inner]
        if not valid.any():
            return None
        height = self.height.read(box) if self.height else None
        bands = np.zeros((*box.shape, len(self.band_names)), np.uint8)
        colours = [index // 2 for index in range(2 * pixels.values.shape[2])]
        cv2.mixChannels([pixels.values[inner]], [bands], colours)
        if height is not None and "height" in self.band_names:
            bands[..., -1] = encode_height(height.above)
            if not bands[..., -1].all(where=valid):
                bands[..., -1] = without_small_holes(self._height_levels, box, self.pixel_size)
        if not valid.all():
            bands[~valid] = [FILL[name] for name in self.band_names]
        return Patch(bands, valid, height)

    def _height_levels(self, box: Box) -> Array:
        assert self.height is not None
        return encode_height(self.height.read(box).above)

    def _open(
        self, scenes: list[str], reading: Reading, area: Polygons | None, pixel_size: float
    ) -> dict[str, Sheet]:
        rasters: dict[str, Sheet] = {}
        for location in scenes:
            try:
                if web_map_kind(location):
                    rasters[location] = WebMap(location, area, pixel_size, reading)
                elif is_tile_folder(Path(location)):
                    rasters[location] = TileFolder(location, area, pixel_size, reading)
                else:
                    rasters[location] = Raster(location, reading.crs)
            except UnreadableRaster as error:
                if len(self._unopened) + 1 == len(scenes):
                    raise
                if not reading.skip_bad:
                    raise UnreadableRaster(
                        f"{error.message.rstrip('.')}, or go on without it with --skip-bad."
                    ) from error
                self._unopened.append(shown(location))
        return rasters

    def _sheet_warnings(self) -> list[str]:
        warnings = [
            f"{name} is not imagery, and was left out; heights go with --dsm or --ndsm."
            for name in self._left_out[:5]
        ]
        if self._hidden:
            (name, cover), share = (
                next(iter(self._hidden.items())),
                len(self._hidden) / len(self.rasters),
            )
            warnings.append(
                f"{share:.0%} of the sheets lie mostly under others, and are used only in their "
                f"gaps: {name} lies under {cover}. To choose, name the files with the best first."
            )
        return warnings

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
            colour = "pure white" if min(collar.colour) == 255 else f"the colour {collar.colour}"
            where = " at the border" * collar.may_be_roof
            warnings.append(f"Large patches of {colour}{where} are taken as a collar with no data.")
        return warnings
