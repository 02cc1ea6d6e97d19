"""A coarse pass that says which tiles are open land, and need no pass of their own.

The tiles are grouped in square cells, and the network sees each cell shrunk to one tile. A verdict
rests on its cell's pixels alone, so no division of the work can change it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from operator import or_

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.inference.engine import Engine
from bldgx.inference.mirroring import mirror_into_gaps
from bldgx.inference.tiling import Index, Tiling
from bldgx.networks.model_file import Model
from bldgx.networks.opening import AnyModel
from bldgx.networks.registry import find_architecture
from bldgx.reading.scene import Patch

Cell = tuple[Index, ...]

# Sheds are lost in pixels over the first size. Imagery that is coarse already shows none, and may
# be shrunk as far as the second.
_USUAL_PIXEL, _LARGEST_PIXEL = 0.6, 1.0  # metres
_MARGIN = 16  # pixels of the fine pass, around what a tile contributes to


@dataclass(frozen=True)
class Screen:
    """A cell has ``side`` tiles each way. A tile is run if a coarse byte is above ``level``.

    ``known`` holds the open land of the cells that a sample has screened.
    """

    tiling: Tiling
    side: int
    shrinking: float
    level: int
    known: dict[Cell, set[Index]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: AnyModel, tiling: Tiling, pixel_size: float) -> "Screen | None":
        """Return None for a model or a pixel size at which the loss has not been measured."""
        if not (isinstance(model, Model) and model.card.pixel_range):
            return None
        level, stride = find_architecture(model.card.architecture).screen_level, tiling.stride
        side = max(int((_USUAL_PIXEL / pixel_size - 1) * tiling.tile / stride) + 1, 2)
        shrinking = 1 + (side - 1) * stride / tiling.tile
        is_usable = level is not None and shrinking * pixel_size <= _LARGEST_PIXEL
        return cls(tiling, side, shrinking, level or 0) if is_usable else None

    @property
    def passes(self) -> float:
        """The network's passes for each tile, going by the known cells."""
        skipped, tiles = (sum(map(len, side)) for side in (self.known.values(), self.known))
        return (len(self.known) + tiles - skipped) / tiles if tiles else 1

    def cell_of(self, index: Index) -> Cell:
        """Return the tiles that share a cell with this one."""
        axes = self.tiling.rows, self.tiling.columns
        starts = (place // self.side * self.side for place in index)
        rows, columns = (
            range(start, min(start + self.side, axis.count))
            for start, axis in zip(starts, axes, strict=True)
        )
        return tuple(product(rows, columns))

    def box(self, cell: Iterable[Index]) -> Box:
        return reduce(or_, map(self.tiling.box, cell))

    def open_land(
        self, cells: Sequence[Cell], patch: Patch, region: Box, engine: Engine
    ) -> set[Index]:
        """``patch`` covers ``region``, which holds the cells."""
        unknown = [cell for cell in cells if cell not in self.known]
        seen = engine([self._picture(cell, patch, region) for cell in unknown])
        found = map(self._without_roofs, unknown, (building for building, _ in seen))
        return set[Index]().union(*found, *(self.known.get(cell, ()) for cell in cells))

    def _picture(self, cell: Cell, patch: Patch, region: Box) -> Array:
        """Return the cell as one tile."""
        box, tile = self.box(cell), self.tiling.tile
        rows, columns = (min(round(length / self.shrinking), tile) for length in box.shape)
        bands = np.zeros((tile, tile, patch.bands.shape[2]), np.uint8)
        valid = np.zeros((tile, tile), bool)
        shown, has_data = (
            cv2.resize(plane[box.within(region)], (columns, rows), interpolation=interpolation)
            for plane, interpolation in (
                (patch.bands, cv2.INTER_AREA),
                (patch.valid.view(np.uint8), cv2.INTER_NEAREST),
            )
        )
        bands[:rows, :columns], valid[:rows, :columns] = shown, has_data
        return mirror_into_gaps(bands, valid) if valid.any() else bands

    def _without_roofs(self, cell: Cell, building: Array) -> set[Index]:
        """Return the tiles near which the cell's coarse probabilities show nothing."""
        box = self.box(cell)

        def peak(index: Index) -> int:
            part = (self.tiling.support(index).grown(_MARGIN) & box).moved(-box.top, -box.left)
            top, left, bottom, right = (round(edge / self.shrinking) for edge in part)
            return int(building[top : bottom + 1, left : right + 1].max())

        return {index for index in cell if peak(index) <= self.level}
