"""The count, the area and the density of the buildings in each zone or grid cell."""

from typing import NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.counting import planes
from bldgx.counting.census import Census, metric_crs, squares
from bldgx.errors import InputError
from bldgx.footprints.measures import ground_matrices
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import repair
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.writing.blocks import utm_codes
from bldgx.writing.tables import unused_name

DENSITY = "per_km2"
_POINTS_AT_ONCE = 200_000


class Zones(NamedTuple):
    """``table`` holds each zone's own attributes and then its figures."""

    shapes: Array
    crs: str | None
    table: pyarrow.Table
    outside: int


def by_zone(census: Census, zones: StoredLayer, feedback: Feedback) -> Zones:
    shapes = zones.shapes(slice(None))
    rows = np.flatnonzero(~shapely.is_missing(shapes))
    if not len(rows):
        raise InputError(f"{zones.name} holds no zone; give a layer of polygons.")
    shapes, (zone, building) = shapes[rows], _members(census, shapes[rows], zones.crs)
    homes = np.bincount(building, minlength=len(census.rows))
    if len(homes) and not homes.any():
        raise InputError(
            f"No building lies in a zone of {zones.name}; check that both have the right CRS."
        )
    if outside := int((homes == 0).sum()):
        feedback.warn(
            f"{outside:,} buildings ({outside / len(homes):.1%}) lie in no zone of {zones.name}."
        )
    if twice := int((homes > 1).sum()):
        feedback.warn(
            f"{twice:,} buildings lie in several zones, and count in each of them, but only once "
            "in the total."
        )
    own = zones.attributes.take(rows) if zones.attributes.num_columns else zones.attributes
    table = _figures(own, zone, census.areas[building], _ground_areas(shapes, zones.crs))
    return Zones(shapes, zones.crs, table, outside)


def by_grid(census: Census, size: float) -> Zones:
    """Only the cells that hold a building are listed."""
    crs = census.layer.crs
    plane = metric_crs(crs, shapely.Point(census.points[0])) if len(census.rows) else crs
    if planes.is_true_at(census.points, crs, plane):
        shapes, table = _grid(census.points_in(plane), census.areas, plane, size)
        return Zones(shapes, plane, table, 0)
    codes, grids = utm_codes(census.points, crs), []
    for code in np.unique(codes).tolist():
        plane, (x, y) = f"EPSG:{code}", census.points[codes == code].T
        points = np.column_stack(crs_tools.convert(x, y, crs, plane))
        border = planes.on_zone(planes.zone_in_degrees(code), code)
        shapes, table = _grid(points, census.areas[codes == code], plane, size, border)
        table = table.add_column(0, "grid_crs", [[plane] * len(table)])
        grids.append((planes.in_degrees(shapes, plane), table))
    cells, tables = zip(*grids, strict=True)
    return Zones(np.concatenate(cells), crs_tools.WGS84, pyarrow.concat_tables(tables), 0)


def _grid(
    points: Array, roofs: Array, plane: str | None, size: float, border: shapely.Geometry = None
) -> tuple[Array, pyarrow.Table]:
    """The cells and their figures. A cell ends at the ``border``, where another grid begins."""
    size /= crs_tools.metres_in_unit(plane)
    cells, zone = np.unique(np.floor(points / size).astype(int), axis=0, return_inverse=True)
    shapes = squares(cells, size)
    if border is not None:
        shapes = repair(planes.cut_to(shapes, border))
    middles = shapely.get_coordinates(shapely.centroid(shapes))
    areas = shapely.area(shapes) * np.abs(np.linalg.det(ground_matrices(middles, plane)))
    corners = pyarrow.table({"west": cells[:, 0] * size, "south": cells[:, 1] * size})
    return shapes, _figures(corners, zone.ravel(), roofs, areas)


def _members(census: Census, zones: Array, crs: str | None) -> Array:
    """Return the index of the zone and of the building, for each building in each zone."""
    points, pairs = census.points_in(crs), [np.empty((2, 0), int)]
    for start in range(0, len(points), _POINTS_AT_ONCE):
        tree = shapely.STRtree(shapely.points(points[start : start + _POINTS_AT_ONCE]))
        pairs.append(tree.query(zones, "intersects") + np.array([[0], [start]]))
    return np.hstack(pairs)


def _figures(own: pyarrow.Table, zone: Array, roofs: Array, areas: Array) -> pyarrow.Table:
    counts, built = (np.bincount(zone, weights, len(areas)) for weights in (None, roofs))
    figures = {
        "buildings": counts,
        "area_m2": built.astype(float).round(1),
        "zone_km2": (areas / 1e6).round(6),
        DENSITY: (counts / areas * 1e6).round(1),
        "built_share": (built / areas).round(4),
    }
    names = [
        unused_name(f"zone_{n}", own.schema) if n.lower() in figures else n
        for n in own.column_names
    ]
    return pyarrow.table([*own.columns, *figures.values()], names=[*names, *figures])


def _ground_areas(shapes: Array, crs: str | None) -> Array:
    """Zones can be large, so they are measured in an equal-area projection."""
    if crs is None or not crs_tools.is_on_earth(crs) or not len(shapes):
        return shapely.area(shapes) * crs_tools.metres_in_unit(crs) ** 2
    plane = crs_tools.centred_on(shapes[0].centroid.x, shapes[0].centroid.y, crs)
    return shapely.area(
        crs_tools.reproject(shapely.segmentize(shapes, shapely.length(shapes) / 32), crs, plane)
    )
