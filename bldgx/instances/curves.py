"""Arcs of circles in a run of points. Points are complex numbers in square pixels."""

import cmath
import math
from collections.abc import Iterator
from itertools import groupby, pairwise, product, starmap
from typing import NamedTuple

import numpy as np

from bldgx.arrays import Array

_GENTLE_TURN = math.radians(55)
_CHORD_RATIO = 3.0
_SAG = 0.25  # how far a side of the drawn polygon may lie from its circle
_SMALLEST_TANK = 5.0
# Blur rounds every corner, so a tighter or shorter bend is no evidence of a curved wall.
_SMALLEST_BEND = 12.0
_SHORTEST_BEND = 26


class Circle(NamedTuple):
    """``error`` is the root mean square distance of the fitted points from it."""

    centre: complex
    radius: float
    error: float

    @classmethod
    def through(cls, points: Array) -> "Circle":
        count = len(points)
        mean = complex(points.sum()) / count
        local = points - mean
        squares = (local * local.conj()).real
        spread, elongation = float(squares.sum()), complex(local.dot(local))
        skew = complex(local.dot(squares))
        determinant = max(spread**2 - abs(elongation) ** 2, 1e-9)
        shift = (spread * skew - elongation * skew.conjugate()) / determinant
        radius = float(np.abs(local - shift).sum()) / count
        variance = spread / count + abs(shift) ** 2 - radius**2
        return cls(mean + shift, radius, math.sqrt(max(variance, 0)))

    def sides(self, angle: float) -> int:
        """How many straight sides draw so much of it."""
        return math.ceil(abs(angle) / 2 / math.sqrt(_SAG / self.radius))

    def tangents(self, points: Array) -> Iterator[tuple[int, int, complex, complex]]:
        """Start, stop, centre and direction of short walls along the points."""
        spokes = points - self.centre
        angle = float(np.angle(spokes[1:] / spokes[:-1]).sum())
        count = min(self.sides(angle), len(points))
        for index in range(count):
            spoke = cmath.rect(1, cmath.phase(spokes[0]) + angle * (index + 0.5) / count)
            start, stop = (len(points) * end // count for end in (index, index + 1))
            centre = self.centre + spoke * (self.radius - _SAG / 4)
            yield start, stop, centre, spoke * 1j * math.copysign(1, angle)


def signed_area(points: Array) -> float:
    local = points - points[0]
    return float((local[:-1].conj() * local[1:]).imag.sum() / 2)


def round_corners(ring: Array) -> list[complex]:
    """A regular polygon if the ring is a circle, or else nothing."""
    radii = np.abs(ring - ring.sum() / len(ring))
    if radii.min() < max(0.8 * radii.max(), _SMALLEST_TANK):
        return []
    circle = Circle.through(ring)
    if circle.error > min(0.045 * circle.radius, 0.3 + 0.012 * circle.radius):
        return []
    count = 4 * circle.sides(math.pi / 2)
    turning = math.copysign(2 * math.pi / count, signed_area(ring))
    # A little larger, so that the polygon has the circle's area.
    radius = circle.radius * math.sqrt(turning / math.sin(turning))
    return [circle.centre + cmath.rect(radius, turning * index) for index in range(count)]


def find_bends(points: Array, breaks: list[int]) -> dict[tuple[int, int], Circle]:
    """The circles that the points follow closely, by their first and last break's number."""
    places = points[[*breaks[:-1], -1]].tolist()
    chords = [after - before for before, after in pairwise(places)]
    bends: dict[tuple[int, int], Circle] = {}
    first = 0
    for side, group in groupby(starmap(_bend, pairwise(chords))):
        last = first + len(list(group)) + 1
        if side and last - first > 2 and breaks[last] - breaks[first] >= _SHORTEST_BEND:
            bends.update(_circles(points, breaks, first, last))
        first = last - 1
    return bends


def _circles(
    points: Array, breaks: list[int], first: int, last: int
) -> Iterator[tuple[tuple[int, int], Circle]]:
    """The chord at either end may be a short wall that the curve leaves, so each is left out."""
    for i, j in product((first + 1, first), (last - 1, last)):
        if j - i > 2 and breaks[j] - breaks[i] >= _SHORTEST_BEND:
            circle = Circle.through(points[breaks[i] : breaks[j]])
            tolerance = min(0.1 + circle.radius / 150, 0.5)
            if circle.error < tolerance and circle.radius >= _SMALLEST_BEND:
                yield (i, j), circle
            elif circle.error > 2 * tolerance or (i, j) == (first + 1, last - 1):
                return


def _bend(before: complex, after: complex) -> float:
    """Which way two chords turn, or 0 if they are too unlike to lie on one curve."""
    change = after / before if before else 0j
    turn = cmath.phase(change)
    alike = abs(turn) < _GENTLE_TURN and 1 / _CHORD_RATIO < abs(change) < _CHORD_RATIO
    wide = abs(before) + abs(after) > 1.5 * _SMALLEST_BEND * abs(turn)
    return math.copysign(1, turn) if alike and wide else 0
