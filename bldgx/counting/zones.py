"""The count, the area and the density of the buildings in each zone or grid cell."""

from typing import NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.feedback import Feedback
from bldgx.counting.census import Census, metric_crs, squares
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.writing.tables import unused_name

DENSITY = "per_km2"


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
    shapes, zone = shapes[rows], census.zone_of(shapes[rows], zones.crs)
    if len(zone) and (zone < 0).all():
        raise InputError(
            f"No building lies in a zone of {zones.name}; check that both have the right CRS."
        )
    if outside := int((zone < 0).sum()):
        feedback.warn(
            f"{outside:,} buildings ({outside / len(zone):.1%}) lie in no zone of {zones.name}."
        )
    last = census.zone_of(shapes[::-1], zones.crs)
    if twice := int(((zone >= 0) & (zone != len(shapes) - 1 - last)).sum()):
        feedback.warn(f"{twice:,} buildings lie in several zones, and count in the first of them.")
    own = zones.attributes.take(rows) if zones.attributes.num_columns else zones.attributes
    return Zones(
        shapes, zones.crs, _figures(own, census, zone, _ground_areas(shapes, zones.crs)), outside
    )


def by_grid(census: Census, size: float) -> Zones:
    """Only the cells that hold a building are listed."""
    crs = (
        metric_crs(census.layer.crs, shapely.Point(census.points[0]))
        if len(census.rows)
        else census.layer.crs
    )
    unit = crs_tools.metres_in_unit(crs)
    size /= unit
    cells, zone = np.unique(
        np.floor(census.points_in(crs) / size).astype(int), axis=0, return_inverse=True
    )
    shapes = squares(cells, size)
    own = pyarrow.table({"west": cells[:, 0] * float(size), "south": cells[:, 1] * float(size)})
    return Zones(
        shapes, crs, _figures(own, census, zone.ravel(), shapely.area(shapes) * unit**2), 0
    )


def _figures(own: pyarrow.Table, census: Census, zone: Array, areas: Array) -> pyarrow.Table:
    counts, built = (
        np.bincount(zone + 1, weights, len(areas) + 1)[1:] for weights in (None, census.areas)
    )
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
