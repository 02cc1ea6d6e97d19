"""Large test files. Run as a process of its own, so that the measuring one stays small."""

import sys
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pyarrow
import pyogrio
import rasterio
import shapely
from rasterio.windows import Window

from benchmarks import simulated_guides
from bldgx.core.box import Box
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.review.demo_scene import write_neighbourhood
from bldgx.writing.tables import write_layer

_PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(0.3, 0, 500_000, 0, -0.3, 5_000_000)}
_PERIOD = 4096


def _repeat(path: Path, pattern: np.ndarray, height: int, width: int, **options: object) -> None:
    with rasterio.open(
        path,
        "w",
        "GTiff",
        width,
        height,
        len(pattern),
        dtype=pattern.dtype,
        bigtiff="YES",
        **{**_PLACE, **options},
    ) as file:
        for top in range(0, height, 256):
            rows = pattern[:, np.arange(top, min(top + 256, height)) % pattern.shape[1]]
            strip = np.tile(rows, -(-width // rows.shape[2]))[..., :width]
            file.write(strip, window=Window(0, top, width, strip.shape[1]))


def imagery(path: Path, height: int, width: int, source: str, layout: str) -> None:
    """Repeats the last 4096 columns of ``source``, or of the demo's drawing."""
    if not source:
        write_neighbourhood(Path(source := f"{path}.drawn"))
    with rasterio.open(source) as file:
        pattern = file.read((1, 2, 3))[..., -_PERIOD:]
    tiled = {"tiled": True, "compress": "jpeg", "photometric": "ycbcr", "jpeg_quality": 90}
    _repeat(path, pattern, height, width, **(tiled if layout == "tiled" else {}))


def one_component(path: Path, height: int, width: int) -> None:
    """One roof from edge to edge, with a courtyard every 60 m."""
    pattern = np.full((1, 200, 200), 250, np.uint8)
    pattern[:, 60:140, 60:140] = 0
    _repeat(path, pattern, height, width, tiled=True, compress="zstd")


def surface(path: Path, height: int, width: int) -> None:
    """Hills with a house every 30 m, in pixels of 0.6 m, under an image of that size."""
    south, east = np.indices((1000, 1000)) * 2 * np.pi / 1000
    houses = (np.indices((1000, 1000)) % 50 < 20).all(axis=0)
    pattern = (100 + 12 * np.sin(east) * np.cos(south) + 6 * houses).astype("float32")
    transform = _PLACE["transform"] @ rasterio.Affine.scale(2)
    _repeat(
        path,
        pattern[None],
        height // 2,
        width // 2,
        transform=transform,
        tiled=True,
        compress="zstd",
    )


def far_sheet(path: Path, height: int, width: int, source: str, east: str) -> None:
    """A sheet like that of ``imagery``, so many kilometres to the east and to the south."""
    imagery(path, height, width, source, "tiled")
    with rasterio.open(path, "r+") as file:
        file.transform = (
            rasterio.Affine.translation(1002 * int(east), -1002 * int(east)) @ file.transform
        )


def fine(path: Path, height: int, width: int, source: str) -> None:
    """The ground of ``imagery`` in pixels of 5 cm, with no overviews."""
    imagery(coarse := path.with_suffix(".coarse.tif"), height, width, source, "tiled")
    with rasterio.open(coarse) as file:
        place = {
            "transform": file.transform @ rasterio.Affine.scale(1 / 6),
            "width": 6 * width,
            "height": 6 * height,
        }
        with rasterio.open(
            path, "w", **file.profile | place | {"photometric": "ycbcr"}
        ) as enlarged:
            for top in range(0, height, 128):
                rows = file.read(window=Window(0, top, width, min(128, height - top)))
                bands = [
                    cv2.resize(band, None, fx=6, fy=6, interpolation=cv2.INTER_CUBIC)
                    for band in rows
                ]
                enlarged.write(np.stack(bands), window=Window(0, 6 * top, 6 * width, len(bands[0])))


def register(path: Path, height: int, width: int, seed: str) -> None:
    """The houses of ``polygons`` with ids, less one in fifty."""
    polygons(whole := path.with_suffix(".whole.gpkg"), height, width, "1")
    frame = pyogrio.read_dataframe(whole).sample(frac=0.98, random_state=int(seed)).sort_index()
    frame.reset_index(names="building_id").assign(use="house").to_file(path)


def traced(path: Path, height: int, width: int) -> None:
    """The houses of ``polygons`` with crooked corners and heights, and a raster under them."""
    polygons(whole := path.with_suffix(".whole.gpkg"), height, width, "1")
    frame, random = pyogrio.read_dataframe(whole), np.random.default_rng(0)
    corners = shapely.get_coordinates(frame.geometry).reshape(len(frame), -1, 2)[:, :-1]
    frame.geometry = shapely.polygons(random.normal(corners, 0.2))
    frame.assign(use="house", height_m=random.uniform(3, 12, len(frame)).round(2)).to_file(path)
    west, south, east, north = frame.total_bounds
    _repeat(
        path.with_suffix(".tif"),
        random.uniform(0, 9, (1, 256, 256)).round(1).astype("float32"),
        int(2 * (north - south)),
        int(2 * (east - west)),
        transform=rasterio.Affine(0.5, 0, west, 0, -0.5, north),
        tiled=True,
        compress="zstd",
    )


def guide(path: Path, height: int, width: int, buildings: str, kind: str) -> None:
    """A guide for these buildings, repeated until it has height x width features."""
    found = geopandas.read_file(buildings, layer="buildings")
    shapes = getattr(simulated_guides, kind)(found.geometry.to_numpy(), np.random.default_rng(0))
    shapes, step = shapely.simplify(shapes, 0.5), np.ptp(found.total_bounds[::2]) + 200
    copies = [
        shapely.transform(
            shapes, lambda xy, copy=copy: xy + np.array([copy % 20, copy // 20]) * step
        )
        for copy in range(height * width // len(shapes) + 1)
    ]
    geopandas.GeoSeries(np.concatenate(copies), crs=found.crs).to_file(path)


def polygons(path: Path, height: int, width: int, seed: str) -> None:
    """L-shaped houses, one to each 25 m square, each a little out of place."""
    corner = np.array([box[:2] for box in Box(0, 0, height, width).pieces(1)]) * 25.0
    corner += np.random.default_rng(int(seed)).normal((499_000, 4_998_000), 0.7, corner.shape)
    house = np.array([(0, 0), (14, 1), (13.5, 8), (7, 7.5), (6.6, 13), (-1, 12.5)])
    houses = FeatureBatch(shapely.polygons(corner[:, None] + house), pyarrow.table({}))
    layer = Layer("buildings", "EPSG:32633", pyarrow.schema([]), {"made_by": "benchmarks"})
    write_layer(path, layer, [houses])


if __name__ == "__main__":
    kind, path, height, width, *more = sys.argv[1:]
    globals()[kind](Path(path), int(height), int(width), *more)
