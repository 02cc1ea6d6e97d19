"""Height above ground in metres, from an nDSM or from a DSM and a DTM."""

from collections.abc import Sequence

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.locations import Location, find_rasters, shown
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.rasters.grid_reader import GridReader
from bldgx.reading.rasters.mosaic import Pixels, group_by_lattice, sample_boxes
from bldgx.reading.rasters.raster import Raster
from bldgx.settings import Reading

_METRES_IN = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_UNIT_WORDS = (("ft", "foot", "feet"), ("cm", "centim"), ("mm", "millim"), ("m", "met"))
# Fill values that files often leave undeclared lie beyond this.
_LOWEST, _HIGHEST = -9000, 1e6
_TALLEST_IN_METRES = 300


class Height:
    """The heights over a scene. ``warnings`` says what was guessed."""

    def __init__(self, reading: Reading, native: Grid, grid: Grid, covered: Sequence[Box]) -> None:
        """``native`` is the scene's own grid; ``covered`` are its sheets' places on ``grid``."""
        self.warnings: list[str] = []
        self.rasters: list[Raster] = []
        self._unit = _METRES_IN.get(reading.height_unit or "")
        self._guessed = 1.0
        top = reading.ndsm or reading.dsm
        assert top is not None
        self._surface = self._open(top, native, grid)
        self._ground = self._open(reading.dtm, native, grid) if reading.dtm else None
        shared = [box & own for own in covered for box in self._surface.boxes_meeting(own)]
        if not shared:
            raise _misses_scene(top)
        values = np.concatenate([self.read(box).ravel() for box in sample_boxes(shared)])
        values = values[np.isfinite(values)]
        if not len(values):
            self.warnings.append(f"{shown(top)} has next to no heights over the scene.")
            return
        low, high = np.percentile(values, (2, 99.8))
        if reading.ndsm and abs(low) > max(3, 0.03 * (high - low)):
            raise InputError(
                f"{shown(top)} holds elevations (its lowest ground is at {low:.0f}), not heights "
                "above ground; pass it as --dsm, with a --dtm."
            )
        if self._unit is None and _declared_unit(self.rasters[0]) is None:
            self._guess_unit(shown(top), high)

    def read(self, box: Box) -> Array:
        """float32 ``(rows, columns)``; NaN where the height is unknown."""
        metres = _values(self._surface, box)
        if self._ground is not None:
            metres -= _values(self._ground, box)
        return metres * np.float32(self._guessed)

    def _open(self, location: Location, native: Grid, grid: Grid) -> GridReader:
        rasters = [Raster(path) for path in find_rasters([location])]
        for raster in rasters:
            if raster.count >= 3 and raster.dtype == np.uint8:
                raise InputError(f"{raster.name} is a picture; give a one-band raster of heights.")
            if not raster.grid.is_placed or not grid.is_placed:
                raster.grid = native.stretched_over(raster.grid)
        self.rasters += rasters
        layer = GridReader(group_by_lattice(rasters), grid, self._decode)
        if not layer.boxes:
            raise _misses_scene(location)
        return layer

    def _decode(self, raster: Raster, box: Box, overview: int | None) -> Pixels:
        raw = raster.read([1], box, overview)[0]
        valid = raster.unmasked(box, overview) & (raw > _LOWEST) & (raw < _HIGHEST)
        # In an nDSM, a nodata value of zero only hides the ground.
        if raster.nodata != 0 or self._ground is not None:
            valid &= ~raster.is_nodata(raw)
        unit = self._unit or _declared_unit(raster) or 1.0
        values = np.where(valid, raw, 0).astype(np.float32) * raster.scale + raster.offset
        return Pixels((values * unit)[..., None], valid)

    def _guess_unit(self, name: str, tallest: float) -> None:
        crs = self.rasters[0].grid.crs
        if tallest > _TALLEST_IN_METRES:
            unit = "mm" if tallest > 30 * _TALLEST_IN_METRES else "cm"
        elif crs and "foot" in crs_tools.parse(crs).axis_info[0].unit_name:
            unit = "ft"
        else:
            return
        self._guessed = _METRES_IN[unit]
        self.warnings.append(f"{name} names no unit: heights are taken as {unit} (--height-unit).")


def _misses_scene(location: Location) -> InputError:
    return InputError(
        f"{shown(location)} does not overlap the scene; check its CRS, or leave the height out."
    )


def _values(layer: GridReader, box: Box) -> Array:
    pixels = layer.read(box)
    if pixels is None:
        return np.full(box.shape, np.nan, np.float32)
    return np.where(pixels.valid, pixels.values[..., 0], np.float32(np.nan))


def _declared_unit(raster: Raster) -> float | None:
    tags = {key.lower(): value for key, value in raster.tags.items()}
    text = (raster.unit or tags.get("units") or tags.get("unit") or "").lower()
    for short, *words in _UNIT_WORDS:
        if short in text.replace("-", " ").split() or any(word in text for word in words):
            return _METRES_IN[short]
    axes = crs_tools.parse(raster.grid.crs).axis_info if raster.grid.crs else []
    if len(axes) == 3:
        return axes[2].unit_conversion_factor
    # Whoever set a scale set it to give metres.
    return 1.0 if raster.scale != 1 else None
