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
from bldgx.reading.rasters.grid_reader import GridReader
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
# A white patch that is longer than this many pixels is no roof.
_LONGEST_ROOF = 1024
# If imagery fills a sheet's corners, white must run along its edge for about this many pixels.
_SHORTEST_RIM = 300


class Collar(NamedTuple):
    """A colour that means nodata wherever it fills a square with sides of ``side`` pixels.

    If roofs may have the colour too, a patch that imagery encloses is kept as imagery.
    """

    colour: tuple[int, ...]
    side: int
    tolerance: int = _TOLERANCE
    may_be_roof: bool = False


# White must fill a larger square than black, because large white roofs are common.
BLACK, WHITE = Collar((0, 0, 0), 25), Collar((255, 255, 255), 97)
BORDER_WHITE = WHITE._replace(may_be_roof=True)


def margin(collars: Sequence[Collar]) -> int:
    """Return how many pixels of context ``find_valid`` needs around a pixel."""
    return max(collar.side for collar in collars) + _FRINGE + _RIM


def find_valid(pixels: Pixels, collars: Sequence[Collar], layer: GridReader, box: Box) -> Array:
    """Return the mask of the pixels that hold imagery, among those of ``layer`` over ``box``.

    It is unreliable within ``margin(collars)`` pixels of the array's border.
    """
    declared, valid = (~pixels.valid).view(np.uint8), pixels.valid.view(np.uint8)
    gaps = _large(declared, _DECLARED_SIDE)
    plains = [_near(pixels.values, collar.colour, collar.tolerance) & valid for collar in collars]
    for collar, plain in zip(collars, plains, strict=True):
        if not plain.any():
            continue
        found: Array = _large(reduce(or_, plains, declared), collar.side) & plain
        if collar.may_be_roof and found.any():
            found[_enclosed(found, pixels, collars, layer, box)] = 0
        if found.any():
            if collar.tolerance == _TOLERANCE:
                fringe = _near(pixels.values, collar.colour, _FRINGE_TOLERANCE) & valid
                for _ in range(_FRINGE):
                    found = cv2.bitwise_and(fringe, cv2.dilate(found, np.ones((3, 3), np.uint8)))
            gaps = gaps | cv2.dilate(found, np.ones((2 * _RIM + 1,) * 2, np.uint8))
    return gaps == 0


def _enclosed(
    found: Array, pixels: Pixels, collars: Sequence[Collar], layer: GridReader, box: Box
) -> Array:
    """Return the mask of the patches that are small enough for roofs, and lie amid imagery.

    A patch that leaves the box is followed as far as a roof can reach, so every box agrees on it.
    """
    labels, is_collar = _patches(pixels, collars, layer, box)
    rim = np.concatenate([labels[0], labels[-1], labels[:, 0], labels[:, -1]])
    inner = box.grown(-WHITE.side).within(box)
    if np.isin(labels[inner][found[inner] > 0], rim[~is_collar[rim]]).any():
        wide = box.grown(_LONGEST_ROOF + 2 * _DECLARED_SIDE)
        labels, is_collar = _patches(layer.read(wide) or pixels, collars, layer, wide)
        labels = labels[box.within(wide)]
    return ~is_collar[labels]


def _patches(
    pixels: Pixels, collars: Sequence[Collar], layer: GridReader, box: Box
) -> tuple[Array, Array]:
    """Number the patches in the colours of collars, and say for each whether it surely is one.

    It is if it is very long, or if it reaches a gap, the scene's edge or a sheet's corner.
    """
    plain = looks_like_collar(pixels.values, collars) & pixels.valid
    _, labels, stats, _ = cv2.connectedComponentsWithStats(plain.view(np.uint8))
    is_collar = stats[:, 2:4].max(axis=1) > _LONGEST_ROOF
    square = np.ones((_DECLARED_SIDE,) * 2, np.uint8)
    outside = cv2.erode((~pixels.valid).view(np.uint8), square, borderValue=0)
    for top, left, bottom, right in layer.boxes_meeting(box.grown(1)):
        for row, column in product((top, bottom), (left, right)):
            if (corner := Box(row, column, row, column).grown(1) & box).area:
                outside[corner.within(box)] = 1
    is_collar[labels[cv2.dilate(outside, square, iterations=2) > 0]] = True
    return labels, is_collar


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
        collars += [WHITE] * has_white_nodata(raster)
        has_bare_corner = False
        for (values, valid), is_corner in _probes(raster, decode):
            spread = np.ptp(values[..., :3], axis=(0, 1)).max()
            textured |= bool(valid.all() and len(np.unique(values[..., 1])) > 6)
            has_bare_corner |= is_corner and not (valid.any() and spread > _TOLERANCE)
            if valid.all() and (collar := _as_collar(values[0, 0, :3], spread)):
                votes[collar] += 1 + is_corner
        spacing = max(raster.grid.box.shape) / (_PROBES_ALONG - 1)
        if not has_bare_corner and votes[BORDER_WHITE] * spacing < _SHORTEST_RIM:
            del votes[BORDER_WHITE]
        # In a drawing or a map, flat colours are content. A colour other than white is therefore a
        # collar only if the sheet is textured like a photograph.
        collars += [c for c, count in votes.items() if count >= 2 and (textured or c.may_be_roof)]
    return [c for c in dict.fromkeys(collars) if c != BORDER_WHITE or WHITE not in collars][:4]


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
        return BORDER_WHITE if pure.all() else Collar(tuple(pure.tolist()), BLACK.side)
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
