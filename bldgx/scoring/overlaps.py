"""Areas that two sets of polygons share."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bldgx.core.arrays import Array
from bldgx.core.machine import usable_cores

_CHUNK = 4000


class Overlaps(NamedTuple):
    """For each pair that overlaps: its index in both sets, and the shared area."""

    first: Array
    second: Array
    area: Array


def in_chunks(function: Callable[..., Array], *columns: Array) -> Array:
    """A shapely function over arrays, on all cores: GEOS releases the interpreter's lock."""
    count = len(columns[0]) // _CHUNK + 1
    with ThreadPoolExecutor(min(usable_cores(), count)) as pool:
        parts = pool.map(function, *(np.array_split(column, count) for column in columns))
        return np.concatenate(list(parts))


def find_overlaps(first: Array, second: Array) -> Overlaps:
    left, right = shapely.STRtree(second).query(first)
    area = in_chunks(
        lambda a, b: shapely.area(shapely.intersection(a, b)), first[left], second[right]
    )
    return Overlaps(left[area > 0], right[area > 0], area[area > 0])


def groups_of(count: int, first: Array, second: Array) -> Array:
    """The connected group of each of ``count`` items, given the pairs that are linked."""
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def dissolve(polygons: Array) -> Array:
    """Those that touch or overlap become one. The same array comes back if none do."""
    first, second = shapely.STRtree(polygons).query(polygons)
    first, second = first[first < second], second[first < second]
    linked = in_chunks(shapely.intersects, polygons[first], polygons[second])
    if not linked.any():
        return polygons
    return unite(polygons, groups_of(len(polygons), first[linked], second[linked]))


def unite(polygons: Array, groups: Array) -> Array:
    """One geometry for each group, in the order of the groups' numbers."""
    counts = np.unique(groups, return_counts=True)[1]
    members = np.split(polygons[np.argsort(groups)], np.cumsum(counts))[:-1]
    united = [own[0] if len(own) == 1 else shapely.union_all(own) for own in members]
    return np.array(united, object)
