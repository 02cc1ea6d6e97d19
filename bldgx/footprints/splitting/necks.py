"""Removes the parts of a building that are narrower than any room.

Such a part is a neck if it connects two wider parts, and a tail if it does not.
"""

import itertools
import math
from functools import lru_cache

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.splitting.regions import Regions

_NARROWEST = 1.8  # metres
# A building that would lose more than this share of its pixels is narrow all over, and is kept.
_MOST_LOST = 0.35
_AROUND = np.ones((3, 3), np.uint8)


def cut_necks(labels: Array, corner: tuple[int, int], scale: GroundScale) -> None:
    """Remove necks and tails from ``labels`` in place.

    Parts that were connected only by a neck get separate labels. ``corner`` is the row and column
    of the array's top left pixel in the scene.
    """
    regions = Regions(labels)
    spare = itertools.count(int(regions.numbers.max(initial=0)) + 1)
    for label, (top, left, bottom, right) in regions.boxes.items():
        pixel = math.sqrt(scale(top + corner[0], left + corner[1]).area)
        # The offset keeps the common size of 0.3 m clear of the tie between two radii.
        if (radius := round((_NARROWEST / pixel - 1) / 2 - 0.02)) < 1:
            continue
        around = labels[top:bottom, left:right]
        region = (around == label).view(np.uint8)
        rooms = cv2.morphologyEx(
            region, cv2.MORPH_OPEN, _disk(radius), borderType=cv2.BORDER_CONSTANT, borderValue=0
        )
        # The opening also rounds off real corners, which this dilation restores.
        kept = cv2.dilate(rooms, _AROUND, iterations=(radius + 1) // 2) & region
        lost = cv2.countNonZero(region) - cv2.countNonZero(kept)
        if not rooms.any():
            wider = labels[max(top - 1, 0) : bottom + 1, max(left - 1, 0) : right + 1]
            beside = wider[cv2.dilate((wider == label).view(np.uint8), _AROUND) > 0]
            # A narrow region that touches another building is a tail of that building, which the
            # watershed split off.
            if ((beside != label) & (beside > 0)).any():
                around[region.view(bool)] = 0
        elif 0 < lost <= _MOST_LOST * cv2.countNonZero(region):
            count, parts = cv2.connectedComponents(kept, connectivity=4)
            numbers = np.array([0, label, *itertools.islice(spare, count - 2)], labels.dtype)
            numbers[np.bincount(parts[rooms > 0], minlength=count) == 0] = 0
            np.copyto(around, numbers[parts], where=region.view(bool))


@lru_cache(16)
def _disk(radius: int) -> Array:
    return (np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) < radius + 0.5).view(
        np.uint8
    )
