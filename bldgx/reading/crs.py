"""Coordinate systems, held as WKT so that they hash and pickle. ``None`` means unknown."""

import os
from functools import lru_cache
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError, ProjError

from bldgx.core.arrays import Array
from bldgx.core.text import read_text
from bldgx.errors import InputError

WGS84 = "EPSG:4326"
_EQUATORIAL_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 0.00669437999014


@lru_cache(maxsize=64)
def parse(text: str) -> CRS:
    try:
        return CRS.from_user_input(text)
    except CRSError as error:
        raise InputError(f"{text!r} is not a CRS; give a code such as EPSG:32633.") from error


def beside(image: str) -> str | None:
    """The CRS in the ``.prj`` that goes with a world file, which GDAL reads for few formats."""
    stems = (os.path.splitext(image)[0], image)
    for path in filter(os.path.isfile, (stem + end for stem in stems for end in (".prj", ".PRJ"))):
        try:
            return _identified(read_text(Path(path)).strip())
        except InputError:
            # The scene then counts as having no CRS, and the warning about that offers --crs.
            continue
    return None


@lru_cache(maxsize=64)
def _identified(text: str) -> str:
    """The WKT with its EPSG code, which Esri's WKT leaves out."""
    code = parse(text).to_epsg(min_confidence=90)
    return parse(f"EPSG:{code}" if code else text).to_wkt()


def describe(crs: str | None) -> str | None:
    if crs is None:
        return None
    authority = parse(crs).to_authority(min_confidence=90)
    return ":".join(authority) if authority else parse(crs).name


def code_or_wkt(crs: str) -> str:
    """For a writer: the EPSG code that the CRS carries, if any, since all programs know those."""
    identifier = parse(crs).to_json_dict().get("id", {})
    return (
        f"EPSG:{identifier['code']}"
        if identifier.get("authority") == "EPSG"
        else parse(crs).to_wkt()
    )


@lru_cache(maxsize=256)
def same(first: str | None, second: str | None) -> bool:
    """Whether two CRSs are equal. An unknown one equals any."""
    if first is None or second is None or first == second:
        return True
    if not (is_on_earth(first) or is_on_earth(second)):
        return _unit(first) == _unit(second)
    return parse(first).equals(parse(second), ignore_axis_order=True)


def _unit(crs: str) -> float:
    return parse(crs).axis_info[0].unit_conversion_factor


def is_on_earth(crs: str | None) -> bool:
    return crs is not None and parse(crs).geodetic_crs is not None


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    if local := [crs for crs in (source, target) if not is_on_earth(crs)]:
        other = target if local[0] is source else source
        raise InputError(
            f"One file is in a local CRS ({describe(local[0])}), which has no place on the Earth, "
            f"and another in {describe(other)}; georeference the first, or name its real CRS "
            "with --crs."
        )
    try:
        return Transformer.from_crs(parse(source), parse(target), always_xy=True)
    except ProjError as error:
        raise InputError(
            f"There is no way from {describe(source)} to {describe(target)}; "
            "save both files in one CRS."
        ) from error


def convert(x: Array, y: Array, source: str | None, target: str | None) -> tuple[Array, Array]:
    if source is None or target is None or same(source, target):
        return x, y
    return _transformer(source, target).transform(x, y)


def reproject(geometries: Array, source: str | None, target: str | None) -> Array:
    if same(source, target):
        return geometries
    return shapely.transform(
        geometries, lambda xy: np.column_stack(convert(xy[:, 0], xy[:, 1], source, target))
    )


def ground_steps(x: Array, y: Array, crs: str | None) -> Array:
    """Metres east and north, ``(2, ...)``, from the points ``[0]`` to the points ``[1:]``."""
    if crs is None or not is_on_earth(crs):
        unit = 1.0 if crs is None else _unit(crs)
        return np.stack([x[1:] - x[0], y[1:] - y[0]]) * unit
    longitude, latitude = np.radians(convert(x, y, crs, WGS84))
    with np.errstate(invalid="ignore"):
        squash = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude[0]) ** 2
        turn = (longitude[1:] - longitude[0] + np.pi) % (2 * np.pi) - np.pi
        east = turn * np.cos(latitude[0]) / squash**0.5
        north = (latitude[1:] - latitude[0]) * (1 - _ECCENTRICITY_SQUARED) / squash**1.5
    return np.stack([east, north]) * _EQUATORIAL_RADIUS


def centred_on(x: float, y: float, crs: str) -> str:
    """A CRS in true metres around a point, with no break at the antimeridian."""
    (longitude,), (latitude,) = convert(np.array([x]), np.array([y]), crs, WGS84)
    return parse(f"+proj=laea +lon_0={longitude:.4f} +lat_0={latitude:.4f} +datum=WGS84").to_wkt()


def cut_at_antimeridian(polygons: Array) -> Array:
    """Polygons in degrees, with those that cross 180 degrees in two parts, as GeoJSON asks."""
    west, _, east, _ = shapely.bounds(polygons).T
    polygons = polygons.copy()
    for index in np.flatnonzero((east - west > 180) | (east > 180)):
        whole = shapely.transform(polygons[index], lambda xy: xy + (xy[:, :1] < 0) * (360, 0))
        near, far = (shapely.clip_by_rect(whole, x, -90, x + 180, 90) for x in (0, 180))
        parts = shapely.get_parts([near, shapely.transform(far, lambda xy: xy - (360, 0))])
        polygons[index] = parts[0] if len(parts) == 1 else shapely.multipolygons(parts)
    return polygons
