"""A GeoPackage's layer, read with SQLite.

GDAL leaves out a column whose type it does not know, and bends each value to its column's type.
"""

import re
import sqlite3
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
from pyarrow import compute

from bldgx.core.buildings import STYLE_NAME
from bldgx.reading.vectors.columns import (
    TIME_AS_TEXT,
    WIDTH,
    as_column,
    is_number,
    is_text,
    stacked,
)
from bldgx.reading.vectors.features import BATCH, Bounds, Decoder, Features, Origin

# The bytes of a geometry's header, by the number in its flags that says which envelope it has.
_HEADER_BYTES = (8, 40, 56, 56, 72, 8, 8, 8)
# The first pattern that a declared type matches gives the column's type.
_TYPES = {
    "BOOL": "bool",
    "TINYINT|SMALLINT": "int16",
    "MEDIUMINT": "int32",
    "INT": "int64",
    "REAL|FLOA|DOUB|NUMERIC|DECIMAL": "float64",
    "^DATE$": "date32",
    "BLOB": "binary",
    "": "string",
}
_TIME = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,3})?(Z|[-+]\d\d:\d\d)?$"


class Column(NamedTuple):
    """A row of SQLite's ``table_xinfo``."""

    number: int
    name: str
    declared: str
    is_required: bool
    default: str | None
    is_key: bool
    is_generated: bool

    @property
    def width(self) -> int | None:
        """The most characters that a text may have."""
        found = re.fullmatch(r"(?i).*(?:TEXT|CHAR).*\((\d+)\)", self.declared)
        return int(found[1]) if found else None


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def open_unchanged(path: Path) -> sqlite3.Connection:
    """Open a database for reading, without leaving a journal beside it."""
    with path.open("rb") as file:
        is_idle = file.read(19)[18:] == b"\2" and not Path(f"{path}-wal").exists()
    # SQLite takes no host in an address, so that of a network share goes into the path.
    address = re.sub("^file://(?!/)", "file:////", path.absolute().as_uri())
    return sqlite3.connect(f"{address}?mode=ro&immutable={is_idle:d}", uri=True)


def table_names(database: sqlite3.Connection) -> set[str]:
    rows = database.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
    return {name for (name,) in rows}


def is_content(table: str) -> bool:
    """Whether a table holds the user's data, and not the format's own bookkeeping."""
    return not table.startswith(("gpkg_", "sqlite_", "rtree_")) and table != "layer_styles"


def columns_of(database: sqlite3.Connection, table: str) -> list[Column]:
    return [Column(*row) for row in database.execute(f"PRAGMA table_xinfo({identifier(table)})")]


def geometry_column(database: sqlite3.Connection, table: str) -> tuple[str, str, int]:
    """Return the column's name, its geometry type and the number of its CRS."""
    return database.execute(
        "SELECT column_name, upper(geometry_type_name), srs_id FROM gpkg_geometry_columns "
        "WHERE lower(table_name) = lower(?)",
        [table],
    ).fetchone()


def wkb_of(blob: Any) -> bytes | None:
    is_geometry = isinstance(blob, bytes) and len(blob) > 12
    return blob[_HEADER_BYTES[blob[3] >> 1 & 7] :] if is_geometry else None


def has_user_style(database: sqlite3.Connection) -> bool:
    query = "SELECT 1 FROM layer_styles WHERE styleName IS NOT ?"
    return "layer_styles" in table_names(database) and any(database.execute(query, [STYLE_NAME]))


def read_table(
    path: Path, table: str, crs: str | None, bounds: Bounds | None, encoding: str | None
) -> Features:
    origin, decode = Origin.of(path, "GPKG"), Decoder(encoding)
    with closing(open_unchanged(path)) as database:
        database.text_factory = decode
        shape = geometry_column(database, table)[0]
        columns = [c for c in columns_of(database, table) if c.name.lower() != shape.lower()]
        (definition,) = database.execute(
            "SELECT sql FROM sqlite_master WHERE lower(name) = lower(?)", [table]
        ).fetchone()
        is_table = not re.search(r"(?i)^CREATE VIEW|WITHOUT ROWID\s*$", definition)
        names = [identifier(name) for name in (shape, *(column.name for column in columns))]
        query = (
            f"SELECT {'_rowid_' if is_table else 0}, {', '.join(names)} FROM {identifier(table)}"
        )
        if bounds and is_table and (index := f"rtree_{table}_{shape}") in table_names(database):
            query += (
                f" WHERE _rowid_ IN (SELECT id FROM {identifier(index)}"
                " WHERE maxx >= ? AND maxy >= ? AND minx <= ? AND miny <= ?)"
            )
        cursor = database.execute(query, bounds if bounds and query.endswith("?)") else ())
        numbers: list[int] = []
        wkb: list[bytes | None] = []
        tables, lengths = [_typed(columns, [()] * len(columns))], [0]
        while rows := cursor.fetchmany(BATCH):
            keys, blobs, *values = zip(*rows, strict=True)
            numbers += keys
            wkb += map(wkb_of, blobs)
            tables.append(_typed(columns, values))
            lengths.append(len(rows))
        primary = [column.name for column in columns if column.is_key]
        labels = _domains(database, table)
        return Features(
            np.array(wkb, object),
            crs,
            stacked(tables, lengths),
            numbers=np.array(numbers, np.int64) if is_table else None,
            key=primary[0] if len(primary) == 1 else None,
            unique=_unique_fields(database, table),
            spent_keys=_last_key(database, table),
            labels=labels,
            extras=_extras(database, table, definition, has_domains=bool(labels)),
            origin=origin if is_table else None,
            is_garbled=decode.has_failed,
        )


def _typed(columns: Sequence[Column], values: Sequence[Sequence[Any]]) -> pyarrow.Table:
    """Give each column its declared type if every value fits that. SQLite does not see to it."""
    fields, arrays = [], []
    for column, stored in zip(columns, values, strict=True):
        declared = column.declared.upper()
        kind = next(kind for pattern, kind in _TYPES.items() if re.search(pattern, declared))
        is_time = bool(re.search("DATETIME|TIMESTAMP", declared))
        if (kind != "string" or is_time) and "" in stored:
            stored = [None if value == "" else value for value in stored]
        array = as_column(stored)
        is_numeric = is_number(array.type) and kind not in ("string", "binary", "date32")
        if is_numeric or (is_text(array.type) and kind == "date32"):
            with suppress(pyarrow.ArrowException):
                array = cast if (cast := array.cast(kind)).cast(array.type).equals(array) else array
        if array.null_count == len(array) and declared:
            array = pyarrow.nulls(len(array), kind)
        metadata = {WIDTH: str(column.width).encode()} if column.width else None
        if is_time and is_text(array.type):
            is_sound = compute.all(compute.match_substring_regex(array, _TIME), min_count=0)
            metadata = TIME_AS_TEXT if is_sound.as_py() else None
        fields.append(pyarrow.field(column.name, array.type, metadata=metadata))
        arrays.append(array)
    return pyarrow.table(arrays, schema=pyarrow.schema(fields))


def _unique_fields(database: sqlite3.Connection, table: str) -> tuple[str, ...]:
    rows = database.execute(
        "SELECT min(field.name) FROM pragma_index_list(?) AS listed, "
        'pragma_index_info(listed.name) AS field WHERE listed."unique" '
        "GROUP BY listed.name HAVING count(*) = 1",
        [table],
    )
    return tuple(name for (name,) in rows if name)


def _last_key(database: sqlite3.Connection, table: str) -> tuple[int, ...]:
    with suppress(sqlite3.OperationalError):
        query = "SELECT seq FROM sqlite_sequence WHERE lower(name) = lower(?)"
        return database.execute(query, [table]).fetchone() or ()
    return ()


def _domains(database: sqlite3.Connection, table: str) -> dict[str, dict[str, str]]:
    labels: dict[str, dict[str, str]] = {}
    with suppress(sqlite3.OperationalError):
        for field, code, label in database.execute(
            "SELECT column_name, value, allowed.description FROM gpkg_data_columns "
            "JOIN gpkg_data_column_constraints AS allowed USING (constraint_name) "
            "WHERE lower(table_name) = lower(?) AND constraint_type = 'enum'",
            [table],
        ):
            labels.setdefault(field, {})[str(code)] = str(label or code)
    return labels


def _extras(
    database: sqlite3.Connection, table: str, definition: str, *, has_domains: bool
) -> tuple[str, ...]:
    others = sorted(
        n for n in table_names(database) if is_content(n) and n.lower() != table.lower()
    )
    triggers = database.execute(
        "SELECT 1 FROM sqlite_master WHERE type = 'trigger' AND lower(tbl_name) = lower(?) "
        "AND name NOT LIKE 'rtree_%' AND name NOT LIKE 'trigger_%_feature_count_%'",
        [table],
    )
    rules = re.search(r"(?i)\b(UNIQUE|CHECK|REFERENCES|DEFAULT)\b|NOT NULL.*NOT NULL", definition)
    present = {
        f"table{'s' * (len(others) > 1)} {', '.join(others)}": others,
        "styles": has_user_style(database),
        "labels of coded values": has_domains,
        "triggers": any(triggers),
        "constraints": rules,
    }
    return tuple(name for name, is_there in present.items() if is_there)
