"""The layer in which ``update`` lists its edits. In a GeoPackage it grows with each update."""

import sqlite3
from collections.abc import Sequence
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow

from bldgx.core.buildings import EDITS_LAYER
from bldgx.core.tables import NUMBER, TEXT, FeatureBatch, Layer, table_of
from bldgx.footprints.metadata import describe_layer
from bldgx.reading.vectors.features import BATCH
from bldgx.reading.vectors.geopackage import (
    columns_of,
    geometry_column,
    identifier,
    open_unchanged,
    table_names,
)
from bldgx.reading.vectors.stored import StoredLayer
from bldgx.writing.tables import write_layer

_ENTRY = {
    "edit": TEXT,
    "register_id": TEXT,
    "row": "int64",
    "status": TEXT,
    "detail": TEXT,
    "confidence": NUMBER,
    "reason": TEXT,
}
_NUMBER = "update_no"


def log_name(register: StoredLayer) -> str:
    """Return the log's name in a copy of the register: an earlier log's, or else a free one."""
    origin = register.features.origin
    if origin is None or origin.driver != "GPKG":
        return EDITS_LAYER
    with closing(open_unchanged(origin.path)) as database:
        tables = set(map(str.lower, table_names(database)))
        system = geometry_column(database, register.features.layer or "")[2]

        def is_usable(name: str) -> bool:
            fields = {column.name for column in columns_of(database, name)}
            is_log = (
                fields >= _ENTRY.keys() and (geometry_column(database, name) or [0])[-1] == system
            )
            return is_log or name not in tables

        names = (EDITS_LAYER if number == 1 else f"{EDITS_LAYER}_{number}" for number in count(1))
        return next(filter(is_usable, names))


def write_log(path: Path, name: str, crs: str | None, entries: Sequence[tuple[Any, ...]]) -> Layer:
    """Each entry is an outline, and then the values of the log's fields."""
    earlier = _earlier_updates(path, name) if path.exists() else None
    schema = pyarrow.schema({**_ENTRY, _NUMBER: "int32"})
    layer = Layer(name, crs, schema, describe_layer(), multi=True, is_appended=earlier is not None)

    def batch(part: Sequence[tuple[Any, ...]]) -> FeatureBatch:
        shapes, *columns = zip(*part, strict=True)
        numbers = [(earlier or 0) + 1] * len(part)
        return FeatureBatch(np.array(shapes, object), table_of(schema, [*columns, numbers]))

    write_layer(path, layer, (batch(entries[n : n + BATCH]) for n in range(0, len(entries), BATCH)))
    return layer


def _earlier_updates(path: Path, name: str) -> int | None:
    """Return how many updates the file's log lists, or None if it has no log."""
    with closing(sqlite3.connect(path)) as database, database:
        if not (fields := [column.name for column in columns_of(database, name)]):
            return None
        table = identifier(name)
        if _NUMBER not in fields:
            # The log of bldgx 0.3 lists one update, and has no field for its number.
            database.execute(f"ALTER TABLE {table} ADD COLUMN {_NUMBER} MEDIUMINT DEFAULT 1")
        return int(database.execute(f"SELECT max({_NUMBER}) FROM {table}").fetchone()[0] or 0)
