"""Prints what skipping open land gains and loses, against `--every-tile`.

The county is a mosaic of tiles from `herault/train`, of which 15% hold a building. The loss is of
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

_SITES = ("herault/train", "herault/val", "tyrol/val", "xbd/val", "rio/val", "kampala/val")
_STRIDE, _SIDE, _BUILT_SHARE = 448, 12, 0.15


def write_county(data: Path, path: Path, built_share: float) -> None:
    """The built-up tiles lie in one village and in a few farms."""
    built, empty = [], []
    for pair in find_validation(data / "herault/train"):
        with rasterio.open(pair.image) as image, rasterio.open(pair.labels) as labels:
            shape = [side * 2 // 3 for side in image.shape]
            pixels = image.read(out_shape=shape, resampling=Resampling.average)
            roofs = labels.read(1, out_shape=shape)
        for top, left in product(*(range(0, side - _STRIDE + 1, _STRIDE) for side in shape)):
            part = np.s_[top : top + _STRIDE, left : left + _STRIDE]
            (built if roofs[part].any() else empty).append(pixels[:3, *part])
    random, places = np.random.default_rng(0), np.array(list(np.ndindex(_SIDE, _SIDE)))
    is_farm = random.random(len(places)) < built_share / 4
    remoteness = np.hypot(*(places - _SIDE / 3).T) * ~is_farm
    is_built = remoteness.argsort().argsort() < built_share * len(places)
    county = np.zeros((3, _SIDE * _STRIDE, _SIDE * _STRIDE), np.uint8)
    for (top, left), kind in zip(places * _STRIDE, is_built, strict=True):
        choice = built if kind else empty
        tile = choice[random.integers(len(choice))].copy()
        if kind:
            # The network's tiles overlap, so a roof on the rim would lie in a neighbour too.
            rim = np.pad(np.zeros((_STRIDE - 160,) * 2, bool), 80, constant_values=True)
            tile[:, rim] = empty[random.integers(len(empty))][:, rim]
        county[:, top : top + _STRIDE, left : left + _STRIDE] = tile
    transform = rasterio.Affine(0.3, 0, 500_000, 0, -0.3, 5_000_000)
    layout = {"tiled": True, "compress": "jpeg", "photometric": "ycbcr", "jpeg_quality": 90}
    with rasterio.open(
        path, "w", "GTiff", *county.shape[1:], 3, "EPSG:32633", transform, "uint8", **layout
    ) as file:
        file.write(county)


def print_gains(data: Path, folder: Path, models: list[str]) -> None:
    print_row(
        "", ["Seconds", "With --every-tile", "Tiles skipped", "Estimated seconds"], is_header=True
    )
    for name, share in (("county", _BUILT_SHARE), ("town", 1)):
        write_county(data, scene := folder / f"{name}.tif", share)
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
        always = {"_FEWEST_SCREENED": 0, "is_mostly_open": lambda _: True}
        with mock.patch.multiple("bldgx.inference.run", **always):
            for model, site in product(arguments.models, arguments.sites):
                print_row(
                    f"{site}, `{model}`", count_losses(arguments.data / site, Path(folder), model)
                )


if __name__ == "__main__":
    main()
