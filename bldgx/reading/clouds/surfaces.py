"""From points to the value that each gives its cell, and from the cells to surfaces and roofs.

A cell of the first plane holds its highest return other than the ground's, and one of the second
its highest ground. A building's return outranks any other, and a tree's only says that the cell was
seen.
"""

from typing import Any

import cv2
import numpy as np

from bldgx.core.arrays import Array

# These are the classes of ASPRS. Water, rails and roads are ground too. The left-out ones are
# noise, wires and their towers.
GROUND, BUILDING, _TREES, _LEFT_OUT = [2, 8, 9, 10, 11], 6, [3, 4, 5], [7, 13, 14, 15, 16, 18]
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
# The lengths in cells suit a cloud that fills this share of them. Where it is sparser, as beside
# the overlap of two flight strips, they grow by one of these factors.
_USUAL_SHARE, _SPACINGS, _NEIGHBOURHOOD = 0.7, (1, 1.4, 2, 2.8, 4), (33, 33)
# No cell's values depend on a cell that is further away than this.
HALO = 48
_NEAR = np.ones((3, 3), np.uint8)

_KEEPS, _MASKS, _FLAGS = np.ones(256, bool), np.full(256, -1, np.int32), np.zeros(256, np.int32)
_KEEPS[_LEFT_OUT], _MASKS[_TREES], _FLAGS[_TREES], _FLAGS[BUILDING] = False, 0, _SEEN, _IS_BUILDING
_PLANES = np.isin(np.arange(256), GROUND).astype(np.int8)


def cell_values(points: Any, z_unit: float) -> tuple[Array, Array, Array]:
    """Return which points count, and each one's value and plane."""
    classes = np.asarray(points.classification)
    scale, offset = (1000 * z_unit * terms[2] for terms in (points.scales, points.offsets))
    millimetres = points.Z * scale + (offset - 1000 * _DEEPEST)
    values = millimetres.clip(_SEEN + 1, _IS_BUILDING - 1).astype(np.int32)
    counts = _KEEPS[classes] & (np.asarray(points.withheld) == 0)
    return counts, values & _MASKS[classes] | _FLAGS[classes], _PLANES[classes]


class Surfaces:
    """``top`` and ``ground`` are elevations in metres, with NaN where they are unknown."""

    def __init__(self, planes: Array, cell: float) -> None:
        self._other, self._ground = other, ground = planes
        highest, is_hit = (
            np.maximum(other * (other > _SEEN), ground),
            ((other | ground) > 0).view(np.uint8),
        )
        around = np.ones((2 * round(_SEEN_AROUND / cell) + 1,) * 2, np.uint8)
        self.is_seen = cv2.dilate(is_hit, around)
        hits, surveyed = (
            cv2.boxFilter(mask, cv2.CV_32F, _NEIGHBOURHOOD)
            for mask in (is_hit, cv2.erode(self.is_seen, around))
        )
        self._share = np.clip((hits + 1e-3) / (surveyed + 1e-3), 0.01, _USUAL_SHARE)
        spacing = np.sqrt(np.log1p(np.float32(-_USUAL_SHARE)) / np.log1p(-self._share))
        self._spacing = np.array(_SPACINGS, np.float32)[
            np.searchsorted(1.2 * np.array(_SPACINGS[:-1]), spacing)
        ]
        # Ground that is too thinly surveyed to show a house does not count as seen.
        self.is_seen[spacing > 1.5 * _SPACINGS[-1]] = 0

        top = self._filled(highest)
        self._is_building, self._has_return = top >= _IS_BUILDING, highest > 0
        self.top, self.ground = (
            _metres(top * (self._is_building | (highest > 0) | (other == 0))),
            _metres(self._filled(ground)),
        )
        # A wire or a bird that nobody has classified is high, and at most two cells wide.
        opened = cv2.morphologyEx(np.nan_to_num(self.top, nan=1e6), cv2.MORPH_OPEN, _NEAR)
        np.copyto(self.top, opened, where=(self.top > opened + _WIRE) & ~self._is_building)

    def roofs(self) -> Array:
        """Return uint8 probabilities of a building and of a wall between two, and an alpha band."""
        is_roof, is_ground = self._is_building & self._has_return, self._ground > 0
        # Ground that is seen under a roof shows that the eaves overhang the wall there. An empty
        # cell is more often a wall's shadow than a roof, unless most cells are empty.
        odds = self._share / (1 - self._share) * (1 - _USUAL_SHARE) / _USUAL_SHARE
        votes = np.select(
            [is_roof, is_ground, self._has_return], [1, _GROUND_VOTES, 1], _EMPTY_VOTES * odds
        )
        planes = np.dstack([is_roof * np.where(is_ground, _UNDER_EAVES, 1), votes]).astype(
            np.float32
        )
        building = np.float32(_IF_COVERED) * ((self._other > 0) & ~is_ground)
        for spacing in np.unique(self._spacing).tolist():
            roof, whole = cv2.split(cv2.GaussianBlur(planes, (0, 0), _SIGMA * spacing))
            np.maximum(building, roof / whole, out=building, where=self._spacing == spacing)
        level = cv2.medianBlur(np.nan_to_num(self.top), 3)
        step = cv2.morphologyEx(
            level, cv2.MORPH_GRADIENT, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3))
        )
        edge = np.clip(step / _STEP - 0.5, 0, 1) * self._is_building
        return np.rint(255 * np.stack([building, edge, self.is_seen])).astype(np.uint8)

    def _filled(self, values: Array) -> Array:
        """Give each empty cell a neighbour's value, and not a mean, which would blur the walls."""
        for done in range(round(_FILLED * self._spacing.max())):
            padded, values = np.pad(values, 1), values.copy()
            is_open = (values == 0) & (_FILLED * self._spacing > done + 0.5)
            for rows, columns in ((1, 0), (2, 1), (1, 2), (0, 1)):
                neighbours = padded[rows:, columns:][: len(values), : values.shape[1]]
                np.copyto(values, neighbours, where=is_open & (values == 0))
        return values


def _metres(values: Array) -> Array:
    metres = (values & _IS_BUILDING - 1) * 0.001 + _DEEPEST
    return np.where(values > 0, metres, np.nan).astype(np.float32)
