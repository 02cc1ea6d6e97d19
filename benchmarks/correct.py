"""Prints how well a simulated user's marks correct a model's buildings on `val`.

Each unmatched true building over 12 m2 gets one `add`. Each false building that is left then gets
a `remove`. A match has an IoU over 0.5. With `--every`, each true building gets a click instead,
in a random order, and the figures say whether the clicks hold.
"""

import argparse
import time
from collections import Counter
from contextlib import nullcontext, suppress
from pathlib import Path
from unittest import mock

import cv2
import geopandas
import numpy as np
import rasterio
import shapely

import bldgx
from benchmarks.sites import WALL_SITES, Site, from_arguments, print_row
from bldgx.correcting.segmenter import Segment
from bldgx.footprints.splitting.watershed import flood
from bldgx.reading.grid import box_around
from bldgx.reading.kinds import read_side
from bldgx.reading.labelled.datasets import Pair, find_validation
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.shapes import Shapes

_LEAST_AREA, _LEAST_SCORED = 12, 4  # m2
KINDS = ("point", "point off", "box", "box off")


def by_watershed(mark, outlines, read, pixel_size):
    """The baseline: a watershed from the mark and from the core of every other building."""
    box = box_around(*mark.buffer(20 / pixel_size).bounds)
    building, edge = np.moveaxis(read(box)[..., 3:], 2, 0).copy()
    clicked = Shapes(np.array([mark.centroid.buffer(1 / pixel_size)])).burn(box) > 0
    cores = cv2.connectedComponents(((building > 200) & (edge < 50)).view(np.uint8))[1]
    seeds = np.where(
        clicked | np.isin(cores, cores[clicked & (cores > 0)]), 1, (cores + 1) * (cores > 0)
    )
    mask = building > min(115, building[clicked].mean() / 2)
    if mark.area:
        mask &= Shapes(np.array([mark])).burn(box) > 0
    parts = cv2.connectedComponents((mask | clicked).view(np.uint8), connectivity=4)[1]
    mask = parts == parts[clicked].max()
    labels = flood(
        cv2.addWeighted(edge, 0.5, building, -0.5, 127), (seeds * mask).astype("i4"), mask
    )
    return Segment(box, cv2.blur((labels == 1) * np.uint8(255), (3, 3)))


def best_ious(shapes: np.ndarray, others: np.ndarray) -> np.ndarray:
    first, second = shapely.STRtree(others).query(shapes, "intersects")
    shared = shapely.area(shapely.intersection(shapes[first], others[second]))
    best = np.zeros(len(shapes))
    np.maximum.at(
        best, first, shared / (shapely.area(shapes[first]) + shapely.area(others[second]) - shared)
    )
    return best


def make_mark(kind: str, true: shapely.Geometry, random: np.random.Generator) -> shapely.Geometry:
    if kind.startswith("box"):
        bounds = np.reshape(true.bounds, (2, 2))
        error = random.uniform(-0.1, 0.1, (2, 2)) * np.ptp(bounds, axis=0) * (kind == "box off")
        return shapely.box(*(bounds + error).ravel())
    middle = true.centroid if true.contains(true.centroid) else true.point_on_surface()
    if kind == "point":
        return middle
    towards = shapely.LineString(
        [middle, true.boundary.interpolate(random.random(), normalized=True)]
    )
    point = towards.interpolate(random.uniform(0, 1 / 3), normalized=True)
    return point if true.contains(point) else middle


def read_scene(pair: Pair, found: Path) -> tuple[geopandas.GeoDataFrame, np.ndarray]:
    """Return the found buildings and the true ones that lie on the image, both in metres."""
    with rasterio.open(pair.image) as image:
        extent = geopandas.GeoSeries([shapely.box(*image.bounds)], crs=image.crs)
    crs = extent.estimate_utm_crs()
    if isinstance(side := read_side(pair.labels, Selection()), Mask):
        traced = shapely.simplify(side.regions()[0], 1.2)
        labels = geopandas.GeoSeries(side.raster.grid.to_map(traced), crs=extent.crs)
    else:
        labels = geopandas.read_file(pair.labels).geometry
    true = labels.to_crs(crs).make_valid().clip(extent.to_crs(crs)).sort_index()
    buildings = geopandas.read_file(found, layer="buildings").to_crs(crs)
    return buildings, true[true.area >= _LEAST_SCORED].to_numpy()


class User:
    """Marks one scene, and keeps the buildings as they stand."""

    def __init__(self, corrector: bldgx.Corrector, found: np.ndarray, true: np.ndarray) -> None:
        self._corrector, self.found, self.true = corrector, found, true
        self.f1_counts, self.seconds = [self._counts()], []

    def correct(self, kind: str) -> None:
        random = np.random.default_rng(0)
        wrong = (best_ious(self.true, self.found) <= 0.5) & (shapely.area(self.true) > _LEAST_AREA)
        for true in self.true[wrong]:
            # An earlier mark may have put this one right already.
            if best_ious(np.array([true]), self.found)[0] <= 0.5:
                self._mark("add", make_mark(kind, true, random))
        self.after_adding = best_ious(self.true, self.found)
        for false in self.found[best_ious(self.found, self.true) <= 0.5]:
            self._mark("remove", false.point_on_surface())

    def _mark(self, action: str, mark: shapely.Geometry) -> None:
        began = time.perf_counter()
        try:
            edit = self._corrector.mark(action, mark)
        except bldgx.InputError:
            edit = bldgx.results.Edit(before=[], after=[])
        self.seconds.append(time.perf_counter() - began)
        gone = best_ious(self.found, np.array(edit.before, object)) > 0.999
        self.found = np.concatenate([self.found[~gone], np.array(edit.after, object)])
        self.f1_counts.append(self._counts())

    def _counts(self) -> tuple[int, int]:
        return 2 * int((best_ious(self.true, self.found) > 0.5).sum()), len(self.true) + len(
            self.found
        )


def marks_to_reach(users: list[User], target: float) -> str:
    """Return the marks for each 100 buildings, when they are made in a random order."""
    total = np.sum([user.f1_counts[0] for user in users], axis=0)
    steps = np.concatenate([np.diff(user.f1_counts, axis=0).reshape(-1, 2) for user in users])
    steps = steps[np.random.default_rng(0).permutation(len(steps))]
    running = total + np.cumsum(np.vstack([[0, 0], steps]), axis=0)
    f1, true = running[:, 0] / running[:, 1], sum(len(user.true) for user in users)
    if f1.max() < target:
        return f"not reached: {100 * f1[-1]:.0f} after {100 * len(steps) / true:.0f}"
    return f"{100 * np.argmax(f1 >= target) / true:.0f}"


def measure_site(site: Site, model: str, kinds: list[str]) -> dict[str, str]:
    folder, users = site.predict(model), {kind: [] for kind in kinds}
    counts = {kind: Counter() for kind in kinds}
    for pair in find_validation(site.data):
        found, true = read_scene(pair, folder / f"{pair.image.stem}.gpkg")
        before = best_ious(true, found.geometry.to_numpy())
        marked = (before <= 0.5) & (shapely.area(true) > _LEAST_AREA)
        for kind in kinds:
            with bldgx.Corrector(found, image=pair.image, model=model) as corrector:
                users[kind].append(user := User(corrector, found.geometry.to_numpy(), true))
                user.correct(kind)
            after = user.after_adding
            counts[kind].update(
                marked=marked.sum(),
                matched=(after[marked] > 0.5).sum(),
                iou=after[marked].sum(),
                right=(before > 0.5).sum(),
                spoiled=((before > 0.5) & (after <= 0.5)).sum(),
            )
    rows = {"Marked buildings": str(counts[kinds[0]]["marked"])}
    for kind, tally in counts.items():
        rows[f"By a {kind}: match, mean IoU"] = (
            f"{tally['matched'] / tally['marked']:.0%}, {tally['iou'] / tally['marked']:.2f}"
        )
        rows[f"By a {kind}: spoiled"] = f"{tally['spoiled'] / tally['right']:.1%}"
        if "off" not in kind:
            rows[f"By a {kind}: marks for each 100 to F1 90"] = marks_to_reach(users[kind], 0.9)
    seconds = np.concatenate([user.seconds for user in users[kinds[0]]])
    return rows | {
        "Seconds a mark: median, longest": f"{np.median(seconds):.2f}, {seconds.max():.2f}"
    }


def click_every_building(site: Site, model: str) -> dict[str, str]:
    folder, tally, seconds = site.predict(model), Counter(), []
    for pair in find_validation(site.data):
        found, true = read_scene(pair, folder / f"{pair.image.stem}.gpkg")
        random, followed = np.random.default_rng(0), []
        clicks = [make_mark("point off", shape, random) for shape in random.permutation(true)]
        with bldgx.Corrector(found, image=pair.image, model=model) as corrector:
            for click in clicks:
                began = time.perf_counter()
                with suppress(bldgx.InputError):
                    corrector.mark("add", click)
                    followed.append(click)
                seconds.append(time.perf_counter() - began)
            saved = corrector.save(site.folder("clicked") / "clicked.gpkg", overwrite=True)
        after = saved.to_geodataframe()
        numbers, holders = after.sindex.query(followed, "intersects")
        held = np.bincount(holders, minlength=len(after))
        tally.update(
            clicks=len(clicks),
            reported=len(clicks) - len(followed),
            crowded=(held > 1).sum(),
            lost=len(followed) - len(set(numbers)),
            flagged=(after.corrected & (held == 0)).sum(),
        )
        for name, frame in (("before", found), ("after", after)):
            tally[name] += 2 * (best_ious(true, frame.geometry.to_numpy()) > 0.5).sum()
            tally[f"all {name}"] += len(true) + len(frame)
    before, after = (100 * tally[name] / tally[f"all {name}"] for name in ("before", "after"))
    return {
        "Clicks": str(tally["clicks"]),
        "Reported as not followed": str(tally["reported"]),
        "Outlines that hold two or more": str(tally["crowded"]),
        "Followed, but in no outline": str(tally["lost"]),
        "`corrected` without a click": str(tally["flagged"]),
        "F1 before and after": f"{before:.1f} to {after:.1f}",
        "Seconds a click: median": f"{np.median(seconds):.2f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.correct", description=__doc__)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--watershed", action="store_true", help="instead of the mark network")
    parser.add_argument("--every", action="store_true", help="click every true building")
    with from_arguments(parser, WALL_SITES) as (arguments, sites):
        baseline = mock.patch("bldgx.correcting.follower.segment", by_watershed)
        with baseline if arguments.watershed else nullcontext():
            columns = [
                click_every_building(site, arguments.model)
                if arguments.every
                else measure_site(site, arguments.model, arguments.kinds)
                for site in sites
            ]
    print_row("", arguments.sites, is_header=True)
    for title in columns[0]:
        print_row(title, (column[title] for column in columns))


if __name__ == "__main__":
    main()
