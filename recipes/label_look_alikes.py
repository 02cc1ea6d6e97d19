"""Turns images with boxes around buildings and look-alikes into a dataset that `train` reads.

The masks are model-labelled. A pixel is building where the model and a building's box agree, and
ground where the model is sure of that outside those boxes; the rest is left unknown, except
in an image with no building.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import shapely
from rasterio.features import geometry_mask
from scipy.ndimage import binary_dilation

import bldgx

_SURELY_GROUND = 50  # of 255
# A find with this share of its area in a look-alike's box is that look-alike.
_LEAST_INSIDE = 0.6
_MIDDLE = 0.4
_BESIDE = 10  # pixels


def look_alikes(boxes: geopandas.GeoDataFrame, found: geopandas.GeoSeries) -> geopandas.GeoSeries:
    """The middle of each look-alike's box and what the model found in it, less building boxes."""
    is_building = boxes.kind == "building"
    others = boxes.geometry[~is_building]
    mistaken = found[found.intersection(others.union_all()).area > _LEAST_INSIDE * found.area]
    parts = geopandas.GeoSeries([*others.scale(_MIDDLE, _MIDDLE), *mistaken], crs=boxes.crs)
    parts = parts.difference(boxes.geometry[is_building].union_all()).explode()
    return parts[parts.area > 1]


def label(image: Path, boxes: geopandas.GeoDataFrame, model: str, output: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        seen = Path(folder, "seen.tif")
        run = bldgx.predict(image, Path(folder, "found.gpkg"), model=model, probability=seen)
        negatives = look_alikes(boxes, run.to_geodataframe().geometry)
        with rasterio.open(seen) as file:
            building, place = file.read(1), {"crs": file.crs, "transform": file.transform}

    def inside(shapes: geopandas.GeoSeries) -> np.ndarray:
        some = [*shapes, shapely.Point(0, 0)]
        return geometry_mask(some, building.shape, place["transform"], invert=True)

    is_building = boxes.kind == "building"
    boxed = inside(boxes.geometry[is_building])
    roof = boxed & (building > 127)
    # Deeper inside a building's box, what the model takes for ground may be a roof that it missed.
    beside_roof = binary_dilation(roof, iterations=_BESIDE)
    known = roof | ((building < _SURELY_GROUND) & (beside_roof | ~boxed))
    height, width = building.shape
    with rasterio.open(
        output / "labels" / image.name, "w", "GTiff", width, height, 1, dtype="uint8", **place
    ) as file:
        file.write(roof * np.uint8(255), 1)
        file.write_mask(known | ~roof.any())
    if len(negatives):
        negatives.to_file(output / "negatives" / f"{image.stem}.gpkg")
    shutil.copyfile(image, output / "images" / image.name)


def main() -> None:
    parser = argparse.ArgumentParser("python -m recipes.label_look_alikes", description=__doc__)
    parser.add_argument("data", type=Path, help="a folder of images/ and boxes/")
    parser.add_argument("output", type=Path)
    parser.add_argument("--model", default="accurate")
    arguments = parser.parse_args()
    for kind in ("images", "labels", "negatives"):
        (arguments.output / kind).mkdir(parents=True)
    for image in sorted((arguments.data / "images").glob("*.tif")):
        boxes = geopandas.read_file(arguments.data / "boxes" / f"{image.stem}.geojson")
        label(image, boxes, arguments.model, arguments.output)


if __name__ == "__main__":
    main()
