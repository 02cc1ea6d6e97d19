"""Prints how often the intervals of `count` hold the truth, over 1,000 samples of 30 cells of 50 m.

The images of a site are laid side by side. In the case "merged", a third of the true houses of the
first site are merged with their nearest neighbour. Since 30 cells cover most of a small site, two
cases are also laid out nine times, to make a town.
"""

import argparse

import geopandas
import numpy as np
import rasterio
import shapely
from scipy.spatial import KDTree

import bldgx
from benchmarks.correct import best_ious, read_scene
from benchmarks.sites import Site, from_arguments, print_row
from bldgx.counting import survey
from bldgx.counting.census import inner_points
from bldgx.reading.labelled.datasets import find_validation

_DRAWS, _SIZE = 1000, 50


def whole_site(site: Site, model: str) -> tuple[np.ndarray, np.ndarray, shapely.Geometry]:
    """Return the found and the true buildings and the imagery's area, in metres."""
    parts, east = [], 0
    for pair in find_validation(site.data):
        found, true = read_scene(pair, site.predict(model) / f"{pair.image.stem}.gpkg")
        with rasterio.open(pair.image) as image:
            extent = geopandas.GeoSeries([shapely.box(*image.bounds)], crs=image.crs).to_crs(
                found.crs
            )
        step = np.array([east, 0]) - extent.total_bounds[:2]
        parts.append(
            [
                shapely.transform(shapes, step.__add__)
                for shapes in (found.geometry.to_numpy(), true, extent.to_numpy())
            ]
        )
        east += np.ptp(extent.total_bounds[::2])
    found, true, extents = map(np.concatenate, zip(*parts, strict=True))
    return found, true, shapely.union_all(extents).buffer(0.01, join_style="mitre")


def side_by_side(found: np.ndarray, true: np.ndarray, area: shapely.Geometry) -> tuple:
    steps = np.indices((3, 3)).reshape(2, -1).T * np.ptp(np.reshape(area.bounds, (2, 2)), axis=0)
    found, true, areas = (
        np.concatenate([shapely.transform(shapes, step.__add__) for step in steps])
        for shapes in (found, true, np.array([area]))
    )
    return found, true, shapely.union_all(areas).buffer(0.01, join_style="mitre")


def merge_a_third(true: np.ndarray) -> np.ndarray:
    points, shapes = shapely.get_coordinates(inner_points(true)), true.copy()
    nearest, is_free = KDTree(points).query(points, 2)[1][:, 1], np.ones(len(true), bool)
    for index in np.random.default_rng(0).permutation(len(true)):
        if is_free[[index, nearest[index]]].all() and is_free.mean() > 2 / 3:
            shapes[index], shapes[nearest[index]] = (
                (true[index] | true[nearest[index]]).convex_hull,
                None,
            )
            is_free[[index, nearest[index]]] = False
    return shapes[~shapely.is_missing(shapes)]


def measure(
    found: np.ndarray, true: np.ndarray, area: shapely.Geometry, site: Site, count: int
) -> dict[str, str]:
    # A sample of more cells than there are is the whole frame.
    path = site.folder("cells") / "cells.gpkg"
    frame = bldgx.sample(
        geopandas.GeoSeries(found), path, aoi=area, cells=10**6, overwrite=True
    ).to_geodataframe()
    cells = np.floor(shapely.get_coordinates(frame.centroid) / _SIZE).astype(int)

    def by_cell(shapes: np.ndarray) -> np.ndarray:
        owners = shapely.STRtree(frame.geometry).nearest(inner_points(shapes))
        return np.bincount(owners, minlength=len(frame))

    found_counts, real = by_cell(found), by_cell(true)
    right = (
        by_cell(found[best_ious(found, true) > 0.5]),
        by_cell(true[best_ious(true, found) > 0.5]),
    )
    chances = survey.inclusion_chances(
        found_counts, frame.area.to_numpy() / _SIZE**2, min(count, len(frame))
    )
    random, truths, rows = (
        np.random.default_rng(0),
        (len(true), right[0].sum() / len(found), right[1].sum() / len(true)),
        [],
    )
    for drawn in (survey.draw(cells, chances, random) for _ in range(_DRAWS)):
        shares = (
            survey.share(part[drawn], whole[drawn], chances[drawn])
            for part, whole in zip(right, (found_counts, real), strict=True)
        )
        rows.append(
            [survey.total(len(found), found_counts[drawn], real[drawn], chances[drawn]), *shares]
        )
    _, low, high = np.array(rows).transpose(2, 0, 1)
    held = ((low <= np.add(truths, 1e-9)) & (np.subtract(truths, 1e-9) <= high)).mean(axis=0)
    return {
        "Found, true, cells in all": f"{len(found)}, {len(true)}, {len(frame)}",
        "Interval of the count holds the truth": f"{held[0]:.0%}",
        "Its median half-width": f"{np.median(high - low, axis=0)[0] / 2 / len(true):.0%}",
        "Those of precision and recall hold it": f"{held[1]:.0%}, {held[2]:.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.counting", description=__doc__)
    parser.add_argument("--cells", type=int, default=30)
    with from_arguments(parser, ("banepa", "xbd", "kampala")) as (arguments, sites):
        cases = [whole_site(site, arguments.model) for site in sites]
        cases.append((merge_a_third(cases[0][1]), *cases[0][1:]))
        cases += [side_by_side(*cases[index]) for index in (0, -1)]
        columns = [measure(*case, sites[0], arguments.cells) for case in cases]
    print_row("", [*arguments.sites, "merged", "first x 9", "merged x 9"], is_header=True)
    for title in columns[0]:
        print_row(title, (column[title] for column in columns))


if __name__ == "__main__":
    main()
