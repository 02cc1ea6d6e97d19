"""Rows of touching houses made from free-standing ones, to teach shared walls."""

import cv2
import numpy as np
from numpy.random import Generator
from scipy.ndimage import find_objects

from bldgx.core.arrays import Array
from bldgx.training.data.example import COVER, KNOWN, Sample

_HOUSE_PIXELS = (60, 5000)
# A copy set against a house with wings would look like one more wing.
_LEAST_FILL = 0.78
_MOST_HOUSES = 8
# In house widths: under 1, neighbours share a wall; over 1, an alley is left between them.
_SPACING = (0.88, 1.14)


def add_terraces(crop: Sample, random: Generator) -> None:
    """Paste copies of compact houses against their own walls, on open ground only.

    ``crop.numbers`` must count its buildings from 1. The crop is changed in place.
    """
    boxes = find_objects(crop.numbers)
    original = Sample(*(part.copy() for part in crop))
    last = len(boxes)
    for index in random.permutation(len(boxes))[:_MOST_HOUSES].tolist():
        if boxes[index] is None:
            continue
        corner = [side.start for side in boxes[index]]
        pixels = np.argwhere(original.numbers[boxes[index]] == index + 1) + corner
        step = _step_to_neighbour(pixels, len(crop.numbers), random)
        if step is None:
            continue
        for place in range(1, random.integers(2, 5)):
            last += 1
            _paste(original, crop, pixels, np.rint(place * step).astype(int), last, random)


def _step_to_neighbour(pixels: Array, side: int, random: Generator) -> Array | None:
    """Rows and columns to a house next door; None for a house that is unfit to copy."""
    whole = pixels.min() > 0 and pixels.max() < side - 1
    if not (whole and _HOUSE_PIXELS[0] <= len(pixels) <= _HOUSE_PIXELS[1]):
        return None
    corners = cv2.boxPoints(cv2.minAreaRect(pixels.astype(np.float32)))
    short, long = sorted(np.diff(corners[:3], axis=0), key=np.linalg.norm)
    if len(pixels) < _LEAST_FILL * (np.linalg.norm(short) + 1) * (np.linalg.norm(long) + 1):
        return None
    across, along = (short, long) if random.random() < 0.75 else (long, short)
    return random.choice([-1, 1]) * random.uniform(*_SPACING) * across + (
        random.normal(0, 0.12) * along
    )


def _paste(
    original: Sample, crop: Sample, pixels: Array, shift: Array, number: int, random: Generator
) -> None:
    moved = pixels + shift
    moved = moved[((moved >= 0) & (moved < len(crop.numbers))).all(axis=1)]
    moved = moved[(crop.numbers[*moved.T] == 0) & (crop.planes[*moved.T, KNOWN] == 255)]
    if len(moved) < 0.6 * len(pixels):
        return
    source, target = tuple((moved - shift).T), tuple(moved.T)
    bands = original.bands[source]
    tint = np.exp(random.normal(0, 0.12) + random.normal(0, 0.04, 3))
    bands[:, :3] = np.minimum(bands[:, :3] * tint, 255)
    planes = original.planes[source]
    planes[:, COVER] = planes[:, KNOWN] = 255
    crop.bands[target], crop.planes[target], crop.numbers[target] = bands, planes, number
