"""What the two heads should say for a crop, and how much each pixel counts."""

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.training.data.example import COVER, KNOWN, TAUGHT_BUILDING, TAUGHT_EDGE

_NOBODY = np.iinfo(np.uint16).max
_WALL_WEIGHT = 2.5
# A mask merges buildings that touch, so its "no wall here" is weak evidence.
_MASK_INTERIOR_WEIGHT = 0.3
_LOOSE_OUTLINE_WEIGHT = 0.25


def make_targets(
    planes: Array, numbers: Array, *, has_walls: bool, taught: float, tolerance: int = 0
) -> Array:
    """float32 ``(4, rows, columns)``: building, edge, and the weight of each.

    Pixels within ``tolerance`` of an outline count less. ``taught`` is the teacher's share.
    """
    cover, known = planes[..., COVER] / np.float32(255), planes[..., KNOWN] > 250
    near, far = np.ones((3, 3), np.uint8), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))
    rim = cv2.dilate(numbers, near) != cv2.erode(numbers, near)
    # Shared walls are drawn wider: labels place them loosely, and a gap in one joins two houses.
    walls = cv2.dilate(numbers, far) > cv2.erode(np.where(numbers, numbers, _NOBODY), far)
    edge = (rim | walls).astype(np.float32)
    edge_weight = np.where(walls, np.float32(_WALL_WEIGHT), np.float32(1))
    if not has_walls:
        edge_weight[(numbers > 0) & (edge == 0)] = _MASK_INTERIOR_WEIGHT
    if taught:
        cover += taught * (planes[..., TAUGHT_BUILDING] / np.float32(255) - cover)
        edge += taught * ~walls * (planes[..., TAUGHT_EDGE] / np.float32(255) - edge)
    trust = np.ones(numbers.shape, np.float32)
    if tolerance:
        reach = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * tolerance + 1,) * 2)
        trust[cv2.dilate(rim.view(np.uint8), reach) > 0] = _LOOSE_OUTLINE_WEIGHT
    # The border of the known area is no building's edge.
    known_around = cv2.erode(known.view(np.uint8), near)
    return np.stack([cover, edge, trust * known, trust * edge_weight * known_around])
