"""Height above ground in metres: an nDSM, or a surface less a given or a derived terrain."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cv2
import numpy as np
from rasterio.fill import fillnodata

from bldgx.core.account import InputAccount
from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.buildings import HEIGHT_FIELDS
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.clouds.cloud import Cloud
from bldgx.reading.grid import Grid
from bldgx.reading.height.elevations import METRES_IN, Elevations
from bldgx.reading.height.ground_filter import span_ground
from bldgx.reading.height.terrain import Terrain
from bldgx.reading.rasters.mosaic import sample_boxes
from bldgx.settings import Reading

_TALLEST_IN_METRES = 300
# Most of what stands on the ground is lower than this, outside a few city centres.
_USUAL_IN_METRES = 30
# In metres: a smaller difference on open ground is within the error of a survey.
_DATUM_OFFSET = 1.5
_SAME_SURFACE = 1e-3
# In metres. A hole's length counts as well as its width, so an alley without heights stays open.
_LONGEST_HOLE = 10.0


class Heights(NamedTuple):
    """float32 metres, NaN where unknown. ``ground`` is the terrain's elevation, if there is one."""

    above: Array
    ground: Array | None


class Height:
    """The heights over a scene. ``warnings`` says what was guessed."""

    def __init__(
        self,
        reading: Reading,
        native: Grid,
        grid: Grid,
        covered: Sequence[Box],
        cloud: Cloud | None,
    ) -> None:
        """``native`` is the scene's own grid; ``covered`` are its sheets' places on ``grid``.

        ``cloud`` is the surface, if that is a point cloud. Its rasters are in metres already.
        """
        if cloud and cloud.rasters.is_only_roofs and reading.dsm and not reading.dtm:
            raise InputError(f"{cloud.name} holds only roofs, and no ground; give --dtm too.")
        place, role = (native, grid, covered), "ndsm" if reading.ndsm else "dsm"
        top, unit = (
            (cloud.rasters.surface, None)
            if cloud
            else (reading.ndsm or reading.dsm, reading.height_unit)
        )
        assert top is not None
        self._surface = surface = Elevations(top, *place, unit, is_relative=bool(reading.ndsm))
        self._ground: Elevations | Terrain | None = None
        self._guessed, self._offset = 1.0, 0.0
        self.accounts = [cloud.account(role) if cloud else _account(role, surface)]
        self.rasters, self.warnings = list(surface.rasters), list(surface.warnings)
        self.fields: tuple[str, ...] = HEIGHT_FIELDS if reading.dsm else HEIGHT_FIELDS[:-1]
        if reading.dtm:
            self._ground = Elevations(reading.dtm, *place, reading.height_unit, is_relative=False)
            self.accounts.append(_account("dtm", self._ground))
            self.rasters += self._ground.rasters
            self.warnings += self._ground.warnings
        values = self._sample()
        if not len(values):
            self.warnings.append(f"{surface.name} has next to no heights over the scene.")
        elif reading.ndsm:
            self._check_relative(values)
        elif isinstance(self._ground, Elevations):
            self._check_ground(values, self._ground.name)
            values -= self._offset
        if len(values) and not surface.has_unit:
            self._guess_unit(values)
        if reading.dsm and not reading.dtm and cloud and cloud.rasters.ground:
            ground = Elevations(cloud.rasters.ground, *place, None, is_relative=False)
            self._ground = Terrain(ground, grid, 1.0, span_ground)
        elif reading.dsm and not reading.dtm:
            self._ground = Terrain(surface, grid, self._guessed)
            self.warnings.append(
                f"There is no --dtm, so the terrain is derived from {surface.name}."
            )

    def read(self, box: Box) -> Heights:
        above = self._surface.read(box)
        ground = self._ground.read(box) if self._ground else None
        # In place, since a block's planes of floats are most of a run's memory.
        if ground is not None:
            above -= ground
            above -= self._offset
            ground *= self._guessed
        above *= self._guessed
        return Heights(above, ground)

    def _sample(self) -> Array:
        patches = [self.read(box).above for box in sample_boxes(self._surface.boxes)]
        patches = [patch[np.isfinite(patch)] for patch in patches]
        if self._ground is None and "ground_m" in self.fields:
            # Until the unit is known there is no terrain; each patch's lowest point stands in.
            patches = [patch - patch.min() for patch in patches if len(patch)]
        return np.concatenate([[], *patches])

    def _check_relative(self, values: Array) -> None:
        low, high = np.percentile(values, (2, 99.8))
        others, fill = values[values != 0], ""
        if (
            low == 0
            and len(others) > len(values) / 2
            and np.percentile(others, 10) > 0.5 * high > 15
        ):
            low, high, fill = np.percentile(others, 10), 0, ", and 0 is a fill for nodata"
        if abs(low) > max(3, 0.03 * (high - low)):
            raise InputError(
                f"{self._surface.name} holds elevations (its lowest ground is at {low:.0f}{fill}), "
                "not heights above ground; pass it as --dsm."
            )

    def _check_ground(self, values: Array, terrain: str) -> None:
        """Open ground must have a height near 0. If it has another, that is taken off."""
        surface, (low, high) = self._surface.name, np.percentile(values, (2, 98))
        if np.abs(values).max() < _SAME_SURFACE:
            raise InputError(
                f"{surface} equals {terrain}, so nothing has a height; give --dsm the surface "
                "with its roofs and trees."
            )
        # Roofs and trees have many heights, and the ground has one, so it is the commonest.
        step = max((high - low) / 40, 0.25)
        levels, counts = np.unique(np.rint(values / step), return_counts=True)
        commonest = np.median(values[np.abs(values / step - levels[counts.argmax()]) <= 1])
        if commonest - low > 2 and high - commonest < 0.25 * (commonest - low) and high < 1:
            raise InputError(
                f"{surface} lies below {terrain} wherever something stands; swap --dsm and --dtm."
            )
        ground = np.median(values[values <= np.percentile(values, 20)])
        if abs(ground) <= max(_DATUM_OFFSET, 0.03 * (high - low)):
            return
        # Little of a city centre or a forest is open ground, but what there is lies at 0.
        at_zero, above_it = (np.mean(np.abs(values - level) < 0.5) for level in (0, 1))
        if abs(low) <= _DATUM_OFFSET and at_zero > max(2 * above_it, 0.02):
            return
        difference = (
            f"On open ground, {surface} differs from {terrain} by {ground:+.1f} instead of 0, as "
            "if they had other datums or units"
        )
        if np.mean(np.abs(values - ground) < 2 * step) <= 0.15:
            raise InputError(
                f"{difference}, and not evenly; convert one of them, or leave out --dtm to have "
                "the terrain derived."
            )
        self._offset = float(ground)
        self.warnings.append(
            f"{difference}. That offset is taken off; to overrule that, give --ndsm."
        )

    def _guess_unit(self, values: Array) -> None:
        raster, tallest = self.rasters[0], np.percentile(values, 99.8)
        usual = np.median(values[values >= tallest / 10]) if tallest > 0 else 0
        is_whole = raster.dtype.kind in "iu"
        if tallest > _TALLEST_IN_METRES and (usual > 5 * _USUAL_IN_METRES or not is_whole):
            unit = "mm" if tallest > 30 * _TALLEST_IN_METRES else "cm"
        elif raster.grid.crs and "foot" in crs_tools.parse(raster.grid.crs).axis_info[0].unit_name:
            unit = "ft"
        elif usual > _USUAL_IN_METRES:
            unit = "dm" if is_whole else "m"
        else:
            return
        self._guessed = METRES_IN[unit]
        self.warnings.append(
            f"{raster.name} names no unit: heights are taken as {unit} (--height-unit)."
        )


def _account(role: str, model: Elevations) -> InputAccount:
    return InputAccount(role=role, name=model.name, kind="heights", sheets=len(model.rasters))


def without_small_holes(read_levels: Callable[[Box], Array], box: Box, pixel_size: float) -> Array:
    """Return the encoded heights of ``box``, interpolated across each small hole.

    The networks do without heights over whole areas, but take a small hole in a roof for a wall,
    and gridded lidar has many such holes.
    Enough is read around the box to see such a hole whole, so every box gives a pixel one value.
    """
    longest = math.ceil(_LONGEST_HOLE / pixel_size)
    around = box.grown(longest + 1)
    levels = read_levels(around)
    _, numbers, extents, _ = cv2.connectedComponentsWithStats((levels == 0).view(np.uint8))
    is_small = extents[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(axis=1) <= longest
    is_small[0] = False
    if is_small.any():
        levels = fillnodata(levels, (~is_small[numbers]).view(np.uint8), longest)
    return levels[box.within(around)]
