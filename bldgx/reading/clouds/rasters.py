"""Writes a cloud's cells as temporary rasters, a square at a time."""

from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.windows import Window

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.machine import usable_cores
from bldgx.core.threads import on_threads
from bldgx.reading.clouds.cells import SIDE, Cells
from bldgx.reading.clouds.surfaces import HALO, Surfaces
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.raster import Raster

_LAYOUT = {
    "tiled": True,
    "blockxsize": SIDE // 2,
    "blockysize": SIDE // 2,
    "sparse_ok": True,
    "bigtiff": "YES",
}
_HEIGHTS = {"count": 1, "dtype": "float32", "nodata": np.nan}
_ROOFS = {"count": 3, "dtype": "uint8", "photometric": "MINISBLACK"}


class CloudRaster(Raster):
    """A temporary raster that stands for the files from which it was made."""

    def __init__(self, path: Path, grid: Grid, name: str, files: list[str]) -> None:
        super().__init__(path)
        self.grid, self.name, self._files = grid, name, files

    @property
    def files(self) -> list[str]:
        return self._files

    @property
    def origin(self) -> str:
        return self._files[0]


def write_rasters(
    cells: Cells, grid: Grid, cell: float, folder: Path, *, with_roofs: bool
) -> list[Path]:
    """Return the paths of the surface and the ground, and if asked for, of the roofs."""
    kinds = {"surface": _HEIGHTS, "ground": _HEIGHTS} | ({"roofs": _ROOFS} if with_roofs else {})
    paths = [folder / f"{name}.tif" for name in kinds]

    def planes(square: Box) -> tuple[Box, list[Array]]:
        box, around = square & grid.box, square.grown(HALO)
        seen = Surfaces(cells.read(around), cell)
        made = [seen.top[None], seen.ground[None], *([seen.roofs()] if with_roofs else [])]
        return box, [plane[:, *box.within(around)] for plane in made]

    with ExitStack() as stack:
        shape = grid.width, grid.height
        files = [
            stack.enter_context(
                rasterio.open(
                    path, "w", "GTiff", *shape, transform=grid.transform, **_LAYOUT, **kind
                )
            )
            for path, kind in zip(paths, kinds.values(), strict=True)
        ]
        for file in files[:2]:
            file.units = ["m"]
        for file in files[2:]:
            file.colorinterp = [ColorInterp.gray, ColorInterp.undefined, ColorInterp.alpha]
            file.update_tags(bldgx_format="roofs")
        tasks = (partial(planes, square) for square in cells.boxes())
        for box, made in stack.enter_context(closing(on_threads(tasks, usable_cores()))):
            for file, plane in zip(files, made, strict=True):
                file.write(plane, window=Window.from_slices(*box.within(grid.box)))
    return paths
