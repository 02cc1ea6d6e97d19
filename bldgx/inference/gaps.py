"""What the network is shown where a tile has no data."""

import cv2
import numpy as np

from bldgx.arrays import Array


def mirror_into_gaps(bands: Array, valid: Array) -> Array:
    """Each gap mirrors the data across its nearest border. Flat grey would hide grey roofs."""
    if valid.all():
        return bands
    _, owners = cv2.distanceTransformWithLabels(
        (~valid).view(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    gaps = np.flatnonzero(~valid)
    # OpenCV numbers the valid pixels row by row, from 1.
    nearest = np.flatnonzero(valid)[owners.ravel()[gaps] - 1]
    height, width = valid.shape
    rows, columns = 2 * (nearest // width) - gaps // width, 2 * (nearest % width) - gaps % width
    inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
    filled = bands.copy()
    pixels = filled.reshape(height * width, -1)
    pixels[gaps[inside]] = pixels[(rows * width + columns)[inside]]
    return filled
