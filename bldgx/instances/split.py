"""The marker watershed that tells touching buildings apart."""

import cv2
import numpy as np

from bldgx.arrays import Array
from bldgx.instances.surface import Surface
from bldgx.modelfile.card import Thresholds


def level(probability: float) -> float:
    """A threshold on the scale of the stored bytes."""
    return probability * 255


def above(plane: Array, probability: float) -> Array:
    return plane > int(level(probability))


def split(surface: Surface, thresholds: Thresholds, pixel_area: float) -> Array:
    """int32 labels, each 4-connected. A component without a marker keeps a label of its own."""
    mask = above(surface.building, thresholds.low)
    count, components = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)
    labels = np.asarray(components, np.int32)
    cores = above(surface.building, thresholds.high) & ~above(surface.edge, thresholds.edge)
    found, numbered, stats, _ = cv2.connectedComponentsWithStats(
        cores.view(np.uint8), connectivity=4
    )
    markers = np.asarray(numbered, np.int32)
    large = stats[:, cv2.CC_STAT_AREA] * pixel_area >= thresholds.marker_area
    large[0] = False
    if large.sum() < 2:
        return labels
    owners = np.zeros(found, np.int32)
    owners[markers[cores]] = labels[cores]
    crowded = np.bincount(owners[large], minlength=count) >= 2
    if not crowded.any():
        return labels
    from skimage.segmentation import watershed  # Slow to import, and many scenes never need it.

    contested, seeds = crowded[labels], np.where(large[markers], markers, 0)
    # Only a marker's rim can grow, and the flood is much faster without its inside.
    inside = cv2.erode((seeds > 0).view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
    relief = surface.edge.astype(np.int16) - surface.building
    grown = watershed(relief, seeds, mask=contested & ~inside, connectivity=1)
    return np.where(contested, np.where(inside, seeds, grown) + count, labels).astype(np.int32)
