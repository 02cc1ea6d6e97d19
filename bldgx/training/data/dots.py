"""Reads labels that are one dot on each building."""

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.locations import VectorSource, is_location, shown
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.conditions import rows_where
from bldgx.reading.vectors.features import from_object
from bldgx.reading.vectors.files import from_location
from bldgx.reading.vectors.polygons import Polygons, usable_crs


def are_dots(geometries: Array) -> bool:
    return len(geometries) > 0 and not shapely.get_dimensions(geometries).any()


def read_dots(source: VectorSource, selection: Selection) -> Polygons | None:
    """Return the points of a layer that holds nothing else, or None."""
    if is_location(source):
        name, features = shown(source), from_location(source, selection, None)
    else:
        name, features = f"the {type(source).__name__}", from_object(source)
    geometries = wkb_tools.parse(features.wkb)
    if selection.where is not None:
        selection.applied.add("where")
        geometries = geometries[rows_where(name, features, selection.where)]
    parts = shapely.get_parts(geometries)
    if not are_dots(parts):
        return None
    dots = shapely.points(np.unique(shapely.get_coordinates(parts), axis=0))
    return Polygons(
        name, dots, usable_crs(shapely.bounds(dots), features.crs), layer=features.layer
    )
