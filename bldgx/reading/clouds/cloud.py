"""A point cloud of one or many files, placed on the map and turned into temporary rasters."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine

from bldgx.core.account import InputAccount
from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.core.locations import shown
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.clouds.cells import Cells
from bldgx.reading.clouds.files import CloudFile, find_clouds
from bldgx.reading.clouds.rasters import CloudRaster, write_rasters
from bldgx.reading.clouds.surfaces import BUILDING, GROUND, cell_values
from bldgx.reading.grid import Grid
from bldgx.reading.height.elevations import METRES_IN
from bldgx.reading.session import scratch_folder
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Reading

# A cell is the smallest of these sizes, in metres, that holds so many pulses on average. The sizes
# are few, so that a cloud gets the same one however it is cut into tiles.
_CELL_SIZES, _PULSES_IN_A_CELL = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8), 1.3
_SAMPLE, _SAMPLE_CELL = 200_000, 10.0  # points, metres
# The terrain under a building comes from the ground up to this many metres around the scene.
_MARGIN = 60.0
# A class is absent from a file if it has under the first share of its points. A file with under the
# second share of the largest's points says nothing of that.
_LEAST_SHARE, _SMALLEST_FILE = 0.002, 0.1
_MOST_CELLS = 1e11
_METRES_IN_A_DEGREE = 111_320


class Rasters(NamedTuple):
    """``ground`` and ``roofs`` are None for a cloud that lacks their class.

    ``is_only_roofs`` says that all else was filtered out, so that nothing shows the ground.
    """

    surface: CloudRaster
    ground: CloudRaster | None
    roofs: CloudRaster | None
    is_only_roofs: bool


class Cloud:
    """Opening reads the headers. The points are read when ``rasters`` is first used."""

    @classmethod
    def open(
        cls,
        source: object,
        reading: Reading,
        feedback: Feedback,
        *,
        under: Polygons | None = None,
        beside: Callable[[], Polygons] | None = None,
    ) -> "Cloud | None":
        """Return None if the source is no point cloud.

        As heights, it is read only ``under`` a scene. Otherwise it is read whole, with its roofs,
        and ``beside`` gives another input whose CRS it may take.
        """
        paths = find_clouds(source)
        return cls(shown(str(source)), paths, reading, feedback, under, beside) if paths else None

    def __init__(
        self,
        name: str,
        paths: Sequence[Path],
        reading: Reading,
        feedback: Feedback,
        under: Polygons | None,
        beside: Callable[[], Polygons] | None,
    ) -> None:
        self.name, self._feedback, self._has_roofs = name, feedback, under is None
        self.files = [file for file in map(CloudFile, paths) if file.count]
        if not self.files:
            raise InputError(f"{name} holds no points.")
        crs, self._remarks = self._placed(reading.crs, under, beside)
        bounds = np.array([file.bounds for file in self.files])
        self._units = _unit_lengths(self.files[0], crs)
        if under is not None:
            places = _bounds_in(under, crs) + np.outer([-_MARGIN, _MARGIN], 1 / self._units).ravel()
            is_under = _meet(bounds, _bounds_in(under, crs))
            if not is_under.any():
                hint = (
                    "check that they belong together"
                    if self.files[0].crs
                    else "name its CRS with --crs"
                )
                raise InputError(f"{name} misses {under.name}; {hint}.")
            is_near = _meet(bounds, places)
            self.files = [
                file for file, is_kept in zip(self.files, is_near, strict=True) if is_kept
            ]
            window = _hull(places)
            bounds = bounds[is_near].clip(np.tile(window[:2], 2), np.tile(window[2:], 2))
        horizontal = (
            1.0 if crs and crs_tools.parse(crs).is_geographic else crs_tools.metres_in_unit(crs)
        )
        self._z_units = [
            METRES_IN.get(reading.height_unit or "") or file.z_unit or horizontal
            for file in self.files
        ]
        self._cell = self._cell_size()
        self.grid = self._grid_over(_hull(bounds), crs)

    def account(self, role: str) -> InputAccount:
        unit = (
            "feet"
            if abs(self._z_units[0] - METRES_IN["ft"]) < 1e-3
            else f"units of {self._z_units[0]:g} m"
        )
        remarks = [
            f"{sum(file.count for file in self.files):,} points in cells of {self._cell:g} m",
            self._remarks,
            f"heights in {'metres' if self._z_units[0] == 1 else unit}",
            f"terrain from {'the ground class' if self.rasters.ground else 'a filter'}",
        ]
        return InputAccount(
            role=role,
            name=self.name,
            kind="point cloud",
            sheets=len(self.files),
            values="; ".join(remarks),
        )

    @property
    def roofs(self) -> CloudRaster:
        if self.rasters.roofs is None:
            raise InputError(
                f"{self.name} has no building class ({BUILDING}); classify it, or find the "
                f"buildings in imagery and give the cloud as --dsm."
            )
        return self.rasters.roofs

    @cached_property
    def rasters(self) -> Rasters:
        folder = scratch_folder()
        cells, classes = self._gathered(folder)
        paths = write_rasters(cells, self.grid, self._cell, folder, with_roofs=self._has_roofs)
        files = [str(file.path.absolute()) for file in self.files]
        surface, ground, *roofs = (CloudRaster(path, self.grid, self.name, files) for path in paths)
        totals = classes.sum(axis=1)
        has_ground, has_roofs = (
            classes[:, GROUND].sum(axis=1) > _LEAST_SHARE * totals,
            classes[:, BUILDING] > 0,
        )
        is_telling = totals > _SMALLEST_FILE * totals.max()
        is_unclassed = (
            is_telling & ~has_roofs & (classes[:, :2].sum(axis=1) > 10 * _LEAST_SHARE * totals)
        )
        if roofs and has_roofs.any() and is_unclassed.any():
            self._feedback.warn(
                f"{is_unclassed.sum():,} of the files, such as "
                f"{self.files[is_unclassed.argmax()].name}, have points without a class and no "
                "building class, so any buildings there are missing."
            )
        return Rasters(
            surface,
            # The ground of one file says nothing of the terrain under another.
            ground if has_ground[is_telling].all() else None,
            roofs[0] if roofs and has_roofs.any() else None,
            classes[:, BUILDING].sum() > (1 - 10 * _LEAST_SHARE) * totals.sum(),
        )

    def _gathered(self, folder: Path) -> tuple[Cells, Array]:
        """Return the cells, and the number of each file's points in each class."""
        cells, grid, classes = (
            Cells(self.grid.box, folder),
            self.grid,
            np.zeros((len(self.files), 256), int),
        )
        steps, total = (grid.transform.a, grid.transform.e), sum(file.count for file in self.files)
        first = round(grid.transform.c / steps[0]), round(grid.transform.f / steps[1])
        with self._feedback.bar("reading points", total, " points") as bar:
            for file, z_unit, tally in zip(self.files, self._z_units, classes, strict=True):
                for points in file.chunks():
                    counts, values, planes = cell_values(points, z_unit)
                    columns, rows = (
                        _indices(stored, points, axis, file.xy_scale / steps[axis]) - first[axis]
                        for axis, stored in enumerate((points.X, points.Y))
                    )
                    counts &= (
                        (rows >= 0) & (rows < grid.height) & (columns >= 0) & (columns < grid.width)
                    )
                    taken = slice(None) if counts.all() else counts
                    cells.add(rows[taken], columns[taken], values[taken], planes[taken])
                    tally += np.bincount(points.classification, minlength=256)
                    bar.update(len(points))
        return cells, classes

    def _placed(
        self, asked: str | None, under: Polygons | None, beside: Callable[[], Polygons] | None
    ) -> tuple[str | None, str]:
        """Return the CRS, and where it comes from. Beside a scene, ``--crs`` is meant for that."""
        stated = [file for file in self.files if file.crs]
        if odd := next(
            (file for file in stated if not crs_tools.same(file.crs, stated[0].crs)), None
        ):
            raise InputError(
                f"{odd.name} has another CRS than {stated[0].name}; give one survey at a time."
            )
        crs, origin = None, "no CRS"
        if asked and not (stated and under):
            crs, origin = crs_tools.parse(asked).to_2d().to_wkt(), "--crs"
        elif stated:
            crs, origin = stated[0].crs, "its header"
        elif other := under or (beside and beside()):
            bounds = np.array([file.bounds for file in self.files])
            if other.crs and _meet(bounds, _bounds_in(other, other.crs)).any():
                crs, origin = other.crs, other.name
            elif other.crs:
                raise InputError(
                    f"{self.name} names no CRS, and would miss {other.name} if it had the same; "
                    "name its own with --crs."
                )
        return crs, f"{crs_tools.describe(crs)} from {origin}" if crs else origin

    def _cell_size(self) -> float:
        """Both the header's box and a file's first points can only understate the density."""

        def by_header(file: CloudFile) -> float:
            return float(
                file.pulses
                / np.prod(np.maximum(np.diff(file.bounds.reshape(2, 2), axis=0) * self._units, 1))
            )

        file = sorted(self.files, key=by_header)[(len(self.files) - 1) // 2]
        with closing(file.chunks(_SAMPLE)) as chunks:
            points = next(chunks)
        squares = np.floor(
            np.column_stack([points.x, points.y]) * file.xy_scale * self._units / _SAMPLE_CELL
        )
        pulses = np.unique(squares @ (1, 1j), return_counts=True)[1] * file.pulses / file.count
        # The usual square is judged by its points, so those at the border count for little.
        usual = np.quantile(pulses, 0.5, weights=pulses, method="inverted_cdf")
        density = max(by_header(file), float(usual) / _SAMPLE_CELL**2)
        for size in _CELL_SIZES:
            if size**2 * density >= _PULSES_IN_A_CELL:
                return size
        is_unclassed = (
            self._has_roofs
            and file.count <= _SAMPLE
            and BUILDING not in np.asarray(points.classification)
        )
        raise InputError(
            f"{self.name} {'has no building class, and ' * is_unclassed}is too sparse to show "
            f"buildings, with {density:.2g} pulses a m2; give imagery, or a "
            f"{'classified ' * is_unclassed}cloud with {_PULSES_IN_A_CELL / size**2:.1g} or more."
        )

    def _grid_over(self, bounds: Array, crs: str | None) -> Grid:
        """The cells lie at whole multiples of their size, wherever the cloud begins."""
        across, up = (float(f"{self._cell / unit:.3g}") for unit in self._units)
        left, right = (math.floor(bounds[side] / across) for side in (0, 2))
        top, bottom = (math.floor(bounds[side] / -up) for side in (3, 1))
        height, width = bottom - top + 1, right - left + 1
        if height * width > _MOST_CELLS:
            raise InputError(
                f"{self.name} spans {width:,} x {height:,} cells, over the limit of "
                f"{_MOST_CELLS:.0e}; remove any stray points, or give a part of it."
            )
        return Grid(crs, Affine(across, 0, left * across, 0, -up, top * -up), height, width)


def _indices(stored: Array, points: Any, axis: int, cells_in_a_unit: float) -> Array:
    places = stored * (points.scales[axis] * cells_in_a_unit)
    # A point on a cell's border goes the same way under any of the files' offsets.
    places += points.offsets[axis] * cells_in_a_unit + 1e-6
    return np.floor(places, out=places).astype(np.int64)


def _unit_lengths(file: CloudFile, crs: str | None) -> Array:
    """Return the metres in a unit of x and of y."""
    if not (crs and crs_tools.parse(crs).is_geographic):
        return np.full(2, crs_tools.metres_in_unit(crs))
    if (np.abs(file.bounds) > (360, 90, 360, 90)).any():
        raise InputError(
            f"{file.name} is said to be in degrees, but its coordinates reach "
            f"{np.abs(file.bounds[1::2]).max():,.0f} north; name its real CRS with --crs."
        )
    return _METRES_IN_A_DEGREE * np.array([math.cos(math.radians(round(file.bounds[1]))), 1])


def _bounds_in(polygons: Polygons, crs: str | None) -> Array:
    bounds = shapely.bounds(crs_tools.reproject(polygons.geometries, polygons.crs, crs))
    return bounds[np.isfinite(bounds).all(axis=1)]


def _meet(bounds: Array, others: Array) -> Array:
    met = shapely.STRtree(shapely.box(*bounds.T)).query(shapely.box(*others.T))[1]
    return np.isin(np.arange(len(bounds)), met)


def _hull(bounds: Array) -> Array:
    return np.concatenate([bounds[:, :2].min(axis=0), bounds[:, 2:].max(axis=0)])
