"""Fits straight walls to the points of a border by dynamic programming.

The border is divided at the breaks that minimise the total cost, which is the sum of the squared
distances from the points to their walls plus a penalty for each wall.
"""

import cmath
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.outlines.polylines import NEARLY_SQUARE, Polyline, off_square

# These multiply the penalty for a wall that is not square to the main direction, and for a curve.
_SKEW_PENALTY = 6.5
_CURVE_PENALTY = 3.0
# Borders are fitted in batches of about this many stretches, so the tables stay in the CPU cache.
_STRETCHES_AT_ONCE = 8000


class Wall(NamedTuple):
    """The line through ``centre`` along ``direction``, fitted to the points ``start:stop``.

    ``square`` says that it is parallel or perpendicular to the building's main direction.
    """

    start: int
    stop: int
    centre: complex
    direction: complex
    square: bool


class FitProblem(NamedTuple):
    """A border to fit walls to, and the settings for the fit.

    ``main`` is the main direction as a unit vector, and ``penalty`` is the penalty for a wall that
    is square to it. A corner may lie up to ``farthest`` pixels from the point at which the border
    passes from one wall to the next.
    """

    line: Polyline
    main: complex
    penalty: float
    farthest: float


def fit_walls(fits: Sequence[FitProblem]) -> list[list[Wall]]:
    """Return the walls of least total cost for each border, in order along that border."""
    walls: list[list[Wall]] = [[] for _ in fits]
    waiting = sorted(range(len(fits)), key=lambda index: -len(fits[index].line.breaks))
    while waiting:
        size = max(_STRETCHES_AT_ONCE // _stretch(0, len(fits[waiting[0]].line.breaks)), 1)
        alike, waiting = waiting[:size], waiting[size:]
        table = _Stretches([fits[index] for index in alike])
        for column, index in enumerate(alike):
            walls[index] = table.walls(column)
    return walls


def _stretch(first: int, last: int) -> int:
    """Return the table row for the stretch between two breaks. Rows are ordered by ``last``."""
    return last * (last - 1) // 2 + first


@lru_cache(64)
def _lasts_and_firsts(breaks: int) -> tuple[Array, ...]:
    return np.tril_indices(breaks, -1)


class _Stretches:
    """Solves a batch of fits, of which the first must have the most breaks.

    The cost table has a column for each fit and a row for each stretch between two breaks. It holds
    the cost of drawing that stretch as one wall or curve.
    """

    def __init__(self, fits: Sequence[FitProblem]) -> None:
        self._fits, breaks = fits, len(fits[0].line.breaks)
        sums = np.zeros((breaks, len(fits), 6))
        for column, (line, *_) in enumerate(fits):
            fit_sums = sums[: len(line.breaks), column]
            fit_sums[:], fit_sums[:, 5] = line.sums[line.breaks].view(float), line.breaks
        planes, (lasts, firsts) = np.moveaxis(sums, 2, 0).copy(), _lasts_and_firsts(breaks)
        x, y, real, imag, spread, count = planes.take(lasts, 1) - planes.take(firsts, 1)
        share = 1 / np.maximum(count, 1)
        xx, yy = x * x * share, y * y * share
        real, imag, spread = real - xx + yy, imag - 2 * x * y * share, spread - xx - yy
        twice, penalty = np.array([f.main**2 for f in fits]), np.array([f.penalty for f in fits])
        self._along = real * twice.real + imag * twice.imag
        square = (spread - np.abs(self._along)) / 2 + penalty
        skew = (spread - np.sqrt(real * real + imag * imag)) / 2 + penalty * _SKEW_PENALTY
        self._square, cost = square <= skew, np.minimum(square, skew)
        self._curved = set(self._cheaper_as_curves(cost))
        # This is the dynamic programming step. totals[k] is the least cost of the border up to
        # break k, and previous[k] is the break at which the last wall of that solution starts.
        totals, previous = np.zeros((breaks, len(fits))), np.zeros((breaks, len(fits)), np.intp)
        for last in range(1, breaks):
            options = totals[:last] + cost[_stretch(0, last) : _stretch(last, last)]
            options.argmin(0, previous[last])
            np.minimum.reduce(options, 0, None, totals[last])
        self._previous = previous.T.tolist()

    def walls(self, column: int) -> list[Wall]:
        """Return the walls of one fit by backtracking from its last break."""
        line, main, *_ = self._fits[column]
        straight, curved, last = [], [], len(line.breaks) - 1
        while last:
            first = self._previous[column][last]
            start, stop, row = line.breaks[first], line.breaks[last], _stretch(first, last)
            if (row, column) in self._curved:
                tangents = line.bends[first, last].tangents(line.points[start:stop])
                curved += [Wall(start + a, start + b, c, d, False) for a, b, c, d in tangents]
            else:
                centre, elongation = line.moments(start, stop)
                if square := self._square.item(row, column):
                    direction = main if self._along.item(row, column) >= 0 else main * 1j
                else:
                    direction = cmath.rect(1, cmath.phase(elongation) / 2)
                if ((line.points.item(stop - 1) - line.points.item(start)) / direction).real < 0:
                    direction = -direction
                straight.append(Wall(start, stop, centre, direction, square))
            last = first
        return sorted(_square_skew_walls(straight[::-1]) + curved, key=lambda wall: wall.start)

    def _cheaper_as_curves(self, cost: Array) -> Iterator[tuple[int, int]]:
        """Yield the (row, column) of each stretch that is cheaper as a curve, lowering its cost."""
        for column, (line, _, penalty, _) in enumerate(self._fits):
            for (first, last), circle in line.bends.items():
                error = circle.error**2 * (line.breaks[last] - line.breaks[first])
                place = _stretch(first, last), column
                if error + penalty * _CURVE_PENALTY < cost[place]:
                    cost[place] = error + penalty * _CURVE_PENALTY
                    yield place


def _square_skew_walls(walls: list[Wall]) -> list[Wall]:
    """Make the walls of an angled wing square to the longest of them, if they nearly are."""
    skew = [wall for wall in walls if not wall.square]
    if len(skew) < 2:
        return walls
    second = max(skew, key=lambda wall: wall.stop - wall.start).direction
    for index, wall in enumerate(walls):
        angle = off_square(wall.direction, second)
        swing = abs(angle) * (wall.stop - wall.start) / 2
        if not wall.square and abs(angle) < NEARLY_SQUARE and swing < 1:
            walls[index] = wall._replace(direction=wall.direction * cmath.rect(1, -angle))
    return walls
