"""Checks that the polygons of a register or of a set of labels are buildings, each drawn once."""

from dataclasses import replace

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.conditions import ALL, takes_all
from bldgx.reading.vectors.features import BATCH
from bldgx.reading.vectors.stored import Role, StoredLayer

# The median building of any town or industrial estate lies within these areas, in m2.
_MEDIAN_AREA = (2, 2000)
_FEWEST_FOR_A_MEDIAN = 10
# A polygon this large, in m2, that holds several others and is mostly empty is a district.
_DISTRICT_AREA, _DISTRICT_MEMBERS = 20_000, 5
_HUGE_AREA = 1_000_000
# Above the first IoU two polygons are one building, and above the second also one version of it.
_SAME_BUILDING, _SAME_VERSION = 0.5, 0.9
# A few buildings that were drawn twice are slips. More than both of these are a history.
_MOST_SLIPS, _MOST_SLIP_SHARE = 5, 0.02
_NEIGHBOURS = 4


def checked(layer: StoredLayer, where: str | None) -> StoredLayer:
    """Set repeats and districts aside, and warn of sizes that buildings do not have."""
    if not layer.is_building.any():
        return layer
    if not takes_all(where):
        layer = _without_repeats(layer)
    if (areas := ground_areas(layer)) is None:
        return layer
    if len(districts := _districts(layer, areas)):
        fate = "" if where else " They are left out; any --where overrules that."
        layer = (layer if where else layer.with_role(districts, Role.DISTRICTS)).warn(
            f"{len(districts):,} large polygons, of up to {areas[districts].max() / 1e4:,.1f} "
            f"ha, contain other buildings and cannot be buildings themselves.{fate}"
        )
    rows = np.setdiff1d(np.flatnonzero(layer.is_building), districts, assume_unique=True)
    doubt = _sizes(areas[rows] / layer.counts[rows])
    return layer.warn(doubt) if doubt else layer


def ground_areas(layer: StoredLayer) -> Array | None:
    """Each feature's area in m2, at the scale of the first building's place. None without a CRS."""
    if not layer.is_building.any() or not crs_tools.is_on_earth(layer.crs):
        return None
    step = 1e-5 if crs_tools.parse(layer.crs or "").is_geographic else 1.0
    x, y = layer.bounds[layer.is_building.argmax(), :2]
    steps = crs_tools.ground_steps(
        x + step * np.array([0, 1, 0]), y + step * np.array([0, 0, 1]), layer.crs
    )
    if not np.isfinite(steps).all():
        return None
    return np.asarray(layer.areas * abs(np.linalg.det(steps)) / step**2)


def _without_repeats(layer: StoredLayer) -> StoredLayer:
    """Of exact copies the first is kept, and of outlines that differ the last."""
    rows = np.flatnonzero(layer.is_building)
    _, first, inverse = np.unique(layer.hashes[rows], return_index=True, return_inverse=True)
    is_copy = rows[first][inverse] != rows
    originals = dict(
        zip(rows[is_copy].tolist(), rows[first][inverse][is_copy].tolist(), strict=True)
    )
    earlier, later, ious = _overlapping(layer, rows[~is_copy])
    originals |= zip(earlier.tolist(), later.tolist(), strict=True)
    if not originals:
        return layer
    layer = replace(layer.with_role(np.array([*originals]), Role.REPEATS), originals=originals)
    versions = len(np.unique(earlier[ious < _SAME_VERSION]))
    if versions > max(_MOST_SLIPS, _MOST_SLIP_SHARE * len(rows)):
        return layer.doubt(
            f"{versions:,} polygons repeat another with a different outline, as older versions do; "
            f"keep one of each with --where, or take all as buildings with {ALL}"
        )
    return layer.warn(f"polygons that repeat another count once; there are {len(originals):,}.")


def _overlapping(layer: StoredLayer, rows: Array) -> tuple[Array, Array, Array]:
    """Return the earlier and the later row of each pair that is one building, and their IoU."""
    from scipy.spatial import KDTree

    centres = (layer.bounds[rows, :2] + layer.bounds[rows, 2:]) / 2
    tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
    found = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
    for start in range(0, len(rows), BATCH):
        near = tree.query(centres[start : start + BATCH], _NEIGHBOURS)[1]
        first, second = np.arange(start, start + len(near)).repeat(_NEIGHBOURS), near.ravel()
        is_pair = (first < second) & (second < len(rows))
        first, second = rows[first[is_pair]], rows[second[is_pair]]
        # The overlap of two polygons is at most that of their bounds, and at most the smaller one.
        a, b, areas = layer.bounds[first], layer.bounds[second], layer.areas[[first, second]]
        sides = np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])
        shared, boxes = sides.clip(0).prod(1), (a[:, 2:] - a[:, :2]).prod(1)
        most = np.minimum(shared, areas.min(0))
        is_near = (most > _SAME_BUILDING * (areas.sum(0) - most)) & (shared > boxes / 3)
        first, second = first[is_near], second[is_near]
        shapes = layer.shapes(first), layer.shapes(second)
        is_near = shapely.intersects(shapes[1], shapely.point_on_surface(shapes[0]))
        first, second = first[is_near], second[is_near]
        shared = shapely.area(shapely.intersection(shapes[0][is_near], shapes[1][is_near]))
        ious = shared / (layer.areas[first] + layer.areas[second] - shared)
        found.append(tuple(values[ious > _SAME_BUILDING] for values in (first, second, ious)))
    earlier, later, ious = map(np.concatenate, zip(*found, strict=True))
    return earlier, later, ious


def _districts(layer: StoredLayer, areas: Array) -> Array:
    large = np.flatnonzero((areas > _DISTRICT_AREA) & (layer.counts == 1))
    shapes, (members, built) = layer.shapes(large), np.zeros((2, len(large)))
    for chunk in layer.chunks() if len(large) else ():
        rows = chunk.start + np.flatnonzero(layer.is_building[chunk])
        outer, inner = shapely.STRtree(layer.shapes(rows)).query(shapes, "contains_properly")
        members += np.bincount(outer, minlength=len(large))
        built += np.bincount(outer, areas[rows[inner]], len(large))
    return large[(members >= _DISTRICT_MEMBERS) & (built < 0.6 * areas[large])]


def _sizes(areas: Array) -> str | None:
    median = np.median(areas)
    if len(areas) >= _FEWEST_FOR_A_MEDIAN and not _MEDIAN_AREA[0] < median < _MEDIAN_AREA[1]:
        size = "large" if median > _MEDIAN_AREA[0] else "small"
        return (
            f"the median polygon is {median:,.1f} m2, which is too {size} for a building; check "
            "its CRS, and that this is not a layer of parcels or symbols (--layer, --where)."
        )
    if areas.max() > _HUGE_AREA:
        return f"one polygon is {areas.max() / 1e4:,.0f} ha, which is too large for a building."
    return None
