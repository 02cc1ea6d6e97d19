"""Keeps the clicks of ``add`` in a layer's metadata, so that they hold in a later run too."""

import json
from contextlib import suppress

import numpy as np
import shapely

from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.stored import StoredLayer

_KEY = "bldgx_clicks"


def stored_clicks(layer: StoredLayer) -> list[shapely.Point]:
    """Return the clicks in the layer's CRS, which may have changed since they were stored."""
    with suppress(KeyError, ValueError, TypeError):
        entry = json.loads(layer.metadata[_KEY])
        points = shapely.points(np.array(entry["points"], float).reshape(-1, 2))
        return list(crs_tools.reproject(points, entry["crs"], layer.crs))
    return []


def as_metadata(clicks: list[shapely.Point], crs: str | None) -> dict[str, str]:
    points = shapely.get_coordinates(clicks).tolist()
    return {_KEY: json.dumps({"crs": crs, "points": points})} if clicks else {}
