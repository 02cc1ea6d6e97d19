"""Groups of buildings, from both sides, that are the same thing on the ground."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.changes.building_set import BuildingSet
from bldgx.core.arrays import Array
from bldgx.scoring.overlaps import Overlaps, find_overlaps, groups_of

# Two buildings are linked if they share this much of the smaller.
_LINKED = 0.3


@dataclass(frozen=True)
class Members:
    """One side's part in the groups. ``group`` is that of each building."""

    group: Array
    count: int

    def total(self, values: Array) -> Array:
        return np.bincount(self.group, values, self.count)

    def of(self, groups: Array) -> list[Array]:
        """The rows in each of some groups."""
        order, starts = self._index
        return [
            order[a:b]
            for a, b in zip(starts[groups].tolist(), starts[groups + 1].tolist(), strict=True)
        ]

    def shapes(self, buildings: BuildingSet, groups: Array) -> Array:
        """One geometry for each of some groups that have members on this side."""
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
    """``shared`` is the area in each group that both sides cover."""

    now: Members
    before: Members
    shared: Array


def link(now: BuildingSet, before: BuildingSet) -> Groups:
    parts = [Overlaps(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for rows in now.neighbourhoods():
        others = before.meeting(now.bounds[rows])
        first, second, area = find_overlaps(now.shapes(rows), before.shapes(others))
        parts.append(Overlaps(rows[first], others[second], area))
    first, second, area = map(np.concatenate, zip(*parts, strict=True))
    linked = area >= _LINKED * np.minimum(now.area[first], before.area[second])
    for rows, side in ((first, now), (second, before)):
        # A building that lies across several others, and far enough on none, joins the nearest.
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
