"""The fields that bldgx wrote in a layer: which they are, and their values for a new outline."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import CORRECTED, HEIGHT_FIELDS
from bldgx.footprints.measures import on_ground, shape_fields
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.columns import as_numbers, is_number, spelling_of
from bldgx.reading.vectors.fields import OUR_FIELDS, our_fields
from bldgx.reading.vectors.stored import StoredLayer

_SAMPLE = 200
# These allow for the rounding of each field, and for a layer that was saved in another CRS.
_TOLERANCES = {"area_m2": 0.01, "perimeter_m": 0.01, "orientation_deg": 0.11}


def verified_fields(layer: StoredLayer) -> dict[str, str]:
    """Return our fields. Where only their names say so, their values must be what bldgx writes."""
    table, fields = layer.attributes, our_fields(layer.attributes.schema, layer.metadata)
    if CORRECTED in fields and (as_numbers(table[fields[CORRECTED]]) > 1).any():
        del fields[CORRECTED]
    is_vouched = {OUR_FIELDS, "bldgx_format"} & layer.metadata.keys() or "truncated" in fields
    if is_vouched or not fields.keys() >= _TOLERANCES.keys():
        return fields
    rows = np.flatnonzero(layer.areas > 0)
    rows = rows[:: len(rows) // _SAMPLE + 1]
    measured = measured_shapes(layer.shapes(rows), layer.crs)
    agreements = [
        np.abs(as_numbers(table[fields[name]].take(rows)) - measured[name]) <= tolerance
        for name, tolerance in _TOLERANCES.items()
    ]
    if 2 * np.all(agreements, axis=0).sum() >= len(rows):
        return fields
    return {name: field for name, field in fields.items() if name == CORRECTED}


def stored_heights(layer: StoredLayer) -> Array | None:
    """Return the heights that bldgx has measured, or else the numbers in a field ``height_m``."""
    table = layer.attributes
    field = our_fields(table.schema, layer.metadata).get("height_m")
    if (field := field or spelling_of("height_m", table)) is None:
        return None
    heights = as_numbers(table[field])
    return heights if is_number(table[field].type) or np.isfinite(heights).any() else None


def measured_shapes(shapes: Array, crs: str | None) -> dict[str, list[float]]:
    if not len(shapes):
        return {name: [] for name in _TOLERANCES}
    return shape_fields(on_ground(shapes, crs), is_placed=not crs_tools.is_placeholder(crs))


def carried_heights(
    shape: shapely.Geometry, before: Sequence[tuple[shapely.Geometry | None, Mapping[str, Any]]]
) -> dict[str, float | None]:
    """Return the height fields of a new outline, from those of the old ones that it lies on."""
    under = [
        (shared, old.area, values)
        for old, values in before
        if old and values["height_m"] is not None
        if (shared := shape.intersection(old).area) > 0.05 * min(shape.area, old.area)
    ]
    if not under:
        return dict.fromkeys(HEIGHT_FIELDS)
    heights = dict(max(under, key=lambda source: source[0])[2])
    tops = [values.get("height_max_m") for _, _, values in under]
    heights["height_max_m"] = max(filter(None, tops), default=None)
    volumes = [values.get("volume_m3") for _, _, values in under]
    heights["volume_m3"] = None
    if None not in volumes:
        shares, areas, _ = zip(*under, strict=True)
        depth = np.average(np.array(volumes, float) / areas, weights=shares)
        heights["volume_m3"] = round(float(depth * shape.area), 1)
    return heights
