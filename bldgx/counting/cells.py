"""The layer of a sample's cells: its fields, and what they record of the draw."""

import base64
import json
import zlib
from typing import NamedTuple

import numpy as np
import pyarrow
import shapely
from pyarrow import compute

from bldgx.core.arrays import Array
from bldgx.core.frames import FULL_NAMES
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.stored import StoredLayer

# The fields from `in_layer` on are missing in samples of earlier releases.
CELL_FIELDS = pyarrow.schema(
    {
        "cell": "int32",
        "checked": "bool",
        "found": "int32",
        "chance": "float64",
        "cells": "int32",
        "found_total": "int64",
        "in_layer": "int64",
        "all_cells": "int32",
        "size_m": "float64",
        "old_chance": "float64",
        "old_cells": "int32",
        "drawn_in": "string",
    }
)
_TICKS = pyarrow.array(["true", "t", "yes", "y", "x", "1"])
_LARGEST_WKB = 2**28


class Cells(NamedTuple):
    """A sample in the order of its field ``cell``. What it does not record is None.

    ``planned`` cells were drawn from ``all_cells``, which held ``found_total`` of the ``in_layer``
    buildings. Before the last were added, the sample had ``old_cells`` with ``old_chances``.
    """

    name: str
    crs: str | None
    shapes: Array
    table: pyarrow.Table
    numbers: Array
    is_ticked: Array
    found: Array
    chances: Array
    old_chances: Array
    planned: int
    old_cells: int
    found_total: int
    in_layer: int | None
    all_cells: int | None
    size: float | None
    area: Polygons | None

    @classmethod
    def of(cls, layer: StoredLayer) -> "Cells":
        names = [FULL_NAMES.get(name, name) for name in layer.attributes.column_names]
        table = layer.attributes.rename_columns(names)
        try:
            values = {
                name: table[name].cast("float64").to_numpy()
                for name in CELL_FIELDS.names
                if name not in ("checked", "drawn_in") and name in names
            }
            needed = [values[name] for name in ("cell", "found", "chance", "cells", "found_total")]
        except (KeyError, pyarrow.ArrowInvalid) as error:
            raise InputError(
                f"{layer.name} was not drawn by bldgx sample, so it gives no valid interval; draw "
                "one."
            ) from error
        rows = np.flatnonzero(layer.is_building & (needed[2] > 0) & np.isfinite(needed).all(axis=0))
        rows = rows[np.argsort(needed[0][rows], kind="stable")]
        numbers, found, chances, planned, totals = (column[rows] for column in needed)
        if not len(rows):
            raise InputError(f"{layer.name} holds no cell; draw a sample.")
        if len({*totals}) > 1 or len({*planned}) > 1 or len({*numbers}) < len(rows):
            raise InputError(f"{layer.name} mixes several samples; enlarge one with --more.")

        def recorded(name: str) -> float | None:
            return values[name][rows[0]] if name in values and values[name][rows[0]] > 0 else None

        in_layer, all_cells = recorded("in_layer"), recorded("all_cells")
        table = table.take(rows)
        return cls(
            name=layer.name,
            crs=layer.crs,
            shapes=layer.shapes(rows),
            table=table,
            numbers=numbers,
            is_ticked=ticks(table, "checked", len(rows)),
            found=found,
            chances=chances,
            old_chances=values["old_chance"][rows] if "old_chance" in values else 0 * chances,
            planned=int(planned[0]),
            old_cells=int(recorded("old_cells") or 0),
            found_total=int(totals[0]),
            in_layer=None if in_layer is None else int(in_layer),
            all_cells=None if all_cells is None else int(all_cells),
            size=recorded("size_m"),
            area=_unpacked(table, layer.name),
        )

    def chances_among_first(self, count: int) -> Array:
        """Return each cell's chance of being among so many, for a check that stopped early."""
        if count <= self.old_cells:
            return np.asarray(self.old_chances * count / self.old_cells)
        added = (count - self.old_cells) / (self.planned - self.old_cells)
        return np.asarray(self.old_chances * (1 - added) + self.chances * added)


def ticks(table: pyarrow.Table, name: str, length: int) -> Array:
    """A tick may be text, as it is after a format without booleans."""
    kind = str(table[name].type) if name in table.column_names else ""
    if kind in ("string", "large_string"):
        words = compute.utf8_lower(compute.utf8_trim_whitespace(table[name]))
        return np.asarray(compute.is_in(words, _TICKS).to_numpy())
    if not kind.startswith(("bool", "int", "uint", "double", "float")):
        return np.zeros(length, bool)
    return np.asarray(table[name].cast("bool").fill_null(False).to_numpy())


def packed(area: Polygons) -> str:
    """Return an area as the text of the field ``drawn_in``, which outlives a layer's metadata."""
    wkb = shapely.GeometryCollection(list(area.geometries)).wkb
    crs = area.crs and crs_tools.code_or_wkt(area.crs)
    return json.dumps({"crs": crs, "wkb": base64.b64encode(zlib.compress(wkb)).decode()})


def _unpacked(table: pyarrow.Table, name: str) -> Polygons | None:
    """A format with short texts cuts the record off, and the area is then unknown."""
    try:
        stored = json.loads(table["drawn_in"][0].as_py())
        wkb = zlib.decompressobj().decompress(base64.b64decode(stored["wkb"]), _LARGEST_WKB)
        crs = stored["crs"] and crs_tools.parse(stored["crs"]).to_wkt()
        return Polygons(f"the area of {name}", shapely.get_parts(shapely.from_wkb(wkb)), crs)
    except (KeyError, TypeError, ValueError, zlib.error, shapely.errors.GEOSException):
        return None
