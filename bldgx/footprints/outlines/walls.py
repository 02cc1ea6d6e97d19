"""Straight walls through runs of points.

A run is divided where that lowers the squared distance from the points to their walls by more
than the price of another wall.
"""

import cmath
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.outlines.directions import NEARLY_SQUARE, off_square
from bldgx.footprints.outlines.polylines import Polyline

_SKEW_PRICE = 4.5  # times the price of a wall along a main direction
_CURVE_PRICE = 3.0
_STRETCHES_AT_ONCE = 8000  # so that the tables stay in the processor's cache


class Wall(NamedTuple):
    """The points ``start`` to ``stop`` lie near the line through ``centre`` along ``direction``."""

    start: int
    stop: int
    centre: complex
    direction: complex
    square: bool


class FitProblem(NamedTuple):
    """``main`` is the unit vector of a main direction, and ``price`` that of a wall along it.

    A corner may lie ``farthest`` pixels from where the trace passes from one wall to the next.
    """

    line: Polyline
    main: complex
    price: float
    farthest: float


def fit_walls(fits: Sequence[FitProblem]) -> list[list[Wall]]:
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
    """The row for the stretch between two breaks. Those that end at one break lie together."""
    return last * (last - 1) // 2 + first


@lru_cache(64)
def _lasts_and_firsts(breaks: int) -> tuple[Array, ...]:
    return np.tril_indices(breaks, -1)


class _Stretches:
    """The cost of every stretch as one wall, with a column for each fit, the longest first."""

    def __init__(self, fits: Sequence[FitProblem]) -> None:
        self._fits, breaks = fits, len(fits[0].line.breaks)
        sums = np.zeros((breaks, len(fits), 6))
        for column, (line, *_) in enumerate(fits):
            own = sums[: len(line.breaks), column]
            own[:], own[:, 5] = line.sums[line.breaks].view(float), line.breaks
        planes, (lasts, firsts) = np.moveaxis(sums, 2, 0).copy(), _lasts_and_firsts(breaks)
        x, y, real, imag, spread, count = planes.take(lasts, 1) - planes.take(firsts, 1)
        share = 1 / np.maximum(count, 1)
        xx, yy = x * x * share, y * y * share
        real, imag, spread = real - xx + yy, imag - 2 * x * y * share, spread - xx - yy
        twice, price = np.array([f.main**2 for f in fits]), np.array([f.price for f in fits])
        self._along = real * twice.real + imag * twice.imag
        square = (spread - np.abs(self._along)) / 2 + price
        skew = (spread - np.sqrt(real * real + imag * imag)) / 2 + price * _SKEW_PRICE
        self._square, cost = square <= skew, np.minimum(square, skew)
        self._curved = set(self._cheaper_as_curves(cost))
        totals, previous = np.zeros((breaks, len(fits))), np.zeros((breaks, len(fits)), np.intp)
        for last in range(1, breaks):
            options = totals[:last] + cost[_stretch(0, last) : _stretch(last, last)]
            options.argmin(0, previous[last])
            np.minimum.reduce(options, 0, None, totals[last])
        self._previous = previous.T.tolist()

    def walls(self, column: int) -> list[Wall]:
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
        """The stretches that cost less as a curve. Their entries in ``cost`` are lowered."""
        for column, (line, _, price, _) in enumerate(self._fits):
            for (first, last), circle in line.bends.items():
                error = circle.error**2 * (line.breaks[last] - line.breaks[first])
                place = _stretch(first, last), column
                if error + price * _CURVE_PRICE < cost[place]:
                    cost[place] = error + price * _CURVE_PRICE
                    yield place


def _square_skew_walls(walls: list[Wall]) -> list[Wall]:
    """Squares the walls of an angled wing with the longest of them."""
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
