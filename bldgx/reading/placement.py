"""Where a scene lies and how large its pixels are, from what its sheets say or leave out."""

import math
import re
from collections.abc import Sequence
from functools import reduce
from operator import or_

import numpy as np
import shapely

from bldgx.core import limits
from bldgx.core.locations import without_login
from bldgx.errors import InputError
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.appearance import is_photograph
from bldgx.reading.rasters.mosaic import Mosaic
from bldgx.reading.rasters.raster import Raster, UnreadableRaster
from bldgx.reading.rasters.sheet import Sheet

_PLAUSIBLE_PIXEL_SIZES = (0.005, 100.0)
# A sheet counts as finer than another if its pixels are smaller by this factor.
_FINER = 1.4
_METRES_IN_A_DEGREE = 111_200
_ACQUIRED = re.compile(r"(?i)acqui|flight|capture|DateTimeOriginal|image_?date|IDATIM|^date$")
_DAY = re.compile(r"\s*((?:19|20)\d\d)[-:/.]?(0[1-9]|1[0-2])[-:/.]?(0[1-9]|[12]\d|3[01])")
_YEAR_OR_DAY = re.compile(r"(?<!\d)(?:19[3-9]|20[0-4])\d(?:[-_]?[01]\d[-_]?[0-3]\d)?(?!\d)")


def flight_date(sheet: Sheet) -> str | None:
    """The day on which the sheet's metadata says that it was taken, as YYYY-MM-DD."""
    tags = sheet.tags if isinstance(sheet, Raster) else {}
    days = (_DAY.match(value) for name, value in tags.items() if _ACQUIRED.search(name))
    return next(("-".join(day.groups()) for day in days if day), None)


def _dates(sheet: Sheet) -> list[str]:
    """The digits of the day of the flight, or else of each year and day in the sheet's path."""
    found = _YEAR_OR_DAY.findall(flight_date(sheet) or without_login(sheet.location))
    return [re.sub(r"\D", "", date) for date in found]


def best_first(sheets: list[Sheet]) -> list[Sheet]:
    """Reorders the sheets of one folder if one would hide a newer or a much finer one."""
    pairs = [(sheets[a], sheets[b]) for a, b in _covering(sheets).items()]
    if not pairs:
        return sheets
    if any([] < _dates(top) < _dates(hidden) for hidden, top in pairs):
        sheets = sorted(sheets, key=_dates, reverse=True)
    sizes = {sheet: sheet.grid.mean_pixel_size for sheet in sheets}
    if all(max(sizes[a] / sizes[b], sizes[b] / sizes[a]) <= _FINER for a, b in pairs):
        return sheets
    finest = min(sizes.values())
    return sorted(sheets, key=lambda sheet: int(math.log(sizes[sheet] / finest, _FINER)))


def only_imagery(sheets: list[Sheet]) -> tuple[list[Sheet], list[str]]:
    """The colour sheets, and the names of the heights and masks that lay among them."""
    files = [sheet for sheet in sheets if isinstance(sheet, Raster)]
    colour = [raster for raster in files if raster.count >= 3 or raster.palette is not None]
    in_colour = set(colour)
    # A colour mask can be told only by its pixels, so those that cover each other are sampled.
    stacked = {colour[index] for pair in _covering(colour).items() for index in pair}
    masks = {raster for raster in stacked if not may_be_photograph(raster)}

    def is_companion(raster: Raster) -> bool:
        if not colour or raster in in_colour:
            return raster in masks and masks != in_colour
        if raster.dtype != colour[0].dtype or "bldgx_format" in raster.tags:
            return True
        shared = (raster.grid.locate(sheet.grid) & raster.grid.box for sheet in colour)
        return sum(box.area for box in shared) > raster.grid.box.area / 2

    others = dict.fromkeys(filter(is_companion, files))
    return [sheet for sheet in sheets if sheet not in others], [raster.name for raster in others]


def hidden_sheets(sheets: Sequence[Sheet]) -> dict[str, str]:
    """The name of each sheet that lies mostly under earlier ones, with that of its main cover."""
    return {sheets[hidden].name: sheets[top].name for hidden, top in _covering(sheets).items()}


def may_be_photograph(raster: Raster) -> bool:
    """A damaged sheet is not judged here, but where its pixels are read."""
    try:
        return is_photograph(raster)
    except UnreadableRaster:
        return True


def _covering(sheets: Sequence[Sheet]) -> dict[int, int]:
    """For each sheet that earlier ones cover more than half of, the one that covers the most."""
    if len(sheets) < 2 or not all(sheet.grid.is_placed for sheet in sheets):
        return {}
    top, left, bottom, right = np.array([sheets[0].grid.locate(s.grid) for s in sheets], float).T
    boxes, found = shapely.box(left, top, right, bottom), {}
    later, other = shapely.STRtree(boxes).query(boxes)
    later, other = later[other < later], other[other < later]
    shared, areas = (
        shapely.area(shapely.intersection(boxes[later], boxes[other])),
        shapely.area(boxes),
    )
    for index in np.flatnonzero(np.bincount(later, shared, len(boxes)) > areas / 2).tolist():
        above = other[later == index]
        if boxes[index].intersection(shapely.union_all(boxes[above])).area > areas[index] / 2:
            found[index] = int(above[shared[later == index].argmax()])
    return found


def check_sheets(rasters: Sequence[Sheet]) -> None:
    if len(rasters) == 1:
        return
    if loose := [raster for raster in rasters if not raster.grid.is_placed]:
        raise InputError(
            f"{loose[0].name} has no georeference, so it cannot join other sheets; "
            "run on one such image at a time."
        )
    unknown = [raster for raster in rasters if raster.grid.crs is None]
    if 0 < len(unknown) < len(rasters):
        raise InputError(f"{unknown[0].name} has no CRS but other sheets do; name it with --crs.")


def native_grid(
    mosaics: Sequence[Mosaic], gsd: float | None, usual_size: float
) -> tuple[Grid, list[str]]:
    """The first sheet's grid over all the sheets, and what had to be assumed about it."""
    first, name = mosaics[0].grid, mosaics[0].rasters[0].name
    grid = first.cut(reduce(or_, (first.locate(mosaic.grid) for mosaic in mosaics)))
    size = grid.mean_pixel_size
    if not size > 0:
        raise InputError(f"{name} lies outside its own CRS; name the right one with --crs.")
    warnings = []
    if not grid.is_placed:
        assumed = "" if gsd else f", and pixels are taken as {usual_size:g} m (--gsd)"
        warnings.append(f"{name} has no georeference: outputs are in pixel coordinates{assumed}.")
        gsd = gsd or usual_size
    elif grid.crs is None:
        if gsd is None and not _PLAUSIBLE_PIXEL_SIZES[0] <= size <= _PLAUSIBLE_PIXEL_SIZES[1]:
            gsd = _metres_from_degrees(grid, name)
        warnings.append(
            f"{name} has no CRS, so outputs have none (--crs); "
            f"pixels are taken as {gsd or size:.3g} m (--gsd)."
        )
    return (grid.with_pixel_size(gsd) if gsd else grid), warnings


def _metres_from_degrees(grid: Grid, name: str) -> float:
    """The ground size of the pixels of a grid that has no CRS and cannot be in metres."""
    longitude, latitude = grid.transform @ (grid.width / 2, grid.height / 2)
    if grid.mean_pixel_size > 1 or abs(longitude) > 360 or abs(latitude) >= 90:
        raise InputError(
            f"{name} has no CRS, and its pixels of {grid.mean_pixel_size:.3g} are neither metres "
            "nor degrees; name the CRS with --crs, or their size with --gsd."
        )
    return grid.mean_pixel_size * _METRES_IN_A_DEGREE * math.sqrt(math.cos(math.radians(latitude)))


def working_grid(native: Grid, mosaics: Sequence[Mosaic], pixel_size: float) -> Grid:
    """North up, at the model's pixel size, and within the limits."""
    name, coarsest = mosaics[0].rasters[0].name, max(native.pixel_size)
    if coarsest > limits.ENLARGEMENT * pixel_size:
        raise InputError(
            f"{name} has pixels of {coarsest:.3g} m, too coarse for a model of {pixel_size:g} m; "
            "if its georeference is wrong, correct it with --gsd or --crs."
        )
    grid = native.upright().resampled(pixel_size)
    covered = sum(grid.locate(sheet.grid).area for mosaic in mosaics for sheet in mosaic.rasters)
    if covered > limits.SCENE_PIXELS or max(grid.height, grid.width) > limits.SCENE_SIDE:
        raise InputError(
            f"{name} would be {grid.width:,} x {grid.height:,} pixels at {pixel_size:g} m, "
            f"over the limit of {limits.SCENE_PIXELS:.0e}; check --gsd, or run on part of it."
        )
    return grid
