"""How well outlines agree. Coordinates are metres."""

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.scoring.overlaps import Overlaps, find_overlaps, groups_of, in_chunks

BOUNDARY_WIDTH = 1.0
# These scores cost several times as much as the rest, and settle long before this many.
LARGEST_SAMPLE = 10_000
_LEAST_TURN = np.radians(5)


def sample_step(count: int) -> int:
    return max(-(-count // LARGEST_SAMPLE), 1)


def boundary_areas(predicted: Array, truth: Array, overlaps: Overlaps) -> Array:
    """Intersection and union of the bands just inside both sides' outlines."""
    groups = groups_of(
        len(predicted) + len(truth), overlaps.first, overlaps.second + len(predicted)
    )
    step = sample_step(groups.max(initial=-1) + 1)
    chosen = np.split(groups % step == 0, [len(predicted)])
    first, second = (
        in_chunks(_band, side[own]) for side, own in zip((predicted, truth), chosen, strict=True)
    )
    shared = find_overlaps(first, second).area.sum()
    return step * np.array(
        [shared, shapely.area(first).sum() + shapely.area(second).sum() - shared]
    )


def _band(polygons: Array) -> Array:
    return shapely.difference(polygons, shapely.buffer(polygons, -BOUNDARY_WIDTH, quad_segs=2))


def polis(first: Array, second: Array) -> Array:
    """For each pair, the mean distance from one's vertices to the other's outline, both ways."""
    total = np.zeros(len(first))
    for own, other in ((first, second), (second, first)):
        points, owners, _ = _vertices(own)
        distances = in_chunks(
            shapely.distance, shapely.points(points), shapely.boundary(other)[owners]
        )
        total += (
            np.bincount(owners, distances, len(own)) / np.bincount(owners, minlength=len(own)) / 2
        )
    return total


def n_ratio(first: Array, second: Array) -> Array:
    own, other = count_corners(first), count_corners(second)
    return 1 - np.abs(own - other) / np.maximum(own + other, 1)


def count_corners(polygons: Array) -> Array:
    owners, turns = corner_turns(polygons)
    return np.bincount(owners[turns > _LEAST_TURN], minlength=len(polygons))


def corner_turns(polygons: Array) -> tuple[Array, Array]:
    """For each vertex, its polygon's index and how far the outline turns there, in radians."""
    points, owners, rings = _vertices(shapely.remove_repeated_points(polygons))
    places, starts = np.arange(len(points)), np.flatnonzero(np.diff(rings, prepend=-1))
    following = places + 1
    following[np.append(starts[1:], len(points))[: len(starts)] - 1] = starts
    sides = (points[following] - points) @ (1, 1j)
    return owners, np.abs(np.angle(sides[following] * sides.conj()))


def _vertices(polygons: Array) -> tuple[Array, Array, Array]:
    """Without each ring's repeated last point: coordinates, polygon index and ring index."""
    parts, part_owners = shapely.get_parts(polygons, return_index=True)
    rings, ring_owners = shapely.get_rings(parts, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    kept = np.diff(ring_of, append=-1) == 0
    return points[kept], part_owners[ring_owners][ring_of[kept]], ring_of[kept]
