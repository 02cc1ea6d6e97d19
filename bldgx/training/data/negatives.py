"""Hard negatives: unbuilt ground that a network is apt to take for a roof."""

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.training.data.example import COVER, KNOWN, Sample


def find_pools(sample: Sample) -> Array:
    """Bright blue, turquoise or pale green patches outside the labelled buildings, as a mask."""
    red, green, blue = np.moveaxis(sample.bands[..., :3].astype(np.int16), 2, 0)
    # Plants reflect much less blue than green, and water in a pool does not.
    water = (green > red + 18) & (blue > red + 16) & (green > 120) & (green > 0.7 * blue)
    return _patches(water, sample, 3)


def find_paving(sample: Sample) -> Array:
    """Wide, smooth patches that are not green: yards, courts, car parks and roads."""
    rgb = np.ascontiguousarray(sample.bands[..., :3])
    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    roughness = cv2.blur(cv2.absdiff(grey, cv2.blur(grey, (5, 5))), (5, 5))
    hard = (rgb[..., 1] <= np.maximum(rgb[..., 0], rgb[..., 2])) & (grey > 50)
    return _patches(hard & (roughness < 5), sample, 15)


def _patches(candidates: Array, sample: Sample, least_width: int) -> Array:
    near_roof = cv2.dilate(np.ascontiguousarray(sample.planes[..., COVER]), np.ones((5, 5))) > 0
    ground = candidates & ~near_roof & (sample.planes[..., KNOWN] > 0)
    kernel = np.ones((least_width, least_width), np.uint8)
    return cv2.morphologyEx(ground.view(np.uint8), cv2.MORPH_OPEN, kernel) > 0
