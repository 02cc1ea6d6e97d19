"""Gathers points into the cells of a grid of any size, a square of cells at a time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box

_BITS = 9
SIDE = 2**_BITS
# The squares go to disk whenever there are more than these, which take 2 MB each.
_MOST_SQUARES = 160


class Cells:
    """Two planes of int32, in which each cell holds the largest value that it was given, or 0."""

    def __init__(self, extent: Box, folder: Path) -> None:
        """``extent`` starts at the origin."""
        self._folder, self._across = folder, -(-extent.right // SIDE)
        self._slots: dict[int, int] = {}
        self._squares = np.zeros((0, 2, SIDE, SIDE), np.int32)
        self._stored: set[int] = set()

    def add(self, rows: Array, columns: Array, values: Array, planes: Array) -> None:
        if not len(rows):
            return
        numbers = (rows >> _BITS) * self._across + (columns >> _BITS)
        # Points come in runs along a scan line, so there are far fewer runs to look up.
        starts = np.flatnonzero(np.diff(numbers, prepend=-1))
        met, of_runs = np.unique(numbers[starts], return_inverse=True)
        if len(met) > _MOST_SQUARES:
            for half in (is_low := numbers < met[len(met) // 2], ~is_low):
                self.add(rows[half], columns[half], values[half], planes[half])
            return
        if len(self._slots.keys() | met.tolist()) > _MOST_SQUARES:
            self._store()
        slots = np.array([self._slots.setdefault(n, len(self._slots)) for n in met.tolist()])
        if len(self._slots) > len(self._squares):
            self._squares.resize((len(self._slots), 2, SIDE, SIDE), refcheck=False)
        places = slots[of_runs].repeat(np.diff(starts, append=len(numbers))) * 2 + planes
        places = ((places << _BITS) + (rows & SIDE - 1) << _BITS) + (columns & SIDE - 1)
        np.maximum.at(self._squares.reshape(-1), places, values)

    def boxes(self) -> Iterator[Box]:
        """Yield each square that has a point, row by row."""
        for number in sorted(self._stored | self._slots.keys()):
            yield Box.cell(number // self._across, number % self._across, SIDE)

    def read(self, box: Box) -> Array:
        planes = np.zeros((2, *box.shape), np.int32)
        for row, column in box.cells(SIDE):
            if row >= 0 and 0 <= column < self._across:
                cell = Box.cell(row, column, SIDE)
                part = planes[:, *(cell & box).within(box)]
                for square in self._versions(row * self._across + column):
                    np.maximum(part, square[:, *(cell & box).within(cell)], out=part)
        return planes

    def _versions(self, number: int) -> Iterator[Array]:
        if number in self._slots:
            yield self._squares[self._slots[number]]
        if number in self._stored:
            yield np.load(self._folder / f"{number}.npy", mmap_mode="r")

    def _store(self) -> None:
        for number in self._slots:
            # The copy lets go of the mapped file, which Windows would not replace.
            np.save(
                self._folder / f"{number}.npy",
                np.max([np.array(s) for s in self._versions(number)], axis=0),
            )
        self._stored |= self._slots.keys()
        self._slots, self._squares = {}, np.zeros((0, 2, SIDE, SIDE), np.int32)
