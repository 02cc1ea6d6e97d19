"""Joins map tiles into larger images, and enlarges a coarser level to stand in for a finer one."""

from collections.abc import Callable
from itertools import product

import cv2
import numpy as np
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.grid import box_around
from bldgx.reading.remote.levels import Level, Place

Loader = Callable[[Place], Array | None]
"""A function that returns the RGBA image of a map tile, or None if there is none."""


def places_under(level: Level, box: Box) -> list[Place]:
    """Return the map tiles that a box of the level's pixels touches."""
    height, width = level.tile
    rows = range(box.top // height, (box.bottom - 1) // height + 1)
    return list(product(rows, range(box.left // width, (box.right - 1) // width + 1)))


def joined(level: Level, box: Box, load: Loader) -> Array:
    """Return a box of the level's pixels as RGBA, which is transparent where there is no tile."""
    height, width = level.tile
    pixels = np.zeros((*box.shape, 4), np.uint8)
    for row, column in places_under(level, box):
        if (image := load((row, column))) is None:
            continue
        if image.shape[:2] != (height, width):
            image = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
        tile = Box(0, 0, height, width).moved(row * height, column * width)
        pixels[(tile & box).within(box)] = image[(tile & box).within(tile)]
    return pixels


def enlarged(level: Level, place: Place, coarser: Level, load: Loader) -> Array:
    """Return the ground of a map tile of ``level`` as ``coarser`` shows it, at the tile's size."""
    height, width = level.tile
    corner = Affine.translation(place[1] * width, place[0] * height)
    to_coarser = ~coarser.transform @ level.transform @ corner
    box = box_around(*(to_coarser @ (0, 0)), *(to_coarser @ (width, height)))
    if not box.area:
        return np.zeros((height, width, 4), np.uint8)
    # OpenCV counts from the centres of pixels, and the transforms count from their corners.
    origin = Affine.translation(-box.left - 0.5, -box.top - 0.5)
    matrix = origin @ to_coarser @ Affine.translation(0.5, 0.5)
    image = cv2.warpAffine(
        joined(coarser, box, load),
        np.reshape(matrix[:6], (2, 3)),
        (width, height),
        flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
        borderMode=cv2.BORDER_REPLICATE,
    )
    # A pixel that was mixed with a transparent one has a false colour.
    image[image[..., 3] < 250] = 0
    return image


def has_imagery(image: Array | None) -> bool:
    """Return whether there is an image, and whether any of it is visible."""
    return image is not None and bool(image[..., 3].any())
