"""Coordinate reference systems (CRSs), and conversions between them.

A CRS is held as a string (WKT or a code) so that it can be hashed and pickled. ``None`` means that
it is unknown.
"""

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
# These describe the WGS 84 ellipsoid. The radius is in metres.
_EQUATORIAL_RADIUS = 6378137.0
_ECCENTRICITY_SQUARED = 0.00669437999014


@lru_cache(maxsize=64)
def parse(text: str) -> CRS:
    """Return the CRS for a code, WKT or PROJ string, or raise ``InputError`` if it is invalid."""
    try:
        return CRS.from_user_input(text)
    except CRSError as error:
        raise InputError(f"{text!r} is not a CRS; give a code such as EPSG:32633.") from error


def beside(image: str) -> str | None:
    """Return the CRS in the ``.prj`` file beside an image as WKT, or None if there is no valid one.

    Such a file often comes with a world file, but GDAL reads it for only a few formats.
    """
    stems = (os.path.splitext(image)[0], image)
    for path in filter(os.path.isfile, (stem + end for stem in stems for end in (".prj", ".PRJ"))):
        try:
            return _identified(read_text(Path(path)).strip())
        except InputError:
            # A broken file is ignored. If the scene ends up with no CRS, a warning suggests --crs.
            continue
    return None


@lru_cache(maxsize=64)
def _identified(text: str) -> str:
    """Return the CRS as WKT that includes its EPSG code, if it has one. Esri's WKT omits it."""
    code = parse(text).to_epsg(min_confidence=90)
    return parse(f"EPSG:{code}" if code else text).to_wkt()


def describe(crs: str | None) -> str | None:
    """Return a short name for messages, such as ``EPSG:32633``, or None for an unknown CRS."""
    if crs is None:
        return None
    authority = parse(crs).to_authority(min_confidence=90)
    return ":".join(authority) if authority else parse(crs).name


def code_or_wkt(crs: str) -> str:
    """Return the EPSG code that the CRS carries, or its WKT if it carries none.

    Output files use this form, because every program understands EPSG codes.
    """
    identifier = parse(crs).to_json_dict().get("id", {})
    return (
        f"EPSG:{identifier['code']}"
        if identifier.get("authority") == "EPSG"
        else parse(crs).to_wkt()
    )


@lru_cache(maxsize=256)
def same(first: str | None, second: str | None) -> bool:
    """Return whether two CRSs are equal, ignoring their axis order.

    An unknown CRS equals any other. Two local CRSs are equal if they have the same unit.
    """
    if first is None or second is None or first == second:
        return True
    if not (is_on_earth(first) or is_on_earth(second)):
        return _unit(first) == _unit(second)
    return parse(first).equals(parse(second), ignore_axis_order=True)


def _unit(crs: str) -> float:
    return parse(crs).axis_info[0].unit_conversion_factor


def placeholder(unit: float) -> str:
    """Return a stand-in CRS for coordinates that have no place, but a known unit in metres."""
    return f'LOCAL_CS["Undefined pixels",UNIT["pixel",{unit!r}],AXIS["x",EAST],AXIS["y",NORTH]]'


def is_placeholder(crs: str | None) -> bool:
    return crs is not None and parse(crs).name.startswith("Undefined")


def metres_in_unit(crs: str | None) -> float:
    """Return the length of a projected or local CRS's unit. An unknown one is the metre."""
    return 1.0 if crs is None else _unit(crs)


def is_on_earth(crs: str | None) -> bool:
    """Return whether the CRS is known and has a geodetic datum, which a local CRS lacks."""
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
    """Convert coordinates between two CRSs. They are returned as they are if either is unknown."""
    if source is None or target is None or same(source, target):
        return x, y
    return _transformer(source, target).transform(x, y)


def reproject(geometries: Array, source: str | None, target: str | None) -> Array:
    """Convert geometries between two CRSs. They are returned as they are if either is unknown."""
    if same(source, target):
        return geometries
    return shapely.transform(
        geometries, lambda xy: np.column_stack(convert(xy[:, 0], xy[:, 1], source, target))
    )


def ground_steps(x: Array, y: Array, crs: str | None) -> Array:
    """Return the metres east and north from the first point to each of the other points.

    The result has shape ``(2, ...)``. The points must be close together, because the ellipsoid is
    treated as flat around the first one. Coordinates in an unknown CRS are taken to be metres.
    """
    if crs is None or not is_on_earth(crs):
        return np.stack([x[1:] - x[0], y[1:] - y[0]]) * metres_in_unit(crs)
    longitude, latitude = np.radians(convert(x, y, crs, WGS84))
    with np.errstate(invalid="ignore"):
        squash = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude[0]) ** 2
        turn = (longitude[1:] - longitude[0] + np.pi) % (2 * np.pi) - np.pi
        east = turn * np.cos(latitude[0]) / squash**0.5
        north = (latitude[1:] - latitude[0]) * (1 - _ECCENTRICITY_SQUARED) / squash**1.5
    return np.stack([east, north]) * _EQUATORIAL_RADIUS


def centred_on(x: float, y: float, crs: str) -> str:
    """Return an equal-area CRS in metres that is centred on a point.

    Near the point, its distances are true and it has no break at the antimeridian.
    """
    (longitude,), (latitude,) = convert(np.array([x]), np.array([y]), crs, WGS84)
    return parse(f"+proj=laea +lon_0={longitude:.4f} +lat_0={latitude:.4f} +datum=WGS84").to_wkt()


def cut_at_antimeridian(polygons: Array) -> Array:
    """Split each polygon, in degrees, that crosses the antimeridian, as GeoJSON recommends."""
    west, _, east, _ = shapely.bounds(polygons).T
    polygons = polygons.copy()
    for index in np.flatnonzero((east - west > 180) | (east > 180)):
        whole = shapely.transform(polygons[index], lambda xy: xy + (xy[:, :1] < 0) * (360, 0))
        near, far = (shapely.clip_by_rect(whole, x, -90, x + 180, 90) for x in (0, 180))
        parts = shapely.get_parts([near, shapely.transform(far, lambda xy: xy - (360, 0))])
        polygons[index] = parts[0] if len(parts) == 1 else shapely.multipolygons(parts)
    return polygons
