"""HA U-Net's weights for the pixels around and between buildings (its equations 3 to 5)."""

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.splitting.regions import Regions, relabel
from bldgx.training.recipe import WeightMap

_DISTANCE_SHARES = {"distance": 1.0, "gaps": 0.0, "improved": 0.6}
_GAP_WEIGHT = 10.0
_GAP_SIGMA = 5.0
_GAP_REACH = 16  # pixels; the gap term is negligible beyond
_FADE = 30.0  # pixels from a building over which the distance term falls to zero
_RAREST_CLASS = 0.1


def weight_map(numbers: Array, kind: WeightMap) -> Array:
    """float32 weights for a crop's instance numbers."""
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
        own = _distance_to(buildings[around] == number)
        second[around] = np.minimum(second[around], np.maximum(nearest[around], own))
        nearest[around] = np.minimum(nearest[around], own)
    return np.where(numbers > 0, 8.0 * _GAP_REACH, nearest + second)
