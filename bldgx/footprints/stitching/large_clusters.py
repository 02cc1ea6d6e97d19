"""Clusters too large to hold at once: split and outlined cell by cell, then joined as polygons.

The cells lie on a fixed grid, so the result does not depend on the blocks.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from operator import or_

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import Building
from bldgx.core.processes import Workers
from bldgx.core.threads import on_threads
from bldgx.footprints.heights import combine_heights
from bldgx.footprints.outlines.checks import keeps_to
from bldgx.footprints.outlines.short_edges import without_short_edges
from bldgx.footprints.outlines.trace import LabelMap
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.footprints.stitching.joiner import BorderJoiner, Contact, contacts_of
from bldgx.footprints.vectorizer import Piece, PixelStats, Vectorizer
from bldgx.reading.vectors.shapes import box_polygon

_LARGEST_WHOLE = 2048**2
_CELL = 1024
_CONTEXT = 96
_SEAM_TOLERANCE = 0.5
_RIM = 1.0  # metres


def is_large(extent: Box) -> bool:
    return extent.area > _LARGEST_WHOLE


def find_in_cells(
    parts: Sequence[Box],
    assemble: Callable[[Box], ProbabilityMap | None],
    vectorizer: Vectorizer,
    workers: Workers,
) -> Iterator[list[Building]]:
    """``assemble`` gives the cluster's probabilities over a box, or None if it has none there."""
    extent = reduce(or_, parts)
    places = sorted({cell for part in parts for cell in part.cells(_CELL)})
    tasks = (
        partial(workers.call, _find_in_cell, around, cell, vectorizer.near(around.box))
        for cell in (Box.cell(*place, _CELL) & extent for place in places)
        if (around := assemble(cell.grown(_CONTEXT) & extent)) and around.cut(cell).building.any()
    )
    joiner: BorderJoiner[Piece] = BorderJoiner()
    groups, rims, finished = [], [], 0
    for cell, buildings, crossing, rim in on_threads(tasks, workers.count or 1):
        groups += joiner.add(cell, crossing)
        rims += rim
        finished += len(buildings)
        yield buildings
    groups += joiner.flush()
    alone = len(groups) + finished == 1
    united = [piece for group in groups for piece in _unite(group, vectorizer, alone=alone)]
    yield vectorizer.describe(_mended(united, np.array(rims, object), vectorizer, extent))


def _find_in_cell(
    around: ProbabilityMap, cell: Box, vectorizer: Vectorizer
) -> tuple[Box, list[Building], list[tuple[Piece, list[Contact]]], list[shapely.Polygon]]:
    """The cell, its whole buildings, and the pieces that go on in other cells.

    Last come the whole outlines that lie near those pieces or near the cell's border.
    """
    guide = vectorizer.guide_over(around)
    wide = vectorizer.labels(around, guide)
    labels = relabel(wide[cell.within(around.box)], connectivity=4)
    contacts = _continuations(wide, around.box, labels, cell)
    regions, probabilities = Regions(labels), around.cut(cell)
    stats = vectorizer.stats(
        labels, regions, probabilities, guide and guide.cut(cell.within(around.box))
    )
    kept = {
        label: box
        for label, box in regions.boxes.items()
        if label in contacts or vectorizer.is_building(stats[label])
    }
    polygons = vectorizer.outlines([LabelMap(probabilities, labels, kept)])
    pieces = {n: (polygon, stats[n]) for n, polygon in zip(kept, polygons, strict=True)}
    crossing = [(pieces.pop(label), edges) for label, edges in contacts.items()]
    whole = np.array([polygon for polygon, _ in pieces.values()], object)
    borders = [box_polygon(cell).exterior, *(polygon for (polygon, _), _ in crossing)]
    reach = _RIM / math.sqrt(vectorizer.scale(cell.top, cell.left).area)
    near = np.unique(shapely.STRtree(whole).query(borders, "dwithin", reach)[1])
    return cell, vectorizer.describe(list(pieces.values())), crossing, list(whole[near])


def _continuations(wide: Array, around: Box, labels: Array, cell: Box) -> dict[int, list[Contact]]:
    """Where each of the cell's labels goes on in the next cell, as this cell's split sees it."""
    contacts: dict[int, list[Contact]] = defaultdict(list)
    for side in range(4):
        axis, end = side % 2, -(side // 2)
        along = cell.within(around)[1 - axis]
        inner = cell[side] + end - around[axis]
        outer = inner + (1 if end else -1)
        if 0 <= outer < wide.shape[axis]:
            same = wide.take(inner, axis)[along] == wide.take(outer, axis)[along]
            for label, contact in contacts_of(labels.take(end, axis) * same, side):
                contacts[label].append(contact)
    return contacts


def _unite(group: list[Piece], vectorizer: Vectorizer, *, alone: bool) -> Iterator[Piece]:
    whole = shapely.union_all([polygon for polygon, _ in group])
    parts = shapely.get_parts(whole)
    for part in filter(None, parts):
        members = [e for p, e in group if len(parts) == 1 or part.intersects(p.point_on_surface())]
        stats = PixelStats(
            min(e.anchor for e in members),
            sum(e.pixels for e in members),
            sum(e.total for e in members),
            max(e.peak for e in members),
            any(e.truncated for e in members),
            combine_heights((e.heights, e.pixels) for e in members),
            np.sum([e.cues for e in members], axis=0),
            max((e.claim for e in members), key=lambda claim: (claim.pixels, claim.id or "")),
        )
        # Smoothing the joins would move walls that a neighbour shares.
        if alone and len(parts) == 1:
            part = _without_joins(part, 0 if vectorizer.kind == "raw" else _SEAM_TOLERANCE)
        if vectorizer.is_building(stats):
            yield part, stats


def _mended(pieces: list[Piece], rim: Array, vectorizer: Vectorizer, extent: Box) -> list[Piece]:
    """Remove the short edges that are left where a wall crosses a cell's border."""
    if vectorizer.kind == "raw" or not pieces:
        return pieces
    polygons = without_short_edges(
        np.array([polygon for polygon, _ in pieces]),
        np.array([vectorizer.scale(*stats.anchor).metres for _, stats in pieces]),
        rim,
        allows=lambda _index, move, _shape: keeps_to(extent, move),
    )
    return [(polygon, stats) for polygon, (_, stats) in zip(polygons, pieces, strict=True)]


def _without_joins(polygon: shapely.Polygon, tolerance: float) -> shapely.Polygon:
    rings = shapely.get_rings(polygon)
    smooth = shapely.polygons(
        shapely.simplify(rings[0], tolerance), rings[1:] if len(rings) > 1 else None
    )
    return smooth if smooth.is_valid else polygon
