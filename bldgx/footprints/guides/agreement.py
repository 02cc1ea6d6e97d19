"""Tells whether a guide agrees with the imagery better than chance."""

import math
from collections.abc import Sequence

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.guides.guide import Guide
from bldgx.footprints.guides.sample import FEWEST_CASES, YARD, Cell

# What a guide would agree on by chance is measured with it moved by these metres, in any direction.
_MOVES = np.array(
    [(r * np.sin(a + r), r * np.cos(a + r)) for r in (7, 13, 22) for a in np.arange(6) * np.pi / 3]
)
# A guide closes a share of the gap between chance and full agreement, in each of a few respects. It
# fits if those add up to the first figure, and to the second over the root of the number of cases.
# A smaller gap counts as the third.
_LEAST_AGREEMENT, _NOISE, _LEAST_GAP = 0.22, 2.3, 0.3
_AT_A_WALL = 1.5  # metres


def fits(guide: Guide, cells: Sequence[Cell], *, is_moved: bool) -> bool:
    """Whether the guide agrees with the buildings clearly better than chance.

    One that ``is_moved`` to where it fits best owes some of its agreement to that choice.
    """
    moves = np.rint(np.vstack([[0, 0], _MOVES]) / guide.pixel_size).astype(int)
    measure = _agreement_of_points if guide.wkb is None else _agreement_of_polygons
    totals, weights, cases = map(
        np.array, zip(*(measure(guide, c, moves) for c in cells), strict=True)
    )
    if cases.sum() < FEWEST_CASES:
        return True
    actual, chance = (
        totals[:, moved].sum(axis=(0, 1)) / weights[:, moved].sum(axis=(0, 1)).clip(1)
        for moved in (np.s_[:1], np.s_[1:])
    )
    needed = max(_LEAST_AGREEMENT, _NOISE * (1 + is_moved) / math.sqrt(cases.sum()))
    gains = (actual - chance) / np.maximum(1 - chance, _LEAST_GAP)
    if guide.wkb is None:
        # Points may stand at the doors as well as in the middle.
        gains = np.array([gains[0], gains[1:].max()])
    return bool(gains.sum() > needed)


def _agreement_of_points(guide: Guide, cell: Cell, moves: Array) -> tuple[Array, Array, int]:
    """Score, after each move, whether the points are near roofs, in their cores or at walls.

    Return the sums of the scores, their weights, and the number of points.
    """
    seen, labels = cell
    away = cv2.distanceTransform((labels == 0).view(np.uint8), cv2.DIST_L2, 5)
    inward = cv2.distanceTransform((labels > 0).view(np.uint8), cv2.DIST_L2, 5)
    is_at_a_wall = ((away + inward) * guide.pixel_size < _AT_A_WALL) | (seen.edge > 127)
    in_a_core = (1 - seen.edge / 255) * (labels > 0)
    planes = np.dstack([away * guide.pixel_size < YARD[1], in_a_core, is_at_a_wall])
    near = guide.near(seen.box.grown(np.abs(moves).max()))
    places = np.floor(near.bounds[:, 1::-1]).astype(int) - seen.box[:2] + moves[:, None]
    is_seen = ((places >= 0) & (places < seen.box.shape)).all(axis=2)
    is_seen[is_seen] = ~seen.missing[*places[is_seen].T]
    scores = planes[*(places * is_seen[..., None]).transpose(2, 0, 1)] * is_seen[..., None]
    return scores.sum(axis=1), is_seen.sum(axis=1, keepdims=True), int(is_seen[0].sum())


def _agreement_of_polygons(guide: Guide, cell: Cell, moves: Array) -> tuple[Array, Array, int]:
    """Score, after each move, how much roof lies in polygons, and how well the two pair off.

    Return the sums of the scores, their weights, and the number of cases: the buildings that are
    concerned, or more where each lies in several polygons.
    """
    seen, labels = cell
    margin, step = np.abs(moves).max(), max(round(0.8 / guide.pixel_size), 1)
    numbers = guide.drawn(seen.box.grown(margin)).numbers
    rows, columns = step * np.array(np.nonzero(labels[::step, ::step]))
    buildings = labels[rows, columns].astype(np.int64)
    # At the guide's own rim, any move uncovers roofs, whether it fits or not.
    places = np.column_stack([columns, rows]) + seen.box[1::-1]
    low, high = guide.bounds[:, :2].min(axis=0) + margin, guide.bounds[:, 2:].max(axis=0) - margin
    is_inner = ((places > low) & (places < high)).all(axis=1)
    totals, weights, cases = np.zeros((len(moves), 3)), np.zeros((len(moves), 3)), 0
    for index, (down, right) in enumerate(margin + moves):
        over = numbers[rows + down, columns + right]
        pairs, shared = np.unique(buildings << 32 | over, return_counts=True)
        building, polygon = pairs >> 32, pairs & 0xFFFFFFFF
        inside = shared * (polygon > 0)
        shares = (shared / np.bincount(side, shared)[side] for side in (building, polygon))
        totals[index] = np.count_nonzero(over[is_inner]), *(inside @ share for share in shares)
        weights[index] = is_inner.sum(), inside.sum(), inside.sum()
        roofs, polygons = (len(np.unique(side[polygon > 0])) for side in (building, polygon))
        cases = max(cases, roofs, round(math.sqrt(roofs * polygons)))
    return totals, weights, cases
