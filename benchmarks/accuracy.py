"""Prints a Markdown table of a model's accuracy on the ``val`` part of each site."""

import argparse
from dataclasses import replace
from pathlib import Path

import geopandas
import rasterio
import shapely
from safetensors.numpy import load

from benchmarks.sites import Site, both, from_arguments, in_metres, print_row
from bldgx.networks.model_file import find_model, load_model, pack
from bldgx.reading.labelled.datasets import find_validation
from bldgx.results import Evaluation

_SITES = ("kampala", "xbd", "rio", "indonesia", "banepa", "christchurch", "herault", "herault+ndsm")
_EMPTY_WITHIN = 20  # metres from any labelled building


def _empty_land(site: Site, matches: Path) -> str:
    outcomes = in_metres(matches, "matches")
    near = outcomes[outcomes.status != "false"].buffer(_EMPTY_WITHIN).union_all()
    area = 0.0
    for pair in find_validation(site.data):
        with rasterio.open(pair.image) as image:
            extent = geopandas.GeoSeries([shapely.box(*image.bounds)], crs=image.crs)
        area += extent.to_crs(outcomes.crs).difference(near).area.sum()
    return f"{outcomes.disjoint(near).sum()} in {area / 1e6:.2f} km2"


def _record(model: str, scores: dict[str, Evaluation]) -> None:
    loaded = load_model(model)
    rounded = {
        name: {"iou": round(result.pixels.iou, 4), "instance_f1": round(result.instances.f1, 4)}
        for name, result in scores.items()
    }
    # The tensors go back as they were stored, still rounded.
    find_model(model).write_bytes(pack(replace(loaded.card, scores=rounded), load(loaded.data)))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--record", action="store_true", help="store the scores in the card")
    parser.add_argument("--variants", action="store_true", help="also score fp32, and 0.3 m")
    with from_arguments(parser, _SITES) as (arguments, sites):
        model, usual = arguments.model, {}
        matches = {site.name: site.folder("matches") / "matches.gpkg" for site in sites}
        print_row(f"`{model}`", arguments.sites, is_header=True)
        for site in sites:
            usual[site.name] = site.score(site.predict(model), matches[site.name])
        print_row("Defaults", map(both, usual.values()))
        print_row("False on empty land", (_empty_land(site, matches[site.name]) for site in sites))
        variants = {"fp32": {"precision": "fp32"}, "At 0.3 m": {"pixel_size": 0.3}}
        for name, running in variants.items() if arguments.variants else ():
            print_row(
                name, (both(site.score(site.predict(model, name, **running))) for site in sites)
            )
    if arguments.record:
        _record(model, usual)


if __name__ == "__main__":
    main()
