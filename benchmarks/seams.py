"""Prints how much of the large roofs changes when the windows are shifted by half their step."""

import argparse
import tempfile
from pathlib import Path

import cv2
import numpy as np
import rasterio

import bldgx
from bldgx.reading.labelled.datasets import find_validation

_LARGE_ROOF = 1000  # m2
_PIXEL = 0.3
_SHIFT = 224


def _buildings(pixels: np.ndarray, model: str, folder: Path) -> np.ndarray:
    _, height, width = pixels.shape
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(_PIXEL, 0, 5e5, 0, -_PIXEL, 5e6)}
    with rasterio.open(
        folder / "scene.tif", "w", "GTiff", width, height, 3, dtype="uint8", **place
    ) as file:
        file.write(pixels)
    seen = folder / "seen.tif"
    bldgx.predict(
        folder / "scene.tif", folder / "out.gpkg", model=model, probability=seen, overwrite=True
    )
    with rasterio.open(seen) as file:
        return file.read(1) > 127


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.seams", description=__doc__)
    parser.add_argument("model")
    parser.add_argument("data", type=Path, help="tiles of one window at 0.3 m, with masks")
    arguments = parser.parse_args()
    changed = missed = total = 0
    for pair in find_validation(arguments.data):
        mask = cv2.imread(str(pair.labels), cv2.IMREAD_GRAYSCALE) > 0
        _, patches, stats, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
        roofs = mask & (stats[:, cv2.CC_STAT_AREA] * _PIXEL**2 > _LARGE_ROOF)[patches]
        if not roofs.any():
            continue
        pixels = cv2.imread(str(pair.image))[..., ::-1].transpose(2, 0, 1)
        # With a mirrored margin, four windows meet in the middle of the tile.
        wider = np.pad(pixels, ((0, 0), (_SHIFT, _SHIFT), (_SHIFT, _SHIFT)), "reflect")
        with tempfile.TemporaryDirectory() as folder:
            whole, shifted = (
                _buildings(scene, arguments.model, Path(folder)) for scene in (pixels, wider)
            )
        changed += (whole != shifted[_SHIFT:-_SHIFT, _SHIFT:-_SHIFT])[roofs].sum()
        missed, total = missed + (~whole)[roofs].sum(), total + roofs.sum()
    print(f"Of large roofs, {changed / total:.2%} changes and {missed / total:.1%} is missed")


if __name__ == "__main__":
    main()
