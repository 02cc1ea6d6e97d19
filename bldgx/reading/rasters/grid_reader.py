"""Any number of rasters on one grid."""

from collections.abc import Sequence

import numpy as np

from bldgx.core.box import Box
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.mosaic import Decoder, Mosaic, Pixels, meeting, paste
from bldgx.reading.rasters.warp import Warp


class GridReader:
    """Earlier mosaics cover later ones. ``boxes`` are the sheets' places on the grid."""

    def __init__(
        self, mosaics: Sequence[Mosaic], grid: Grid, decode: Decoder, *, nearest: bool = False
    ) -> None:
        warps = [Warp(mosaic, grid, decode, nearest=nearest) for mosaic in mosaics]
        placed = [(warp, box) for warp in warps for box in warp.boxes if (box & grid.box).area]
        self.boxes = [box & grid.box for _, box in placed]
        self._warps = [warp for warp, _ in placed]
        self._corners = np.array(self.boxes).reshape(-1, 4)

    def boxes_meeting(self, box: Box) -> list[Box]:
        return [self.boxes[index] for index in meeting(self._corners, box)]

    def read(self, box: Box) -> Pixels | None:
        """None where no raster is near. The box may reach beyond the grid."""
        parts: dict[Warp, Box] = {}
        for index in meeting(self._corners, box):
            warp, part = self._warps[index], self.boxes[index] & box
            parts[warp] = parts.get(warp, part) | part
        result = None
        for warp, part in parts.items():
            if (pixels := warp.read(part)) is not None:
                whole = result is None and part == box
                result = pixels if whole else paste(result, box, pixels, part, warp.decode)
        return result
