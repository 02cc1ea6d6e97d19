"""Prepares borders for wall fitting: their breaks, their running sums and their main direction."""

import cmath
import math
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.footprints.outlines.circles import Bends, find_bends
from bldgx.footprints.outlines.spans import Spans

# These Douglas-Peucker tolerances, in pixels, find the breaks and the long straight stretches.
_BREAK_TOLERANCE = 0.6
_STRETCH_TOLERANCE = 1.3
# The time to fit walls grows with the square of the number of breaks, so that number is limited.
_MOST_BREAKS = 300
# This many points at each end of a wall curve into the corner, and are left out of its moments.
_ROUNDED_END = 3
# A straight stretch is long if it has at least this many points.
_LONG_WALL = 12
# A wall within this angle of being parallel or perpendicular to a direction counts as square to it.
NEARLY_SQUARE = math.radians(11)
_ALMOST_SQUARE = math.radians(3)
_LARGE_RING = 300  # points
# Only this many of the longest straight stretches vote on the main direction.
_MOST_VOTERS = 24


class Polyline(NamedTuple):
    """A border that is ready for wall fitting.

    Row k of ``sums`` holds the sums of z, z * z and z * conj(z) over the first k points. ``breaks``
    are the indices at which a wall may end, ``long_ends`` are those at which a straight stretch
    ends, and ``bends`` are the circular arcs.
    """

    points: Array
    sums: Array
    breaks: list[int]
    long_ends: list[int]
    bends: Bends

    def moments(self, start: int, stop: int) -> tuple[complex, complex]:
        """Return the centroid and elongation of a range of points, without its rounded ends.

        The elongation is the complex second central moment. Its angle is twice that of the line
        that fits the points best.
        """
        trim = _ROUNDED_END if stop - start >= 4 * _ROUNDED_END else (stop - start) // 4
        start, stop, sum_at = start + trim, stop - trim, self.sums.item
        first = sum_at(stop, 0) - sum_at(start, 0)
        mean = first / (stop - start)
        return mean, sum_at(stop, 1) - sum_at(start, 1) - first * mean

    def long_stretches(self) -> list[tuple[int, complex]]:
        """Return the length and the elongation of each long straight stretch."""
        stretches = pairwise(self.long_ends)
        return [(b - a, self.moments(a, b)[1]) for a, b in stretches if b - a >= _LONG_WALL]


def make_polylines(points: Array, spans: Spans) -> list[Polyline]:
    """Return a ``Polyline`` for each span of ``points``."""
    lines = _numbered_lines(_smoothed(points, spans), spans)
    simple = _simplified(lines, _BREAK_TOLERANCE)
    for index in np.flatnonzero(shapely.get_num_coordinates(simple) > _MOST_BREAKS):
        tolerance = _BREAK_TOLERANCE
        while shapely.get_num_coordinates(simple[index]) > _MOST_BREAKS:
            tolerance *= 1.5
            simple[index] = _simplified(lines[index], tolerance)
    breaks, of_line = _kept(simple)
    breaks[of_line.stops - 1] = spans.lengths
    long_ends, of_long = _kept(_simplified(simple, _STRETCH_TOLERANCE))
    return list(
        map(
            Polyline,
            spans.cut(points),
            _running_sums(points, spans),
            (indices.tolist() for indices in of_line.cut(breaks)),
            (indices.tolist() for indices in of_long.cut(long_ends)),
            find_bends(points, breaks + of_line.spread(spans.starts), of_line),
        )
    )


def simplified_lines(lines: Sequence[Array], tolerances: Array) -> list[Array]:
    """Return the points of each line that Douglas-Peucker simplification keeps."""
    points, spans = np.concatenate(lines), Spans(list(map(len, lines)))
    local = points - spans.spread(points[spans.starts])
    indices, kept = _kept(_simplified(_numbered_lines(local, spans), tolerances))
    return kept.cut(points[indices + kept.spread(spans.starts)])


def _smoothed(points: Array, spans: Spans) -> Array:
    """Smooth each line with a three-point moving average, so that noise causes fewer breaks."""
    smooth = points.copy()
    smooth[1:-1] = (points[:-2] + points[1:-1] + points[2:]) / 3
    for ends in (spans.starts, spans.stops - 1):
        smooth[ends] = points[ends]
    return smooth


def _numbered_lines(points: Array, spans: Spans) -> Array:
    """Return line strings with each point's index stored as z, which survives simplification."""
    coordinates, owner = np.column_stack([points.real, points.imag, spans.place]), spans.owner
    if len(lone := spans.starts[spans.lengths == 1]):
        coordinates = np.insert(coordinates, lone, coordinates[lone] - (1, 0, 0), axis=0)
        owner = np.insert(owner, lone, owner[lone])
    return shapely.linestrings(coordinates, indices=owner)


def _simplified(lines: Array, tolerance: float | Array) -> Array:
    return shapely.simplify(lines, tolerance, preserve_topology=False)


def _kept(lines: Array) -> tuple[Array, Spans]:
    indices = shapely.get_coordinates(lines, include_z=True)[:, 2].astype(int)
    return indices, Spans(shapely.get_num_coordinates(lines))


def _running_sums(points: Array, spans: Spans) -> list[Array]:
    x, y = (np.insert(part, spans.starts, 0) for part in (points.real, points.imag))
    xx, yy = x * x, y * y
    terms = np.column_stack([x, y, xx - yy, 2 * x * y, xx + yy, 0 * x]).view(complex)
    ends = pairwise([0, *(spans.lengths + 1).cumsum().tolist()])
    return [np.add.accumulate(terms[start:stop]) for start, stop in ends]


def off_square(direction: complex, main: complex) -> float:
    """Return the signed angle of ``direction`` from the nearest quarter turn of ``main``."""
    return cmath.phase((direction / main) ** 4) / 4


def main_direction(lines: Sequence[Polyline]) -> complex:
    """Return the unit vector that most of the lines' length is parallel or perpendicular to."""
    stretches = _stretches(lines)
    # If long straight stretches make up most of the border, they vote on a first estimate.
    # Otherwise short chords are averaged, with their angles taken modulo 90 degrees.
    if sum(length for length, _, _ in stretches) > 0.6 * sum(len(line.points) for line in lines):
        longest = sorted(stretches, key=lambda stretch: stretch[0])[-_MOST_VOTERS:]
        support = [float(length) for length, _, _ in longest]
        for (i, (first, _, a)), (j, (second, _, b)) in combinations(enumerate(longest), 2):
            if (agreement := math.cos(2 * (a - b))) > 0:
                support[i] += second * agreement * agreement
                support[j] += first * agreement * agreement
        main = longest[support.index(max(support))][2] / 2
    else:
        chords = np.concatenate([line.points[4:] - line.points[:-4] for line in lines])
        main = cmath.phase(np.square(chords).dot(np.square(chords))) / 4
    return _pooled(main, stretches, NEARLY_SQUARE)


def refined(angle: float, lines: Sequence[Polyline]) -> complex:
    """Return the unit vector at a well-founded angle, made exact by a large building's walls."""
    if sum(len(line.points) for line in lines) < _LARGE_RING:
        return cmath.rect(1, angle)
    return _pooled(angle, _stretches(lines), _ALMOST_SQUARE)


def _stretches(lines: Sequence[Polyline]) -> list[tuple[int, complex, float]]:
    return [
        (*stretch, cmath.phase(stretch[1])) for line in lines for stretch in line.long_stretches()
    ]


def _pooled(main: float, stretches: list[tuple[int, complex, float]], within: float) -> complex:
    """Return the direction of all the stretches that are nearly square to an estimate."""
    pooled = sum(
        elongation if math.cos(twice - 2 * main) > 0 else -elongation
        for _, elongation, twice in stretches
        if abs(math.remainder(twice / 2 - main, math.pi / 2)) < within
    )
    return cmath.rect(1, cmath.phase(pooled) / 2 if pooled else main)
