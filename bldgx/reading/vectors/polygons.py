"""Polygons from any vector file, repaired."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.locations import VectorSource, is_location
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.features import Window, from_file, from_object

_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_LINEAR = (
    shapely.GeometryType.LINESTRING,
    shapely.GeometryType.LINEARRING,
    shapely.GeometryType.MULTILINESTRING,
)
# A building may be cut in two by the edge of a map sheet; more parts are several buildings.
_MOST_PARTS = 2


@dataclass(frozen=True)
class Polygons:
    """One valid 2-D polygon or multipolygon for each building, with its attributes."""

    name: str
    geometries: Array
    crs: str | None
    fields: dict[str, Array] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def take(self, rows: Array) -> "Polygons":
        fields = {name: values[rows] for name, values in self.fields.items()}
        return replace(self, geometries=self.geometries[rows], fields=fields)

    def warn(self, warning: str) -> "Polygons":
        return replace(self, warnings=(*self.warnings, f"{self.name}: {warning}"))


def read_polygons(
    source: VectorSource | Polygons,
    layer: str | None = None,
    window: Window | None = None,
    *,
    separate: bool = True,
) -> Polygons:
    """Holds the layer, or its part in ``window``, in memory. ``layer`` chooses among several."""
    if isinstance(source, Polygons):
        return source
    if is_location(source):
        name, features = str(Path(source)), from_file(Path(source), layer, window)
    else:
        name, features = f"the {type(source).__name__}", from_object(source)
    polygons = _fill_closed_lines(Polygons(name, *features))
    parts = shapely.get_num_geometries(polygons.geometries)
    polygons = replace(polygons, geometries=repair(polygons.geometries))
    usable = ~(shapely.is_missing(polygons.geometries) | shapely.is_empty(polygons.geometries))
    if not usable.all():
        if not usable.any() and shapely.get_num_coordinates(features.geometries).any():
            raise InputError(f"{name} holds points or open lines, but no polygon; give outlines.")
        skipped = f"skipped {(~usable).sum()} features that are not polygons."
        polygons, parts = polygons.take(usable).warn(skipped), parts[usable]
    crs = polygons.crs
    if crs is not None and (
        crs_tools.parse(crs).name.startswith("Undefined") or _off_globe(polygons.geometries, crs)
    ):
        polygons = replace(polygons, crs=None)
    return separated(polygons, parts) if separate else polygons


def _fill_closed_lines(polygons: Polygons) -> Polygons:
    """Drawing programs store an outline as a line."""
    geometries, filled = polygons.geometries.copy(), 0
    for index in np.flatnonzero(np.isin(shapely.get_type_id(geometries), _LINEAR)):
        if not (area := shapely.build_area(shapely.force_2d(geometries[index]))).is_empty:
            geometries[index], filled = area, filled + 1
    if not filled:
        return polygons
    return replace(polygons, geometries=geometries).warn(f"took {filled} closed lines as outlines.")


def hull_of(polygons: Polygons) -> Polygons | None:
    """The area that they span, if any."""
    hull = shapely.GeometryCollection(list(polygons.geometries)).convex_hull
    return None if hull.is_empty else Polygons(polygons.name, np.array([hull]), polygons.crs)


def separated(polygons: Polygons, parts: Array | None = None) -> Polygons:
    """Features that were dissolved from many buildings become those buildings again.

    ``parts`` is how many each had before it was repaired.
    """
    parts = shapely.get_num_geometries(polygons.geometries) if parts is None else parts
    dissolved = parts > (1 if (parts > 1).all() else _MOST_PARTS)
    if not dissolved.any():
        return polygons
    counts = np.where(dissolved, shapely.get_num_geometries(polygons.geometries), 1)
    separate = polygons.take(np.arange(len(counts)).repeat(counts))
    separate.geometries[dissolved.repeat(counts)] = shapely.get_parts(
        polygons.geometries[dissolved]
    )
    return separate.warn(f"took each part of {dissolved.sum()} multipolygons as a building.")


def repair(geometries: Array) -> Array:
    """The valid polygonal part of each geometry, or None."""
    geometries, has_more = geometries.copy(), shapely.get_coordinate_dimension(geometries) > 2
    geometries[has_more] = shapely.force_2d(geometries[has_more])
    with np.errstate(invalid="ignore"):
        sound = np.isin(shapely.get_type_id(geometries), _POLYGONAL) & shapely.is_valid(geometries)
    for index in np.flatnonzero(~sound & ~shapely.is_missing(geometries)):
        geometry, geometries[index] = geometries[index], None
        if np.isfinite(shapely.get_coordinates(geometry)).all():
            mended = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
            parts = shapely.get_parts(shapely.get_parts(mended))
            geometries[index] = shapely.union_all(parts[shapely.area(parts) > 0])
    return geometries


def _off_globe(geometries: Array, crs: str) -> bool:
    """GeoJSON without a CRS is declared WGS 84 even when it holds metres or pixels."""
    if not len(geometries) or not crs_tools.parse(crs).is_geographic:
        return False
    west, south, east, north = shapely.total_bounds(geometries)
    return bool(max(abs(south), abs(north)) > 100 or max(abs(west), abs(east)) > 400)
