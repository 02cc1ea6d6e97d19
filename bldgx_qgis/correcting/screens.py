"""The grid of screens in which an area is reviewed. It needs nothing of QGIS."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from statistics import median
from typing import NamedTuple

Bounds = tuple[float, float, float, float]
Key = tuple[int, int]
# The map shows this many times a screen's width, so that the houses on its border can be judged.
FRAME = 1.15
_HOUSE_PIXELS = 64
_SMALLEST_HOUSE, _USUAL_HOUSE, _LARGEST_HOUSE = 4.0, 12.0, 20.0  # metres
_SMALLEST_MAP = 640, 480  # pixels


class Screens(NamedTuple):
    """The first screen's corner and size, in the layer's CRS."""

    west: float
    south: float
    width: float
    height: float

    @classmethod
    def over(
        cls, area: Bounds, sides: Sequence[float], units: Sequence[float], pixels: Sequence[int]
    ) -> Screens:
        """Divide an area evenly, so that its usual house is large enough to judge.

        ``sides`` are the houses' in metres, and ``units`` the metres in a unit of x and of y.
        ``pixels`` is the size of the map.
        """
        side = min(max(median(sides or [_USUAL_HOUSE]), _SMALLEST_HOUSE), _LARGEST_HOUSE)

        def step(axis: int) -> float:
            across = max(pixels[axis], _SMALLEST_MAP[axis]) / FRAME
            largest = across * side / _HOUSE_PIXELS / units[axis]
            length = area[axis + 2] - area[axis]
            return length / math.ceil(length / largest) if length > 0 else largest

        return cls(area[0], area[1], step(0), step(1))

    def at(self, x: float, y: float) -> Key:
        return int((x - self.west) // self.width), int((y - self.south) // self.height)

    def bounds(self, key: Key) -> Bounds:
        west, south = self.west + key[0] * self.width, self.south + key[1] * self.height
        return west, south, west + self.width, south + self.height

    def under(self, box: Bounds) -> Iterator[Key]:
        """Yield the screens that a box covers some of."""
        margin = 1e-3 * min(self.width, self.height)
        first, last = (
            self.at(box[0] + margin, box[1] + margin),
            self.at(box[2] - margin, box[3] - margin),
        )
        return product(range(first[0], last[0] + 1), range(first[1], last[1] + 1))

    def doubts(self, buildings: Iterable[tuple[float, float, float]]) -> dict[Key, float]:
        """Add up, for each screen, the chances that the buildings at these points are wrong."""
        sums: dict[Key, float] = defaultdict(float)
        for x, y, doubt in buildings:
            sums[self.at(x, y)] += doubt
        return sums


def in_order(keys: Iterable[Key], doubts: dict[Key, float]) -> list[Key]:
    """The most doubtful come first. The empty ones follow in rows, from the north, to and fro."""
    return sorted(keys, key=lambda k: (-doubts.get(k, 0), -k[1], k[0] if k[1] % 2 else -k[0]))
