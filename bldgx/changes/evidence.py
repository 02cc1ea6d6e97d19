"""What a side can say of a place where it has no building: did it look, and what did it see?"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import cv2
import numpy as np
import shapely

from bldgx.changes.sources import RasterSide
from bldgx.core.arrays import Array, by_cell
from bldgx.core.box import Box
from bldgx.reading.grid import box_around
from bldgx.reading.vectors.polygons import shares_within
from bldgx.scoring.overlaps import groups_of

_CELL = 1024
# A shape's rim may lie on a neighbour, since no alignment is exact.
_RIM = 0.75  # metres
# Polygons that do not say where their maker looked cover this many metres beyond themselves.
LOOKED_BEYOND = 100
# So many buildings, each within so many metres of the next, are a quarter.
_QUARTER, _NEIGHBOURING = 10, 50
_SURROUNDING, _NEAREST, _WIDEST_GAP = 16, 4, np.radians(120)


class Sighting(NamedTuple):
    """For each shape, the share that was seen, and the mean probabilities there.

    ``probability`` and ``edge`` are those of its core, and ``overall`` includes its rim.
    """

    seen: Array
    probability: Array
    edge: Array
    overall: Array


class Evidence(Protocol):
    def look(self, shapes: Array) -> Sighting: ...


@dataclass(frozen=True)
class Coverage:
    """Polygons alone are taken as complete within ``area``; None is everywhere."""

    area: shapely.Geometry | None

    def look(self, shapes: Array) -> Sighting:
        seen = np.ones(len(shapes)) if self.area is None else shares_within(shapes, self.area)
        return Sighting(seen, *np.zeros((3, len(shapes))))


@dataclass(frozen=True)
class Surroundings:
    """Buildings in a layer that does not record where its maker looked.

    That may end anywhere within ``area``, so a whole quarter that the layer lacks is unseen. If the
    edge of some imagery cuts buildings, a place is seen only if uncut ones stand on all its sides.
    """

    area: shapely.Geometry
    centres: Array
    is_cut: Array

    def look(self, shapes: Array) -> Sighting:
        from scipy.spatial import KDTree

        sighting = Coverage(self.area).look(shapes)
        points = shapely.bounds(shapes).reshape(-1, 2, 2).mean(axis=1)
        ranks = list(range(1, min(_SURROUNDING, len(self.centres)) + 1))
        distances, near = KDTree(self.centres, balanced_tree=False).query(points, ranks)
        pairs = KDTree(points).query_pairs(_NEIGHBOURING, output_type="ndarray")
        quarters = groups_of(len(points), *pairs.T)
        is_remote = np.bincount(quarters, distances[:, 0] > LOOKED_BEYOND) > 0
        is_unseen = (is_remote & (np.bincount(quarters) >= _QUARTER))[quarters]
        if self.is_cut.any():
            bearings = np.sort(np.arctan2(*(self.centres[near] - points[:, None]).T).T, axis=1)
            gaps = np.diff(bearings, axis=1, append=bearings[:, :1] + 2 * np.pi)
            is_unseen |= (gaps.max(axis=1) > _WIDEST_GAP) | self.is_cut[near[:, :_NEAREST]].any(1)
        sighting.seen[is_unseen & (sighting.seen == 1)] = 0
        return sighting


@dataclass(frozen=True)
class Probabilities:
    """``to_map`` takes shapes from the plane to the raster's CRS. Reads a cell at a time.

    Beyond ``examined``, on the plane, the probabilities say nothing.
    """

    source: RasterSide
    to_map: Callable[[Array], Array]
    examined: shapely.Geometry | None

    def look(self, shapes: Array) -> Sighting:
        grid = self.source.grid
        cores = shapely.buffer(shapes, -_RIM, join_style="mitre")
        cores = np.where(shapely.area(cores) > shapely.area(shapes) / 5, cores, shapes)
        whole, cores = (
            grid.to_pixels(self.to_map(outlines), grid.crs) for outlines in (shapes, cores)
        )
        sighting, bounds = Sighting(*np.zeros((4, len(shapes)))), shapely.bounds(whole)
        inside = shapely.area(shapely.clip_by_rect(whole, 0, 0, grid.width, grid.height))
        for rows in by_cell(bounds[:, :2], _CELL).values():
            if not len(rows := rows[inside[rows] > 0]):
                continue
            box = box_around(*shapely.total_bounds(whole[rows])).grown(1) & grid.box
            _, building, edge, missing, *_ = self.source.probabilities(box)
            for row in rows:
                around = box_around(*bounds[row]).grown(1) & box
                known, under = ~missing[around.within(box)], _pixels(whole[row], around)
                seen = known[under].mean() if under.any() else known.mean()
                sighting.seen[row] = seen * inside[row] / whole[row].area
                if (under := under & known).any():
                    core = _pixels(cores[row], around) & known
                    core, where = core if core.any() else under, around.within(box)
                    sighting.probability[row] = building[where][core].mean() / 255
                    sighting.edge[row] = edge[where][core].mean() / 255
                    sighting.overall[row] = building[where][under].mean() / 255
        return sighting._replace(
            seen=np.minimum(sighting.seen, Coverage(self.examined).look(shapes).seen)
        )


def _pixels(shape: shapely.Geometry, box: Box) -> Array:
    rings = shapely.get_rings(shapely.get_parts(shape))
    corner, cover = (box.left + 0.5, box.top + 0.5), np.zeros(box.shape, np.uint8)
    points = [np.rint((shapely.get_coordinates(r) - corner) * 16).astype(np.int32) for r in rings]
    return cv2.fillPoly(cover, points, 1, shift=4).view(bool)
