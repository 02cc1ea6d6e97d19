"""Small generated files, and ways to compare results."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from rasterio.features import rasterize

CRS = "EPSG:32633"
# On the zone's central meridian, where a map metre is 1 / 0.9996 m of ground.
ORIGIN = (500_000, 5_000_000)
PIXEL = 0.3
TRANSFORM = Affine(PIXEL, 0, ORIGIN[0], 0, -PIXEL, ORIGIN[1])
COMMAND = [sys.executable, "-m", "bldgx"]
SHARED = Path(__file__).parents[2] / "shared"
DATA = Path(os.environ.get("BLDGX_DATA") or SHARED / "data").absolute()
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="needs the labelled data (BLDGX_DATA)")


def write_raster(path, pixels, transform=TRANSFORM, crs=CRS, driver="GTiff", edit=None, **options):
    """``pixels`` is (rows, columns) or (bands, rows, columns); ``edit`` gets the open file."""
    pixels = pixels[None] if pixels.ndim == 2 else pixels
    count, height, width = pixels.shape
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        Path(path), "w", driver, width, height, count, crs, transform, pixels.dtype, **options
    ) as file:
        if edit:
            edit(file)
        file.write(pixels)
    return path


def read_raster(path):
    with rasterio.open(path) as file:
        return file.read()


def on_map(shape, transform=TRANSFORM):
    return shapely.affinity.affine_transform(shape, transform.to_shapely())


def write_polygons(path, shapes, crs=CRS, layer=None, **columns):
    frame = geopandas.GeoDataFrame(columns, geometry=list(shapes), crs=crs)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if Path(path).suffix == ".parquet":
        frame.to_parquet(path)
    else:
        frame.to_file(path, layer=layer)
    return path


def read_buildings(result):
    # From memory: pyogrio takes a "!" in a path for an archive.
    return geopandas.read_file(io.BytesIO(result.output.read_bytes()), layer="buildings")


def blurred(shapes, size, sigma=1.2):
    """Polygons in pixels, as the float probabilities that a network might give."""
    fine = rasterize(shapes, (size[0] * 4, size[1] * 4), transform=Affine.scale(0.25))
    cover = cv2.resize(fine.astype("float32"), size[::-1], interpolation=cv2.INTER_AREA)
    return cv2.GaussianBlur(cover, (0, 0), sigma).clip(0, 1)


def smooth_noise(seed, size, grain=5):
    field = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=size), (0, 0), grain)
    return (1 / (1 + np.exp(-4 * field / field.std()))).astype("float32")


def fingerprint(frame):
    """Equal for the same buildings in any order."""
    shapes = shapely.to_wkt(shapely.normalize(frame.geometry.values), rounding_precision=4)
    return sorted(zip(shapes, frame.confidence, frame.truncated, strict=True))


def overlap(first, second):
    """IoU of two sets of buildings."""
    second = second.to_crs(first.crs) if first.crs and second.crs else second
    a, b = first.union_all(), second.make_valid().union_all()
    return a.intersection(b).area / a.union(b).area


def assert_tidy(frame):
    shapes = np.array(frame.geometry.values)
    assert shapely.is_valid(shapes).all()
    assert set(frame.geom_type) <= {"Polygon"}
    first, second = shapely.STRtree(shapes).query(shapes)
    shared = shapely.intersection(shapes[first[first < second]], shapes[second[first < second]])
    assert shapely.area(shared).sum() < 1e-6
    assert frame["id"].is_unique


def run(*arguments, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options
    )


def size_limit(most_bytes):
    """The options of ``run`` for a process that can write no larger file."""
    resource = pytest.importorskip("resource")
    return {
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes)),
        # Python 3.11 would cache bytecode that the limit has cut, and break every later process.
        "env": {**os.environ, "PYTHONDONTWRITEBYTECODE": "1"},
    }


def run_json(*arguments):
    done = run(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def snapshot(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


class RedRoofs:
    """Stands in for a network: red is building, and every tile sees things a little differently.

    That makes any dependence on how the tiles are grouped show in the result.
    """

    device, precision = "cpu", "fp32"

    def __init__(self):
        self.warnings = []
        self.tiles = []

    def __call__(self, tiles):
        self.tiles += tiles
        return [self._see(tile) for tile in tiles]

    def _see(self, tile):
        redness = cv2.GaussianBlur(tile[..., 0].astype("float32") - tile[..., 1], (0, 0), 1)
        building = np.clip(redness * 2 - int(tile.sum()) % 9, 0, 255).astype("uint8")
        return np.stack([building, np.zeros_like(building)])


def red_roofs_picture(probability):
    red = (90 + 128 * probability).astype("uint8")
    return np.stack([red, np.full_like(red, 90), np.full_like(red, 70)])


def cut_into_sheets(pixels, folder, side, margin=0, transform=TRANSFORM, **options):
    return [
        write_raster(
            f"{folder}/{top:04}-{left:04}.tif",
            pixels[:, top : top + side + margin, left : left + side + margin],
            transform @ Affine.translation(left, top),
            **options,
        )
        for top in range(0, pixels.shape[1], side)
        for left in range(0, pixels.shape[2], side)
    ]
