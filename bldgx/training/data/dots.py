"""Reads labels that are one dot on each building."""

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.locations import VectorSource
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.reader import read_layer


def are_dots(geometries: Array) -> bool:
    return len(geometries) > 0 and not shapely.get_dimensions(geometries).any()


def read_dots(source: VectorSource, selection: Selection) -> Polygons | None:
    """Return the points of a layer that has more of those than of polygons, or None."""
    if not (layer := read_layer(source, selection, wanted="either")).holds_points:
        return None
    places = shapely.get_coordinates(wkb_tools.parse(layer.features.wkb[layer.is_building]))
    dots = shapely.points(np.unique(places, axis=0))
    return Polygons(
        layer.name, dots, layer.crs, warnings=layer.warnings, layer=layer.account("").layer
    )
