"""Fills the small holes in a network's height band.

The networks have learned to do without heights over whole areas. They take a small hole in a roof
for a wall, and gridded lidar has many such holes.
"""

import math
from collections.abc import Callable

import cv2
import numpy as np
from rasterio.fill import fillnodata

from bldgx.core.arrays import Array
from bldgx.core.box import Box

# In metres. Length counts as well as width, so an alley that has no heights stays open.
_LONGEST = 10.0


def without_small_holes(read_levels: Callable[[Box], Array], box: Box, pixel_size: float) -> Array:
    """Return the encoded heights of ``box``, interpolated across each small hole.

    Enough is read around the box to see such a hole whole, so every box gives a pixel one value.
    """
    longest = math.ceil(_LONGEST / pixel_size)
    around = box.grown(longest + 1)
    levels = read_levels(around)
    _, numbers, extents, _ = cv2.connectedComponentsWithStats((levels == 0).view(np.uint8))
    is_small = extents[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(axis=1) <= longest
    is_small[0] = False
    if is_small.any():
        levels = fillnodata(levels, (~is_small[numbers]).view(np.uint8), longest)
    return levels[box.within(around)]
