"""What each head should say for a crop, and how much each pixel counts."""

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.training.data.example import COVER, KNOWN, NEGATIVE
from bldgx.training.recipe import WeightMap

_NOBODY = np.iinfo(np.uint16).max
_WALL_WEIGHT = 2.5
# A mask merges buildings that touch, so its "no wall here" is weak evidence.
_MASK_INTERIOR_WEIGHT = 0.3
_LOOSE_OUTLINE_WEIGHT = 0.25
# Look-alikes are too few and too small to count at the usual weight.
_NEGATIVE_WEIGHT = 4
_WIDEST_GAP = 9  # pixels
_FARTHEST = 16  # pixels from a border, beyond which the distance target stays at 1
# The distance is zero all over the ground, which says little.
_GROUND_DISTANCE_WEIGHT = 0.05
HEADS = 3
_DISTANCE_SHARES = {"distance": 1.0, "gaps": 0.0, "improved": 0.6}
_GAP_WEIGHT = 10.0
_GAP_SIGMA = 5.0
_GAP_REACH = 16  # pixels; the gap term is negligible beyond
_FADE = 30.0  # pixels from a building over which the distance term falls to zero
_RAREST_CLASS = 0.1


def make_targets(
    planes: Array,
    numbers: Array,
    *,
    has_walls: bool,
    tolerance: int = 0,
    gap_weight: float = 1.0,
) -> Array:
    """float32 ``(6, rows, columns)``: building, edge and distance, then the weight of each.

    Pixels within ``tolerance`` of an outline count less.
    Ground in the narrow gaps between buildings counts ``gap_weight`` times.
    """
    cover, known = planes[..., COVER] / np.float32(255), planes[..., KNOWN] > 250
    near, far = np.ones((3, 3), np.uint8), cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))
    rim = cv2.dilate(numbers, near) != cv2.erode(numbers, near)
    # Shared walls are drawn wider: labels place them loosely, and a gap in one joins two houses.
    walls = _near_two_buildings(numbers, far)
    edge = (rim | walls).astype(np.float32)
    edge_weight = np.where(walls, np.float32(_WALL_WEIGHT), np.float32(1))
    if not has_walls:
        edge_weight[(numbers > 0) & (edge == 0)] = _MASK_INTERIOR_WEIGHT
    trust = np.ones(numbers.shape, np.float32)
    if tolerance:
        reach = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * tolerance + 1,) * 2)
        trust[cv2.dilate(rim.view(np.uint8), reach) > 0] = _LOOSE_OUTLINE_WEIGHT
    # The border of the known area is no building's edge.
    known_around = cv2.erode(known.view(np.uint8), near)
    building_weight = trust * known
    building_weight[planes[..., NEGATIVE] > 127] *= _NEGATIVE_WEIGHT
    distance, distance_weight = _distance_target(numbers)
    if not has_walls:
        distance_weight[numbers > 0] *= _MASK_INTERIOR_WEIGHT
    if gap_weight != 1:
        building_weight[_narrow_gaps(numbers)] *= gap_weight
    weights = [building_weight, trust * edge_weight * known_around, distance_weight * known]
    return np.stack([cover, edge, distance, *weights])


def border_distances(numbers: Array) -> Array:
    """Each building pixel's distance to the ground or to another building, in pixels."""
    near = cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
    inner = (cv2.dilate(numbers, near) == cv2.erode(numbers, near)) & (numbers > 0)
    distances = cv2.distanceTransform(inner.view(np.uint8), cv2.DIST_L2, 5)
    return (distances + np.float32(0.5)) * (numbers > 0)


def _distance_target(numbers: Array) -> tuple[Array, Array]:
    """The border distance over the building's largest, and weights that favour small buildings."""
    distances = np.minimum(border_distances(numbers), _FARTHEST)
    largest = np.ones(int(numbers.max()) + 1, np.float32)
    np.maximum.at(largest, numbers.ravel(), distances.ravel())
    weights = np.clip(_FARTHEST / largest, 1, 2.5)
    weights[0] = _GROUND_DISTANCE_WEIGHT
    return distances / largest[numbers], weights[numbers]


def _near_two_buildings(numbers: Array, reach: Array) -> Array:
    return cv2.dilate(numbers, reach) > cv2.erode(np.where(numbers, numbers, _NOBODY), reach)


def _narrow_gaps(numbers: Array) -> Array:
    disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (_WIDEST_GAP,) * 2)
    closed = cv2.morphologyEx((numbers > 0).view(np.uint8), cv2.MORPH_CLOSE, disk) > 0
    between = _near_two_buildings(numbers, np.ones((2 * _WIDEST_GAP - 1,) * 2, np.uint8))
    return closed & between & (numbers == 0)


def weight_map(numbers: Array, kind: WeightMap) -> Array:
    """HA U-Net's float32 weights around and between a crop's buildings (its equations 3 to 5)."""
    building = numbers > 0
    share = np.clip(building.mean(), _RAREST_CLASS, 1 - _RAREST_CLASS)
    balance = np.where(building, 0.5 / share, 0.5 / (1 - share))
    mix, weights = _DISTANCE_SHARES[kind], np.zeros(numbers.shape, np.float32)
    if mix > 0:
        weights += mix * balance * (1 - np.minimum(_distance_to(building) / _FADE, 1))
    if mix < 1:
        nearness = np.exp(-(_gap_widths(numbers) ** 2) / (2 * _GAP_SIGMA**2))
        weights += (1 - mix) * (balance + _GAP_WEIGHT * nearness)
    return weights


def _distance_to(mask: Array) -> Array:
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE)


def _gap_widths(numbers: Array) -> Array:
    """The distance to the nearest building plus that to the next, outside the buildings."""
    nearest, second = np.full((2, *numbers.shape), 4.0 * _GAP_REACH, np.float32)
    crop, buildings = Box(0, 0, *numbers.shape), relabel(numbers, connectivity=4)
    for number, box in Regions(buildings).boxes.items():
        around = (box.grown(_GAP_REACH) & crop).within(crop)
        distance = _distance_to(buildings[around] == number)
        second[around] = np.minimum(second[around], np.maximum(nearest[around], distance))
        nearest[around] = np.minimum(nearest[around], distance)
    return np.where(numbers > 0, 8.0 * _GAP_REACH, nearest + second)
