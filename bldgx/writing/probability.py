"""The probability raster: gathered block by block, then copied to a COG."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.grid import Grid


class ProbabilityWriter:
    """``extent`` is the part of the grid that the file covers."""

    def __init__(self, path: Path, grid: Grid, extent: Box, tags: Mapping[str, str]) -> None:
        self._path, self._draft, self._extent = path, path.with_stem("draft"), extent
        part = grid.cut(extent)
        # Uncompressed, since blocks do not end on tile borders and tiles are written twice.
        self._dataset = rasterio.open(
            self._draft,
            "w",
            driver="GTiff",
            height=part.height,
            width=part.width,
            count=2,
            dtype="uint8",
            crs=part.crs,
            transform=part.transform,
            tiled=True,
            sparse_ok=True,
            bigtiff="YES",
        )
        self._dataset.descriptions = ("building", "edge")
        self._dataset.update_tags(**tags)

    def write(self, box: Box, building: Array, edge: Array, missing: Array) -> None:
        part = box & self._extent
        if part.area:
            window, where = Window.from_slices(*part.within(self._extent)), part.within(box)
            self._dataset.write(np.stack([building[where], edge[where]]), window=window)
            with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
                self._dataset.write_mask(~missing[where], window=window)

    def close(self) -> None:
        self._dataset.close()

    def finish(self) -> None:
        self.close()
        rasterio.shutil.copy(
            self._draft,
            self._path,
            driver="COG",
            compress="DEFLATE",
            predictor="YES",
            level=3,
            bigtiff="IF_SAFER",
            sparse_ok=True,
            overview_resampling="AVERAGE",
        )
