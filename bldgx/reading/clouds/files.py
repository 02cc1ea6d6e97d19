"""One file of a point cloud: what its header says, and its points a chunk at a time."""

import glob
import os
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS
from pyproj.database import get_units_map
from pyproj.exceptions import CRSError

from bldgx.core.locations import (
    CLOUD_SUFFIXES,
    RASTER_SUFFIXES,
    files_in,
    is_location,
    shown,
    suffix,
)
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools

_CHUNK = 1_000_000  # points
# These are the numbers of GeoTIFF's keys, in which an older file holds its CRS.
_MODEL_TYPE, _LINEAR_UNIT, _VERTICAL_CRS, _VERTICAL_UNIT = 1024, 3076, 4096, 4099
_PROJECTED = 1


def find_clouds(source: object) -> list[Path]:
    """Return the files that a name, a folder or a pattern stands for, if they are point clouds."""
    if not is_location(source):
        return []
    if (path := Path(source)).is_dir():
        found = files_in(path, CLOUD_SUFFIXES | RASTER_SUFFIXES, deep=True)
        clouds = [file for file in found if suffix(file) in CLOUD_SUFFIXES]
        return clouds if len(clouds) > len(found) / 2 else []
    if suffix(source) not in CLOUD_SUFFIXES:
        return []
    return (
        [path]
        if path.exists()
        else sorted(map(Path, glob.glob(os.fspath(source), recursive=True))) or [path]
    )


class CloudFile:
    """``crs`` is horizontal, and ``z_unit`` is in metres. Either is None if the header lacks it.

    ``xy_scale`` takes the stored coordinates to the unit of the CRS.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.name = path, shown(path)
        with self._opened() as reader:
            header = reader.header
        size = header.offset_to_point_data + header.point_count * header.point_format.size
        if not header.are_points_compressed and path.stat().st_size < size:
            raise self._truncated()
        self.count: int = header.point_count
        self.pulses = int(header.number_of_points_by_return[0]) or self.count
        keys = {
            key.id: key.value_offset
            for record in header.vlrs.get("GeoKeyDirectoryVlr")
            for key in record.geo_keys
        }
        stated = _stated_crs(header, keys) or crs_tools.beside(os.fspath(path))
        self.crs = stated and crs_tools.parse(stated).to_2d().to_wkt()
        self.z_unit = (
            _vertical_unit(stated)
            or _unit(keys.get(_VERTICAL_UNIT))
            or _vertical_unit(keys.get(_VERTICAL_CRS))
        )
        unit = _unit(keys.get(_LINEAR_UNIT))
        is_overruled = unit and self.crs and crs_tools.parse(self.crs).is_projected
        self.xy_scale = unit / crs_tools.metres_in_unit(self.crs) if unit and is_overruled else 1.0
        if is_overruled:
            self.z_unit = self.z_unit or unit
        self.bounds = np.concatenate([header.mins[:2], header.maxs[:2]]) * self.xy_scale

    def chunks(self, size: int = _CHUNK) -> Generator[Any, None, None]:
        """Yield laspy's records. Only the coordinates, the returns and the classes are decoded."""
        count = 0
        with self._opened() as reader:
            for points in reader.chunk_iterator(size):
                count += len(points)
                self._check_bounds(points)
                yield points
        if count < self.count:
            raise self._truncated()

    def _check_bounds(self, points: Any) -> None:
        """Files are chosen, and the grid is laid, by the bounds in their headers."""
        for axis, stored in enumerate((points.X, points.Y)):
            scale, offset = points.scales[axis], points.offsets[axis]
            low, high = (np.array([stored.min(), stored.max()]) * scale + offset) * self.xy_scale
            least, most = self.bounds[axis::2]
            if max(least - low, high - most) > 100 * scale + 1e-3 * (most - least):
                raise InputError(
                    f"{self.name} has points outside the bounds in its header; repair that, as by "
                    "saving the file again with PDAL or LAStools."
                )

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import laspy
        from lazrs import LazrsError

        fields = laspy.DecompressionSelection
        wanted = fields.base() | fields.Z | fields.CLASSIFICATION | fields.FLAGS
        try:
            with laspy.open(self.path, decompression_selection=wanted) as reader:
                yield reader
        except FileNotFoundError:
            raise InputError(f"{self.name} does not exist; check the path.") from None
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}.") from error
        except (laspy.LaspyException, LazrsError, ValueError, MemoryError, OverflowError) as error:
            raise self._truncated() from error

    def _truncated(self) -> InputError:
        return InputError(f"{self.name} is truncated, or is no LAS or LAZ file; get it again.")


def _stated_crs(header: Any, keys: dict[int, int]) -> str | None:
    try:
        crs = header.parse_crs()
    except CRSError:
        return None
    # Of a projection that has no EPSG code, laspy gives only the geographic CRS under it.
    is_base = crs is not None and crs.is_geographic and keys.get(_MODEL_TYPE) == _PROJECTED
    return None if crs is None or is_base else crs.to_wkt()


def _unit(code: int | None) -> float | None:
    units = get_units_map("EPSG", "linear").values() if code else ()
    return next((unit.conv_factor for unit in units if unit.code == str(code)), None)


def _vertical_unit(crs: str | int | None) -> float | None:
    try:
        axes = CRS.from_user_input(crs).axis_info if crs else []
    except CRSError:
        return None
    return next((axis.unit_conversion_factor for axis in axes if axis.direction == "up"), None)
