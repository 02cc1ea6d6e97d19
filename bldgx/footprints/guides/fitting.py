"""Holds a guide against a sample of the scene: what kind it is, how far it is off, and if it fits.

The sample is a fixed set of cells, so the answer does not depend on blocks, threads or resuming.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.account import GuideKind
from bldgx.core.arrays import Array, by_cell
from bldgx.core.box import Box
from bldgx.core.feedback import Feedback
from bldgx.footprints.guides.guide import Guide
from bldgx.footprints.guides.source import GuideSource
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.regions import Regions, depths, relabel
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.scoring.plane import BuildingSet

# The sample has this many cells with sides of so many pixels. To align footprints, a large scene
# gives this share of its built-up cells, up to a limit.
_CELLS, _SIDE = 16, 512
_ALIGNING_SHARE, _MOST_CELLS = 0.02, 1000
# Both sides are shrunk by this many metres, so that the walls between houses help to align them.
_PARTING = 0.6
# What a guide would agree on by chance is measured with it moved by these metres, in any direction.
_MOVES = np.array(
    [(r * np.sin(a + r), r * np.cos(a + r)) for r in (7, 13, 22) for a in np.arange(6) * np.pi / 3]
)
# A guide closes a share of the gap between chance and full agreement, in each of a few respects. It
# fits if those add up to the first figure, and to the second over the root of the number of cases.
# Too few cases cannot speak against it, and a small gap counts as the last figure.
_LEAST_AGREEMENT, _NOISE, _FEWEST_CASES, _LEAST_GAP = 0.22, 2.3, 8, 0.3
# Points are dots if this share of the roofs has one, and hardly any is repeated.
_DOTTED, _REPEATED = 0.85, 0.02
# Polygons are parcels if they cover this share of the ground between so many metres from the roofs.
_COVERED, _YARD = 0.65, (0.7, 2.5)


class _Cell(NamedTuple):
    """The probabilities of one cell, and the buildings that the model alone finds there."""

    probabilities: ProbabilityMap
    labels: Array


def guided(
    vectorizer: Vectorizer,
    source: GuideSource,
    extent: Box,
    probabilities: Callable[[Box], ProbabilityMap],
    feedback: Feedback,
) -> Vectorizer:
    """Return the vectorizer with the guide, which is left empty if it does not fit the scene."""
    guide, is_known, account = source.read(vectorizer.grid, extent, feedback)
    boxes = _built_up(guide, extent)
    seen = _seen(boxes, vectorizer, probabilities)
    cells = list(islice(seen, _CELLS))
    remarks = [] if is_known else ["the kind is a guess (--guide-is)"]
    if not cells:
        feedback.warn(f"{account.name} has nothing on the imagery, so it guides nothing.")
    if cells and not is_known:
        guide = replace(guide, kind=_guessed_kind(guide, cells))
    if cells and guide.kind == "footprints":
        more = min(max(round(_ALIGNING_SHARE * len(boxes)) - _CELLS, 0), _MOST_CELLS)
        moves = _moves(guide, chain(cells, islice(seen, more)), vectorizer, extent)
        guide = replace(guide, bounds=guide.bounds + np.tile(moves, 2))
        remarks.append(f"moved by {np.median(np.hypot(*moves.T)) * guide.pixel_size:.1f} m")
    if cells and not _fits(guide, cells):
        feedback.warn(
            f"As {guide.kind}, {account.name} agrees with the imagery no better than chance, so it "
            "was not followed; check that it is of this place, and its CRS."
        )
        guide, remarks = guide.take(np.empty(0, int)), ["not followed"]
    feedback.account(replace(account, kind=guide.kind, values="; ".join(remarks) or None))
    return replace(vectorizer, guide=guide)


def _built_up(guide: Guide, extent: Box) -> list[Box]:
    """Return the cells with features in a random order, which favours those that have many."""
    centres = (guide.bounds[:, 1::-1] + guide.bounds[:, :1:-1]) / 2 - extent[:2]
    cells = by_cell(centres.clip(0, np.subtract(extent.shape, 1)), _SIDE)
    waits = np.random.default_rng(0).exponential(size=len(cells)) / list(map(len, cells.values()))
    boxes = [Box.cell(*cell, _SIDE).moved(*extent[:2]) & extent for cell in cells]
    return [boxes[index] for index in waits.argsort()]


def _seen(
    boxes: Sequence[Box], vectorizer: Vectorizer, probabilities: Callable[[Box], ProbabilityMap]
) -> Iterator[_Cell]:
    for seen in map(probabilities, boxes):
        if not seen.missing.all():
            labels = replace(vectorizer, kind="raw").labels(seen)
            areas = np.bincount(labels.ravel()) * vectorizer.scale(*seen.box[:2]).area
            yield _Cell(seen, labels * (areas >= vectorizer.thresholds.min_area).take(labels))


def _guessed_kind(guide: Guide, cells: Sequence[_Cell]) -> GuideKind:
    counts, size = np.zeros(2), guide.pixel_size
    for seen, labels in cells:
        numbers, areas = guide.over(seen, labels > 0).numbers, np.bincount(labels.ravel())
        is_guided = np.bincount(labels[numbers > 0], minlength=len(areas)) > 0
        is_guided[0] = False
        if guide.wkb is None:
            # The dot of a building that the cell cuts may lie outside it.
            is_whole = ~np.isin(np.arange(len(areas)), [0, *labels[[0, -1]].flat])
            is_whole &= ~np.isin(np.arange(len(areas)), labels[:, [0, -1]])
            counts += areas[is_guided].sum(), areas[is_guided | is_whole].sum()
        else:
            away = cv2.distanceTransform((~is_guided).take(labels).view(np.uint8), cv2.DIST_L2, 5)
            is_yard = (away * size > _YARD[0]) & (away * size < _YARD[1]) & (labels == 0)
            counts += np.count_nonzero(numbers[is_yard]), is_yard.sum()
    share = counts[0] / max(counts[1], 1)
    if guide.wkb is not None:
        return "parcels" if share >= _COVERED else "footprints"
    points = np.concatenate([guide.near(cell.probabilities.box.grown(-1)).bounds for cell in cells])
    repeats = len(points) - len(np.unique(np.floor(points * size * 2), axis=0))
    return "dots" if share >= _DOTTED and repeats <= _REPEATED * len(points) + 1 else "addresses"


def _moves(guide: Guide, cells: Iterator[_Cell], vectorizer: Vectorizer, extent: Box) -> Array:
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


def _fits(guide: Guide, cells: Sequence[_Cell]) -> bool:
    """Whether the guide agrees with the buildings clearly better than chance."""
    moves = np.rint(np.vstack([[0, 0], _MOVES]) / guide.pixel_size).astype(int)
    measure = _agreement_of_points if guide.wkb is None else _agreement_of_polygons
    totals, weights, cases = map(
        np.array, zip(*(measure(guide, c, moves) for c in cells), strict=True)
    )
    if cases.sum() < _FEWEST_CASES:
        return True
    actual, chance = (
        totals[:, moved].sum(axis=(0, 1)) / weights[:, moved].sum(axis=(0, 1)).clip(1)
        for moved in (np.s_[:1], np.s_[1:])
    )
    needed = max(_LEAST_AGREEMENT, _NOISE / math.sqrt(cases.sum()))
    gains = (actual - chance) / np.maximum(1 - chance, _LEAST_GAP)
    return bool(gains.sum() > needed)


def _agreement_of_points(guide: Guide, cell: _Cell, moves: Array) -> tuple[Array, Array, int]:
    """Score, after each move, how near the points are to roofs, and how far from their edges.

    Return the sums of the scores, their weights, and the number of points.
    """
    seen, labels = cell
    away = cv2.distanceTransform((labels == 0).view(np.uint8), cv2.DIST_L2, 5)
    planes = np.dstack([away * guide.pixel_size < _YARD[1], (1 - seen.edge / 255) * (labels > 0)])
    near = guide.near(seen.box.grown(np.abs(moves).max()))
    places = np.floor(near.bounds[:, 1::-1]).astype(int) - seen.box[:2] + moves[:, None]
    is_seen = ((places >= 0) & (places < seen.box.shape)).all(axis=2)
    is_seen[is_seen] = ~seen.missing[*places[is_seen].T]
    scores = planes[*(places * is_seen[..., None]).transpose(2, 0, 1)] * is_seen[..., None]
    return scores.sum(axis=1), is_seen.sum(axis=1, keepdims=True), int(is_seen[0].sum())


def _agreement_of_polygons(guide: Guide, cell: _Cell, moves: Array) -> tuple[Array, Array, int]:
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
