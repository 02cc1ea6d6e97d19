"""Finds where two sets of polygons overlap, and merges polygons that touch."""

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

# A side ends short of another if this share of the other's buildings, and at least this many, lie
# over this many metres from all of its own.
_FAR_SHARE, _FEWEST_FAR, _FAR = 0.2, 8, 60
_REACH_SAMPLE = 20_000


class Overlaps(NamedTuple):
    """For each overlapping pair, its index in each of the two sets and the area that it shares."""

    first: Array
    second: Array
    area: Array


def in_chunks(function: Callable[..., Array], *columns: Array) -> Array:
    """Apply a vectorised shapely function to arrays in chunks, using all cores.

    Threads are enough for this, because shapely releases the GIL.
    """
    count = len(columns[0]) // _CHUNK + 1
    with ThreadPoolExecutor(min(usable_cores(), count)) as pool:
        parts = pool.map(function, *(np.array_split(column, count) for column in columns))
        return np.concatenate(list(parts))


def find_overlaps(first: Array, second: Array) -> Overlaps:
    """Return every pair of polygons, one from each set, whose intersection has an area."""
    left, right = shapely.STRtree(second).query(first)
    area = in_chunks(
        lambda a, b: shapely.area(shapely.intersection(a, b)), first[left], second[right]
    )
    return Overlaps(left[area > 0], right[area > 0], area[area > 0])


def groups_of(count: int, first: Array, second: Array) -> Array:
    """Return the connected component of each of ``count`` items, given the linked pairs."""
    links = coo_array((np.ones(len(first), bool), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def dissolve(polygons: Array) -> Array:
    """Merge the polygons that touch or overlap. If none do, return the same array object."""
    first, second = shapely.STRtree(polygons).query(polygons)
    first, second = first[first < second], second[first < second]
    linked = in_chunks(shapely.intersects, polygons[first], polygons[second])
    if not linked.any():
        return polygons
    return unite(polygons, groups_of(len(polygons), first[linked], second[linked]))


def unite(polygons: Array, groups: Array) -> Array:
    """Return the union of each group's polygons, in order of group number."""
    counts = np.unique(groups, return_counts=True)[1]
    members = np.split(polygons[np.argsort(groups)], np.cumsum(counts))[:-1]
    united = [parts[0] if len(parts) == 1 else shapely.union_all(parts) for parts in members]
    return np.array(united, object)


def share_beyond(centres: Array, others: Array) -> float:
    """The share of one side's buildings that lie far outside the other's hull, or 0 if few do."""
    if not (len(centres) and len(others)):
        return 0.0
    reach = shapely.multipoints(others).convex_hull.buffer(_FAR)
    far = ~shapely.contains_xy(reach, centres)
    return float(far.mean()) if far.sum() >= _FEWEST_FAR and far.mean() > _FAR_SHARE else 0.0


def reach_warning(
    centres: Array, other: Array, name: str, other_name: str, outcome: str
) -> list[str]:
    """A warning if many of one side's buildings lie far from all of the other's, or else nothing.

    ``centres`` and ``other`` are points in metres, and ``outcome`` says what becomes of those.
    """
    from scipy.spatial import KDTree

    if not (len(centres) and len(other)):
        return []
    sample = centres[:: -(-len(centres) // _REACH_SAMPLE)]
    far = KDTree(other).query(sample, distance_upper_bound=_FAR)[0] > _FAR
    if far.sum() < _FEWEST_FAR or far.mean() <= _FAR_SHARE:
        return []
    return [
        f"{far.mean():.0%} of the buildings of {name} lie far beyond those of {other_name}, and "
        f"{outcome}; if that covers only a part, give the part as --aoi."
    ]
