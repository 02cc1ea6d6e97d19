"""Reads height rasters as metres on the scene's grid, treating fill values as nodata."""

from collections.abc import Sequence

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.locations import RasterSource, shown
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.finding import find_rasters
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.rasters.mosaic import Pixels, group_by_grid
from bldgx.reading.rasters.raster import Raster

METRES_IN = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_UNIT_WORDS = (
    ("ft", "foot", "feet"),
    ("dm", "decim"),
    ("cm", "centim"),
    ("mm", "millim"),
    ("m", "met"),
)
# Files often contain fill values that they do not declare as nodata. A value counts as one if it
# lies outside these limits or is among the usual fills.
_LOWEST, _HIGHEST = -9000, 1e6
_USUAL_FILLS = (32767, 65535, 9999, 99999, 999999, -999)
# An elevation of exactly 0 can be a fill value if all the others are above this many metres.
_ABOVE_THE_SEA = 15


class Elevations:
    """The rasters of one height model (DSM, DTM or nDSM), resampled to the scene's grid.

    ``native`` is the scene's grid before resampling, and ``covered`` holds the boxes of the scene's
    sheets on ``grid``. ``unit`` overrides the unit that the files declare. ``is_relative`` says
    that the values are heights above ground rather than elevations. A ``Raster`` is one that bldgx
    has made, which has no fill values.
    """

    def __init__(
        self,
        source: RasterSource | Raster,
        native: Grid,
        grid: Grid,
        covered: Sequence[Box],
        unit: str | None,
        *,
        is_relative: bool,
    ) -> None:
        self.warnings: list[str] = []
        if isinstance(source, Raster):
            self.name, self.rasters = source.name, [source]
        else:
            locations = as_locations(source)
            self.name, self.rasters = (
                shown(locations[0]),
                list(map(Raster, find_rasters(locations))),
            )
        for raster in self.rasters:
            if raster.count >= 3 and raster.dtype == np.uint8:
                raise InputError(f"{raster.name} is a picture; give a one-band raster of heights.")
            if not raster.grid.is_placed or not grid.is_placed:
                raster.grid = native.stretched_over(raster.grid)
        self._unit, self._is_relative = METRES_IN.get(unit or ""), is_relative
        self.has_unit = bool(self._unit or _declared_unit(self.rasters[0]))
        self._fills: list[float] = list(_USUAL_FILLS)
        self._mosaics = group_by_grid(self.rasters)
        self._reader = self.on(grid)
        self.boxes = [box & part for part in covered for box in self._reader.boxes_meeting(part)]
        if not self.boxes:
            raise InputError(
                f"{self.name} does not overlap the scene; check its CRS, or leave the height out."
            )
        if not isinstance(source, Raster):
            self._find_fills()

    def on(self, grid: Grid) -> GridReader:
        """Return a reader that resamples these heights to ``grid``."""
        return GridReader(self._mosaics, grid, self._decode)

    def read(self, box: Box) -> Array:
        """Return float32 heights for a box of the scene's grid, with NaN where they are unknown."""
        return metres_in(self._reader, box)

    def _decode(self, raster: Raster, box: Box, overview: int | None) -> Pixels:
        raw, valid = self._raw(raster, box, overview)
        values: Array = np.where(valid[..., None], raw, 0).astype(np.float32)
        unit = self._unit or _declared_unit(raster) or 1.0
        if (raster.scale, raster.offset, unit) != (1, 0, 1):
            values = (values * raster.scale + raster.offset) * unit
        return Pixels(values, valid)

    def _raw(self, raster: Raster, box: Box, overview: int | None) -> Pixels:
        raw = raster.read([1], box, overview)[0]
        valid = raster.unmasked(box, overview) & (raw > _LOWEST) & (raw < _HIGHEST)
        low, high = raw.min(), raw.max()
        for fill in self._fills:
            if not (fill < low or fill > high):
                valid &= raw != fill
        # An nDSM may declare 0 as nodata, but that is the height of the ground, so it is kept.
        if raster.nodata is not None and (raster.nodata != 0 or not self._is_relative):
            valid &= ~raster.is_nodata(raw)
        return Pixels(raw[..., None], valid)

    def _find_fills(self) -> None:
        """Find undeclared fill values: those that are common and lie far from all other values."""
        values, counts = np.unique(self._mosaics[0].sample(self._raw), return_counts=True)
        if len(values) < 2:
            return
        steps, spread = np.diff(values.astype(float)), float(values[-2]) - float(values[1])
        rest = counts[1:].sum() / counts.sum()
        if values[0] == 0 and steps[0] > _ABOVE_THE_SEA and not self._is_relative and rest > 0.3:
            self._add_fill(0)
        # The lowest or highest value is a fill if over 0.1% of the pixels have it, and its distance
        # from the next value exceeds both 30 and the range of the values in between.
        for end in (0, -1):
            is_apart = len(values) > 16 and steps[end] > max(spread, 30)
            if is_apart and values[end] != 0 and counts[end] > 0.001 * counts.sum():
                self._add_fill(values[end].item())

    def _add_fill(self, value: float) -> None:
        self._fills.append(value)
        self.warnings.append(f"{self.name} is filled with {value:g}, which is taken as nodata.")


def metres_in(reader: GridReader, box: Box) -> Array:
    """Read a box as float32 ``(rows, columns)``, with NaN where the height is unknown."""
    pixels = reader.read(box)
    if pixels is None:
        return np.full(box.shape, np.nan, np.float32)
    return np.where(pixels.valid, pixels.values[..., 0], np.float32(np.nan))


def _declared_unit(raster: Raster) -> float | None:
    """Return the metres per unit that the raster's metadata or CRS declares, or None."""
    tags = {key.lower(): value for key, value in raster.tags.items()}
    text = (raster.unit or tags.get("units") or tags.get("unit") or "").lower()
    for short, *words in _UNIT_WORDS:
        if short in text.replace("-", " ").split() or any(word in text for word in words):
            return METRES_IN[short]
    axes = crs_tools.parse(raster.grid.crs).axis_info if raster.grid.crs else []
    if len(axes) == 3:
        return axes[2].unit_conversion_factor
    # A file that declares a scale factor is assumed to give metres once that is applied.
    return 1.0 if raster.scale != 1 else None
