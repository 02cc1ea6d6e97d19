"""Finds how far a guide lies off the imagery."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.guides.guide import Guide
from bldgx.footprints.guides.sample import Cell
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.splitting.regions import Regions, depths, relabel
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.scoring.plane import BuildingSet

# Both sides are shrunk by this many metres, so that the walls between houses help to align them.
_PARTING = 0.6
# Dots and parcels move as one, by up to the first figure in metres. A roof's core begins about the
# second within it.
_FARTHEST, _CORE = 8.0, 0.7
# They move only if that leaves less than this share of their misses, and a few fewer.
_FEWER_MISSES, _LEAST_MISSES = 0.75, 3
_MISSES_A_M2 = 0.3


def moves_of_footprints(
    guide: Guide, cells: Iterator[Cell], vectorizer: Vectorizer, extent: Box
) -> Array:
    """Return the columns and rows by which each footprint moves onto the imagery."""
    # SciPy is slow to import, and most runs never need it.
    from bldgx.scoring.alignment import estimate_shift

    corner, metres = np.array(extent[1::-1]), np.round(vectorizer.grid.cut(extent).pixel_size, 4)
    found, rows = [], []
    centres = (guide.bounds[:, :2] + guide.bounds[:, 2:]) / 2
    for seen, labels in cells:
        labels = relabel(labels * (depths(labels) * guide.pixel_size > _PARTING), connectivity=4)
        label_map = LabelMap(seen, labels, Regions(labels).boxes)
        found += shapely.to_wkb(replace(vectorizer, kind="raw").outlines([label_map])).tolist()
        rows.append(guide.rows_near(seen.box))

    def in_metres(shapes: Array) -> Array:
        return shapely.transform(shapes, lambda xy: (xy - corner) * metres)

    now = BuildingSet.pack(shapely.from_wkb(np.array(found, object)), in_metres)
    sampled = in_metres(guide.take(np.unique(np.concatenate(rows))).polygons())
    sampled = shapely.buffer(sampled, -_PARTING, join_style="mitre")
    before = BuildingSet.pack(sampled[~shapely.is_empty(sampled)], lambda shapes: shapes)
    fewest = max(min(len(now), len(before)) // 2, 2)
    shift = estimate_shift(now, before, fewest) if len(now) and len(before) else None
    return 0 * centres if shift is None else shift.at((centres - corner) * metres) / metres


def one_move(guide: Guide, cells: Sequence[Cell]) -> Array:
    """Return the columns and rows that put dots into the roofs' cores, or lines out of them."""
    size, reach = guide.pixel_size, round(_FARTHEST / guide.pixel_size)
    misses, blur = np.zeros((2 * reach + 1,) * 2), _CORE / size
    for seen, labels in cells:
        # Every move is judged on the same roofs, so the guide is taken from further around.
        around = seen.box.grown(reach)
        near, calm = guide.near(around), (labels > 0) * (1 - seen.edge / np.float32(255))
        cores, spans = cv2.GaussianBlur(calm, (0, 0), blur) ** 2, [around[::2], around[1::2]]
        if near.wkb is None:
            costs = -np.histogramdd(near.bounds[:, 1::-1], around.shape, spans)[0]
            misses += len(guide.near(seen.box))
        else:
            lines = shapely.segmentize(shapely.boundary(near.polygons()), 1 / size)
            costs = np.histogramdd(shapely.get_coordinates(lines)[:, ::-1], around.shape, spans)[0]
            # A core outside all the parcels is a miss too.
            costs += (near.drawn(around).numbers == 0) * size**2 * _MISSES_A_M2
        misses += cv2.matchTemplate(
            costs.astype(np.float32), cores.astype(np.float32), cv2.TM_CCORR
        )[::-1, ::-1]
    steps = np.indices(misses.shape) - reach
    # Of the moves that are about as good, the shortest is taken.
    best = np.unravel_index((misses * (1 + 0.02 * size * np.hypot(*steps))).argmin(), misses.shape)
    is_clear = misses[best] + _LEAST_MISSES < _FEWER_MISSES * misses[reach, reach]
    # A best move at the end of the search is no peak.
    return steps[::-1, *best] * (is_clear and np.abs(steps[:, *best]).max() < reach)
