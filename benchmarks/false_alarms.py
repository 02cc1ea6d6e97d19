"""Prints how many false flags `compare` raises, how many real, and what `update` makes of those.

The register is a site's labels. A planted change is a building that is left out, a false one on
open ground, or an outline that lacks a part or has a false wing.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
SHARE, _LEAST_AREA, _SEEDS = 0.04, 40, 3
_SITES = ("banepa", "indonesia", "kampala", "xbd", "christchurch")


def plant(
    true: np.ndarray, extent: shapely.Geometry, seed: int, share: float = SHARE
) -> tuple[list, list[tuple]]:
    """Return an outdated register, and each change's kind, ground and true building.

    A building that the register lacks is None in it.
    """
    random, register, planted = np.random.default_rng(seed), list(true), []
    taken, inner = shapely.union_all(true), extent.buffer(-2)
    for index in np.flatnonzero((shapely.area(true) > _LEAST_AREA) & shapely.within(true, inner)):
        if (draw := int(random.random() / share)) >= len(KINDS):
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
        planted.append((kind, part, index))
    return register, planted


def scenes(site: Site, model: str) -> Iterator[tuple[Path, np.ndarray, shapely.Geometry, Any]]:
    """Yield each image's probabilities, its true buildings and extent in metres, and their CRS."""
    folder = site.predict(model)
    for pair in find_validation(site.data):
        found, true = read_scene(pair, folder / f"{pair.image.stem}.gpkg")
        with rasterio.open(pair.image) as image:
            extent = geopandas.GeoSeries([shapely.box(*image.bounds)], crs=image.crs)
        seen = site.folder("usual seen") / f"{pair.image.stem}.tif"
        yield seen, true, extent.to_crs(found.crs)[0], found.crs


def as_register(outlines: list, crs: Any) -> geopandas.GeoDataFrame:
    frame = geopandas.GeoDataFrame(
        {"building_id": range(len(outlines))}, geometry=outlines, crs=crs
    )
    return frame[frame.geometry.notna()].reset_index(drop=True)


def flags(seen: Path, register: geopandas.GeoDataFrame, work: Path) -> tuple[Any, Any]:
    """Return the flagged rows, and the ground of each on either side."""
    rows = bldgx.compare(seen, register, work / "changes.gpkg", overwrite=True).to_geodataframe()
    rows = rows[rows.status.isin(["new", "gone", "changed"])]
    old = geopandas.GeoSeries.from_wkt(rows.before_wkt.fillna("POLYGON EMPTY"), crs=rows.crs)
    return rows, rows.make_valid().union(old.make_valid()).to_crs(register.crs).make_valid()


def count_planted(
    seen: Path, true: np.ndarray, register: geopandas.GeoDataFrame, planted: list, work: Path
) -> Counter:
    rows, ground = flags(seen, register, work)
    counts, is_real, extended = Counter(), np.zeros(len(rows), bool), {}
    for kind, part, index in planted:
        shares = (ground.intersection(part).area / part.area).to_numpy()
        counts["planted", kind] += 1
        if shares.sum() > 0.5:
            row = shares.argmax()
            is_real |= shares > 0.25
            counts["found", kind] += 1
            counts["extension", kind] += rows.status.iloc[row] == "changed"
            if kind == "grown" and rows.detail.iloc[row] == "grown":
                extended[row] = part, index
    is_sure = rows.confidence.to_numpy() > 0.8
    counts.update(sure=int(is_sure.sum()), sure_and_real=int((is_sure & is_real).sum()))
    if extended:
        accepted = rows.iloc[list(extended)].assign(decision="accept")
        updated = bldgx.update(register, accepted, work / "updated.gpkg", overwrite=True)
        after, before = (f.set_index("building_id") for f in (updated.to_geodataframe(), register))
        for part, index in extended.values():
            counts += _count_extension(
                before.geometry[index], after.geometry.get(index), true[index], part
            )
    return counts


def _count_extension(old: Any, new: Any, label: Any, part: Any) -> Counter:
    new = new or shapely.Polygon()
    old_iou, new_iou = ((shape & label).area / (shape | label).area for shape in (old, new))
    vertices = np.unique(shapely.get_coordinates(old), axis=0)
    far = set(map(tuple, vertices[shapely.distance(shapely.points(vertices), part) > 2]))
    kept = far & set(map(tuple, shapely.get_coordinates(new)))
    return Counter(accepted=1, closer=new_iou > old_iou, far=len(far), kept=len(kept))


def count_site(site: Site, model: str, seeds: range) -> Counter:
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seen, true, extent, crs in scenes(site, model):
            counts.update(buildings=len(true))
            counts.update(flags(seen, as_register(list(true), crs), Path(folder))[0].status)
            for register, planted in (plant(true, extent, seed) for seed in seeds):
                if planted:
                    frame = as_register(register, crs)
                    counts += count_planted(seen, true, frame, planted, Path(folder))
    return counts


def column(counts: Counter) -> dict[str, str]:
    def of(part: Any, whole: Any) -> str:
        return f"{counts[part]} of {counts[whole]}"

    return {
        "Buildings": str(counts["buildings"]),
        **{
            f"False flags: `{status}`": str(counts[status]) for status in ("new", "gone", "changed")
        },
        **{f"Found: {kind}": of(("found", kind), ("planted", kind)) for kind in KINDS},
        "New houses called an extension": of(("extension", "new"), ("found", "new")),
        "Flags over 0.8 that are real": of("sure_and_real", "sure"),
        "Extensions that come closer to the label": of("closer", "accepted"),
        "Vertices over 2 m from them that stay": of("kept", "far"),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.false_alarms", description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    with from_arguments(parser, _SITES) as (arguments, sites):
        seeds = range(arguments.first_seed, arguments.first_seed + _SEEDS)
        counts = [count_site(site, arguments.model, seeds) for site in sites]
    columns = [*map(column, counts), column(sum(counts, Counter()))]
    print_row("", [*arguments.sites, "All"], is_header=True)
    for title in columns[0]:
        print_row(title, (cells[title] for cells in columns))


if __name__ == "__main__":
    main()
