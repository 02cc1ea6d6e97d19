"""A register as the guide by which the buildings in imagery are told apart."""

from dataclasses import dataclass

import pyarrow
import shapely

from bldgx.core.account import InputAccount
from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.feedback import Feedback
from bldgx.footprints.guides.guide import Guide
from bldgx.footprints.guides.source import ReadGuide
from bldgx.reading.grid import Grid
from bldgx.scoring.plane import BuildingSet, Plane


@dataclass(frozen=True)
class RegisterGuide:
    buildings: BuildingSet
    plane: Plane
    may_move: bool

    def read(self, grid: Grid, extent: Box, feedback: Feedback) -> ReadGuide:
        def to_pixels(shapes: Array) -> Array:
            parts = shapely.get_parts(shapes)
            return grid.to_pixels(self.plane.from_metres(parts, grid.crs), grid.crs)

        placed = self.buildings.moved(to_pixels)
        wkb, ids = pyarrow.array(placed.wkb, "binary"), pyarrow.nulls(len(placed), "string")
        size = round(grid.cut(extent).mean_pixel_size, 4)
        guide = Guide("footprints", size, placed.bounds, wkb, ids)
        account = InputAccount(role="guide", name="the register", kind="footprints")
        return ReadGuide(guide.near(extent), True, account, self.may_move)
