"""Repairs a missing CRS or swapped axes in a polygon layer by comparing it with another layer."""

from dataclasses import replace

import numpy as np
import shapely

from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import Polygons


def meets(polygons: Polygons, other: Polygons) -> bool:
    """Return whether two layers' extents overlap. An unknown CRS is taken to be the other's."""
    if not (len(polygons.geometries) and len(other.geometries)):
        return False
    # Reproject the corners of up to 5,000 polygons, because the reprojected corners of a whole
    # layer's bounding box may no longer enclose the layer.
    sample = polygons.geometries[:: -(-len(polygons.geometries) // 5000)]
    x, y = shapely.bounds(sample)[:, [0, 1, 0, 3, 2, 1, 2, 3]].reshape(-1, 2).T
    x, y = crs_tools.convert(x, y, polygons.crs, other.crs)
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.any():
        return False
    (west, south, east, north), x, y = shapely.total_bounds(other.geometries), x[finite], y[finite]
    return bool(x.min() <= east and x.max() >= west and y.min() <= north and y.max() >= south)


def place_near(polygons: Polygons, other: Polygons) -> Polygons:
    """Return ``polygons``, repaired if a common mistake keeps them from overlapping ``other``.

    The mistakes are swapped latitude and longitude, and degrees of WGS 84 with no CRS. A repair
    adds a warning to the layer.
    """
    if not len(polygons.geometries) or meets(polygons, other):
        return polygons
    swapped = replace(polygons, geometries=shapely.transform(polygons.geometries, np.fliplr))
    swapped = swapped.warn("latitude comes before longitude there, so the two were swapped.")
    guesses = [swapped] if polygons.crs and crs_tools.parse(polygons.crs).is_geographic else []
    in_degrees = np.abs(shapely.total_bounds(polygons.geometries)).max() <= 360
    if polygons.crs is None and in_degrees and crs_tools.is_on_earth(other.crs):
        warning = "no CRS is named (.prj), so its numbers are taken as degrees of WGS 84."
        guesses = [replace(own, crs=crs_tools.WGS84).warn(warning) for own in (polygons, swapped)]
    return next((guess for guess in guesses if meets(guess, other)), polygons)


def place_together(first: Polygons, second: Polygons) -> tuple[Polygons, Polygons]:
    """Return both layers, each repaired by ``place_near`` to overlap the other.

    If they still lie apart and exactly one has no CRS, raise ``InputError``, because the missing
    CRS is the likely cause.
    """
    second = place_near(second, first)
    first = place_near(first, second)
    unknown = [side for side in (first, second) if side.crs is None]
    if len(unknown) == 1 and all(len(side.geometries) for side in (first, second)):
        other = second if unknown[0] is first else first
        if not meets(first, second):
            raise InputError(
                f"{unknown[0].name} has no usable CRS, and does not overlap {other.name} in the "
                "CRS of that; save it with its CRS (for a Shapefile, the .prj file)."
            )
    return first, second
