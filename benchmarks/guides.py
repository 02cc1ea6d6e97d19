"""Prints a Markdown table of what simulated guides add to a model's instance F1."""

import argparse
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import geopandas
import numpy as np

import bldgx
from benchmarks import simulated_guides as simulated
from benchmarks.sites import Site, from_arguments, print_row
from bldgx.core.arrays import Array
from bldgx.reading.labelled.datasets import find_validation

_SITES = ("kampala", "banepa", "indonesia", "xbd", "dhaka", "mexico")
_GUIDES = {
    "Dots": simulated.dots,
    "Footprints": simulated.footprints,
    "Parcels": simulated.parcels,
    "Addresses": simulated.addresses,
    "Points at random": simulated.random_points,
}
_MISPLACED = ("Dots", "Footprints", "Parcels")

Simulation = Callable[[Array, np.random.Generator], Array]


def _labels(site: Site) -> dict[str, geopandas.GeoSeries]:
    """The labelled buildings of each image, in metres."""
    frames = {
        pair.image.stem: geopandas.read_file(pair.labels) for pair in find_validation(site.data)
    }
    return {
        name: frame.to_crs(frame.estimate_utm_crs()).make_valid(method="structure")
        for name, frame in frames.items()
    }


def _guided(site: Site, simulate: Simulation, seed: int, kinds: Counter[str]) -> Path:
    """Outline each saved raster with its guide, whose kind is guessed and counted in ``kinds``."""
    for name, labels in _labels(site).items():
        shapes = simulate(np.array(labels[labels.area >= 4]), np.random.default_rng(seed))
        guide = geopandas.GeoSeries(shapes, crs=labels.crs)
        seen, output = (
            site.folder("usual seen") / f"{name}.tif",
            site.folder("guided") / f"{name}.gpkg",
        )
        account = bldgx.vectorize(seen, output, guide=guide, overwrite=True).inputs[-1]
        kinds["not followed" if account.values == "not followed" else account.kind] += 1
    return site.folder("guided")


def _of_another_town(simulate: Simulation, town: Site) -> Simulation:
    theirs = np.array(max(_labels(town).values(), key=len))
    return lambda ours, random: simulated.moved_onto(simulate(theirs, random), ours)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.guides", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    with from_arguments(parser, _SITES) as (arguments, sites):
        print_row("Guide", [*arguments.sites, "Mean", "Taken as"], is_header=True)
        for site in sites:
            site.predict(arguments.model)
        unguided = np.array(
            [site.score(site.redraw(bldgx.Outlining())).instances.f1 for site in sites]
        )
        print_row("None", [*(f"{100 * f1:.1f}" for f1 in (*unguided, unguided.mean())), ""])
        rows = {title: [simulate] * len(sites) for title, simulate in _GUIDES.items()}
        for title in _MISPLACED:
            rows[f"Another town's {title.lower()}"] = [
                _of_another_town(_GUIDES[title], town) for town in [*sites[1:], sites[0]]
            ]
        for title, simulations in rows.items():
            kinds = Counter[str]()
            gains = -unguided + [
                site.score(_guided(site, simulate, arguments.seed, kinds)).instances.f1
                for site, simulate in zip(sites, simulations, strict=True)
            ]
            taken = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
            print_row(title, [*(f"{100 * gain:+.1f}" for gain in (*gains, gains.mean())), taken])


if __name__ == "__main__":
    main()
