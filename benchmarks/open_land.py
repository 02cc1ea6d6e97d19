"""Prints what skipping open land gains and loses, against `--every-tile`.

The county and the town are scenes of `herault/train` at 0.3 m, laid end to end.
The loss is of
the buildings that match a label, with the screen made to run on every scene.
A building is isolated if no other one lies within 50 m.
"""

import argparse
import json
import tempfile
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
import shapely
from rasterio.enums import Resampling

import bldgx
from benchmarks.bench import BLDGX, measure
from benchmarks.correct import best_ious, read_scene
from benchmarks.sites import print_row
from bldgx.reading.labelled.datasets import find_validation

_SITES = ("herault/train", "herault/val", "tyrol/val", "xbd/val")
_PLACES = {
    "county": (
        "beach",
        "beach",
        "farmland",
        "quarry",
        "quarry",
        "quarry",
        "racetrack",
        "beach",
        "beach",
    ),
    "town": ("retail", "retail", "stadium", "stadium", "retail"),
}
_WIDTH = 1704


def write_place(folder: Path, names: tuple[str, ...], path: Path) -> None:
    """Every other scene is mirrored, so that two copies of one meet without a seam."""
    scenes = []
    for number, name in enumerate(names):
        with rasterio.open(folder / f"{name}.tif") as image:
            shape = tuple(side * 2 // 3 for side in image.shape)
            pixels = image.read((1, 2, 3), out_shape=shape, resampling=Resampling.average)
        upright = pixels if abs(shape[1] - _WIDTH) < 8 else pixels.swapaxes(1, 2)
        scenes.append(upright[:, :: (-1) ** number, :_WIDTH])
    place = np.concatenate(scenes, axis=1)
    transform = rasterio.Affine(0.3, 0, 500_000, 0, -0.3, 5_000_000)
    layout = {"tiled": True, "compress": "jpeg", "photometric": "ycbcr", "jpeg_quality": 90}
    with rasterio.open(
        path, "w", "GTiff", *place.shape[:0:-1], 3, "EPSG:32633", transform, "uint8", **layout
    ) as file:
        file.write(place)


def print_gains(data: Path, folder: Path, models: list[str]) -> None:
    print_row(
        "", ["Seconds", "With --every-tile", "Tiles skipped", "Estimated seconds"], is_header=True
    )
    for name, scenes in _PLACES.items():
        write_place(data / "herault/train/images", scenes, scene := folder / f"{name}.tif")
        for model in models:
            given = [scene, "--model", model, "--json"]
            estimate = json.loads(measure(*BLDGX, "info", *given).stdout)["estimated_seconds"]
            command = [*BLDGX, "predict", *given, "-o", folder / "out.gpkg", "--overwrite"]
            usual, whole = measure(*command), measure(*command, "--every-tile")
            result = json.loads(usual.stdout)
            skipped = (
                f"{result['tiles_skipped']} of {result['tiles_skipped'] + result['tiles_run']}"
            )
            print_row(
                f"{name}, `{model}`",
                [f"{usual.seconds:.1f}", f"{whole.seconds:.1f}", skipped, estimate],
            )


def count_losses(site: Path, folder: Path, model: str) -> np.ndarray:
    """Return the right buildings and those lost, and then the same of the isolated ones."""
    counts, output = np.zeros(4, int), folder / "out.gpkg"
    for pair in find_validation(site):
        sides = []
        for every_tile in (True, False):
            running = bldgx.Running(every_tile=every_tile, device="cpu")
            bldgx.predict(pair.image, output, model=model, running=running, overwrite=True)
            found, true = read_scene(pair, output)
            sides.append(found.geometry.to_numpy())
        right = sides[0][best_ious(sides[0], true) > 0.5]
        is_lost = best_ious(right, sides[1]) <= 0.5
        neighbours = np.bincount(
            shapely.STRtree(sides[0]).query(right, "dwithin", 50)[0], minlength=len(right)
        )
        counts += [
            len(right),
            is_lost.sum(),
            (neighbours == 1).sum(),
            (is_lost & (neighbours == 1)).sum(),
        ]
    return counts


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.open_land", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("--models", nargs="+", default=["accurate", "fast"])
    parser.add_argument("--sites", nargs="+", default=_SITES)
    parser.add_argument("--only", choices=("gains", "losses"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "losses":
            print_gains(arguments.data, Path(folder), arguments.models)
        if arguments.only == "gains":
            return
        print_row("", ["Right buildings", "Lost", "Isolated", "Lost of those"], is_header=True)
        always = {"_FEWEST_SCREENED": 0, "_MOST_PASSES": 9, "is_mostly_open": next}
        with mock.patch.multiple("bldgx.inference.run", **always):
            for model, site in product(arguments.models, arguments.sites):
                print_row(
                    f"{site}, `{model}`", count_losses(arguments.data / site, Path(folder), model)
                )


if __name__ == "__main__":
    main()
