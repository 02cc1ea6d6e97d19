"""The extent and the statistics of every label in an image, from its runs along the rows."""

from functools import cached_property

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box


class Regions:
    """Everything is listed by first pixel, an order that holds in any cut of the image."""

    def __init__(self, labels: Array) -> None:
        flat, width = labels.ravel(), labels.shape[1]
        changes = np.empty(flat.size, bool)
        np.not_equal(flat[1:], flat[:-1], out=changes[1:])
        changes[::width] = True
        self._cuts = np.flatnonzero(changes)
        numbers = flat[self._cuts]
        labelled = np.flatnonzero(numbers)
        self._runs = labelled[np.argsort(numbers[labelled], kind="stable")]
        self._firsts = np.flatnonzero(np.diff(numbers[self._runs], prepend=0))
        self._order = np.argsort(self._runs[self._firsts])
        self._rows, self._columns = np.divmod(self._cuts, width)
        self._lengths = np.diff(self._cuts, append=flat.size)
        leading = self._runs[self._firsts][self._order]
        self.numbers = numbers[leading]
        self.anchors = np.column_stack([self._rows[leading], self._columns[leading]])
        self.pixels = self._join(np.add, self._lengths)

    @cached_property
    def boxes(self) -> dict[int, Box]:
        sides = (
            self.anchors[:, 0],
            self._join(np.minimum, self._columns),
            self._join(np.maximum, self._rows) + 1,
            self._join(np.maximum, self._columns + self._lengths),
        )
        boxes = map(Box, *(side.tolist() for side in sides))
        return dict(zip(self.numbers.tolist(), boxes, strict=True))

    def total(self, plane: Array) -> Array:
        by_run = np.add.reduceat(plane.ravel(), self._cuts, dtype=np.uint32)
        return self._join(np.add, by_run.astype(np.int64))

    def peak(self, plane: Array) -> Array:
        return self._join(np.maximum, np.maximum.reduceat(plane.ravel(), self._cuts))

    def _join(self, operation: np.ufunc, by_run: Array) -> Array:
        return operation.reduceat(by_run[self._runs], self._firsts)[self._order]


def relabel(labels: Array, connectivity: int) -> Array:
    """Numbers the connected parts of every label apart, from 1. ``connectivity`` is 4 or 8."""
    parts, last = np.zeros(labels.shape, np.int32), 0
    for label, (top, left, bottom, right) in Regions(labels).boxes.items():
        region = labels[top:bottom, left:right] == label
        count, numbers = cv2.connectedComponents(region.view(np.uint8), connectivity=connectivity)
        np.add(numbers, last, out=parts[top:bottom, left:right], where=region)
        last += count - 1
    return parts


def depths(labels: Array) -> Array:
    """Return how many pixels the centre of each labelled pixel lies within its label."""
    plane, around = labels.astype(np.float32), np.ones((3, 3), np.uint8)
    is_inner = (cv2.erode(plane, around, borderValue=0) == cv2.dilate(plane, around)) & (labels > 0)
    return (cv2.distanceTransform(is_inner.view(np.uint8), cv2.DIST_L2, 5) + 0.5) * (labels > 0)
