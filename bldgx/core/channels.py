"""The input convention of every network: one byte for each band."""

import numpy as np

from bldgx.core.arrays import Array

BAND_SETS = (
    ("red", "green", "blue"),
    ("red", "green", "blue", "height"),
    ("red", "green", "blue", "nir", "height"),
)
# What stands where there is no data: mid-grey, and zero for a band that is absent.
FILL = {"red": 124, "green": 116, "blue": 104, "nir": 0, "height": 0}
MEAN = {"red": 123.675, "green": 116.28, "blue": 103.53, "nir": 0.0, "height": 0.0}
STD = {"red": 58.395, "green": 57.12, "blue": 57.375, "nir": 64.0, "height": 48.0}

# In metres: what models work at, and what an image without a georeference is taken to have.
USUAL_PIXEL_SIZE = 0.3

GROUND_LEVEL = 48
_LEVELS_PER_ROOT_METRE = 28


def encode_height(metres: Array) -> Array:
    """Heights as uint8. A square root gives low buildings finer steps, and 0 means unknown."""
    levels = np.fmax(metres, 0)
    np.sqrt(levels, out=levels)
    levels *= _LEVELS_PER_ROOT_METRE
    levels += GROUND_LEVEL + 0.5
    return np.minimum(levels, 255, out=levels).astype(np.uint8) * ~np.isnan(metres)


def decode_height(levels: Array) -> Array:
    """The float32 metres that ``encode_height`` stored, with 0 where the height is unknown."""
    return (np.maximum(levels.astype(np.float32) - GROUND_LEVEL, 0) / _LEVELS_PER_ROOT_METRE) ** 2
