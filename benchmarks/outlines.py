"""Prints a Markdown table of how regular a model's outlines are, and how often they fall back."""

import argparse
import math
from typing import ClassVar
from unittest import mock

import numpy as np

import bldgx
from benchmarks.sites import WALL_SITES, Site, from_arguments, in_metres, print_row
from bldgx.footprints.outlines.drawing import Drawing, Style
from bldgx.scoring.shape import corner_turns

_SQUARE_WITHIN = 3  # degrees
_SIZES = (0, 50, 400, math.inf)  # m2


class _WatchedDrawing(Drawing):
    """Notes each building's area and last style."""

    made: ClassVar[list] = []

    def __init__(self, rings, frames, scale, *more):
        super().__init__(rings, frames, scale, *more)
        self.areas = {label: own[0].area * scale(0, 0).area for label, own in rings.items()}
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


def measure_site(site: Site) -> dict[str, str]:
    raw = site.score(site.redraw(bldgx.Outlining(outline="raw")))
    with mock.patch("bldgx.footprints.outlines.fallbacks.Drawing", _WatchedDrawing):
        folder = site.redraw(bldgx.Outlining())
    areas, styles = _WatchedDrawing.take().T
    regular = site.score(folder)
    shapes = np.concatenate([in_metres(path, "buildings").geometry for path in folder.iterdir()])
    turns = np.degrees(corner_turns(shapes)[1])
    # As in the N-ratio, a point on a straight wall, where a neighbour meets it, is no corner.
    square = np.abs(turns[turns > 5] - 90) <= _SQUARE_WITHIN
    refitted = (styles > Style.REGULAR) & (styles < Style.SIMPLIFIED)
    by_size = np.histogram(areas[styles >= Style.SIMPLIFIED], _SIZES)[0]
    return {
        "Buildings": str(len(areas)),
        "N-ratio": f"{regular.instances.n_ratio:.3f}",
        "Square corners": f"{square.mean():.0%}",
        "IoU lost to `raw`": f"{100 * (raw.pixels.iou - regular.pixels.iou):.1f}",
        "Refitted with more walls": f"{refitted.mean():.1%}",
        "Fallen back to a trace": f"{(styles >= Style.SIMPLIFIED).mean():.1%}",
        "&emsp;under 50, to 400, over 400 m2": ", ".join(map(str, by_size)),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.outlines", description=__doc__)
    with from_arguments(parser, WALL_SITES) as (arguments, sites):
        for site in sites:
            site.predict(arguments.model)
        columns = list(map(measure_site, sites))
    print_row("", arguments.sites, is_header=True)
    for title in columns[0]:
        print_row(title, (column[title] for column in columns))


if __name__ == "__main__":
    main()
