"""Prints how many marks bring half of a site to an F1 of 90, with and without Learn.

Learn is a minute of fine-tuning on the site's other half, whose buildings are taken as corrected.
"""

import argparse
from pathlib import Path

import geopandas
import shapely

import bldgx
from benchmarks.correct import User, marks_to_reach, read_scene
from benchmarks.fine_tune import halves
from benchmarks.sites import WALL_SITES, Site, from_arguments, print_row
from bldgx.reading.labelled.datasets import find_validation

_KINDS = ("point", "box")


def marks_needed(site: Site, model: str | Path, data: Path, area: Path | None) -> list[str]:
    """Return the marks for each 100 buildings, for each kind of mark."""
    users: dict[str, list[User]] = {kind: [] for kind in _KINDS}
    for pair in find_validation(data):
        output = site.folder("learned") / "buildings.gpkg"
        bldgx.predict(pair.image, output, model=model, overwrite=True)
        found, true = read_scene(pair, output)
        if area is not None:
            half = geopandas.read_file(area).to_crs(found.crs).union_all()
            found, true = (
                found[found.centroid.within(half)],
                true[half.contains(shapely.centroid(true))],
            )
        for kind, team in users.items():
            with bldgx.Corrector(found, image=pair.image, model=model) as corrector:
                team.append(user := User(corrector, found.geometry.to_numpy(), true))
                user.correct(kind)
    return [marks_to_reach(team, 0.9) for team in users.values()]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.learn", description=__doc__)
    parser.add_argument("--threads", type=int)
    with from_arguments(parser, WALL_SITES) as (arguments, sites):
        titles = [f"By a {kind}{how}" for how in ("", ", after Learn") for kind in _KINDS]
        print_row("Site", titles, is_header=True)
        for site in sites:
            ((done, area), rest), tuned = halves(site), site.folder("models") / "tuned.safetensors"
            bldgx.train(
                done,
                tuned,
                aoi=area,
                start=arguments.model,
                minutes=1,
                threads=arguments.threads,
                overwrite=True,
            )
            models = arguments.model, tuned
            print_row(
                site.name,
                (needed for model in models for needed in marks_needed(site, model, *rest)),
            )


if __name__ == "__main__":
    main()
