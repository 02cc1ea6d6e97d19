"""Derives the terrain from a surface model on demand, about a square kilometre at a time.

The squares lie on a fixed grid, so an elevation does not depend on which box was requested.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.threads import once_each
from bldgx.reading.grid import Grid
from bldgx.reading.height.elevations import Elevations, metres_in
from bldgx.reading.height.ground_filter import CELL, find_terrain

# These sizes are in cells of ``CELL`` metres: the side of a square, the margin that is filtered
# along with it, and the side of the chunks in which the surface is read.
_SQUARE = 512
_CONTEXT = 112
_CHUNK = 128
# The caches hold at most this many squares and chunks.
_MOST_SQUARES = 96
_MOST_CHUNKS = 384
# Interpolation rounds each position to one of this many steps per cell.
_SUBCELLS = 32


class Terrain:
    """The terrain under a surface model, on the scene's grid.

    The terrain is in the same unit as the surface's values, and ``unit`` is that unit in metres.
    """

    def __init__(
        self,
        surface: Elevations,
        grid: Grid,
        unit: float,
        derive: Callable[[Array], Array] = find_terrain,
    ) -> None:
        self._unit, self._filter = unit, derive
        # The surface is sampled 2 x 2 times per cell, and each cell takes its lowest sample.
        self._step = CELL / grid.mean_pixel_size
        half = self._step / 2
        height, width = (math.ceil(side / half) for side in grid.box.shape)
        samples = replace(
            grid, transform=grid.transform @ Affine.scale(half), height=height, width=width
        )
        # The samples extend beyond the scene, so that the filter can use any surface there.
        self._margin = 2 * _CONTEXT
        self._samples = surface.on(samples.cut(samples.box.grown(self._margin)))
        self._extent = Box(0, 0, *(math.ceil(side / 2) for side in samples.box.shape))
        self._start_caches()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_square", "_chunk")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_caches()

    def _start_caches(self) -> None:
        self._square = once_each(self._derive, _MOST_SQUARES)
        self._chunk = once_each(self._read_lowest, _MOST_CHUNKS)

    def read(self, box: Box) -> Array:
        """Return float32 elevations for a box of the scene's grid.

        They are NaN far from any known part of the surface.
        """
        last = self._extent.bottom - 1, self._extent.right - 1
        rows, columns = (
            ((np.arange(box[axis], box[axis + 2]) + 0.5) / self._step - 0.5).clip(0, last[axis])
            for axis in (0, 1)
        )
        cells = Box(int(rows[0]), int(columns[0]), int(rows[-1]) + 2, int(columns[-1]) + 2)
        cells &= self._extent
        coarse = _assembled(cells, _SQUARE, self._square)
        wide = _interpolated(coarse.T, columns - cells.left).T
        return _interpolated(np.ascontiguousarray(wide), rows - cells.top)

    def _read_lowest(self, cells: Box) -> Array:
        samples = Box(*(2 * side + self._margin for side in cells))
        values = metres_in(self._samples, samples)
        return np.fmin(
            np.fmin(values[::2, ::2], values[1::2, ::2]),
            np.fmin(values[::2, 1::2], values[1::2, 1::2]),
        )

    def _derive(self, square: Box) -> Array:
        terrain = np.full(square.shape, np.nan, np.float32)
        part = square & self._extent
        around = part.grown(_CONTEXT)
        surface = _assembled(around, _CHUNK, self._chunk) * np.float32(self._unit)
        terrain[part.within(square)] = self._filter(surface)[part.within(around)] / self._unit
        return terrain


def _assembled(box: Box, side: int, read: Callable[[Box], Array]) -> Array:
    whole = np.empty(box.shape, np.float32)
    for cell in (Box.cell(*index, side) for index in box.cells(side)):
        whole[(cell & box).within(box)] = read(cell)[(cell & box).within(cell)]
    return whole


def _interpolated(values: Array, places: Array) -> Array:
    """Interpolate ``values`` linearly along axis 0, at the fractional indices ``places``."""
    first = places.astype(int)
    steps = np.diff(values, axis=0, append=values[-1:])
    share = (np.rint((places - first) * _SUBCELLS) / _SUBCELLS).astype(np.float32)
    result = steps[first]
    result *= share[:, None]
    result += values[first]
    return result
