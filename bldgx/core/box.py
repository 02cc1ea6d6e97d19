"""Rectangles of pixels."""

from collections.abc import Iterator
from typing import NamedTuple


class Box(NamedTuple):
    """Rows ``top`` to ``bottom`` and columns ``left`` to ``right``, ends excluded."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def area(self) -> int:
        return self.shape[0] * self.shape[1]

    def grown(self, margin: int) -> "Box":
        return Box(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def moved(self, down: int, right: int) -> "Box":
        return Box(self.top + down, self.left + right, self.bottom + down, self.right + right)

    def __and__(self, other: "Box") -> "Box":
        return Box(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def __or__(self, other: "Box") -> "Box":
        return Box(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """The slices that cut this box from an array that covers ``outer``."""
        local = self.moved(-outer.top, -outer.left)
        return slice(local.top, local.bottom), slice(local.left, local.right)

    def pieces(self, side: int) -> Iterator["Box"]:
        """Squares that cover the box, row by row; the last ones are cut to fit."""
        for top in range(self.top, self.bottom, side):
            for left in range(self.left, self.right, side):
                yield Box(top, left, top + side, left + side) & self

    def cells(self, side: int) -> Iterator[tuple[int, int]]:
        """Row and column of each square of the grid from the origin that the box meets."""
        if self.area:
            for row in range(self.top // side, (self.bottom - 1) // side + 1):
                for column in range(self.left // side, (self.right - 1) // side + 1):
                    yield row, column

    @classmethod
    def cell(cls, row: int, column: int, side: int) -> "Box":
        return cls(row * side, column * side, (row + 1) * side, (column + 1) * side)
