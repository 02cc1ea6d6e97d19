"""The smooth shift that moves one set of buildings onto another.

Patches of both sets are drawn and correlated. Each patch takes the peak nearest to the one that
it and its neighbours agree on, and planes fitted to nearby peaks give the shift at any place.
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

from bldgx.changes.building_set import BuildingSet, by_cell
from bldgx.core.arrays import Array
from bldgx.reading.vectors.polygons import repair
from bldgx.scoring.overlaps import find_overlaps

# All in metres.
_PATCH = 96
_PIXEL = 0.5
FARTHEST = 16
_SMOOTHING = 150
_FROM_CONSENSUS = 2.5
_OUTLIER = 1.0

_REACH = round(FARTHEST / _PIXEL)
_MOST_PATCHES = 2500
_NEIGHBOURS = 32
_MOST_NODES = 200
_FEWEST_BUILDINGS = 8
# The share of the walls that must coincide; unrelated towns reach half of it.
_LEAST_AGREEMENT = 0.22


@dataclass(frozen=True)
class Shift:
    """Metres east and north at the nodes ``(2, columns, rows)`` of a lattice."""

    origin: Array
    step: float
    nodes: Array

    def at(self, points: Array) -> Array:
        places = ((points - self.origin) / self.step).T
        return np.column_stack(
            [map_coordinates(plane, places, order=1, mode="nearest") for plane in self.nodes]
        )

    def apply(self, geometries: Array) -> Array:
        """Vertex by vertex, so that shared walls stay shared."""
        return repair(shapely.transform(geometries, lambda xy: xy + self.at(xy)))

    def undo(self, geometries: Array) -> Array:
        return repair(shapely.transform(geometries, lambda xy: xy - self.at(xy - self.at(xy))))


class _Patch(NamedTuple):
    """``surface`` is the correlation at each shift; ``perfect`` is its peak if all walls met."""

    centre: Array
    surface: Array
    perfect: float


def estimate_shift(now: BuildingSet, before: BuildingSet) -> Shift | None:
    """From ``before`` to ``now``. None if too few buildings agree on one."""
    patches = list(_correlate(now, before))
    if not patches:
        return None
    centres, surfaces, perfect = map(np.array, zip(*patches, strict=True))
    distances, neighbours = _nearest(centres, centres)
    offsets = (np.indices(surfaces.shape[1:]) - _REACH) * _PIXEL
    # In rows of equal houses, a shift by one house fits as well; the smaller shift is likelier.
    prior = 1 - 0.25 * (np.hypot(*offsets) / FARTHEST) ** 2
    found = []
    for index, (near, weights) in enumerate(zip(neighbours, _kernel(distances), strict=True)):
        shared = np.tensordot(weights, surfaces[near], 1)
        consensus, height = _peak(shared * prior)
        if height < _LEAST_AGREEMENT * (weights @ perfect[near]):
            continue
        close = np.hypot(*(offsets - consensus[:, None, None])) <= _FROM_CONSENSUS
        own, height = _peak(surfaces[index], close)
        if height > _LEAST_AGREEMENT * perfect[index] and np.abs(own).max() < FARTHEST:
            found.append((centres[index], own, height))
    if not found:
        return None
    places, shifts, weights = map(np.array, zip(*found, strict=True))
    for _ in range(2):
        misfit = np.hypot(*(_fit(places, shifts, weights, places) - shifts).T)
        weights = np.array([height for *_, height in found]) / (1 + (misfit / _OUTLIER) ** 2) ** 2
    origin, span = places.min(axis=0) - 2 * _PATCH, np.ptp(places, axis=0) + 4 * _PATCH
    step = max(_PATCH / 2, span.max() / _MOST_NODES)
    lattice = np.indices((span // step).astype(int) + 2)
    nodes = _fit(places, shifts, weights, origin + step * lattice.reshape(2, -1).T)
    shift = Shift(origin, step, nodes.T.reshape(lattice.shape))
    return shift if _has_support(shift, now, before) else None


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
        # Only the walls of the patch itself count; those around it are there to be found.
        inner = new[side // 4 : -side // 4, side // 4 : -side // 4]
        perfect = min(float((old**2).sum()), float((inner**2).sum()) or math.inf)
        yield _Patch(np.average(before.bounds[rows].reshape(-1, 2), axis=0), surface.T, perfect)


def _walls(shapes: Array, corner: Array, side: int) -> Array:
    """Positive just inside the outlines and negative just outside, which sharpens the peak."""
    cover = np.zeros((side, side), np.uint8)
    rings = shapely.get_exterior_ring(shapely.get_parts(shapes))
    points = np.rint((shapely.get_coordinates(rings) - corner) / _PIXEL * 16).astype(np.int32)
    for ring in np.split(points, np.cumsum(shapely.get_num_coordinates(rings))[:-1]):
        cv2.fillPoly(cover, [ring], 1, shift=4)
    plane = cover.astype(np.float32)
    return cv2.blur(plane, (3, 3)) - cv2.blur(plane, (13, 13))


def _peak(surface: Array, allowed: Array | None = None) -> tuple[Array, float]:
    """The shift in metres, between the pixels, and the surface's height there."""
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
    """Wider where patches are sparse, so that several always count."""
    width = np.maximum(distances[:, :6].max(axis=1, keepdims=True) / 1.5, _SMOOTHING)
    return np.exp(-0.5 * (distances / width) ** 2)


def _fit(places: Array, shifts: Array, weights: Array, points: Array) -> Array:
    """The value at each point of a plane through the shifts near it."""
    distances, near = _nearest(places, points)
    weights = weights[near] * _kernel(distances)
    weights /= weights.sum(axis=1, keepdims=True)
    middle = np.einsum("pn,pnc->pc", weights, places[near])
    spread = places[near] - middle[:, None]
    # The diagonal keeps the slope at zero in a direction along which the patches do not spread.
    moments = np.einsum("pn,pnc,pnd->pcd", weights, spread, spread) + np.eye(2) * (_PATCH / 4) ** 2
    slopes = np.linalg.solve(moments, np.einsum("pn,pnc,pnd->pcd", weights, spread, shifts[near]))
    away = np.clip(points - middle, -2 * _SMOOTHING, 2 * _SMOOTHING)
    return np.einsum("pn,pnd->pd", weights, shifts[near]) + np.einsum("pc,pcd->pd", away, slopes)


def _has_support(shift: Shift, now: BuildingSet, before: BuildingSet) -> bool:
    """Whether enough buildings lie mostly under one of the other side after the shift."""
    supported = 0
    for rows in before.neighbourhoods():
        old = shift.apply(before.shapes(rows[:: len(rows) // 2000 + 1]))
        new = now.shapes(now.meeting(shapely.bounds(old)))
        first, second, area = find_overlaps(old, new)
        smaller = np.minimum(shapely.area(old[first]), shapely.area(new[second]))
        supported += int((area > 0.7 * smaller).sum())
        if supported >= _FEWEST_BUILDINGS:
            return True
    return False
