"""Groups the buildings, from both sides of a comparison, that are the same thing on the ground."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.scoring.overlaps import Overlaps, find_overlaps, groups_of
from bldgx.scoring.plane import BuildingSet

# Two buildings are linked if their overlap covers at least this share of the smaller one.
_LINKED = 0.3


@dataclass(frozen=True)
class Members:
    """Assigns one side's buildings to ``count`` groups. ``group`` holds each building's group."""

    group: Array
    count: int

    def total(self, values: Array) -> Array:
        """Sum ``values``, which has one entry per building, over each group."""
        return np.bincount(self.group, values, self.count)

    def of(self, groups: Array) -> list[Array]:
        """Return the indices of the buildings in each of ``groups``."""
        order, starts = self._index
        return [
            order[a:b]
            for a, b in zip(starts[groups].tolist(), starts[groups + 1].tolist(), strict=True)
        ]

    def shapes(self, buildings: BuildingSet, groups: Array) -> Array:
        """Return the union of the buildings in each of ``groups``, none of which may be empty."""
        order, starts = self._index
        shapes = buildings.shapes(order[starts[groups]])
        several = np.flatnonzero(starts[groups + 1] - starts[groups] > 1)
        for index, rows in zip(several, self.of(groups[several]), strict=True):
            shapes[index] = shapely.union_all(buildings.shapes(rows))
        return shapes

    @cached_property
    def _index(self) -> tuple[Array, Array]:
        sizes = np.bincount(self.group, minlength=self.count)
        return np.argsort(self.group, kind="stable"), np.concatenate([[0], np.cumsum(sizes)])


class Groups(NamedTuple):
    """The groups' members on each side. ``shared`` is each group's area that both sides cover."""

    now: Members
    before: Members
    shared: Array


def link(now: BuildingSet, before: BuildingSet) -> Groups:
    """Group the buildings of both sides by overlap. An unlinked building is a group of its own."""
    parts = [Overlaps(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for rows in now.neighbourhoods():
        others = before.meeting(now.bounds[rows])
        first, second, area = find_overlaps(now.shapes(rows), before.shapes(others))
        parts.append(Overlaps(rows[first], others[second], area))
    first, second, area = map(np.concatenate, zip(*parts, strict=True))
    linked = area >= _LINKED * np.minimum(now.area[first], before.area[second])
    for rows, side in ((first, now), (second, before)):
        # A building may overlap several others enough in total, but too little to link with any
        # one. It is then linked to the one that it overlaps most.
        covered = np.bincount(rows, area, len(side)) >= _LINKED * side.area
        largest = np.zeros(len(side))
        np.maximum.at(largest, rows, area)
        is_alone = np.bincount(rows[linked], minlength=len(side)) == 0
        linked |= (covered & is_alone)[rows] & (area == largest[rows])
    group = groups_of(len(now) + len(before), first[linked], second[linked] + len(now))
    count = int(group.max(initial=-1)) + 1
    inside = group[first] == group[second + len(now)]
    return Groups(
        Members(group[: len(now)], count),
        Members(group[len(now) :], count),
        np.bincount(group[first[inside]], area[inside], count),
    )
