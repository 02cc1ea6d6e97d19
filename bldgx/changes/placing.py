"""Reads the two sides of a comparison onto one plane, one at a time, to spare memory."""

import os
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.changes.evidence import LOOKED_BEYOND
from bldgx.changes.register_guide import RegisterGuide
from bldgx.changes.sides import Ground, Side, extent_around, polygon_side, raster_side
from bldgx.changes.sources import PolygonSource, Source
from bldgx.changes.zones import Zones
from bldgx.core.feedback import Feedback
from bldgx.core.locations import VectorSource, is_location
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.features import Bounds
from bldgx.reading.vectors.polygons import Polygons, meets, place_near, place_together, repair
from bldgx.reading.vectors.shapes import extent_of
from bldgx.scoring.plane import Plane

# Metres around a scene within which the other side's buildings are read.
_MARGIN = 500
_MOST_BYTES_READ_WHOLE = 200e6


class Sides(NamedTuple):
    now: Side
    before: Side
    plane: Plane
    zones: Zones | None


def read_sides(
    now: Source,
    before: Source,
    area: Polygons | None,
    selection: Selection,
    feedback: Feedback,
    *,
    aligns: bool,
    zones: tuple[VectorSource, Selection] | None,
) -> Sides:
    """Read both sides. Whatever can be refused is refused before any imagery is predicted.

    The side that is a raster, or else ``now``, leads: it decides where the other is read. A
    register guides the buildings of imagery, and is moved onto them if it ``aligns``.
    """
    is_led_by_before = isinstance(now, PolygonSource) and not isinstance(before, PolygonSource)
    lead, other = (before, now) if is_led_by_before else (now, before)
    sides: dict[str, Side] = {}
    following = None
    if isinstance(lead, PolygonSource):
        leading = lead.read()
        if leading.crs is None or not len(leading.geometries):
            leading, following = _placed(leading, other.read())
        ground = _ground(replace(_extent(leading, following), name=lead.name), None, area)
        sides[lead.role] = polygon_side(lead, leading, ground, feedback)
        del leading
    else:
        ground = _ground(replace(extent_of(lead.grid), name=lead.name), lead.grid, area)

    if isinstance(other, PolygonSource):
        following = _beside(other, following, ground)
        sides[other.role] = polygon_side(other, following, ground, feedback)
        del following
    elif not meets(replace(extent_of(other.grid), name=other.name), ground.extent):
        raise _apart(ground.extent, other)
    selection.refuse_unused()
    zoning = zones and Zones.read(*zones, ground.extent, ground.plane, feedback)

    guide = (
        RegisterGuide(sides["before"].buildings, ground.plane, aligns)
        if "before" in sides
        else None
    )
    for source in (other, lead):
        if not isinstance(source, PolygonSource):
            found = _with_crs_of(ground.extent, source.read(guide))
            sides[source.role] = raster_side(source, found, ground, feedback)
    return Sides(sides["now"], sides["before"], ground.plane, zoning)


def _ground(extent: Polygons, grid: Grid | None, area: Polygons | None) -> Ground:
    plane = Plane.around(extent, grid)
    compared = plane.to_metres(extent.geometries, extent.crs)[0].buffer(0)
    if area is None:
        compared = compared if grid else compared.buffer(LOOKED_BEYOND, join_style="mitre")
        return Ground(
            plane, extent, compared, compared.buffer(_MARGIN), is_given=False, is_raster=bool(grid)
        )
    area = place_near(area, extent)
    within = shapely.union_all(repair(plane.to_metres(area.geometries, area.crs)))
    if not within.intersects(compared.buffer(_MARGIN)):
        raise InputError(f"{area.name} misses {extent.name}; check both CRSs.")
    return Ground(plane, extent, within, within, is_given=True, is_raster=bool(grid))


def _beside(source: PolygonSource, polygons: Polygons | None, ground: Ground) -> Polygons:
    """Return the polygons that go with the leading side. Refuse those that lie elsewhere."""
    plane, extent, near = ground.plane, ground.extent, ground.compared.buffer(_MARGIN)

    def window(crs: str | None) -> Bounds | None:
        if not (crs_tools.is_on_earth(crs) and crs_tools.is_on_earth(plane.crs)):
            return None
        bounds = shapely.bounds(plane.from_metres(near.segmentize(near.length / 64), crs))
        return tuple(bounds) if np.isfinite(bounds).all() else None

    polygons = polygons or source.read(window)
    if not len(polygons.geometries) and is_location(source.source):
        # Only the whole file tells an unmapped place from another place.
        if os.path.getsize(source.source) > _MOST_BYTES_READ_WHOLE:
            raise _apart(extent, source)
        polygons = source.read()
    polygons = place_together(extent, polygons)[1]
    if not len(polygons.geometries):
        return polygons.warn("there is no building in it.")
    if not (meets(polygons, extent) or _is_near(polygons, extent, plane)):
        raise _apart(extent, source)
    return _with_crs_of(extent, polygons)


def _extent(polygons: Polygons, fallback: Polygons | None) -> Polygons:
    if extent := extent_around(polygons) or (fallback and extent_around(fallback)):
        return extent
    raise InputError(f"Neither {polygons.name} nor the other side holds a building.")


def _with_crs_of(extent: Polygons, polygons: Polygons) -> Polygons:
    if polygons.crs is not None or extent.crs is None:
        return polygons
    warning = f"no CRS is named, so that of {extent.name} is used."
    return replace(polygons, crs=extent.crs).warn(warning)


def _placed(first: Polygons, second: Polygons) -> tuple[Polygons, Polygons]:
    """A side without a CRS takes the other's. Buildings of almost no area are in degrees."""
    first, second = place_together(first, second)
    crs, warning = second.crs, f"no CRS is named, so that of {second.name} is used."
    if crs is None and len(first.geometries) and np.median(shapely.area(first.geometries)) < 1e-4:
        crs, warning = crs_tools.WGS84, "no CRS is named, so its numbers are taken as degrees."
    elif crs is None:
        warning = "no CRS is named, so its numbers are taken as metres."
    return (first if first.crs else replace(first, crs=crs).warn(warning)), second


def _is_near(polygons: Polygons, extent: Polygons, plane: Plane) -> bool:
    """A few buildings beside a few others are one place, though their bounds do not meet."""
    around = shapely.buffer(plane.to_metres(extent.geometries, extent.crs), LOOKED_BEYOND)
    return meets(polygons, replace(extent, geometries=plane.from_metres(around, extent.crs)))


def _apart(extent: Polygons, source: Source) -> InputError:
    return InputError(
        f"{extent.name} and {source.name} do not overlap; check that they show the same place, "
        "and their CRSs."
    )
