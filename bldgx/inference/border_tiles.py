"""Tiles on a block's border are run once, and their strips handed to the blocks beside it."""

from collections.abc import Iterable
from concurrent.futures import Future
from typing import NamedTuple

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.probability_map import HALO
from bldgx.inference.tiling import Index, Tiling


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
