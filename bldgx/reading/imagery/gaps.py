"""Tells real gaps in an image from dark shadows, bright roofs and stray nodata pixels.

A collar is the area of flat colour that pads the imagery out to the rectangle of its file.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from operator import or_
from typing import NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.rasters.mosaic import Decoder, Pixels
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.rasters.sheet import Sheet

# Declared nodata is a gap only where it fills a square with sides of this many pixels. The square
# may extend beyond the scene's edge.
_DECLARED_SIDE = 11
# JPEG compression changes a collar's colour by up to _TOLERANCE grey levels, and smears it over the
# _RIM pixels beside it.
_TOLERANCE = 4
_RIM = 2
# The colour changes more in JPEG blocks that hold both collar and imagery, so a collar is grown by
# up to _FRINGE pixels with this wider tolerance.
_FRINGE_TOLERANCE = 16
_FRINGE = 20
# Collars are looked for in this many sheets, by reading _PROBES_ALONG squares of _PROBE_SIDE pixels
# along each edge.
_PROBED_SHEETS = 8
_PROBES_ALONG = 9
_PROBE_SIDE = 12


class Collar(NamedTuple):
    """A colour that means nodata wherever it fills a square with sides of ``side`` pixels."""

    colour: tuple[int, ...]
    side: int
    tolerance: int = _TOLERANCE


# White must fill a larger square than black, because large white roofs are common.
BLACK, WHITE = Collar((0, 0, 0), 25), Collar((255, 255, 255), 97)


def margin(collars: Sequence[Collar]) -> int:
    """Return how many pixels of context ``find_valid`` needs around a pixel."""
    return max(collar.side for collar in collars) + _FRINGE + _RIM


def find_valid(pixels: Pixels, collars: Sequence[Collar]) -> Array:
    """Return the mask of the pixels that hold imagery.

    It is unreliable within ``margin(collars)`` pixels of the array's border.
    """
    declared, valid = (~pixels.valid).view(np.uint8), pixels.valid.view(np.uint8)
    gaps = _large(declared, _DECLARED_SIDE)
    plains = [_near(pixels.values, collar.colour, collar.tolerance) & valid for collar in collars]
    for collar, plain in zip(collars, plains, strict=True):
        if not plain.any():
            continue
        found: Array = _large(reduce(or_, plains, declared), collar.side) & plain
        if found.any():
            if collar.tolerance == _TOLERANCE:
                fringe = _near(pixels.values, collar.colour, _FRINGE_TOLERANCE) & valid
                for _ in range(_FRINGE):
                    found = cv2.bitwise_and(fringe, cv2.dilate(found, np.ones((3, 3), np.uint8)))
            gaps = gaps | cv2.dilate(found, np.ones((2 * _RIM + 1,) * 2, np.uint8))
    return gaps == 0


def looks_like_collar(values: Array, collars: Sequence[Collar]) -> Array:
    """Return the mask of the pixels whose colour is close to a collar's, however few they are.

    Where sheets overlap, the imagery of another sheet is preferred to these pixels.
    """
    return reduce(or_, (_near(values, c.colour, c.tolerance**2) for c in collars)) > 0


def find_collars(rasters: Sequence[Sheet], decode: Decoder) -> list[Collar]:
    """Return up to four collars: black, and the flat colours on the borders of sampled sheets."""
    collars = [BLACK]
    for index in np.unique(np.linspace(0, len(rasters) - 1, _PROBED_SHEETS).astype(int)):
        raster, votes, textured = rasters[index], Counter[Collar](), False
        votes[WHITE] = 2 * has_white_nodata(raster)
        for (values, valid), is_corner in _probes(raster, decode):
            spread = np.ptp(values[..., :3], axis=(0, 1)).max()
            textured |= bool(valid.all() and len(np.unique(values[..., 1])) > 6)
            if valid.all() and (collar := _as_collar(values[0, 0, :3], spread)):
                votes[collar] += 1 + is_corner
        # In a drawing or a map, flat colours are content. A colour other than white is therefore a
        # collar only if the sheet is textured like a photograph.
        collars += [c for c, count in votes.items() if count >= 2 and (textured or c == WHITE)]
    return list(dict.fromkeys(collars))[:4]


def _probes(raster: Sheet, decode: Decoder) -> Iterator[tuple[Pixels, bool]]:
    """Yield small squares along a sheet's border, each with whether it lies in a corner."""
    overview = len(raster.overviews) - 1 if raster.overviews else None
    extent, side = raster.overview_grid(overview).box, _PROBE_SIDE // (2 if raster.overviews else 1)
    # Each square of a remote file may cost a request, so without overviews read only the corners.
    count = 2 if raster.is_remote and overview is None else _PROBES_ALONG
    rows, columns = (np.linspace(0, max(n - side, 0), count).astype(int) for n in extent.shape)
    for (i, top), (j, left) in product(enumerate(rows.tolist()), enumerate(columns.tolist())):
        ends = (i in (0, count - 1)) + (j in (0, count - 1))
        if ends:
            yield (
                decode(raster, Box(top, left, top + side, left + side) & extent, overview),
                ends == 2,
            )


def _as_collar(colour: Array, spread: int) -> Collar | None:
    pure = np.where(colour > 127, 255, 0)
    if max(spread, np.abs(colour - pure).max()) <= _TOLERANCE:
        return WHITE if pure.all() else Collar(tuple(pure.tolist()), BLACK.side)
    # Any other colour could be a roof's, so it must be perfectly flat, which a roof never is.
    return None if spread else Collar(tuple(colour.tolist()), 41, tolerance=0)


def _near(values: Array, colour: tuple[int, ...], tolerance: int) -> Array:
    """Return a mask that is 255 where the RGB bands are within ``tolerance`` of ``colour``."""
    spare = values.shape[2] - 3
    lowest = np.array([max(level - tolerance, 0) for level in colour] + [0] * spare)
    highest = np.array([min(level + tolerance, 255) for level in colour] + [255] * spare)
    return cv2.inRange(values, lowest, highest)


def _large(mask: Array, side: int) -> Array:
    """Keep the parts of ``mask`` that fill a square of ``side`` pixels, by opening it."""
    # Test a sparse sample first, because it is fast. Any such square contains 2 x 2 of the sampled
    # points, even if the array's border cuts it off.
    sparse = np.ascontiguousarray(mask[:: side // 4, :: side // 4])
    if not cv2.erode(sparse, np.ones((2, 2), np.uint8)).any():
        return np.zeros_like(mask)
    return cv2.morphologyEx(mask, cv2.MORPH_OPEN, np.ones((side, side), np.uint8))


def has_white_nodata(raster: Sheet) -> bool:
    """Return whether a uint8 raster declares 255 as its nodata value.

    Sunlit roofs have that value too, so it should count as nodata only in large patches.
    """
    if not isinstance(raster, Raster):
        return False
    return raster.dtype == np.uint8 and raster.nodata == 255 and raster.palette is None
