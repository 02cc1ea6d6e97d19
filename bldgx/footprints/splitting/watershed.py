"""The marker-controlled watershed, and what lies along the borders that it draws."""

from typing import NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array

_NEIGHBOURS = ((np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1]))


def level(probability: float) -> float:
    """Convert a probability to the 0 to 255 scale on which probabilities are stored as uint8."""
    return probability * 255


def above(plane: Array, probability: float) -> Array:
    """Return the mask of the pixels in a uint8 plane that exceed ``probability``."""
    return plane > int(level(probability))


def components(mask: Array) -> Array:
    """Number the 4-connected parts of a mask, from 1."""
    return np.asarray(cv2.connectedComponents(mask.view(np.uint8), connectivity=4)[1], np.int32)


class Roof(NamedTuple):
    """A connected ``mask`` of building pixels, the probabilities over its box, and a pixel's m2.

    ``aspect`` is a pixel's height on the ground over its width.
    """

    mask: Array
    building: Array
    edge: Array
    pixel_area: float
    aspect: float

    @property
    def relief(self) -> Array:
        """The edge probability less the building probability, as uint8 below 255."""
        return cv2.addWeighted(self.edge, 0.5, self.building, -0.5, 127)

    def areas(self, labels: Array) -> Array:
        """Return the m2 of each label, and 0 for the background."""
        areas = np.bincount(labels.ravel()) * self.pixel_area
        areas[0] = 0
        return areas


def flood(relief: Array, seeds: Array, mask: Array) -> Array:
    """Grow the seeds over a mask, flooding the lowest ``relief`` first.

    All values of ``relief`` must be below 255, and no two seeds may touch. A part of the mask that
    holds no seed stays 0.
    """
    ground, seeds, mask = (
        cv2.copyMakeBorder(plane, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=0)
        for plane in (relief, seeds, mask.view(np.uint8))
    )
    ground[mask == 0] = 255
    # OpenCV floods in order of the largest difference in any channel between adjacent pixels.
    # Storing the relief in two channels in a chessboard pattern makes that difference equal to the
    # higher of the two pixels' levels.
    colours = np.zeros((*ground.shape, 3), np.uint8)
    for row, column in np.ndindex(2, 2):
        colours[row::2, column::2, row ^ column] = ground[row::2, column::2]
    # OpenCV also floods outside the mask. A part that it reached only from there has no seed, so it
    # stays unlabelled until _fill_lines assigns it.
    basins = components((cv2.watershed(colours, seeds.copy()) > 0) & mask.view(bool))
    numbers = np.zeros(basins.max() + 1, np.int32)
    numbers[basins[seeds > 0]] = seeds[seeds > 0]
    labels = numbers.take(basins)
    _fill_lines(labels, mask.view(bool), ground)
    return labels[1:-1, 1:-1]


def _fill_lines(labels: Array, mask: Array, ground: Array) -> None:
    """Give each unlabelled pixel of the mask its lowest labelled neighbour's label, in place."""
    flat, width = labels.ravel(), labels.shape[1]
    left = np.flatnonzero(mask & (labels == 0))
    while len(left):
        around = left[:, None] + (-width, -1, 1, width)
        lowest = np.where(flat[around] > 0, ground.take(around), 255).argmin(axis=1)
        flat[left] = flat[around[np.arange(len(left)), lowest]]
        if not flat[left].any():
            break
        left = left[flat[left] == 0]


class Borders:
    """The borders between labels. ``sides`` has a column with the two labels of each."""

    def __init__(self, labels: Array) -> None:
        places = np.arange(labels.size).reshape(labels.shape)
        sides = []
        for one, other in _NEIGHBOURS:
            meet = (labels[one] != labels[other]) & (labels[one] > 0) & (labels[other] > 0)
            sides.append(np.stack([places[one][meet], places[other][meet]]))
        self._pairs = np.concatenate(sides, axis=1)
        self._labels = labels.take(self._pairs).astype(np.int64)
        self._group()

    def join(self, new_labels: Array) -> None:
        """Give each label a new one. The borders within a new label vanish."""
        labels = new_labels[self._labels]
        is_border = labels[0] != labels[1]
        self._labels, self._pairs = labels[:, is_border], self._pairs[:, is_border]
        self._group()

    def mean(self, plane: Array) -> Array:
        """Return the mean probability of a uint8 plane along each border, from 0 to 1."""
        totals = np.bincount(self._border_of_pair, plane.take(self._pairs).sum(axis=0))
        return totals / np.bincount(self._border_of_pair) / (2 * 255)

    def pixels(self, is_chosen: Array) -> Array:
        """Return the flat indices of the pixels on both sides of the chosen borders."""
        return self._pairs[:, is_chosen[self._border_of_pair]]

    def _group(self) -> None:
        keys = self._labels.min(axis=0) << 32 | self._labels.max(axis=0)
        keys, self._border_of_pair = np.unique(keys, return_inverse=True)
        self.sides = np.stack([keys >> 32, keys & 0xFFFFFFFF])
