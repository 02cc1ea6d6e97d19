"""Prints what skipping open land gains and loses, against `--every-tile`.

The county and the town are scenes of `herault/train` at 0.3 m, laid end to end. The loss is of the
buildings that match a label, with the screen made to run on every scene. A scene of one tile is
judged as that tile would be in a larger one. A building is isolated if no other one lies within
50 m. It is unnoticed if the coarse pass shows nothing on it, so that only a neighbour can save it.
"""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.mask import mask

import bldgx
from benchmarks.bench import BLDGX, measure
from benchmarks.correct import best_ious, read_scene
from benchmarks.sites import print_row
from bldgx.networks.model_file import load_model
from bldgx.networks.registry import find_architecture
from bldgx.reading.labelled.datasets import find_validation

_MODEL = "accurate"
_FITTED = ("herault/train", "herault/val", "tyrol/val", "xbd/val")
_OTHERS = ("rio/val", "mexico/val", "dhaka/val", "tyrol/train", "satellite/train")
_SHRINKING, _MARGIN_M = 1.875, 2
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


def print_gains(data: Path, folder: Path) -> None:
    print_row(
        "", ["Seconds", "With --every-tile", "Tiles skipped", "Estimated seconds"], is_header=True
    )
    for name, scenes in _PLACES.items():
        write_place(data / "herault/train/images", scenes, scene := folder / f"{name}.tif")
        given = [scene, "--model", _MODEL, "--json"]
        estimate = json.loads(measure(*BLDGX, "info", *given).stdout)["estimated_seconds"]
        command = [*BLDGX, "predict", *given, "-o", folder / "out.gpkg", "--overwrite"]
        usual, whole = measure(*command), measure(*command, "--every-tile")
        result = json.loads(usual.stdout)
        skipped = f"{result['tiles_skipped']} of {result['tiles_skipped'] + result['tiles_run']}"
        print_row(name, [f"{usual.seconds:.1f}", f"{whole.seconds:.1f}", skipped, estimate])


def count_losses(site: Path, folder: Path) -> np.ndarray:
    """Return the right buildings, the lost, the isolated, the lost of those, and the unnoticed."""
    counts, output, coarse = np.zeros(5, int), folder / "out.gpkg", folder / "coarse.tif"
    level = find_architecture(load_model(_MODEL).card.architecture).screen_level
    running = partial(bldgx.Running, device="cpu")
    for pair in find_validation(site):
        predict = partial(bldgx.predict, pair.image, output, model=_MODEL, overwrite=True)
        whole = predict(running=running(every_tile=True))
        found, true = read_scene(pair, output)
        right = found.geometry[best_ious(found.geometry.to_numpy(), true) > 0.5]
        if right.empty:
            continue
        size = _SHRINKING * whole.pixel_size_m
        predict(probability=coarse, running=running(every_tile=True, pixel_size=size))
        with rasterio.open(coarse) as seen:
            shapes = right.buffer(_MARGIN_M).to_crs(seen.crs)
            peaks = np.array([mask(seen, [each], crop=True, indexes=1)[0].max() for each in shapes])
            is_lost = np.full(len(right), seen.read(1).max() <= level)
        if whole.tiles_run > 1:
            predict(running=running())
            screened = read_scene(pair, output)[0].geometry.to_numpy()
            is_lost = best_ious(right.to_numpy(), screened) <= 0.5
        is_isolated = np.bincount(found.sindex.query(right, "dwithin", distance=50)[0]) == 1
        kinds = is_lost, is_isolated, is_lost & is_isolated, peaks <= level
        counts += [len(right), *map(np.count_nonzero, kinds)]
    return counts


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.open_land", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds the sites")
    parser.add_argument("--sites", nargs="+", default=_FITTED + _OTHERS)
    parser.add_argument("--only", choices=("gains", "losses"))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "losses":
            print_gains(arguments.data, Path(folder))
        if arguments.only == "gains":
            return
        headings = ["Right buildings", "Lost", "Isolated", "Lost of those", "Unnoticed"]
        print_row("", headings, is_header=True)
        always = {"_FEWEST_SCREENED": 0, "_MOST_PASSES": 9, "is_mostly_open": next}
        with mock.patch.multiple("bldgx.inference.run", **always):
            for site in arguments.sites:
                print_row(site, count_losses(arguments.data / site, Path(folder)))


if __name__ == "__main__":
    main()
