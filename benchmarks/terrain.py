"""Prints how well heights come out of a surface model alone, and draws the derived terrain."""

import argparse
import itertools
import tempfile
from pathlib import Path

import cv2
import geopandas
import numpy as np
import pandas
import rasterio
from rasterio.features import rasterize

import bldgx
from bldgx.reading.height.above_ground import Height
from bldgx.reading.labelled.datasets import find_validation
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.session import reading_session


def hills(east: np.ndarray, south: np.ndarray) -> np.ndarray:
    """Metres, with slopes of up to 25% and a bank of 5 m."""
    waves = 16 * np.sin(east / 80) * np.cos(south / 110) + 0.045 * east
    return 150 + waves + 5 * np.clip((east + 0.4 * south - 260) / 4, 0, 1)


def on_hills(data: Path, work: Path, model: str) -> None:
    errors = []
    for pair in find_validation(data):
        with rasterio.open(pair.ndsm) as source:
            above, profile = source.read(1, masked=True), source.profile
            south, east = np.indices(above.shape) * source.res[0]
            above = above * source.scales[0]
        profile.update(dtype="float32", nodata=np.nan, compress=None, predictor=1)
        with rasterio.open(work / "dsm.tif", "w", **profile) as surface:
            surface.write((above + hills(east, south)).filled(np.nan).astype("float32"), 1)
        found = {}
        for kind, path in (("ndsm", pair.ndsm), ("dsm", work / "dsm.tif")):
            (work / kind).mkdir(exist_ok=True)
            output = work / kind / f"{pair.image.stem}.gpkg"
            result = bldgx.predict(
                pair.image, output, model=model, reading=bldgx.Reading(**{kind: path})
            )
            found[kind] = result.to_geodataframe()
        # The true height under each outline that was found with the derived terrain.
        true = _medians(found["dsm"].geometry, above.filled(np.nan), profile["transform"])
        errors += np.abs(found["dsm"].height_m - true).tolist()
    for kind in ("ndsm", "dsm"):
        print(f"IoU with --{kind}: {bldgx.evaluate(work / kind, data).pixels.iou:.1%}")
    print(f"height_m within 0.75 m: {np.mean(np.array(errors) <= 0.75):.1%} of {len(errors)}")


def real_surface(data: Path, picture: Path) -> None:
    (dsm,), (labels,) = ((data / kind).iterdir() for kind in ("dsm", "labels"))
    with reading_session():
        grid = Raster(dsm).grid
        above, ground = Height(bldgx.Reading(dsm=dsm), grid, grid, [grid.box], None).read(grid.box)
    truth = geopandas.read_file(labels).to_crs(grid.crs)
    large = truth[truth.to_crs(truth.estimate_utm_crs()).area > 25]
    heights = _medians(large.geometry, above, grid.transform)
    print(f"At least 2 m above the terrain: {np.mean(heights >= 2):.1%} of {len(heights)}")
    cv2.imwrite(
        str(picture), np.hstack([_hillshade(above + ground), _hillshade(ground + 0 * above)])
    )


def _medians(shapes: np.ndarray, heights: np.ndarray, transform: rasterio.Affine) -> np.ndarray:
    numbers = rasterize(
        zip(shapes, itertools.count(1)), heights.shape, transform=transform, dtype="int32"
    )
    medians = pandas.Series(heights.ravel()).groupby(numbers.ravel()).median()
    return medians.reindex(range(1, len(shapes) + 1)).to_numpy()


def _hillshade(metres: np.ndarray) -> np.ndarray:
    return np.nan_to_num(128 + 110 * np.tanh(3 * sum(np.gradient(metres)))).astype("uint8")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.terrain", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds herault and vietnam")
    parser.add_argument("--model", default="accurate")
    parser.add_argument("--hillshade", type=Path, default=Path("hillshade.png"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        on_hills(arguments.data / "herault/val", Path(folder), arguments.model)
    real_surface(arguments.data / "vietnam/val", arguments.hillshade)


if __name__ == "__main__":
    main()
