"""Opens the narrow gaps between houses, where the building probability dips but stays high."""

import numpy as np

from bldgx.core.arrays import Array

_NEIGHBOURS = ((np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1]))


def gap_pixels(labels: Array, building: Array, level: float) -> Array:
    """Return the mask of the pixels on both sides of each border that is a gap.

    The border between two labels is a gap if ``building`` along it is below ``level`` on average.
    """
    places = np.arange(labels.size).reshape(labels.shape)
    sides = []
    for one, other in _NEIGHBOURS:
        meet = (labels[one] != labels[other]) & (labels[one] > 0) & (labels[other] > 0)
        sides.append(np.stack([places[one][meet], places[other][meet]]))
    pairs = np.concatenate(sides, axis=1)
    first, second = np.sort(labels.take(pairs).astype(np.int64), axis=0)
    borders = np.unique(first << 32 | second, return_inverse=True)[1]
    means = np.bincount(borders, building.take(pairs).mean(axis=0)) / np.bincount(borders)
    gaps = np.zeros(labels.shape, bool)
    gaps.put(pairs[:, means[borders] < level], True)
    return gaps
