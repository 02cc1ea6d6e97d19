"""The probability raster: gathered block by block, then copied to a COG."""

import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.windows import Window

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.errors import BldgxError
from bldgx.reading.grid import Grid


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
        with rasterio.open(self._path) as written:
            for window, checksum in self._checksums.items():
                missing = written.read_masks(1, window=window) == 0
                if _checksum(written.read(window=window), missing) != checksum:
                    raise BldgxError(
                        "The probability raster does not read back as it was written; check the "
                        "disk's space and its limit on the size of a file."
                    )


def _checksum(bands: Array, missing: Array) -> int:
    return zlib.crc32(np.packbits(missing).data, zlib.crc32(np.ascontiguousarray(bands).data))
