"""Each building as one point and one area, so that it counts once wherever borders cut it."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from bldgx.core.arrays import Array
from bldgx.footprints.measures import ground_matrices
from bldgx.footprints.seen_area import seen_area
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.polygons import repair
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.writing.blocks import metric_code

# Points move this many metres east and north, so that none lies exactly on a border.
_NUDGE = np.array([1.3e-3, 1.1e-3])
_MOST_BEYOND = 0.02
_POINTS_AT_ONCE = 200_000
# Two dots within this many metres are one double click.
_SAME_DOT = 1.0


@dataclass(frozen=True)
class Census:
    """``rows`` are the buildings' rows in ``layer``, and ``points`` lie inside them, in its CRS."""

    layer: StoredLayer
    rows: Array
    points: Array
    areas: Array

    @classmethod
    def of(cls, layer: StoredLayer) -> "Census":
        parts = [(np.empty(0, int), np.empty((0, 2)), np.empty(0))]
        for chunk in layer.chunks():
            rows = chunk.start + np.flatnonzero(layer.is_building[chunk])
            points = shapely.get_coordinates(inner_points(layer.shapes(rows)))
            unit_areas = np.abs(np.linalg.det(ground_matrices(points, layer.crs)))
            points += _NUDGE / np.sqrt(unit_areas)[:, None]
            parts.append((rows, points, layer.areas[rows] * unit_areas))
        return cls(layer, *map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of_dots(cls, layer: StoredLayer) -> "Census":
        """Each point of a multipoint is a building, and dots on the same spot are one."""
        rows = np.flatnonzero(layer.is_building)
        shapes = wkb_tools.parse(layer.features.wkb[rows])
        points, owners = shapely.get_coordinates(shapes, return_index=True)
        units = np.sqrt(np.abs(np.linalg.det(ground_matrices(points, layer.crs))))
        repeats = KDTree(points).query_pairs(_SAME_DOT / np.median(units), output_type="ndarray")
        kept = np.setdiff1d(np.arange(len(points)), repeats[:, 1])
        if dropped := len(points) - len(kept):
            layer = layer.warn(f"{dropped:,} dots lie on top of others, and are not counted.")
        points += _NUDGE / units[:, None]
        return cls(layer, rows[owners[kept]], points[kept], np.zeros(len(kept)))

    def seen_area(self) -> shapely.Geometry | None:
        """Return where the buildings were looked for, in their CRS, if the layer records that.

        The record is void once the buildings of another run have been added to the layer.
        """
        if (seen := seen_area(self.layer.metadata)) is None:
            return None
        crs = seen.crs and self.layer.crs
        area = shapely.union_all(repair(crs_tools.reproject(seen.geometries, seen.crs, crs)))
        shapely.prepare(area)
        beyond = (~shapely.intersects_xy(area, self.points)).sum()
        return None if area.is_empty or beyond > _MOST_BEYOND * len(self.points) + 1 else area

    def points_in(self, crs: str | None) -> Array:
        return converted(self.points, self.layer.crs, crs)

    def zone_of(self, zones: Array, crs: str | None) -> Array:
        """Return the index of the first zone that holds each building, or -1 if none does."""
        zone, building = members(self.points_in(crs), zones)
        first = np.full(len(self.rows), len(zones))
        np.minimum.at(first, building, zone)
        return np.where(first < len(zones), first, -1)


def converted(points: Array, source: str | None, target: str | None) -> Array:
    return np.column_stack(crs_tools.convert(points[:, 0], points[:, 1], source, target))


def members(points: Array, zones: Array) -> Array:
    """Return the index of the zone and of the point, for each point in each zone."""
    pairs = [np.empty((2, 0), int)]
    for start in range(0, len(points), _POINTS_AT_ONCE):
        tree = shapely.STRtree(shapely.points(points[start : start + _POINTS_AT_ONCE]))
        pairs.append(tree.query(zones, "intersects") + np.array([[0], [start]]))
    return np.hstack(pairs)


def inner_points(shapes: Array) -> Array:
    """Return each shape's centroid or, where that lies outside it, another point within."""
    points = shapely.centroid(shapes)
    outside = ~shapely.intersects(shapes, points)
    points[outside] = shapely.point_on_surface(shapes[outside])
    return points


def metric_crs(crs: str | None, place: shapely.Geometry) -> str | None:
    """Return a CRS in which a grid of true squares can be laid around a place."""
    return f"EPSG:{metric_code(crs, place)}" if crs and crs_tools.is_on_earth(crs) else crs


def squares(cells: Array, size: float) -> Array:
    """Return the polygon of each ``(column, row)`` of a grid that starts at the CRS's origin."""
    return shapely.box(*(np.hstack([cells, cells + 1]) * size).T)
