"""Tells from a sample of the scene what kind of guide a layer is."""

from collections.abc import Sequence

import cv2
import numpy as np

from bldgx.core.account import GuideKind
from bldgx.footprints.guides.guide import Guide
from bldgx.footprints.guides.sample import FEWEST_CASES, YARD, Cell

# Points are dots if the first share of the roofs has one, and under the second is repeated.
_DOTTED, _REPEATED = 0.85, 0.02
# Nor may the second share of them have less than the first share of a house to themselves.
_FLAT, _MANY_FLATS = 0.6, 0.25
# So many points in a building, or buildings in a polygon, are a crowd.
_CROWD = 3
# Polygons are parcels if they cover this share of the ground beside the roofs.
_COVERED = 0.65


def guessed_kind(guide: Guide, cells: Sequence[Cell]) -> GuideKind:
    counts, size, rooms = np.zeros(2), guide.pixel_size, []
    for seen, labels in cells:
        numbers, areas = guide.over(seen, labels > 0).numbers, np.bincount(labels.ravel())
        is_guided = np.bincount(labels[numbers > 0], minlength=len(areas)) > 0
        is_guided[0] = False
        if guide.wkb is None:
            # The dot of a building that the cell cuts may lie outside it.
            is_whole = ~np.isin(np.arange(len(areas)), [0, *labels[[0, -1]].flat])
            is_whole &= ~np.isin(np.arange(len(areas)), labels[:, [0, -1]])
            counts += areas[is_guided].sum(), areas[is_guided | is_whole].sum()
            owners = labels[numbers > 0]
            rooms.append([areas[owners], np.bincount(owners)[owners]])
        else:
            away = cv2.distanceTransform((~is_guided).take(labels).view(np.uint8), cv2.DIST_L2, 5)
            is_yard = (away * size > YARD[0]) & (away * size < YARD[1]) & (labels == 0)
            counts += np.count_nonzero(numbers[is_yard]), is_yard.sum()
    share = counts[0] / max(counts[1], 1)
    if guide.wkb is not None:
        return "parcels" if share >= _COVERED else "footprints"
    points = np.concatenate([guide.near(cell.probabilities.box.grown(-1)).bounds for cell in cells])
    repeats = len(points) - len(np.unique(np.floor(points * size * 2), axis=0))
    # Flats crowd into one building, with far less room each than a house that has one point has.
    area, sharing = np.hstack(rooms)
    house = np.median(area[sharing == 1]) if (sharing == 1).sum() >= FEWEST_CASES else 0
    flats = np.count_nonzero((sharing >= _CROWD) & (area < _FLAT * house * sharing))
    is_surplus = repeats > _REPEATED * len(points) + 1 or flats > _MANY_FLATS * len(area)
    return "dots" if share >= _DOTTED and not is_surplus else "addresses"


def is_coarse(guide: Guide, cells: Sequence[Cell]) -> bool:
    """Whether most of the buildings that lie in a polygon share it with two more."""
    shared = []
    for seen, labels in cells:
        counts = np.unique(guide.drawn(seen.box).owners(labels)[1], return_counts=True)[1]
        shared += counts.repeat(counts).tolist()
    return len(shared) >= FEWEST_CASES and bool(np.median(shared) >= _CROWD)
