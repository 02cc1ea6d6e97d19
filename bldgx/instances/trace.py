"""The borders of labelled pixels, as arcs that neighbours share.

Points are complex numbers, column + row * 1j, from the array's top left corner.
"""

from dataclasses import dataclass
from functools import cached_property

import cv2
import numpy as np

from bldgx.arrays import Array
from bldgx.box import Box

BACKGROUND, BEYOND = 0, -1
_BLUR_OF_SHARED_WALLS = 8.0


@dataclass(eq=False)
class Arc:
    """A stretch of border with one label on each side.

    ``corners`` are the pixel corners along it, both ends included. ``points`` has one entry
    between each two: where the probability crosses the threshold. A closed arc is a whole ring.
    ``blur`` is the distance in pixels over which the probability falls from one to zero.
    """

    corners: Array
    points: Array
    inside: int
    outside: int
    closed: bool
    blur: float

    @cached_property
    def ends(self) -> tuple[complex, complex]:
        return complex(self.corners[0]), complex(self.corners[-1])


Ring = list[tuple[Arc, bool]]
"""Arcs in order, each with whether it runs forwards."""


def trace(
    labels: Array, boxes: dict[int, Box], building: Array, missing: Array, threshold: float
) -> dict[int, list[Ring]]:
    """The rings of each label in ``boxes``, the outer ring first."""
    padded = cv2.copyMakeBorder(labels, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=BEYOND)
    shared: dict[tuple[complex, complex, int], Arc] = {}
    rings: dict[int, list[Ring]] = {}
    for label, box in boxes.items():
        rings[label] = []
        for corners in _pixel_rings(labels[box.top : box.bottom, box.left : box.right] == label):
            corners += complex(box.left, box.top)
            middles, inwards = (corners[1:] + corners[:-1]) / 2, np.diff(corners) * -0.5j
            inner, outer = middles + inwards, middles - inwards + (1 + 1j)
            rows, columns = outer.imag.astype(int), outer.real.astype(int)
            others = padded[rows, columns]
            beside = (rows - 1) % labels.shape[0], (columns - 1) % labels.shape[1]
            high = building[inner.imag.astype(int), inner.real.astype(int)].astype(float)
            low = building[beside]
            fades = (others == BACKGROUND) & (low < threshold) & ~missing[beside]
            crossing = np.where(fades, (high - threshold) / np.maximum(high - low, 1), 0.5)
            points = middles + inwards * (1 - 2 * crossing)
            fall = float((high - low).sum(where=fades))
            blur = 255 * np.count_nonzero(fades) / fall if fall > 0 else _BLUR_OF_SHARED_WALLS
            rings[label].append(_arcs(label, corners, points, others, blur, shared))
    return rings


def _pixel_rings(mask: Array) -> list[Array]:
    # At twice the size, each border pixel that OpenCV visits lies in one corner of a real pixel.
    doubled = cv2.resize(mask.view(np.uint8), None, fx=2, fy=2, interpolation=cv2.INTER_NEAREST)
    contours, family = cv2.findContours(doubled, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE)
    rings = []
    for index in np.argsort(family[0, :, 3] >= 0, kind="stable"):
        visited = ((contours[index][:, 0] + 1) >> 1).astype(float).view(complex)[:, 0]
        visited = np.concatenate([visited, visited[:1]])
        rings.append(np.concatenate([visited[:1], visited[1:][visited[1:] != visited[:-1]]]))
    return rings


def _arcs(
    label: int,
    corners: Array,
    points: Array,
    others: Array,
    blur: float,
    shared: dict[tuple[complex, complex, int], Arc],
) -> Ring:
    count = len(points)
    starts = (np.flatnonzero(others[1:] != others[:-1]) + 1).tolist()
    closed = not starts
    if closed:
        # From the sharpest corner, so that no wall or curve is cut in two.
        around = np.concatenate([points[-4:], points, points[:4]])
        starts = [int(np.abs(around[:-8] + around[8:] - 2 * points).round(6).argmax())]
    elif others[0] != others[-1]:
        starts.insert(0, 0)
    corners, points = np.concatenate([corners[:-1], corners]), np.concatenate([points, points])
    ring: Ring = []
    for start, stop in zip(starts, [*starts[1:], starts[0] + count], strict=True):
        own, other = corners[start : stop + 1], int(others[start])
        if other > BACKGROUND:
            first = int(np.lexsort((points[start:stop].real, points[start:stop].imag))[0])
            key = (points[start + first], complex(own.sum() - closed * own[0]), stop - start)
            if key in shared:
                ring.append((shared[key], False))
                continue
        arc = Arc(own, points[start:stop], label, other, closed, blur)
        if other > BACKGROUND:
            shared[key] = arc
        ring.append((arc, True))
    return ring
