"""Straight walls through a run of points, and a building's main direction.

Points are complex numbers in square pixels. A run is divided where that lowers the squared
distance from the points to their walls by more than the price of another wall.
"""

import cmath
import math
from collections.abc import Sequence
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.arrays import Array
from bldgx.instances.curves import find_bends

_BREAK_TOLERANCE = 0.6
_SURVEY_TOLERANCE = 1.3
_MOST_BREAKS = 300
_SKEW_PRICE = 4.5  # times the price of a wall along a main direction
_CURVE_PRICE = 3.0
_ROUNDED_END = 3  # points at each end of a wall that bend into the corner
_LONG_WALL = 12
_NEARLY_SQUARE = math.radians(11)


class Wall(NamedTuple):
    """The points ``start`` to ``stop`` lie near the line through ``centre`` along ``direction``."""

    start: int
    stop: int
    centre: complex
    direction: complex
    square: bool


def simplified_indices(points: Array, tolerance: float) -> Array:
    """Which points Douglas-Peucker keeps."""
    return _kept(_numbered_line(points), tolerance)


def _numbered_line(points: Array) -> shapely.LineString:
    """Each point's index rides along as its height."""
    coordinates = np.empty((len(points), 3))
    coordinates[:, 0], coordinates[:, 1] = points.real, points.imag
    coordinates[:, 2] = np.arange(len(points))
    return shapely.linestrings(coordinates)


def _kept(line: shapely.LineString, tolerance: float) -> Array:
    simple = shapely.simplify(line, tolerance, preserve_topology=False)
    return shapely.get_coordinates(simple, include_z=True)[:, 2].astype(int)


class Run:
    """Points in order along a border, with the moments of every stretch between two breaks."""

    def __init__(self, points: Array) -> None:
        self.points = points
        self._origin = complex(points[0])
        local = points - self._origin
        sums = np.zeros((3, len(points) + 1), complex)
        sums[0, 1:], sums[1, 1:], sums[2, 1:] = local, local * local, local * local.conj()
        sums.cumsum(axis=1, out=sums)
        self._sums = sums
        breaks, self._long_ends, tolerance = np.array([0, 1]), [], _BREAK_TOLERANCE
        if len(points) > _ROUNDED_END:
            # Smoothed, so that noise offers fewer breaks to choose from.
            smooth = points.copy()
            smooth[1:-1] = (points[:-2] + points[1:-1] + points[2:]) / 3
            line = _numbered_line(smooth)
            while len(breaks := _kept(line, tolerance)) > _MOST_BREAKS:
                tolerance *= 1.5
            if len(points) >= _LONG_WALL:
                self._long_ends = _kept(line, _SURVEY_TOLERANCE).tolist()
        breaks[-1] = len(points)
        self._breaks: list[int] = breaks.tolist()
        self._curves = find_bends(points, self._breaks)
        # Entry [j, i] describes the stretch from break i to break j.
        at_breaks = sums.take(breaks, axis=1)
        first, second, spread = at_breaks[:, :, None] - at_breaks[:, None]
        mean = first / np.maximum(breaks[:, None] - breaks, 1)
        self._elongation = second - first * mean
        self._spread = (spread - first * mean.conj()).real
        self._skew_error = (self._spread - np.abs(self._elongation)) / 2

    def moments(self, start: int, stop: int) -> tuple[complex, complex]:
        """Centre, and a number whose angle is twice the direction, without the rounded ends."""
        trim, sum_at = min(_ROUNDED_END, (stop - start) // 4), self._sums.item
        first = sum_at(0, stop - trim) - sum_at(0, start + trim)
        second = sum_at(1, stop - trim) - sum_at(1, start + trim)
        mean = first / (stop - start - 2 * trim)
        return mean + self._origin, second - first * mean

    def survey(self) -> list[tuple[int, complex]]:
        """Length and elongation of each long straight stretch, whatever its direction."""
        stretches = pairwise(self._long_ends)
        return [(b - a, self.moments(a, b)[1]) for a, b in stretches if b - a >= _LONG_WALL]

    def walls(self, main: complex, price: float) -> list[Wall]:
        """``main`` is the unit vector of a main direction."""
        along = (self._elongation * (main * main).conjugate()).real
        square_cost = (self._spread - np.abs(along)) / 2 + price
        skew_cost = self._skew_error + price * _SKEW_PRICE
        cost, curves = np.minimum(square_cost, skew_cost), {}
        for (i, j), circle in self._curves.items():
            error = circle.error**2 * (self._breaks[j] - self._breaks[i])
            if error + price * _CURVE_PRICE < cost[j, i]:
                cost[j, i], curves[i, j] = error + price * _CURVE_PRICE, circle
        walls, curved = [], []
        for i, j in self._cheapest(cost):
            start, stop = self._breaks[i], self._breaks[j]
            if (i, j) in curves:
                tangents = curves[i, j].tangents(self.points[start:stop])
                curved += [Wall(start + a, start + b, c, d, False) for a, b, c, d in tangents]
                continue
            centre, elongation = self.moments(start, stop)
            square = bool(square_cost[j, i] <= skew_cost[j, i])
            direction = main if along[j, i] >= 0 else main * 1j
            if not square:
                direction = cmath.rect(1, cmath.phase(elongation) / 2)
            if ((self.points.item(stop - 1) - self.points.item(start)) / direction).real < 0:
                direction = -direction
            walls.append(Wall(start, stop, centre, direction, square))
        return sorted(_square_skew_walls(walls) + curved, key=lambda wall: wall.start)

    def _cheapest(self, cost: Array) -> list[tuple[int, int]]:
        totals, previous = [0.0], [0]
        for row in cost.tolist()[1:]:
            options = list(map(add, totals, row))
            least = min(options)
            totals.append(least)
            previous.append(options.index(least))
        spans, j = [], len(previous) - 1
        while j:
            spans.append((previous[j], j))
            j = previous[j]
        return spans[::-1]


def off_square(direction: complex, main: complex) -> float:
    """The angle from the nearest of ``main`` and its right angles."""
    return cmath.phase((direction / main) ** 4) / 4


def main_direction(runs: Sequence[Run]) -> complex:
    """The unit vector that most of the border runs along or across."""
    stretches = [stretch for run in runs for stretch in run.survey()]
    directions = [cmath.rect(1, cmath.phase(elongation) / 2) for _, elongation in stretches]
    lengths = [length for length, _ in stretches]
    if sum(lengths) > 0.6 * sum(len(run.points) for run in runs):
        longest = np.argsort(lengths, kind="stable")[-24:]
        folded = np.array(directions)[longest] ** 4
        agreement = np.maximum((folded[:, None] / folded).real, 0) ** 2
        main = directions[longest[agreement.dot(np.array(lengths)[longest]).argmax()]]
    else:
        chords = np.concatenate([run.points[4:] - run.points[:-4] for run in runs])
        main = cmath.rect(1, cmath.phase((chords**4).sum()) / 4)
    pooled = sum(
        elongation if (elongation / main**2).real > 0 else -elongation
        for (_, elongation), direction in zip(stretches, directions, strict=True)
        if abs(off_square(direction, main)) < _NEARLY_SQUARE
    )
    return cmath.rect(1, cmath.phase(pooled) / 2) if pooled else main


def _square_skew_walls(walls: list[Wall]) -> list[Wall]:
    """A wing at an angle has a direction of its own: that of the longest skew wall."""
    skew = [wall for wall in walls if not wall.square]
    if len(skew) < 2:
        return walls
    second = max(skew, key=lambda wall: wall.stop - wall.start).direction
    for index, wall in enumerate(walls):
        angle = off_square(wall.direction, second)
        swing = abs(angle) * (wall.stop - wall.start) / 2
        if not wall.square and abs(angle) < _NEARLY_SQUARE and swing < 1:
            walls[index] = wall._replace(direction=wall.direction * cmath.rect(1, -angle))
    return walls
