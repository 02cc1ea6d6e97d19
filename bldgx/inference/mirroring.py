"""Fills the gaps of a tile with the mirror image of its data."""

import cv2
import numpy as np

from bldgx.core.arrays import Array

# Each pass of mirroring at least doubles the depth to which a gap is filled.
_MIRROR_PASSES = 3


def mirror_into_gaps(bands: Array, valid: Array) -> Array:
    """Each gap mirrors the data across its nearest border. Flat grey would hide grey roofs."""
    if valid.all():
        return bands
    filled, known = bands.copy(), valid.copy()
    pixels = filled.reshape(valid.size, -1)
    for _ in range(_MIRROR_PASSES):
        gaps, sources = _reflections(known)
        pixels[gaps], known.flat[gaps] = pixels[sources], True
        if known.all():
            break
    return filled


def _reflections(known: Array) -> tuple[Array, Array]:
    """Flat indices of the unknown pixels whose mirror image is known, and of those images."""
    _, owners = cv2.distanceTransformWithLabels(
        (~known).view(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    gaps = np.flatnonzero(~known)
    # OpenCV numbers the known pixels row by row, from 1.
    nearest = np.flatnonzero(known)[np.asarray(owners, np.int32).ravel()[gaps] - 1]
    height, width = known.shape
    rows = _mirrored(gaps // width, nearest // width, height)
    columns = _mirrored(gaps % width, nearest % width, width)
    found = known[rows, columns]
    return gaps[found], (rows * width + columns)[found]


def _mirrored(places: Array, pivots: Array, length: int) -> Array:
    """What falls outside the tile is folded back in."""
    return length - 1 - np.abs(length - 1 - np.abs(2 * pivots - places))
