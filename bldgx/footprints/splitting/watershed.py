"""The marker watershed that tells touching buildings apart."""

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.splitting.regions import Regions
from bldgx.networks.card import Thresholds


def level(probability: float) -> float:
    """A threshold on the scale of the stored bytes."""
    return probability * 255


def above(plane: Array, probability: float) -> Array:
    return plane > int(level(probability))


def split(probabilities: ProbabilityMap, thresholds: Thresholds, scale: GroundScale) -> Array:
    """int32 labels, each 4-connected. A component without a marker keeps a label of its own."""
    count, labels = _components(above(probabilities.building, thresholds.low))
    found, markers = _components(
        above(probabilities.building, thresholds.high) & ~above(probabilities.edge, thresholds.edge)
    )
    cores = Regions(markers)
    areas = [scale(*anchor).area for anchor in (cores.anchors + probabilities.box[:2]).tolist()]
    large = cores.pixels * np.array(areas) >= thresholds.marker_area
    crowded = np.flatnonzero(np.bincount(labels[*cores.anchors[large].T]) >= 2).tolist()
    if not crowded:
        return labels
    boxes, seed_numbers = Regions(labels).boxes, np.zeros(found, np.int32)
    seed_numbers[cores.numbers[large]] = cores.numbers[large] + count
    for label in crowded:
        top, left, bottom, right = boxes[label]
        where = np.s_[top:bottom, left:right]
        own = labels[where] == label
        relief = probabilities.edge[where].astype(np.int16) - probabilities.building[where]
        np.copyto(labels[where], _flood(relief, seed_numbers[markers[where]] * own, own), where=own)
    return labels


def _components(mask: Array) -> tuple[int, Array]:
    count, labels = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)
    return count, np.asarray(labels, np.int32)


def _flood(relief: Array, seeds: Array, mask: Array) -> Array:
    from skimage.segmentation import watershed  # Slow to import, and many scenes never need it.

    # Only a marker's rim can grow, and the flood is much faster without its inside.
    inside = cv2.erode((seeds > 0).view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
    return np.where(inside, seeds, watershed(relief, seeds, mask=mask & ~inside, connectivity=1))
