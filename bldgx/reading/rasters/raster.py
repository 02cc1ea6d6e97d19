"""One raster file: its header, and windows of its raw pixels from any thread."""

import math
import os
import re
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from affine import Affine
from rasterio._err import CPLE_BaseError
from rasterio.enums import Compression, MaskFlags
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window

from bldgx.core import limits
from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.locations import (
    CLOUD_SUFFIXES,
    Location,
    files_behind,
    is_gdal_name,
    is_remote,
    shown,
    suffix,
    web_map_kind,
    without_secrets,
)
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.rasters import handles
from bldgx.reading.rasters.integrity import find_damage, last_block, vrt_sources
from bldgx.reading.rasters.sheet import Sheet
from bldgx.reading.rasters.spool import RowSpool

T = TypeVar("T")

_RETRY_WAITS = (0.1, 0.3, 1.0, 2.0, 4.0)
_PROPRIETARY = {".ecw": "ECW", ".sid": "MrSID"}
_PERMANENT_FAILURES = ("code: 400", "code: 401", "code: 403", "code: 404", "AccessDenied", "NoSuch")
# Narrower strips stay in GDAL's cache for as long as they are needed.
_SPOOL_ROW_BYTES = 16 * 2**10
_WAVELENGTH_TAG = re.compile(r"(?i)(cent(er|re|ral)_?)?wavelength(_[nu]m)?$")
_WAVELENGTH = re.compile(
    r"(?i)(\d+(?:\.\d+)?)(?:\s*(?:-|to)\s*(\d+(?:\.\d+)?))?[\s_]*(?:nm|nano|[uµμ]m|micro)"
    r"|(?<![\d.])([3-9]\d\d(?:\.\d+)?)\)?$"
)
_spool_lock = threading.Lock()


class UnreadableRaster(InputError):
    """A raster that is missing or damaged."""


class Raster(Sheet):
    """Holds no open file, so ten thousand can exist at once and each can go to another process."""

    def __init__(self, location: Location, crs: str | None = None) -> None:
        """``crs`` replaces the file's own."""
        self.location = os.fspath(location)
        self.name = shown(location)
        self._rows_in_use = 4096
        self._identity = uuid.uuid4().hex
        self.sources: list[str] = []
        self.is_remote = is_remote(location)
        if web_map_kind(location):
            raise InputError(f"{self.name} is a web map, which can only be imagery; give a file.")
        if suffix(location) in CLOUD_SUFFIXES:
            raise InputError(
                f"{self.name} is a point cloud, which only --dsm, vectorize and compare take"
                + (", and only as a local file." if self.is_remote else ".")
            )
        if not is_gdal_name(location):
            if not os.path.exists(location):
                raise UnreadableRaster(f"{self.name} does not exist; check the path.")
            self.location = os.path.abspath(location)
        if only_image := self._attempt(self._only_subdataset):
            self.location, self._identity = only_image, uuid.uuid4().hex
        self._attempt(self._read_header)
        if crs is not None:
            self.grid = replace(self.grid, crs=crs_tools.parse(crs).to_wkt())
        elif self.grid.crs is None and not self.grid.transform.is_identity:
            self.grid = replace(self.grid, crs=crs_tools.beside(self.location))

    @property
    def can_be_sampled(self) -> bool:
        """False for bytes on a server, where patches from all over cost more than they tell."""
        return not (self.is_remote and self.dtype == np.uint8)

    @property
    def files(self) -> list[str]:
        """The local files that the pixels come from."""
        return [file for name in (self.location, *self.sources) for file in files_behind(name)]

    def _only_subdataset(self, dataset: DatasetReader) -> str | None:
        """The name of the one image in a container, such as a GeoPackage or a NetCDF file."""
        listed = {} if dataset.count else dataset.tags(ns="SUBDATASETS")
        names = [name for key, name in listed.items() if key.endswith("_NAME")]
        if len(names) > 1:
            choices = ", ".join(shown(n.replace(self.location, self.name)) for n in names[:12])
            raise UnreadableRaster(f"{self.name} holds several rasters; name one of {choices}.")
        return names[0] if names else None

    def _read_header(self, dataset: DatasetReader) -> None:
        if dataset.driver == "VRT":
            self.sources = vrt_sources(self.location)
            self.is_remote |= any(map(is_remote, self.sources))
        if not 1 <= dataset.count <= limits.BANDS:
            raise UnreadableRaster(
                f"{self.name} has {dataset.count} bands, and 1 to {limits.BANDS} can be read; "
                "extract the image with gdal_translate."
            )
        if "complex" in dataset.dtypes[0]:
            raise UnreadableRaster(f"{self.name} holds complex numbers; give an optical image.")
        if damage := find_damage(dataset, self.location):
            raise UnreadableRaster(f"Cannot read {self.name}: {damage}; restore it and run again.")
        self.count: int = dataset.count
        self.dtype = np.result_type(*dataset.dtypes)
        self.nodata: float | None = dataset.nodata
        self.colours = tuple(colour.name for colour in dataset.colorinterp)
        self.descriptions = tuple((text or "").lower() for text in dataset.descriptions)
        self.wavelengths = tuple(_wavelength(dataset, band) for band in dataset.indexes)
        self.palette: Any = dataset.colormap(1) if self.colours[0] == "palette" else None
        self.unit: str = dataset.units[0] or ""
        self.scale: float = dataset.scales[0]
        self.offset: float = dataset.offsets[0]
        self.tags: dict[str, str] = dataset.tags(ns="IMAGERY") | dataset.tags()
        self.overviews = dataset.overviews(1)
        is_jpeg = dataset.driver == "GTiff" and dataset.compression == Compression.jpeg
        if is_jpeg and self.dtype == np.uint8 and not self.overviews:
            # GDAL decodes JPEG at these reduced sizes, if the raster is large enough. Half size
            # would save too little.
            self.scalings = [n for n in (4, 8) if max(dataset.shape) >= 128 * n]
        # An alpha band is judged by its values and a nodata value by ours, so neither counts here.
        # A nodata colour for all the bands together, or a mask for each band, shows only as a mask.
        flags = set(dataset.mask_flag_enums[0])
        self.has_mask = not flags or (
            MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
        )
        if MaskFlags.nodata in flags and set(self.tags.get("NODATA_VALUES", "").split()) == {"255"}:
            # White also matches sunlit roofs, and a nodata value is judged with that in mind.
            self.nodata, self.has_mask = 255, False
        self.is_striped: bool = dataset.block_shapes[0][1] >= dataset.width
        crs, transform = dataset.crs, dataset.transform
        if transform.is_identity:
            points, crs = dataset.gcps
            self.control_points = np.array([(p.col, p.row, p.x, p.y) for p in points])
            transform = _fit_affine(self.control_points) if len(points) >= 3 else transform
            crs = crs if len(points) >= 3 else None
        if not np.isfinite(transform[:6]).all() or transform.determinant == 0:
            raise UnreadableRaster(f"{self.name} has pixels of no size; georeference it again.")
        wkt = crs.to_wkt(version="WKT2_2019") if crs else None
        self.grid = Grid(wkt, transform, dataset.height, dataset.width)

    def overview_grid(self, overview: int | None) -> Grid:
        if overview is None:
            return self.grid
        if self.scalings:
            factor, grid = self.scalings[overview], self.grid
            shape = (-(-side // factor) for side in grid.box.shape)
            return Grid(grid.crs, grid.transform @ Affine.scale(factor), *shape)
        height, width = self._attempt(lambda dataset: dataset.shape, overview)
        scale = Affine.scale(self.grid.width / width, self.grid.height / height)
        return Grid(self.grid.crs, self.grid.transform @ scale, height, width)

    def read(self, bands: Sequence[int], box: Box, overview: int | None = None) -> Array:
        """``(bands, rows, columns)``. Bands count from 1, and the box lies inside the raster."""
        bands = tuple(bands)
        row_bytes = self.grid.width * self.count * self.dtype.itemsize
        is_sample = box.area <= 256**2
        if overview is None and self.is_striped and row_bytes > _SPOOL_ROW_BYTES and not is_sample:
            out = np.empty((len(bands), *box.shape), self.dtype)
            with _spool_lock:
                spool = _spool(self, bands)
            return spool.read(box, out, self._rows_in_use)
        return self.read_directly(bands, box, overview)

    def read_directly(self, bands: Sequence[int], box: Box, overview: int | None = None) -> Array:
        if overview is not None and self.scalings:
            return self._read_scaled(lambda data, **part: data.read(bands, **part), box, overview)

        def read(dataset: DatasetReader) -> Array:
            if len(set(dataset.dtypes)) == 1:
                return dataset.read(bands, window=_window(box))
            layers = [dataset.read(band, window=_window(box)) for band in bands]
            return np.stack(layers).astype(self.dtype)

        return self._attempt(read, overview)

    def unmasked(self, box: Box, overview: int | None = None) -> Array:
        """False under the file's mask band, if it has one."""
        if not self.has_mask:
            return np.ones(box.shape, bool)
        if overview is not None and self.scalings:
            return (
                self._read_scaled(lambda data, **part: data.read_masks(1, **part), box, overview)
                > 0
            )
        return self._attempt(lambda data: data.read_masks(1, window=_window(box)), overview) > 0

    def _read_scaled(self, read: Callable[..., Array], box: Box, overview: int) -> Array:
        """Ask for the window and the shape from which GDAL works out this box of a reduced size."""
        whole = self.overview_grid(overview).box
        # For a window of a pixel or two, rounding can lead GDAL to another size.
        wide = box.grown(4) & whole
        corners = np.reshape(wide, (2, 2)) * np.divide(self.grid.box.shape, whole.shape)
        rows, columns = np.minimum(corners, self.grid.box.shape).T.tolist()
        part = {"window": Window.from_slices(rows, columns), "out_shape": wide.shape}
        return self._attempt(lambda dataset: read(dataset, **part))[..., *box.within(wide)]

    def expect_rows(self, rows: int) -> None:
        self._rows_in_use = max(self._rows_in_use, rows)

    def version(self) -> object:
        """The place of a remote TIFF's last block tells one upload from another."""
        return self.nodata, self._attempt(last_block) if is_remote(self.location) else ()

    def palette_table(self, highest: int) -> Array:
        """uint8 RGBA for each index up to ``highest``, at least."""
        table = np.zeros((max(*self.palette, highest) + 1, 4), np.uint8)
        table[list(self.palette)] = list(self.palette.values())
        return table

    def is_nodata(self, values: Array) -> Array:
        missing = ~np.isfinite(values) if values.dtype.kind == "f" else np.zeros(values.shape, bool)
        if self.nodata is not None and math.isfinite(self.nodata):
            with np.errstate(over="ignore"):
                # A Python number is compared at the array's precision, as GDAL compares it.
                missing |= values == (self.nodata if self.nodata % 1 else _plain(self.nodata))
        return missing

    def _attempt(self, action: Callable[[DatasetReader], T], overview: int | None = None) -> T:
        remote = self.is_remote
        has_secrets = remote or is_gdal_name(self.location)
        waits = iter(_RETRY_WAITS if remote else ())
        failed = False
        while True:
            try:
                with (
                    handles.gdal_settings(remote=remote, fresh=failed),
                    handles.borrow(self._identity, self.location, overview) as dataset,
                ):
                    return action(dataset)
            except (RasterioError, CPLE_BaseError) as error:
                cause = str(error.__cause__ or error).replace(self.location, self.name)
                cause = " ".join(cause.split())
                cause = without_secrets(cause) if has_secrets else cause
                wait = next(waits, None)
                if (maker := _PROPRIETARY.get(suffix(self.name))) and "supported" in cause:
                    raise UnreadableRaster(
                        f"{self.name} is in the proprietary {maker} format, which this GDAL cannot "
                        "read; convert it to GeoTIFF, with gdal_translate or Export in QGIS."
                    ) from None
                if wait is None or any(failure in cause for failure in _PERMANENT_FAILURES):
                    fix = "the address and your access" if remote else "that it is a whole raster"
                    raise UnreadableRaster(
                        f"Cannot read {self.name} ({cause.rstrip('.')}); check {fix}."
                    ) from (None if has_secrets else error)
                failed = True
                time.sleep(wait)


@lru_cache(maxsize=16)
def _spool(raster: Raster, bands: tuple[int, ...]) -> RowSpool:
    pixel_bytes = len(bands) * raster.dtype.itemsize
    return RowSpool(lambda rows: raster.read_directly(bands, rows), raster.grid.box, pixel_bytes)


def release_files() -> None:
    """Close the datasets and temporary files that reading keeps for the next window."""
    _spool.cache_clear()
    handles.close_idle()


def _wavelength(dataset: DatasetReader, band: int) -> float | None:
    """The centre of a band in nanometres, from its tags or its description."""
    tags = dataset.tags(band) | dataset.tags(band, ns="IMAGERY")
    stated = [f"{value} nm" for key, value in tags.items() if _WAVELENGTH_TAG.match(key)]
    for text in (*stated, dataset.descriptions[band - 1] or ""):
        if found := _WAVELENGTH.search(text):
            centre = float(np.mean([float(number) for number in found.groups() if number]))
            # No light has a wavelength of a few nanometres, so such a number is in micrometres.
            return centre * 1000 if centre < 20 else centre
    return None


def _plain(whole: float) -> float:
    return int(whole) if abs(whole) < 2**31 else whole


def _window(box: Box) -> Window:
    return Window(box.left, box.top, box.right - box.left, box.bottom - box.top)


def _fit_affine(points: Array) -> Affine:
    origin = points[0, 2:]
    pixels = np.column_stack([points[:, :2], np.ones(len(points))])
    solution = np.linalg.lstsq(pixels, points[:, 2:] - origin, rcond=None)[0]
    return Affine.translation(*origin) @ Affine(*solution.T.ravel())
