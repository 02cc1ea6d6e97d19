"""Prints how many flags `compare` raises on an unaltered register, and how many planted it finds.

The register is a site's labels. A planted change is a building that is left out, a false one on
open ground, or an outline that lacks a part or has a false wing.
"""

import argparse
from collections import Counter

import geopandas
import numpy as np
import rasterio
import shapely
from shapely import affinity

import bldgx
from benchmarks.correct import read_scene
from benchmarks.sites import Site, from_arguments, print_row
from bldgx.reading.labelled.datasets import find_validation

KINDS = ("new", "gone", "grown", "shrunk")
_SHARE, _LEAST_AREA, _SEEDS = 0.04, 40, range(3)


def plant(true: np.ndarray, extent: shapely.Geometry, seed: int) -> tuple[list, list[tuple]]:
    """Return an outdated register, and the kind and the ground of each change in it."""
    random, register, planted = np.random.default_rng(seed), list(true), []
    taken, inner = shapely.union_all(true), extent.buffer(-2)
    for index in np.flatnonzero((shapely.area(true) > _LEAST_AREA) & shapely.within(true, inner)):
        if (draw := int(random.random() / _SHARE)) >= len(KINDS):
            continue
        shape, kind = true[index], KINDS[draw]
        corners = np.array(shape.oriented_envelope.exterior.coords[:4])
        sides = corners[[1, 2, 3, 0]] - corners
        if kind == "new":
            register[index], part = None, shape
        elif kind == "grown":
            part = shape & affinity.translate(
                shape.oriented_envelope, *0.6 * max(sides, key=np.linalg.norm)
            )
            register[index] = shape - part
        else:
            steps = (
                random.permutation(sides) * 0.5
                if kind == "shrunk"
                else random.uniform(-40, 40, (30, 2))
            )
            options = (affinity.translate(shape, *step) - shape for step in steps)
            clear = 0.05 if kind == "shrunk" else 1e-9
            part = next(
                (
                    candidate
                    for candidate in options
                    if candidate.area > 15
                    and inner.contains(candidate)
                    and candidate.buffer(kind == "gone").intersection(taken).area
                    < clear * candidate.area
                ),
                None,
            )
            if part is None:
                continue
            taken |= part
            if kind == "gone":
                register.append(part)
            else:
                register[index] = shape | part.buffer(1e-3, join_style="mitre")
        planted.append((kind, part))
    return [outline for outline in register if outline], planted


def flags(site: Site, seen, register: list, crs) -> geopandas.GeoDataFrame:
    output = site.folder("changes") / "changes.gpkg"
    rows = bldgx.compare(
        seen, geopandas.GeoSeries(register, crs=crs), output, overwrite=True
    ).to_geodataframe()
    rows = rows[rows.status.isin(["new", "gone", "changed"])]
    old = geopandas.GeoSeries.from_wkt(rows.before_wkt.fillna("POLYGON EMPTY"), crs=rows.crs)
    return rows.set_geometry(rows.union(old)).to_crs(crs)


def measure_site(site: Site, model: str) -> dict[str, str]:
    folder, counts = site.predict(model), Counter()
    for pair in find_validation(site.data):
        found, true = read_scene(pair, folder / f"{pair.image.stem}.gpkg")
        seen = site.folder("usual seen") / f"{pair.image.stem}.tif"
        with rasterio.open(pair.image) as image:
            extent = geopandas.GeoSeries([shapely.box(*image.bounds)], crs=image.crs).to_crs(
                found.crs
            )[0]
        counts.update(buildings=len(true))
        counts.update(
            f"false {status}" for status in flags(site, seen, list(true), found.crs).status
        )
        for seed in _SEEDS:
            register, planted = plant(true, extent, seed)
            if planted:
                rows = flags(site, seen, register, found.crs)
                flagged = rows.union_all()
                for kind, part in planted:
                    counts["planted", kind] += 1
                    counts["found", kind] += part.intersection(flagged).area > part.area / 2
    false = [counts[f"false {status}"] for status in ("new", "gone", "changed")]
    return {
        "Buildings": str(counts["buildings"]),
        "Flags on the unaltered register": str(sum(false)),
        "&emsp;new, gone, changed": ", ".join(map(str, false)),
        **{f"Found: {k}": f"{counts['found', k]} of {counts['planted', k]}" for k in KINDS},
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.false_alarms", description=__doc__)
    with from_arguments(parser, ("banepa", "indonesia", "kampala")) as (arguments, sites):
        columns = [measure_site(site, arguments.model) for site in sites]
    print_row("", arguments.sites, is_header=True)
    for title in columns[0]:
        print_row(title, (column[title] for column in columns))


if __name__ == "__main__":
    main()
