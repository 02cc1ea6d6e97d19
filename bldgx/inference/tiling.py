"""One grid of overlapping tiles for the whole scene, and the blocks that group them.

A tile on a block's border is run once, and its strips are handed to the blocks beside it.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.probability_map import HALO

Index = tuple[int, int]


class Axis:
    """The fewest tiles that overlap enough, spread evenly so that none reaches past the scene.

    Neighbours fade into each other across the middle of their overlap; the rest is context.
    """

    def __init__(self, length: int, tile: int, overlap: int) -> None:
        self.length = length
        self.count = max(-(-(length - overlap) // (tile - overlap)), 1)
        self._tile = tile
        self._travel = max(length - tile, 0)
        stride = self._travel // max(self.count - 1, 1)
        self._fade = overlap if self.count < 3 else min(overlap, stride)

    def start(self, index: int) -> int:
        return index * self._travel // max(self.count - 1, 1)

    def onset(self, index: int) -> int:
        """The first pixel to which a tile contributes."""
        if index <= 0 or index >= self.count:
            return 0 if index <= 0 else self.length
        return (self.start(index - 1) + self._tile + self.start(index) - self._fade) // 2

    def end(self, index: int) -> int:
        return min(self.onset(index + 1) + self._fade, self.length)

    def weights(self, index: int) -> Array:
        """From ``onset`` to ``end``. At every pixel, the tiles' weights add up to one."""
        weights = np.ones(self.end(index) - self.onset(index), np.float32)
        rising = np.sin((np.arange(self._fade) + 0.5) / max(self._fade, 1) * np.pi / 2) ** 2
        if index > 0:
            weights[: self._fade] = rising
        if index < self.count - 1:
            weights[len(weights) - self._fade :] = 1 - rising
        return weights

    def covering(self, first: int, last: int) -> range:
        """The tiles that contribute to the pixels from ``first`` up to ``last``."""
        indices = range(self.count)
        return range(
            bisect_right(indices, first, key=self.end), bisect_left(indices, last, key=self.onset)
        )

    def stretches(self, first: int, last: int) -> list[tuple[int, int]]:
        """The pixels from ``first`` up to ``last``, cut at every tile's onset and end."""
        cuts = {cut for i in self.covering(first, last) for cut in (self.onset(i), self.end(i))}
        return list(pairwise(sorted({min(max(cut, first), last) for cut in cuts})))

    def border(self, index: int) -> int:
        """Where a block that starts with this tile begins: its halo needs no later block's tile."""
        return self.length if index >= self.count else max(self.onset(index) - HALO, 0)


class Tiling:
    """The network gives nothing for ``margin`` pixels at each side of a tile."""

    def __init__(self, extent: Box, tile: int, overlap: int, margin: int = 0) -> None:
        self.extent = extent
        self.tile, self._margin = tile, margin
        self.stride = tile - 2 * margin - overlap
        self.rows, self.columns = (Axis(n, tile - 2 * margin, overlap) for n in extent.shape)

    def box(self, index: Index) -> Box:
        """What the network sees."""
        top, left = self.rows.start(index[0]), self.columns.start(index[1])
        return Box(top, left, top + self.tile, left + self.tile).moved(-self._margin, -self._margin)

    def support(self, index: Index) -> Box:
        """What the tile contributes to."""
        row, column = index
        return Box(
            self.rows.onset(row),
            self.columns.onset(column),
            self.rows.end(row),
            self.columns.end(column),
        )

    def starts_in(self, index: Index, block: Box) -> bool:
        """Whether the tile is the block's own, and not one that only reaches into it."""
        return (
            self.rows.border(index[0]) >= block.top and self.columns.border(index[1]) >= block.left
        )

    def weights(self, index: Index, part: Box) -> Array:
        rows, columns = part.within(self.support(index))
        return np.outer(self.rows.weights(index[0])[rows], self.columns.weights(index[1])[columns])

    def covering(self, box: Box) -> list[Index]:
        return list(product(*self._ranges(box)))

    def parts(self, box: Box) -> Iterator[tuple[Box, list[Index]]]:
        """The box in parts, each with the tiles that contribute to all of its pixels."""
        for (top, bottom), (left, right) in product(
            self.rows.stretches(box.top, box.bottom), self.columns.stretches(box.left, box.right)
        ):
            part = Box(top, left, bottom, right)
            yield part, self.covering(part)

    def by_row(self, covered: Iterable[Box]) -> dict[int, list[range]]:
        """The columns of the tiles that contribute to the boxes, in order and each only once."""
        spans: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for rows, columns in map(self._ranges, covered):
            for row in rows:
                spans[row].append((columns.start, columns.stop))
        found: dict[int, list[range]] = {row: [] for row in sorted(spans)}
        for row, runs in found.items():
            reached = 0
            for start, stop in sorted(spans[row]):
                runs.append(range(max(start, reached), stop))
                reached = max(reached, stop)
        return found

    def count(self, covered: Iterable[Box]) -> int:
        """How many tiles contribute to the boxes, without listing a country's millions."""
        return sum(len(run) for runs in self.by_row(covered).values() for run in runs)

    def blocks(self, covered: Iterable[Box], size: int) -> list[Box]:
        """Squares of ``size`` tiles, row by row, wherever something is covered."""
        found: set[Index] = set()
        for box in covered:
            rows, columns = self._ranges(box.grown(2 * HALO))
            if rows and columns:
                found.update(Box(rows.start, columns.start, rows.stop, columns.stop).cells(size))
        cells = (Box.cell(*index, size) for index in sorted(found))
        return [
            Box(
                self.rows.border(top),
                self.columns.border(left),
                self.rows.border(bottom),
                self.columns.border(right),
            )
            for top, left, bottom, right in cells
        ]

    def _ranges(self, box: Box) -> tuple[range, range]:
        return self.rows.covering(box.top, box.bottom), self.columns.covering(box.left, box.right)


class Strip(NamedTuple):
    """uint8 probabilities ``(2, rows, columns)`` of one tile over ``box``."""

    box: Box
    probabilities: Array


FutureStrips = Future[list[Strip]]


class SharedTiles(NamedTuple):
    """The tiles that an earlier block runs for this one, and those that this one runs for later."""

    borrowed: dict[Index, FutureStrips]
    lent: dict[Index, FutureStrips]


class BorderTileCache:
    """For one thread, which calls ``assign`` for the blocks in the order in which they start."""

    def __init__(self, tiling: Tiling) -> None:
        self._tiling = tiling
        self._futures: dict[Index, tuple[list[Box], FutureStrips]] = {}
        self._top = 0

    def assign(self, block: Box) -> SharedTiles:
        around = block.grown(HALO) & self._tiling.extent
        if block.top != self._top:
            self._top = block.top
            self._futures = {
                index: entry
                for index, entry in self._futures.items()
                if self._tiling.support(index).bottom > around.top
            }
        shared = SharedTiles({}, {})
        for index in self._tiling.covering(around):
            support = self._tiling.support(index)
            boxes, future = self._futures.get(index, ([], None))
            if future is not None and containing(boxes, support & around) is not None:
                shared.borrowed[index] = future
            elif boxes := strip_boxes(support, block, self._tiling.extent):
                shared.lent[index] = Future()
                self._futures[index] = boxes, shared.lent[index]
        return shared


def strip_boxes(support: Box, block: Box, extent: Box) -> list[Box]:
    """The parts of a tile that the blocks below and to the right need."""
    below = support._replace(top=max(support.top, block.bottom - HALO))
    beside = support._replace(left=max(support.left, block.right - HALO))
    wanted = [(below, block.bottom < extent.bottom), (beside, block.right < extent.right)]
    return [box for box, has_neighbour in wanted if has_neighbour and box.area]


def containing(boxes: Iterable[Box], part: Box) -> int | None:
    return next((index for index, box in enumerate(boxes) if box & part == part), None)
