"""Where a scene lies and how large its pixels are, from what its sheets say or leave out."""

from collections.abc import Sequence
from functools import reduce
from operator import or_

from bldgx.core import limits
from bldgx.errors import InputError
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.mosaic import Mosaic
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.rasters.sheet import Sheet

_PLAUSIBLE_PIXEL_SIZES = (0.005, 100.0)


def only_imagery(rasters: list[Sheet]) -> tuple[list[Sheet], list[str]]:
    """The colour sheets, and warnings about the heights and masks that lay among them."""
    files = [raster for raster in rasters if isinstance(raster, Raster)]
    colour = [raster for raster in files if raster.count >= 3 or raster.palette is not None]

    def is_companion(raster: Raster) -> bool:
        if not colour or raster.count >= 3 or raster.palette is not None:
            return False
        if raster.dtype != colour[0].dtype or "bldgx_format" in raster.tags:
            return True
        shared = (raster.grid.locate(sheet.grid) & raster.grid.box for sheet in colour)
        return sum(box.area for box in shared) > raster.grid.box.area / 2

    others = list(filter(is_companion, files))
    warnings = [
        f"{raster.name} is not imagery, and was left out; heights go with --dsm or --ndsm."
        for raster in others
    ]
    return [raster for raster in rasters if raster not in others], warnings[:5]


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
            gsd = usual_size
        warnings.append(
            f"{name} has no CRS, so outputs have none (--crs); "
            f"pixels are taken as {gsd or size:.3g} m (--gsd)."
        )
    return (grid.with_pixel_size(gsd) if gsd else grid), warnings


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
