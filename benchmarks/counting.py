"""Prints how often the intervals of `count` hold the truth, over 1,000 samples of the usual cells.

The images of a site are laid side by side, and that row is laid out nine times to make a town,
since 30 cells cover most of a small site. The dots are the middles of the labels. The zones cut
the town into 2 x 2 and into 4 x 4 parts. In the last cases, the labels of the first site stand in
for the found buildings, and all the errors gather in one zone.
"""

import argparse
from collections.abc import Iterator

import geopandas
import numpy as np
import rasterio
import shapely

import bldgx
from benchmarks.correct import read_scene
from benchmarks.sites import Site, from_arguments, print_row
from bldgx.core.feedback import Feedback
from bldgx.counting import survey
from bldgx.counting.census import Census, inner_points
from bldgx.counting.checked_sample import tally
from bldgx.counting.frame import lay_cells
from bldgx.counting.inputs import read_cells, read_counted, read_truth
from bldgx.counting.zone_estimates import Overlay, overlay
from bldgx.counting.zone_survey import Ground, Overlaps, zone_totals
from bldgx.counting.zones import by_zone
from bldgx.reading.labelled.datasets import find_validation
from bldgx.reading.selection import Selection

_DRAWS, _ENLARGED, _DOTTED = 1000, 200, 100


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


def zones_of(area: shapely.Geometry, across: int) -> np.ndarray:
    low, high = np.reshape(area.bounds, (2, 2))
    corners = np.indices((across, across)).reshape(2, -1).T
    return shapely.box(
        *(np.tile(low, 2) + np.hstack([corners, corners + 1]) * np.tile(high - low, 2) / across).T
    )


def gathered(true: np.ndarray, area: shapely.Geometry) -> Iterator[tuple[str, tuple]]:
    """Yield cases in which a zone's houses are merged in threes, or two in three are missed."""
    points = inner_points(true)
    for across in (2, 4):
        is_in = shapely.intersects(zones_of(area, across)[across + 1], points)
        x, y = shapely.get_coordinates(points[is_in]).T
        houses = true[is_in][np.lexsort((x, y // 12))]
        merged = [shapely.union_all(houses[n : n + 3]).convex_hull for n in range(0, len(x), 3)]
        for name, wrong in (("Merged", merged), ("Missed", houses[::3])):
            yield f"{name} in 1 of {across**2} zones", (np.append(true[~is_in], wrong), true, area)


class Town:
    """A case with every cell checked, from which any sample can be taken quickly."""

    def __init__(
        self, found: np.ndarray, true: np.ndarray, area: shapely.Geometry, site: Site
    ) -> None:
        feedback, self.area = Feedback(False), area
        self.found, self.dots = map(geopandas.GeoSeries, (found, inner_points(true)))
        self.path = site.folder("cells") / "cells.gpkg"
        bldgx.sample(self.found, self.path, aoi=area, cells=10**6, overwrite=True)
        cells = read_cells(self.path, None, feedback)
        cells = cells._replace(is_ticked=~cells.is_ticked)
        census = Census.of(read_counted(self.found, Selection()))
        self.all = tally(
            cells, census, read_truth(self.dots, Selection(), census, feedback), feedback
        )
        frame = lay_cells(np.array([area]), None, None, census)
        order = frame.index_of(cells.shapes, None)
        self.places, self.loads = frame.cells[order], frame.loads[order]
        layers = (read_counted(geopandas.GeoSeries(zones_of(area, n)), Selection()) for n in (2, 4))
        self.overlays = [
            overlay(by_zone(census, zones, feedback), census, self.all) for zones in layers
        ]

    def total(self, drawn: np.ndarray, chances: np.ndarray) -> survey.Interval:
        found, true = self.all.found[drawn], self.all.true[drawn]
        return survey.total(self.all.found_total, found, true, chances[drawn])

    def zones_hold(self, laid: Overlay, drawn: np.ndarray, chances: np.ndarray) -> tuple:
        """Return whether each zone's interval holds its truth, and the intervals' half-width."""
        zone, cell, true, ground = laid.overlaps
        place = np.full(len(chances), -1)
        place[drawn] = np.arange(len(drawn))
        is_met = place[cell] >= 0
        met = Overlaps(
            zone[is_met], place[cell[is_met]], true[is_met], Ground(*np.array(ground)[:, is_met])
        )
        whole = self.total(drawn, chances)
        estimates, low, high = zone_totals(laid.zones, met, chances[drawn], whole, is_divided=True)
        assert estimates.sum() == round(whole.estimate)
        truth = np.bincount(zone, true, len(low))
        return (low <= truth) & (truth <= high), (high - low).sum() / 2 / truth.sum()

    def enlarged(
        self, drawn: np.ndarray, chances: np.ndarray, random: np.random.Generator
    ) -> tuple:
        """Return the cells that are advised, and the interval once they are added."""
        found, true = self.all.found[drawn], self.all.true[drawn]
        more = survey.cells_to_halve(found, true, chances[drawn], len(chances))
        after = survey.inclusion_chances(self.loads, len(drawn) + more)
        added = survey.draw_more(self.places, drawn, chances, after, random)
        return more, *self.total(np.append(drawn, added), after)

    def shares_hold(self, count: int, seed: int) -> list[bool]:
        """Count as a user would who puts no dot outside the cells."""
        options = {"aoi": self.area, "cells": count, "seed": seed, "overwrite": True}
        cells = bldgx.sample(self.found, self.path, **options).to_geodataframe()
        dots = self.dots[self.dots.intersects(cells.union_all())]
        result = bldgx.count(self.found, sample=cells.assign(checked=True), truth=dots)
        right = self.all.matches.right.sum()
        return [
            result.precision_low <= right / len(self.found) <= result.precision_high,
            result.recall_low <= right / len(self.dots) <= result.recall_high,
        ]


def measure(town: Town, count: int) -> dict[str, str]:
    random, truth = np.random.default_rng(0), town.all.true.sum()
    chances = survey.inclusion_chances(town.loads, count)
    draws = [survey.draw(town.places, chances, random) for _ in range(_DRAWS)]
    _, low, high = np.transpose([town.total(drawn, chances) for drawn in draws])
    row = {
        "Found": f"{len(town.found):,}",
        "True": f"{truth:,}",
        "Cell, m": f"{town.all.size:g}",
        "Dots": f"{(town.all.true * chances).sum():.0f}",
        "Total holds": f"{((low <= truth) & (truth <= high)).mean():.1%}",
        "Its half-width": f"{np.median(high - low) / 2 / truth:.0%}",
    }
    for laid in town.overlays:
        held, widths = zip(*(town.zones_hold(laid, drawn, chances) for drawn in draws), strict=True)
        zones = len(held[0]) - 1
        row[f"Worst of {zones} zones holds"] = f"{np.mean(held, axis=0).min():.1%}"
        row[f"Half-width in {zones} zones"] = f"{np.median(widths):.0%}"
    more, _, new_low, new_high = np.transpose(
        [town.enlarged(drawn, chances, random) for drawn in draws[:_ENLARGED]]
    )
    row["More cells"] = f"{np.median(more):.0f}"
    row["They halve it"] = f"{(new_high - new_low <= (high - low)[:_ENLARGED] / 2).mean():.0%}"
    row["It then holds"] = f"{((new_low <= truth) & (truth <= new_high)).mean():.0%}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.counting", description=__doc__)
    parser.add_argument("--cells", type=int, default=30)
    parser.add_argument("--once", action="store_true", help="lay each site out only once")
    parser.add_argument("--shares", action="store_true", help="also try precision and recall")
    with from_arguments(parser, ("banepa", "dhaka", "mexico", "xbd")) as (arguments, sites):
        cases = {site.name: whole_site(site, arguments.model) for site in sites}
        if not arguments.once:
            cases = {name: side_by_side(*case) for name, case in cases.items()}
            cases |= dict(gathered(*cases[sites[0].name][1:]))
        for number, (name, case) in enumerate(cases.items()):
            row = measure(town := Town(*case, sites[0]), arguments.cells)
            if arguments.shares:
                held = [town.shares_hold(arguments.cells, seed) for seed in range(_DOTTED)]
                row["Precision and recall hold"] = f"{np.mean(held, axis=0).min():.0%}"
            if not number:
                print_row("Case", row, is_header=True)
            print_row(name, row.values())


if __name__ == "__main__":
    main()
