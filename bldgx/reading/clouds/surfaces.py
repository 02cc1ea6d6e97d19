"""From points to the value that each gives its cell, and from the cells to surfaces and roofs.

A cell of the first plane holds its highest return other than the ground's, and one of the second
its highest ground. A building's return outranks any other, and a tree's only says that the cell was
seen.
"""

from typing import Any, NamedTuple

import cv2
import numpy as np

from bldgx.core.arrays import Array

# These are the classes of ASPRS. Water, rails and roads are ground too. The left-out ones are
# noise, wires and their towers.
_GROUND, BUILDING, _TREES, _LEFT_OUT = [2, 8, 9, 10, 11], 6, [3, 4, 5], [7, 13, 14, 15, 16, 18]
_SEEN, _IS_BUILDING = 1, 2**30
# An elevation is stored in millimetres above this many metres.
_DEEPEST = -12_000
# Heights are carried this many cells into a hole, and the ground counts as seen a little further.
_FILLED = 2
_SEEN_AROUND = 3.0  # metres
_WIRE, _STEP = 2.5, 1.5  # metres
_GROUND_VOTES, _EMPTY_VOTES, _UNDER_EAVES = 2.5, 0.6, 0.35
# A tree or an object without a class may hide a building, which is then not known to be gone.
_IF_COVERED = 0.15
_SIGMA = 0.85  # cells
_NEAR = np.ones((3, 3), np.uint8)

_KEEPS, _MASKS, _FLAGS = np.ones(256, bool), np.full(256, -1, np.int32), np.zeros(256, np.int32)
_KEEPS[_LEFT_OUT], _MASKS[_TREES], _FLAGS[_TREES], _FLAGS[BUILDING] = False, 0, _SEEN, _IS_BUILDING
_PLANES = np.isin(np.arange(256), _GROUND).astype(np.int8)


def cell_values(points: Any, z_unit: float) -> tuple[Array, Array, Array]:
    """Return which points count, and each one's value and plane."""
    classes = np.asarray(points.classification)
    scale, offset = (1000 * z_unit * terms[2] for terms in (points.scales, points.offsets))
    millimetres = points.Z * scale + (offset - 1000 * _DEEPEST)
    values = millimetres.clip(_SEEN + 1, _IS_BUILDING - 1).astype(np.int32)
    counts = _KEEPS[classes] & (np.asarray(points.withheld) == 0)
    return counts, values & _MASKS[classes] | _FLAGS[classes], _PLANES[classes]


class Surfaces(NamedTuple):
    """Elevations in metres, with NaN where they are unknown, and where there are returns."""

    top: Array
    ground: Array
    has_return: Array
    is_covered: Array
    is_building: Array
    is_ground: Array
    is_seen: Array

    @classmethod
    def of(cls, planes: Array, cell: float) -> "Surfaces":
        other, ground = planes
        highest = np.maximum(other * (other > _SEEN), ground)
        top = _filled(highest)
        is_building, metres = top >= _IS_BUILDING, _metres(top)
        # A wire or a bird that nobody has classified is high, and at most two cells wide.
        opened = cv2.morphologyEx(np.nan_to_num(metres, nan=1e6), cv2.MORPH_OPEN, _NEAR)
        np.copyto(metres, opened, where=(metres > opened + _WIRE) & ~is_building)
        side = 2 * round(_SEEN_AROUND / cell) + 1
        is_seen = cv2.dilate(((other | ground) > 0).view(np.uint8), np.ones((side, side), np.uint8))
        return cls(
            metres,
            _metres(_filled(ground)),
            highest > 0,
            (other > 0) & (ground == 0),
            is_building,
            ground > 0,
            is_seen > 0,
        )

    def roofs(self) -> Array:
        """Return uint8 probabilities of a building, and of a wall between two."""
        is_roof = self.is_building & self.has_return
        # Ground that is seen under a roof shows that the eaves overhang the wall there. An empty
        # cell is more often a wall's shadow than a roof.
        votes = np.select(
            [is_roof, self.is_ground, self.has_return], [1, _GROUND_VOTES, 1], _EMPTY_VOTES
        )
        for_roof = is_roof * np.where(self.is_ground, _UNDER_EAVES, 1)
        roof, whole = (
            cv2.GaussianBlur(plane.astype(np.float32), (0, 0), _SIGMA)
            for plane in (for_roof, votes)
        )
        building = np.maximum(roof / whole, _IF_COVERED * self.is_covered)
        level = cv2.medianBlur(np.nan_to_num(self.top), 3)
        step = cv2.morphologyEx(
            level, cv2.MORPH_GRADIENT, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        )
        edge = np.clip(step / _STEP - 0.5, 0, 1) * self.is_building
        return np.rint(255 * np.stack([building, edge])).astype(np.uint8)


def _metres(values: Array) -> Array:
    metres = (values & _IS_BUILDING - 1) * 0.001 + _DEEPEST
    return np.where(values > 0, metres, np.nan).astype(np.float32)


def _filled(values: Array) -> Array:
    """Give each empty cell the value of a neighbour, and not a mean, which would blur the walls."""
    for _ in range(_FILLED):
        padded, values = np.pad(values, 1), values.copy()
        for neighbours in (
            padded[1:-1, :-2],
            padded[2:, 1:-1],
            padded[1:-1, 2:],
            padded[:-2, 1:-1],
        ):
            np.copyto(values, neighbours, where=values == 0)
    return values
