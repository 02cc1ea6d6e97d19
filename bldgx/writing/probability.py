"""The probability raster: gathered block by block, then copied to a COG."""

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import BldgxError
from bldgx.reading.grid import Grid

_TILE = 512
_PACKING: dict[str, Any] = {"compress": "DEFLATE", "bigtiff": "IF_SAFER", "sparse_ok": True}
# A raster is sparse if it spans this many times the pixels that were written, and is large.
_SPARSE, _SMALLEST_SPARSE = 8, 100e6


class ProbabilityWriter:
    """``extent`` is the part of the grid that the file covers."""

    def __init__(self, path: Path, grid: Grid, extent: Box, tags: Mapping[str, str]) -> None:
        self._path, self._draft, self._extent = path, path.with_stem("draft"), extent
        self._checksums: dict[Window, int] = {}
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
            self._dataset.write(bands := np.stack([building[where], edge[where]]), window=window)
            self._checksums[window] = _checksum(bands, missing[where])
            with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
                self._dataset.write_mask(~missing[where], window=window)

    def close(self) -> None:
        self._dataset.close()

    def finish(self) -> None:
        """Compresses the file, and reads it back, since GDAL does not report every failed write."""
        self.close()
        written = sum(window.width * window.height for window in self._checksums)
        if self._extent.area > max(_SPARSE * written, _SMALLEST_SPARSE):
            self._copy_written_tiles()
        else:
            options = {"predictor": "YES", "level": 3, "overview_resampling": "AVERAGE"}
            rasterio.shutil.copy(self._draft, self._path, driver="COG", **_PACKING, **options)
        with rasterio.open(self._path) as file:
            for window, checksum in self._checksums.items():
                missing = file.read_masks(1, window=window) == 0
                if _checksum(file.read(window=window), missing) != checksum:
                    raise BldgxError(
                        "The probability raster does not read back as it was written; check the "
                        "disk's space and its limit on the size of a file."
                    )

    def _copy_written_tiles(self) -> None:
        """Write a sparse GeoTIFF. A COG's overviews would take a pass over all the empty tiles."""
        whole = Box(0, 0, *self._extent.shape)
        boxes = (
            Box(w.row_off, w.col_off, w.row_off + w.height, w.col_off + w.width)
            for w in self._checksums
        )
        cells = sorted({cell for box in boxes for cell in box.cells(_TILE)})
        options = {"predictor": 2, "zlevel": 3, "blockxsize": _TILE, "blockysize": _TILE}
        with (
            rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
            rasterio.open(self._draft) as draft,
            rasterio.open(self._path, "w", **draft.profile | _PACKING | options) as file,
        ):
            file.descriptions = draft.descriptions
            file.update_tags(**draft.tags())
            for cell in cells:
                window = Window.from_slices(*(Box.cell(*cell, _TILE) & whole).within(whole))
                file.write(draft.read(window=window), window=window)
                file.write_mask(draft.read_masks(1, window=window), window=window)


def _checksum(bands: Array, missing: Array) -> int:
    return zlib.crc32(np.packbits(missing).data, zlib.crc32(np.ascontiguousarray(bands).data))
