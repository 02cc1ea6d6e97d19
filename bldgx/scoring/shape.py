"""Scores for how closely outlines agree in shape. All coordinates are in metres."""

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.scoring.overlaps import Overlaps, find_overlaps, groups_of, in_chunks

# Boundary IoU compares bands of this many metres just inside the outlines.
BOUNDARY_WIDTH = 1.0
# The shape scores use a sample of at most this size. They take several times as long as the other
# scores, and converge with far fewer buildings than this.
LARGEST_SAMPLE = 10_000
# A vertex counts as a corner only if the outline turns by more than this.
_LEAST_TURN = np.radians(5)


def sample_step(count: int) -> int:
    """Return the step that samples at most ``LARGEST_SAMPLE`` of ``count`` items."""
    return max(-(-count // LARGEST_SAMPLE), 1)


def boundary_areas(predicted: Array, truth: Array, overlaps: Overlaps) -> Array:
    """Return the areas of the intersection and the union of the two sets' boundary bands.

    For large sets, the areas are extrapolated from a sample of the groups of overlapping polygons.
    """
    groups = groups_of(
        len(predicted) + len(truth), overlaps.first, overlaps.second + len(predicted)
    )
    step = sample_step(groups.max(initial=-1) + 1)
    chosen = np.split(groups % step == 0, [len(predicted)])
    first, second = (
        in_chunks(_band, side[indices])
        for side, indices in zip((predicted, truth), chosen, strict=True)
    )
    shared = find_overlaps(first, second).area.sum()
    return step * np.array(
        [shared, shapely.area(first).sum() + shapely.area(second).sum() - shared]
    )


def _band(polygons: Array) -> Array:
    return shapely.difference(polygons, shapely.buffer(polygons, -BOUNDARY_WIDTH, quad_segs=2))


def polis(first: Array, second: Array) -> Array:
    """Return the PoLiS distance of each pair of polygons.

    This is the mean distance from one polygon's vertices to the other's outline, averaged over both
    directions.
    """
    total = np.zeros(len(first))
    for polygons, other in ((first, second), (second, first)):
        points, owners, _ = _vertices(polygons)
        distances = in_chunks(
            shapely.distance, shapely.points(points), shapely.boundary(other)[owners]
        )
        counts = np.bincount(owners, minlength=len(polygons))
        total += np.bincount(owners, distances, len(polygons)) / counts / 2
    return total


def n_ratio(first: Array, second: Array) -> Array:
    """Return how well each pair's numbers of corners agree, as ``1 - |a - b| / (a + b)``."""
    corners, other = count_corners(first), count_corners(second)
    return 1 - np.abs(corners - other) / np.maximum(corners + other, 1)


def count_corners(polygons: Array) -> Array:
    """Count each polygon's corners, ignoring vertices at which the outline barely turns."""
    owners, turns = corner_turns(polygons)
    return np.bincount(owners[turns > _LEAST_TURN], minlength=len(polygons))


def corner_turns(polygons: Array) -> tuple[Array, Array]:
    """Return each vertex's polygon index, and the angle in radians that the outline turns there."""
    points, owners, rings = _vertices(shapely.remove_repeated_points(polygons))
    places, starts = np.arange(len(points)), np.flatnonzero(np.diff(rings, prepend=-1))
    following = places + 1
    following[np.append(starts[1:], len(points))[: len(starts)] - 1] = starts
    sides = (points[following] - points) @ (1, 1j)
    return owners, np.abs(np.angle(sides[following] * sides.conj()))


def _vertices(polygons: Array) -> tuple[Array, Array, Array]:
    """Return each vertex's coordinates, polygon index and ring index, omitting closing points."""
    parts, part_owners = shapely.get_parts(polygons, return_index=True)
    rings, ring_owners = shapely.get_rings(parts, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    kept = np.diff(ring_of, append=-1) == 0
    return points[kept], part_owners[ring_owners][ring_of[kept]], ring_of[kept]
