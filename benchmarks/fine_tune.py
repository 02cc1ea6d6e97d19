"""Fine-tunes a model on one half of each site, scores it on the other half, and then swaps them.

A site with several images is halved by taking every other image. One image is cut down the middle.
The labels are those of the whole half, or of 30 cells of 20 m that ``bldgx sample`` draws in it.
Each row sets the gain in instance F1 that ``train`` reports beside the one on the other half.
"""

import argparse
import itertools
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pandas
import rasterio
import shapely

import bldgx
from benchmarks.sites import MASK_SITES, Site, from_arguments, print_row
from bldgx.reading.labelled.datasets import find_validation
from bldgx.results import Training

_SITES = ("kampala", "banepa", "indonesia", "xbd", "dhaka", "mexico")
_COLUMNS = ("Half", "Labels", "Minutes", "Seconds", "Steps", "Held out", "Tuned", "Noise", "Before")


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


def sample_cells(site: Site, data: Path, area: Path | None) -> Path:
    labels = [geopandas.read_file(pair.labels).to_crs(4326) for pair in find_validation(data)]
    return bldgx.sample(
        pandas.concat(labels)[["geometry"]],
        site.folder("areas") / "cells.gpkg",
        image=None if area else data / "images",
        aoi=area,
        size=20,
        overwrite=True,
    ).output


def print_case(title: str, case: list[object], run: Training, before: float, gains: tuple) -> None:
    held_out = sum(scores["labelled"] for scores in run.after.values())
    figures = (f"{figure:.1f}" for figure in (100 * run.gain, 100 * run.noise, before, *gains))
    changes = run.thresholds | ({"pixel size": run.pixel_size_m} if run.pixel_size_m else {})
    words = ", ".join(f"{name} {value:g}" for name, value in changes.items())
    print_row(title, [*case, round(60 * run.minutes), run.steps, held_out, *figures, words])


def print_summary(minutes: float, cases: list[tuple[bool, float, float]]) -> None:
    improved, reported, true = np.array(cases).T
    kept, error = (improved == 0).sum(), np.abs(reported - true).mean()
    print(
        f"{minutes:.2g} minutes: the start was kept in {kept} of {len(cases)} cases. "
        f"Mean gain {true.mean():.1f}, worst {true.min():.1f}, losses over a point "
        f"{(true < -1).sum()}, mean error of the reported gain {error:.1f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.fine_tune", description=__doc__)
    parser.add_argument("--minutes", type=float, nargs="+", default=[1 / 3, 1])
    parser.add_argument("--threads", type=int)
    parser.add_argument("--recipe", type=Path)
    with from_arguments(parser, _SITES) as (arguments, sites):
        print_row("Site", [*_COLUMNS, "Reported", "True", "True IoU", "Changed"], is_header=True)
        cases = {minutes: [] for minutes in arguments.minutes}
        for site, half in itertools.product(sites, range(2)):
            parts, tuned = halves(site), site.folder("models") / "tuned.safetensors"
            (data, area), rest = parts[half], parts[1 - half]
            before = scored(arguments.model, site, *rest)
            areas = {"whole": area, "cells": sample_cells(site, data, area)}
            for kind, minutes in itertools.product(areas, cases):
                run = bldgx.train(
                    data,
                    tuned,
                    aoi=areas[kind],
                    start=arguments.model,
                    minutes=minutes,
                    recipe=arguments.recipe,
                    threads=arguments.threads,
                    overwrite=True,
                )
                # A run that keeps the start writes a model that predicts exactly as that does.
                iou, f1 = scored(tuned, site, *rest) - before if run.improved else (0, 0)
                reported = 100 * run.gain if run.improved else 0
                cases[minutes].append((run.improved, reported, f1))
                case = [half + 1, kind, f"{minutes:.2g}"]
                print_case(site.name, case, run, before[1], (reported, f1, iou))
        for minutes, of_budget in cases.items():
            print_summary(minutes, of_budget)


if __name__ == "__main__":
    main()
