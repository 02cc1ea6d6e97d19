"""Finds the places where the model saw something of a roof, and no outline was drawn."""

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.regions import Regions
from bldgx.footprints.splitting.watershed import above
from bldgx.reading.vectors.shapes import Shapes

_FAINTEST = 0.1
_NARROWEST, _CLEARANCE = 2.0, 0.5  # metres
# Probabilities fall off slowly around a drawn roof, so a patch must rise again by this factor.
_RISE = 1.25


def faint_roofs(seen: ProbabilityMap, outlines: Array, pixel_size: float) -> Array:
    """Return a point in each, the likeliest first. Coordinates are the scene's pixels."""

    def disc(radius: float) -> Array:
        side = 2 * max(round(radius / pixel_size), 1) + 1
        return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (side, side))

    taken = cv2.dilate((Shapes(outlines).burn(seen.box) > 0).view(np.uint8), disc(_CLEARANCE))
    is_free = above(seen.building, _FAINTEST) & (taken == 0)
    mask = cv2.morphologyEx(is_free.view(np.uint8), cv2.MORPH_OPEN, disc(_NARROWEST / 2))
    if not mask.any():
        return np.empty(0, object)
    labels = cv2.connectedComponents(mask)[1]
    patches = Regions(labels)
    peaks = patches.peak(seen.building).astype(int)
    rises = peaks > _RISE * patches.peak(seen.building * cv2.dilate(taken, disc(_CLEARANCE)))
    weight, points = cv2.distanceTransform(mask, cv2.DIST_L2, 3) * seen.building, []
    for number in patches.numbers[rises][np.argsort(-peaks[rises])]:
        box = patches.boxes[number]
        where = np.s_[box.top : box.bottom, box.left : box.right]
        x, y = cv2.minMaxLoc(weight[where] * (labels[where] == number))[3]
        points.append(
            shapely.Point(seen.box.left + box.left + x + 0.5, seen.box.top + box.top + y + 0.5)
        )
    return np.array(points, object)
