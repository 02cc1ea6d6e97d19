"""Prints whether a model gives the same buildings for a moved image, and knows look-alikes."""

import argparse

import geopandas
import numpy as np
import rasterio
import shapely

import bldgx
from benchmarks.correct import best_ious
from benchmarks.sites import Site, from_arguments, print_row
from bldgx.reading.labelled.datasets import find_validation

_SHIFT = 8  # pixels


def moved_f1(site: Site, model: str) -> str:
    """Return the instance F1 between the usual run and one without the first rows and columns."""
    matched = total = 0
    for pair in find_validation(site.data):
        usual = geopandas.read_file(
            site.predict(model) / f"{pair.image.stem}.gpkg", layer="buildings"
        )
        with rasterio.open(pair.image) as file:
            place = file.transform @ rasterio.Affine.translation(_SHIFT, _SHIFT)
            scene = file.read(masked=True)[:, _SHIFT:, _SHIFT:], place, file.crs
        runs = usual, bldgx.find_buildings(scene, model=model)
        for first_run, other in (runs, runs[::-1]):
            whole = first_run.geometry[~first_run.truncated].to_numpy()
            matched += (best_ious(whole, other.geometry.to_numpy()) > 0.5).sum()
            total += len(whole)
    return f"{100 * matched / total:.1f}"


def look_alikes(paris: Site, model: str) -> str:
    """Return the share of boats, lorries, courts and the like whose middle lies in a building."""
    taken = []
    for image in sorted((paris.data / "images").glob("*.tif")):
        boxes = geopandas.read_file(paris.data / "boxes" / f"{image.stem}.geojson")
        is_building = boxes.kind == "building"
        middles = boxes.geometry[~is_building].centroid
        middles = middles[~middles.intersects(boxes.geometry[is_building].union_all())]
        found = shapely.union_all(bldgx.find_buildings(image, model=model).geometry)
        taken += list(middles.intersects(found))
    return f"{np.mean(taken):.1%} of {len(taken)}"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.steadiness", description=__doc__)
    with from_arguments(parser, ("kampala", "xbd", "banepa")) as (arguments, sites):
        print_row(f"`{arguments.model}`", arguments.sites, is_header=True)
        print_row(
            f"F1 when moved by {_SHIFT} pixels", (moved_f1(site, arguments.model) for site in sites)
        )
        paris = Site("paris", arguments.data, sites[0].work)
        print(f"Look-alikes taken for buildings: {look_alikes(paris, arguments.model)}")


if __name__ == "__main__":
    main()
