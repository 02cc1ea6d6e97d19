"""A plausible nDSM for a crop that has none, so that every site teaches what height means."""

import cv2
import numpy as np
from numpy.random import Generator

from bldgx.core.arrays import Array
from bldgx.core.channels import encode_height
from bldgx.training.data.clutter import find_crowns, smooth_noise
from bldgx.training.data.example import KNOWN, NEGATIVE, Sample
from bldgx.training.data.targets import border_distances

_EAVES = (2.2, 9.0)  # metres
# The share of buildings that are newer than the survey, and so are missing from it.
_UNSURVEYED = 0.03
# Heights that were matched from photographs reach up to this many metres beyond a roof.
_MOST_GROWTH = 1.0


def synthetic_height(crop: Sample, pixel_size: float, random: Generator) -> Array:
    """The height band: roofs from the labels, and trees from colour and texture.

    It is blurred, noisy and misplaced, as a real one is, so that the outline must still be
    taken from the picture. Where the labels are unknown, so is the height.
    """
    side, count = len(crop.numbers), int(crop.numbers.max()) + 1

    def field(size: float) -> Array:
        return smooth_noise(side, size / pixel_size, random)

    eaves = np.exp(random.uniform(np.log(_EAVES[0]), np.log(_EAVES[1]), count))
    slopes = random.uniform(0, 0.7, count) * (random.random(count) < 0.7)
    stands = (random.random(count) > _UNSURVEYED) & (np.arange(count) > 0)
    inwards = np.minimum(border_distances(crop.numbers) * pixel_size, 5)
    roofs = (eaves[crop.numbers] + slopes[crop.numbers] * inwards) * stands[crop.numbers]
    crowns = find_crowns(crop.bands, crop.planes)
    depth = cv2.distanceTransform(crowns.view(np.uint8), cv2.DIST_L2, 3) * pixel_size
    trees = np.sqrt(np.minimum(depth, 5)) * (random.uniform(2, 6) + 1.5 * field(12) + field(1.5))
    # Cars, hedges, banks and bare trees stand above the ground too, whatever their colour.
    clutter = np.maximum(0.6 * field(3) + field(14) - random.uniform(0.5, 1.6), 0)
    clutter *= random.uniform(1, 7)
    # Terraces, garden walls and shrubs continue a roof's height on some of its sides.
    beside = cv2.blur(roofs, (round(random.uniform(3, 11) / pixel_size),) * 2)
    beside *= np.clip(field(7) + random.uniform(-0.2, 1.2), 0, 2) * (crop.numbers == 0)
    look_alikes = (crop.planes[..., NEGATIVE] > 127) * random.uniform(0, 3)
    metres: Array = np.maximum.reduce([roofs, trees, clutter, beside, look_alikes]).astype(
        np.float32
    )
    growth = round(random.uniform(0, _MOST_GROWTH) / pixel_size)
    metres = cv2.dilate(metres, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (1 + 2 * growth,) * 2))
    rows, columns = (
        (places + (random.normal(0, 0.7) + 0.4 * field(5)) / pixel_size).astype(np.float32)
        for places in np.mgrid[:side, :side]
    )
    metres = cv2.remap(metres, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    metres = cv2.GaussianBlur(metres, (0, 0), random.uniform(0.15, 1.1) / pixel_size)
    noise = random.uniform(0, 0.08) * field(1) + random.uniform(0, 0.3) * field(25)
    # The terrain that was subtracted often lies a little below the real ground.
    noise += random.exponential(0.2)
    return encode_height(metres + noise) * (crop.planes[..., KNOWN] > 0)
