"""Times our resampling against GDAL's warper, and checks whether each depends on the window."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.windows import Window

import bldgx
from benchmarks.sites import print_row
from bldgx.core.box import Box
from bldgx.core.channels import BAND_SETS
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.mosaic import Mosaic
from bldgx.reading.scene import Scene
from bldgx.reading.session import reading_session

_SIDE = 4096
_CRS = "EPSG:32633"
_TO_SOURCE = Affine(0.15, 0, 500_000, 0, -0.15, 5_000_000)


def _measure(read: Callable[[Box], np.ndarray], extent: Box) -> str:
    """Processor seconds for the extent, and the share of pixels that other windows change."""
    pictures, seconds = [], []
    for side in (1024, 700):
        began, picture = time.process_time(), np.zeros((*extent.shape, 3), np.uint8)
        for box in extent.pieces(side):
            picture[box.within(extent)] = read(box)
        seconds.append(time.process_time() - began)
        pictures.append(picture)
    return f"{min(seconds):.2f} s, {(pictures[0] != pictures[1]).any(axis=2).mean():.1%}"


def _ours(path: Path, grid: Grid) -> Callable[[Box], np.ndarray]:
    scene = Scene([path], bldgx.Reading(), 0.3, BAND_SETS[0])
    reader = GridReader([Mosaic(scene.rasters)], grid, scene.imagery)
    return lambda box: reader.read(box).values


def _gdal(path: Path, grid: Grid, **options: float) -> Callable[[Box], np.ndarray]:
    def read(box: Box) -> np.ndarray:
        place = {"crs": grid.crs, "transform": grid.cut(box).transform}
        size = {"height": box.shape[0], "width": box.shape[1], "resampling": Resampling.bilinear}
        with rasterio.open(path) as file, WarpedVRT(file, **place, **size, **options) as warped:
            return warped.read(window=Window(0, 0, *box.shape[::-1])).transpose(1, 2, 0)

    return read


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, reading_session():
        path, noise = Path(folder, "scene.tif"), np.random.default_rng(0)
        with rasterio.open(
            path, "w", "GTiff", _SIDE, _SIDE, 3, _CRS, _TO_SOURCE, "uint8", tiled=True
        ) as file:
            file.write(noise.integers(20, 235, (3, _SIDE, _SIDE), np.uint8))
        with rasterio.open(path) as file, WarpedVRT(file, crs="EPSG:32634") as other:
            other_zone = Grid("EPSG:32634", other.transform, *other.shape)
        grids = {
            "Same CRS": Grid(_CRS, _TO_SOURCE, _SIDE, _SIDE).resampled(0.33),
            "Another CRS": other_zone.resampled(0.33),
        }
        exact = {"tolerance": 1e-9, "XSCALE": 0.15 / 0.33, "YSCALE": 0.15 / 0.33}
        readers = {
            "bldgx": _ours,
            "GDAL's defaults": _gdal,
            "GDAL, exact and at a fixed scale": lambda *place: _gdal(*place, **exact),
        }
        print_row("Time, and pixels that depend on the window", grids, is_header=True)
        for name, reader in readers.items():
            print_row(name, (_measure(reader(path, g), g.box.grown(-200)) for g in grids.values()))


if __name__ == "__main__":
    main()
