"""Prints a Markdown table of how regular a model's outlines are, and how often they fall back."""

import argparse
import math
from typing import ClassVar
from unittest import mock

import numpy as np
import shapely

import bldgx
from benchmarks.correct import read_scene
from benchmarks.sites import WALL_SITES, Site, from_arguments, in_metres, print_row
from bldgx.footprints.outlines.drawing import Drawing, Style
from bldgx.reading.labelled.datasets import find_validation
from bldgx.scoring.overlaps import find_overlaps
from bldgx.scoring.shape import corner_turns

_SQUARE_WITHIN = 3  # degrees
_TOUCHING = 0.05  # metres
_NEIGHBOURS = 2  # metres between two labels, at most
_SIZES = (0, 50, 400, math.inf)  # m2


class _WatchedDrawing(Drawing):
    """Notes each building's area and last style."""

    made: ClassVar[list] = []

    def __init__(self, rings, frames, scale, *more):
        super().__init__(rings, frames, scale, *more)
        self.areas = {label: outline[0].area * scale(0, 0).area for label, outline in rings.items()}
        self.made.append(self)

    @classmethod
    def take(cls) -> np.ndarray:
        rows = [
            (drawing.areas[label], max(drawing.styles[arc] for arc in arcs))
            for drawing in cls.made
            for label, arcs in drawing.arcs.items()
        ]
        cls.made.clear()
        return np.array(rows)


def directions(shapes: np.ndarray) -> np.ndarray:
    """Return the mean direction of each shape's walls, modulo 90 degrees, as a complex number."""
    points, owners = shapely.get_coordinates(shapes, return_index=True)
    walls = np.diff(points @ [1, 1j]) * (np.diff(owners) == 0)
    votes = np.abs(walls) * np.exp(4j * np.angle(walls))
    return np.bincount(owners[1:], votes.real) + 1j * np.bincount(owners[1:], votes.imag)


def matches(found: np.ndarray, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the outlines that match a label, and their labels in the same order."""
    first, second, shared = find_overlaps(found, true)
    matched = 3 * shared > shapely.area(found[first]) + shapely.area(true[second])
    return found[first[matched]], true[second[matched]]


def turns_from_labels(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return the degrees between each matched outline and its label."""
    ours, theirs = map(directions, matches(found, true))
    return np.degrees(np.abs(np.angle(ours * theirs.conj()))) / 4


def neighbours_touch(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return, for each pair of matched neighbours, whether the outlines and the labels touch."""
    sides = matches(found, true)
    pairs = shapely.STRtree(sides[1]).query(sides[1], "dwithin", _NEIGHBOURS)
    pairs = pairs[:, pairs[0] < pairs[1]]
    return np.column_stack([shapely.dwithin(*side[pairs], _TOUCHING) for side in sides])


def measure_site(site: Site, gap: float | None) -> dict[str, str]:
    raw = site.score(site.redraw(bldgx.Outlining(outline="raw", gap=gap)))
    with mock.patch("bldgx.footprints.outlines.fallbacks.Drawing", _WatchedDrawing):
        folder = site.redraw(bldgx.Outlining(gap=gap))
    areas, styles = _WatchedDrawing.take().T
    regular = site.score(folder)
    shapes = np.concatenate([in_metres(path, "buildings").geometry for path in folder.iterdir()])
    turned, neighbours, touching = [], [], ([], [])
    for pair in find_validation(site.data):
        found, true = read_scene(pair, folder / f"{pair.image.stem}.gpkg")
        sides = found.geometry.to_numpy(), true
        turned += list(turns_from_labels(*sides))
        neighbours += list(neighbours_touch(*sides))
        for flags, side in zip(touching, sides, strict=True):
            flags += list(
                np.bincount(shapely.STRtree(side).query(side, "dwithin", _TOUCHING)[0]) > 1
            )
    turned, turns = np.array(turned), np.degrees(corner_turns(shapes)[1])
    touch, should_touch = np.array(neighbours).T
    # As in the N-ratio, a point on a straight wall, where a neighbour meets it, is no corner.
    square = np.abs(turns[turns > 5] - 90) <= _SQUARE_WITHIN
    refitted = (styles > Style.REGULAR) & (styles < Style.SIMPLIFIED)
    by_size = np.histogram(areas[styles >= Style.SIMPLIFIED], _SIZES)[0]
    return {
        "Buildings": str(len(areas)),
        "N-ratio": f"{regular.instances.n_ratio:.3f}",
        "Square corners": f"{square.mean():.0%}",
        "Over 5 degrees off their label": f"{np.mean(turned > 5):.0%}",
        "Touching a neighbour, and the labels": ", ".join(
            f"{np.mean(flags):.0%}" for flags in touching
        ),
        "Shared walls that are kept": f"{touch[should_touch].sum()} of {should_touch.sum()}",
        "Narrow gaps that are open": f"{1 - touch[~should_touch].mean():.0%}",
        "IoU lost to `raw`": f"{100 * (raw.pixels.iou - regular.pixels.iou):.1f}",
        "Refitted with more walls": f"{refitted.mean():.1%}",
        "Fallen back to a trace": f"{(styles >= Style.SIMPLIFIED).mean():.1%}",
        "&emsp;under 50, to 400, over 400 m2": ", ".join(map(str, by_size)),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.outlines", description=__doc__)
    parser.add_argument("--gap", type=float, help="instead of the model's own")
    with from_arguments(parser, WALL_SITES) as (arguments, sites):
        for site in sites:
            site.predict(arguments.model)
        columns = [measure_site(site, arguments.gap) for site in sites]
    print_row("", arguments.sites, is_header=True)
    for title in columns[0]:
        print_row(title, (column[title] for column in columns))


if __name__ == "__main__":
    main()
