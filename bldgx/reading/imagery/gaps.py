"""Telling real gaps in an image from dark shadows, bright roofs and stray nodata pixels."""

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.imagery.decoder import has_white_nodata
from bldgx.reading.rasters.mosaic import Decoder, Mosaic, Pixels

# A gap must hold a square of this many pixels. Beyond the scene's edge counts as gap.
_DECLARED_SIDE = 11
_BLACK_SIDE = 25
_WHITE_SIDE = 97
# JPEG leaves a collar a few levels off, and smears it over the pixels beside it.
_TOLERANCE = 4
_RIM = 2
# Where a JPEG block holds both collar and picture, the collar is further off.
_FRINGE_TOLERANCE = 16
_FRINGE = 20


def margin(white_collar: bool) -> int:
    """How far ``find_valid`` looks around a pixel."""
    return (_WHITE_SIDE if white_collar else _BLACK_SIDE) + _FRINGE + _RIM


def find_valid(pixels: Pixels, white_collar: bool) -> Array:
    """Which pixels hold imagery. The answer is unreliable within ``margin`` of the border."""
    declared = (~pixels.valid).view(np.uint8)
    gaps = _large(declared, _DECLARED_SIDE)
    collars = [(0, _BLACK_SIDE), (255, _WHITE_SIDE)] if white_collar else [(0, _BLACK_SIDE)]
    for level, side in collars:
        plain = _near(pixels, level, _TOLERANCE)
        if not plain.any():
            continue
        collar: Array = _large(plain | declared, side) & plain
        if collar.any():
            fringe = _near(pixels, level, _FRINGE_TOLERANCE)
            for _ in range(_FRINGE):
                collar = cv2.dilate(collar, np.ones((3, 3), np.uint8)) & fringe
            gaps = gaps | cv2.dilate(collar, np.ones((2 * _RIM + 1,) * 2, np.uint8))
    return gaps == 0


def has_white_collar(mosaic: Mosaic, decode: Decoder) -> bool:
    """Whether a corner of the first or last sheet is plain white."""
    for raster in dict.fromkeys((mosaic.rasters[0], mosaic.rasters[-1])):
        if has_white_nodata(raster):
            return True
        overview = len(raster.overviews) - 1 if raster.overviews else None
        extent = raster.overview_grid(overview).box
        for row in (0, extent.bottom):
            for column in (0, extent.right):
                corner = Box(row, column, row, column).grown(2 if raster.overviews else 6) & extent
                values, valid = decode(raster, corner, overview)
                if valid.all() and values[..., :3].min() >= 255 - _TOLERANCE:
                    return True
    return False


def _near(pixels: Pixels, level: int, tolerance: int) -> Array:
    """1 where all three colours are within ``tolerance`` of ``level``."""
    spare = pixels.values.shape[2] - 3
    lowest = np.array([max(level - tolerance, 0)] * 3 + [0] * spare)
    highest = np.array([min(level + tolerance, 255)] * 3 + [255] * spare)
    return cv2.inRange(pixels.values, lowest, highest) & pixels.valid.view(np.uint8)


def _large(mask: Array, side: int) -> Array:
    if not mask.any():
        return mask
    return cv2.morphologyEx(mask, cv2.MORPH_OPEN, np.ones((side, side), np.uint8))
