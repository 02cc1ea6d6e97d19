"""Fine-tunes a model on one half of each site, scores it on the other half, and then swaps them.

A site with several images is halved by taking every other image. One image is cut down the middle.
"""

import argparse
import shutil
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import shapely

import bldgx
from benchmarks.sites import MASK_SITES, Site, from_arguments, print_row
from bldgx.networks.model_file import read_card
from bldgx.reading.labelled.datasets import find_validation


def halves(site: Site) -> list[tuple[Path, Path | None]]:
    """Return two datasets, each with the area of it that counts."""
    pairs = find_validation(site.data)
    if len(pairs) > 1:
        for index, pair in enumerate(pairs):
            for kind, path in (("images", pair.image), ("labels", pair.labels)):
                shutil.copy(path, site.folder(f"half {index % 2}/{kind}"))
        return [(site.folder(f"half {index}"), None) for index in range(2)]
    with rasterio.open(pairs[0].image) as image:
        (west, south, east, north), crs = image.bounds, image.crs
    areas = [site.folder("areas") / f"{index}.gpkg" for index in range(2)]
    for path, sides in zip(
        areas, ((west, (west + east) / 2), ((west + east) / 2, east)), strict=True
    ):
        geopandas.GeoSeries([shapely.box(sides[0], south, sides[1], north)], crs=crs).to_file(path)
    return [(site.data, area) for area in areas]


def scored(model: str | Path, site: Site, data: Path, area: Path | None) -> np.ndarray:
    merge = site.name.startswith(MASK_SITES)
    result = bldgx.evaluate(model, data, aoi=area, instance_f1=True, min_area=4, merge_splits=merge)
    return 100 * np.array([result.pixels.iou, result.instances.f1])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.fine_tune", description=__doc__)
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--recipe", type=Path)
    with from_arguments(parser, ("kampala", "xbd", "rio", "tyrol")) as (arguments, sites):
        print_row("Site", ["Before", "After", "Steps", "Seconds", "Pixel size"], is_header=True)
        gains = []
        for site in sites:
            parts, tuned = halves(site), site.folder("models") / "tuned.safetensors"
            for (data, area), rest in (parts, parts[::-1]):
                run = bldgx.train(
                    data,
                    tuned,
                    aoi=area,
                    start=arguments.model,
                    minutes=arguments.minutes,
                    recipe=arguments.recipe,
                    threads=arguments.threads,
                    overwrite=True,
                )
                before, after = (scored(model, site, *rest) for model in (arguments.model, tuned))
                gains.append(after - before)
                size = read_card(tuned).pixel_size if run.pixel_size_m else "as it was"
                scores = (f"{iou:.1f} / {f1:.1f}" for iou, f1 in (before, after))
                print_row(site.name, [*scores, run.steps, round(60 * run.minutes), size])
        print("Mean gain: {:.1f} / {:.1f}".format(*np.mean(gains, axis=0)))


if __name__ == "__main__":
    main()
