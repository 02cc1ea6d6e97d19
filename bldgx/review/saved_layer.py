"""The layer of changes that a page saves with its reviewer's decisions, for ``update``."""

import hashlib
import json
import math
import re
from collections.abc import Collection
from typing import Any

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import CHANGES_LAYER
from bldgx.core.privacy import shown_value
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.fields import id_text
from bldgx.reading.vectors.geojson import OUR_MEMBER
from bldgx.reading.vectors.polygons import Polygons
from bldgx.review.report_data import pack, plain_value

_MOST_BYTES = 4_000_000
_MOST_UNCHANGED = 20_000
# A row takes more than this, so a layer of too many is given up without being packed.
_LEAST_ROW_BYTES = 20
# This is a text in an SQL condition, unless it starts with a letter that JSON has escaped.
_QUOTED = re.compile(r"'(?!\\u)([^']*)'")


def pack_layer(layer: Polygons, is_needed: Array, exact: Collection[str]) -> dict[str, str] | None:
    """Return the whole layer if it is small, else the needed rows, or None if those do not fit.

    Outlines and the fields named in ``exact`` are as they were read. A browser keeps the decisions
    under ``key``, which no other layer has.
    """
    needed = np.flatnonzero(is_needed)
    is_small = 0 < len(is_needed) - len(needed) <= _MOST_UNCHANGED
    for rows in [np.arange(len(is_needed))] * is_small + [needed]:
        if len(rows) * _LEAST_ROW_BYTES > _MOST_BYTES:
            continue
        packed = pack({"rows": rows.tolist(), "collection": _as_geojson(layer.take(rows), exact)})
        if len(packed) <= _MOST_BYTES:
            return {"packed": packed, "key": hashlib.sha256(packed.encode()).hexdigest()}
    return None


def holds_private_text(layer: Polygons) -> bool:
    """Return whether a text that ``update`` needs unaltered has a path or the key of an address."""
    table = layer.attributes
    ids, states = (
        map(id_text, set(table[name].to_pylist()) if name in table.column_names else ())
        for name in ("register_id", "register_state")
    )
    texts = ";".join(ids).split(";") + [text for state in states for text in _QUOTED.findall(state)]
    return any(shown_value("", text) != text for text in texts)


def _as_geojson(layer: Polygons, exact: Collection[str]) -> dict[str, Any]:
    # Without a CRS, even one that stands for none, GeoJSON would be in degrees.
    crs = crs_tools.code_or_wkt(layer.crs or crs_tools.placeholder(1.0))
    return {
        "type": "FeatureCollection",
        "name": CHANGES_LAYER,
        "crs": {"type": "name", "properties": {"name": crs}},
        OUR_MEMBER: {key: value for key, value in layer.metadata.items() if key == "bldgx_format"},
        "features": [
            {
                "type": "Feature",
                "properties": {
                    name: _exact(name, value) if name in exact else plain_value(name, value)
                    for name, value in row.items()
                    if name != "fid"
                },
                "geometry": json.loads(geometry),
            }
            for row, geometry in zip(
                layer.attributes.to_pylist(), shapely.to_geojson(layer.geometries), strict=True
            )
        ],
    }


def _exact(name: str, value: Any) -> str | float | None:
    """A browser would round an id that is a long number."""
    if name == "register_id":
        return id_text(value) or None
    is_kept = isinstance(value, str) or (isinstance(value, float) and math.isfinite(value))
    return value if is_kept else plain_value(name, value)
