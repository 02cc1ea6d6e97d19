"""Estimates the smoothly varying shift that aligns one set of buildings with another.

Both sets are rasterised in square patches and cross-correlated. The correlations of nearby patches
are added up to find a consensus shift, and each patch then takes its own highest peak near that
consensus. Local linear regression through those peaks gives the shift at any point.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
import shapely
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from bldgx.core.arrays import Array, by_cell
from bldgx.reading.vectors.polygons import repair
from bldgx.scoring.overlaps import find_overlaps
from bldgx.scoring.plane import BuildingSet

# These six lengths are in metres. The patches have sides of _PATCH and pixels of _PIXEL.
_PATCH = 96
_PIXEL = 0.5
# This is the largest shift that is searched for along each axis.
FARTHEST = 16
# Nearby patches are weighted by a Gaussian with at least this standard deviation.
_SMOOTHING = 150
# A patch's own peak must lie within this distance of the consensus.
_FROM_CONSENSUS = 2.5
# A patch whose shift is this far from the fitted one keeps only a quarter of its weight.
_OUTLIER = 1.0

_REACH = round(FARTHEST / _PIXEL)
_MOST_PATCHES = 2500
_NEIGHBOURS = 32
_MOST_NODES = 200
_FEWEST_BUILDINGS = 8
# A correlation peak must reach this share of a perfect match. Unrelated towns reach half as much.
_LEAST_AGREEMENT = 0.22


@dataclass(frozen=True)
class Shift:
    """A field of shifts that is interpolated bilinearly between the nodes of a regular grid.

    ``nodes`` has shape ``(2, columns, rows)`` and holds metres east and north. The first node is at
    ``origin``, and the nodes are ``step`` metres apart.
    """

    origin: Array
    step: float
    nodes: Array

    def at(self, points: Array) -> Array:
        """Return the shift at each of the ``(n, 2)`` points, in metres east and north."""
        places = ((points - self.origin) / self.step).T
        return np.column_stack(
            [map_coordinates(plane, places, order=1, mode="nearest") for plane in self.nodes]
        )

    def apply(self, geometries: Array) -> Array:
        """Shift the geometries. Each vertex moves separately, so shared walls stay shared."""
        return repair(shapely.transform(geometries, lambda xy: xy + self.at(xy)))

    def undo(self, geometries: Array) -> Array:
        """Move shifted geometries back, which closely approximates the inverse of ``apply``."""
        return repair(shapely.transform(geometries, lambda xy: xy - self.at(xy - self.at(xy))))


class _Patch(NamedTuple):
    """One patch's correlation.

    ``surface`` holds the correlation at each shift, and ``perfect`` is the peak that it would have
    if all the walls coincided.
    """

    centre: Array
    surface: Array
    perfect: float


def estimate_shift(
    now: BuildingSet, before: BuildingSet, fewest: int = _FEWEST_BUILDINGS
) -> Shift | None:
    """Return the shift from ``before`` to ``now``, or None if too few buildings agree on one.

    Eight are always enough, and ``fewest`` can lower that.
    """
    patches = list(_correlate(now, before))
    if not patches:
        return None
    centres, surfaces, perfect = map(np.array, zip(*patches, strict=True))
    distances, neighbours = _nearest(centres, centres)
    offsets = (np.indices(surfaces.shape[1:]) - _REACH) * _PIXEL
    # In a row of identical houses, shifting by one house fits equally well, so favour smaller
    # shifts.
    prior = 1 - 0.25 * (np.hypot(*offsets) / FARTHEST) ** 2
    found = []
    for index, (near, weights) in enumerate(zip(neighbours, _kernel(distances), strict=True)):
        shared = np.tensordot(weights, surfaces[near], 1)
        consensus, height = _peak(shared * prior)
        if height < _LEAST_AGREEMENT * (weights @ perfect[near]):
            continue
        close = np.hypot(*(offsets - consensus[:, None, None])) <= _FROM_CONSENSUS
        patch_shift, height = _peak(surfaces[index], close)
        if height > _LEAST_AGREEMENT * perfect[index] and np.abs(patch_shift).max() < FARTHEST:
            found.append((centres[index], patch_shift, height))
    if not found:
        return None
    places, shifts, weights = map(np.array, zip(*found, strict=True))
    for _ in range(2):
        misfit = np.hypot(*(_fit(places, shifts, weights, places) - shifts).T)
        weights = np.array([height for *_, height in found]) / (1 + (misfit / _OUTLIER) ** 2) ** 2
    origin, span = places.min(axis=0) - 2 * _PATCH, np.ptp(places, axis=0) + 4 * _PATCH
    step = max(_PATCH / 2, span.max() / _MOST_NODES)
    grid = np.indices((span // step).astype(int) + 2)
    nodes = _fit(places, shifts, weights, origin + step * grid.reshape(2, -1).T)
    shift = Shift(origin, step, nodes.T.reshape(grid.shape))
    return shift if _has_support(shift, now, before, min(fewest, _FEWEST_BUILDINGS)) else None


def _correlate(now: BuildingSet, before: BuildingSet) -> Iterator[_Patch]:
    cells = list(by_cell(before.centres, _PATCH).items())
    if len(cells) > _MOST_PATCHES:
        chosen = np.random.default_rng(0).choice(len(cells), _MOST_PATCHES, replace=False)
        cells = [cells[index] for index in chosen]
    tree, side = KDTree(now.centres), round(2 * _PATCH / _PIXEL)
    for cell, rows in cells:
        corner = (np.array(cell) - 0.5) * _PATCH
        near = tree.query_ball_point(corner + _PATCH, _PATCH, p=np.inf)
        if not near:
            continue
        old, new = _walls(before.shapes(rows), corner, side), _walls(now.shapes(near), corner, side)
        if not (old.any() and new.any()):
            continue
        surface = cv2.matchTemplate(np.pad(new, _REACH), old, cv2.TM_CCORR)
        # A perfect match counts only the walls in the patch itself. Those in the margin are drawn
        # so that shifted walls can find them.
        inner = new[side // 4 : -side // 4, side // 4 : -side // 4]
        perfect = min(float((old**2).sum()), float((inner**2).sum()) or math.inf)
        yield _Patch(np.average(before.bounds[rows].reshape(-1, 2), axis=0), surface.T, perfect)


def _walls(shapes: Array, corner: Array, side: int) -> Array:
    """Rasterise the outlines as positive just inside and negative just outside.

    This gives a sharper correlation peak than filled polygons would.
    """
    cover = np.zeros((side, side), np.uint8)
    rings = shapely.get_exterior_ring(shapely.get_parts(shapes))
    points = np.rint((shapely.get_coordinates(rings) - corner) / _PIXEL * 16).astype(np.int32)
    for ring in np.split(points, np.cumsum(shapely.get_num_coordinates(rings))[:-1]):
        cv2.fillPoly(cover, [ring], 1, shift=4)
    plane = cover.astype(np.float32)
    return cv2.blur(plane, (3, 3)) - cv2.blur(plane, (13, 13))


def _peak(surface: Array, allowed: Array | None = None) -> tuple[Array, float]:
    """Return the shift in metres at the peak, with subpixel precision, and the peak's value."""
    chosen = surface if allowed is None else np.where(allowed, surface, -np.inf)
    x, y = np.unravel_index(chosen.argmax(), surface.shape)
    place = np.array([x, y], float)
    for axis, line in enumerate(
        (surface[max(x - 1, 0) : x + 2, y], surface[x, max(y - 1, 0) : y + 2])
    ):
        if len(line) == 3 and (bend := line[0] - 2 * line[1] + line[2]) < 0:
            place[axis] += np.clip((line[0] - line[2]) / (2 * bend), -0.5, 0.5)
    return (place - _REACH) * _PIXEL, float(surface[x, y])


def _nearest(places: Array, points: Array) -> tuple[Array, Array]:
    return KDTree(places).query(points, range(1, min(_NEIGHBOURS, len(places)) + 1))


def _kernel(distances: Array) -> Array:
    """Return Gaussian weights, widened where patches are sparse so that several always count."""
    width = np.maximum(distances[:, :6].max(axis=1, keepdims=True) / 1.5, _SMOOTHING)
    return np.exp(-0.5 * (distances / width) ** 2)


def _fit(places: Array, shifts: Array, weights: Array, points: Array) -> Array:
    """Estimate the shift at each point by a weighted linear fit to the shifts near it."""
    distances, near = _nearest(places, points)
    weights = weights[near] * _kernel(distances)
    weights /= weights.sum(axis=1, keepdims=True)
    middle = np.einsum("pn,pnc->pc", weights, places[near])
    spread = places[near] - middle[:, None]
    # The ridge term keeps the slope at zero in any direction in which the patches have no spread.
    moments = np.einsum("pn,pnc,pnd->pcd", weights, spread, spread) + np.eye(2) * (_PATCH / 4) ** 2
    slopes = np.linalg.solve(moments, np.einsum("pn,pnc,pnd->pcd", weights, spread, shifts[near]))
    away = np.clip(points - middle, -2 * _SMOOTHING, 2 * _SMOOTHING)
    return np.einsum("pn,pnd->pd", weights, shifts[near]) + np.einsum("pc,pcd->pd", away, slopes)


def _has_support(shift: Shift, now: BuildingSet, before: BuildingSet, fewest: int) -> bool:
    """Return whether enough buildings, once shifted, mostly overlap one in the other set."""
    supported = 0
    for rows in before.neighbourhoods():
        old = shift.apply(before.shapes(rows[:: len(rows) // 2000 + 1]))
        new = now.shapes(now.meeting(shapely.bounds(old)))
        first, second, area = find_overlaps(old, new)
        smaller = np.minimum(shapely.area(old[first]), shapely.area(new[second]))
        supported += int((area > 0.7 * smaller).sum())
        if supported >= fewest:
            return True
    return False
