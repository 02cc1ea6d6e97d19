"""The count, the area and the density of the buildings in each zone or grid cell."""

from typing import NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.counting import planes
from bldgx.counting.census import Census, converted, members, metric_crs, squares
from bldgx.counting.survey import Interval
from bldgx.errors import InputError
from bldgx.footprints.measures import ground_matrices
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.columns import taken, unused_name, with_column
from bldgx.reading.vectors.polygons import repair, shares_within
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.writing.blocks import utm_codes

DENSITY, SEEN_SHARE = "per_km2", "seen_share"
ESTIMATES = Interval._fields
_WHOLLY_SEEN = 0.98


class Zones(NamedTuple):
    """``table`` holds each zone's own attributes and then its figures. A grid has no ``name``.

    ``outside`` buildings lie in no zone, and ``twice`` in several. The zones ``beyond_imagery``
    and ``beyond_sample`` reach further than those.
    """

    shapes: Array
    crs: str | None
    table: pyarrow.Table
    name: str | None = None
    outside: int = 0
    twice: int = 0
    beyond_imagery: int = 0
    beyond_sample: int = 0
    outside_estimate: Interval | None = None


def by_zone(census: Census, zones: StoredLayer, feedback: Feedback) -> Zones:
    shapes = zones.shapes(slice(None))
    rows = np.flatnonzero(~shapely.is_missing(shapes))
    if not len(rows):
        raise InputError(f"{zones.name} holds no zone; give a layer of polygons.")
    shapes, (zone, building) = shapes[rows], members(census.points_in(zones.crs), shapes[rows])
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
    zones.check_text()
    # The numbers of a GeoPackage's features are no attribute of the zones.
    fields = zones.attributes.drop_columns(["fid"] * (zones.features.key == "fid"))
    table = _figures(
        taken(fields, rows),
        zone,
        census.areas[building],
        ground_areas(shapes, zones.crs),
    )
    return Zones(shapes, zones.crs, table, zones.name, outside, twice)


def by_grid(census: Census, size: float, dots: Array) -> Zones:
    """Only the cells that hold a building, or one of the ``dots`` in its CRS, are listed."""
    crs, places = census.layer.crs, np.vstack([census.points, dots])
    roofs = np.append(census.areas, np.zeros(len(dots)))
    plane = metric_crs(crs, shapely.Point(places[0])) if len(places) else crs
    if planes.is_true_at(places, crs, plane):
        shapes, table = _grid(converted(places, crs, plane), roofs, plane, size)
        return Zones(shapes, plane, table)
    codes, grids = utm_codes(places, crs), []
    for code in np.unique(codes).tolist():
        plane, is_here = f"EPSG:{code}", codes == code
        border = planes.on_zone(planes.zone_in_degrees(code), code)
        points = converted(places[is_here], crs, plane)
        shapes, table = _grid(points, roofs[is_here], plane, size, border)
        table = table.add_column(0, "grid_crs", [[plane] * len(table)])
        grids.append((planes.in_degrees(shapes, plane), table))
    cells, tables = zip(*grids, strict=True)
    return Zones(np.concatenate(cells), crs_tools.WGS84, pyarrow.concat_tables(tables))


def as_far_as_seen(zones: Zones, census: Census, feedback: Feedback) -> Zones:
    """Give the densities of the ground that was looked at, and no figures where none was."""
    if (area := census.seen_area()) is None:
        return zones
    area = repair(crs_tools.reproject(np.array([area]), census.layer.crs, zones.crs))[0]
    shares, table = shares_within(zones.shapes, area).round(4), zones.table
    is_counted = (shares > 0) | (table["buildings"].to_numpy() > 0)
    for name in ("buildings", "area_m2"):
        table = with_column(table, name, pyarrow.array(table[name].to_numpy(), mask=~is_counted))
    for name, digits in ((DENSITY, 1), ("built_share", 4)):
        values = (table[name].to_numpy() / np.where(shares > 0, shares, 1)).round(digits)
        table = with_column(table, name, pyarrow.array(values, mask=shares == 0))
    if partial := int((shares < _WHOLLY_SEEN).sum()):
        feedback.warn(
            f"{partial:,} of the {len(shares):,} zones reach beyond the imagery, and are counted "
            f"only as far as it goes; the field {SEEN_SHARE} says how far."
        )
    return zones._replace(table=with_column(table, SEEN_SHARE, shares), beyond_imagery=partial)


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


def _figures(attributes: pyarrow.Table, zone: Array, roofs: Array, areas: Array) -> pyarrow.Table:
    counts = np.bincount(zone[roofs > 0], minlength=len(areas))
    built = np.bincount(zone, roofs, len(areas))
    figures = {
        "buildings": counts,
        "area_m2": built.astype(float).round(1),
        "zone_km2": (areas / 1e6).round(6),
        DENSITY: (counts / areas * 1e6).round(1),
        "built_share": (built / areas).round(4),
    }
    figure_names = {*figures, *ESTIMATES, SEEN_SHARE}
    fields = [
        field.with_name(
            unused_name(f"zone_{field.name}", [*attributes.column_names, *figure_names])
        )
        if field.name.lower() in figure_names
        else field
        for field in attributes.schema
    ]
    table = pyarrow.table(attributes.columns, schema=pyarrow.schema(fields))
    for name, values in figures.items():
        table = with_column(table, name, values)
    return table


def ground_areas(shapes: Array, crs: str | None) -> Array:
    """Zones can be large, so they are measured in an equal-area projection."""
    if crs is None or not crs_tools.is_on_earth(crs) or not len(shapes):
        return shapely.area(shapes) * crs_tools.metres_in_unit(crs) ** 2
    plane = crs_tools.centred_on(shapes[0].centroid.x, shapes[0].centroid.y, crs)
    return shapely.area(
        crs_tools.reproject(shapely.segmentize(shapes, shapely.length(shapes) / 32), crs, plane)
    )
