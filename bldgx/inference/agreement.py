"""Whether a GPU computes what the processor does, judged on drawn houses."""

from collections.abc import Sequence

import cv2
import numpy as np

from bldgx.core.arrays import Array

_PLOT = 64
_ROOFS = ((170, 85, 65), (120, 122, 128), (200, 198, 190), (90, 80, 78))
# The differences may add up to this share of the probabilities.
_TOLERANCE = 0.02
# With a lower mean probability than this, of 255, a network has seen next to nothing.
_FAINT = 2.0


def sample_tiles(side: int, bands: Sequence[str]) -> list[Array]:
    """Two tiles of houses with gable roofs and shadows, on grass."""
    random, tiles = np.random.default_rng(0), []
    for _ in range(2):
        blotches = cv2.resize(random.normal(0, 8, (side // 8, side // 8)), (side, side))
        colours = np.add(blotches[..., None], (88, 112, 66))
        for corner in np.ndindex(*[-(-side // _PLOT)] * 2):
            top, left = np.multiply(corner, _PLOT) + random.integers(6, 14, 2)
            bottom, right = np.add((top, left), random.integers(26, 42, 2))
            colours[top + 4 : bottom + 4, left + 4 : right + 4] *= 0.4
            colours[top:bottom, left:right] = random.choice(_ROOFS)
            colours[(top + bottom) // 2 : bottom, left:right] *= 0.8
        colours = cv2.GaussianBlur(colours + random.normal(0, 4, colours.shape), (0, 0), 0.7)
        planes = dict(zip(("red", "green", "blue"), colours.transpose(2, 0, 1), strict=True))
        planes["nir"] = planes["green"]
        tile = np.dstack([planes.get(band, np.zeros((side, side))) for band in bands])
        tiles.append(tile.clip(0, 255).astype(np.uint8))
    return tiles


def agrees(found: Sequence[Array], expected: Sequence[Array], precision: str) -> bool:
    """Half precision is not trusted on the evidence of tiles in which nothing was seen."""
    level = float(np.mean(expected))
    if precision != "fp32" and level < _FAINT:
        return False
    return all(
        np.abs(first.astype(np.int16) - second).mean() <= _TOLERANCE * max(level, _FAINT)
        for first, second in zip(found, expected, strict=True)
    )
