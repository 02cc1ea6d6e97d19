"""Edits a copy of a GeoPackage with SQL, under the file's own constraints and triggers."""

import json
import sqlite3
import struct
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import shapely

from bldgx.editing.edit_list import EditList, RowEdit
from bldgx.editing.editor import Editor, Refused
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.geopackage import (
    columns_of,
    geometry_column,
    identifier,
    table_names,
    wkb_of,
)
from bldgx.writing.geopackage import copy_database

_DECLARED = {"bool": "BOOLEAN", "double": "REAL", "string": "TEXT"}
# The triggers of a spatial index call the first five, and users' own triggers the others.
_FUNCTIONS: dict[str, Callable[[shapely.Geometry], Any]] = {
    "ST_IsEmpty": lambda shape: shape.is_empty,
    "ST_MinX": lambda shape: shape.bounds[0],
    "ST_MinY": lambda shape: shape.bounds[1],
    "ST_MaxX": lambda shape: shape.bounds[2],
    "ST_MaxY": lambda shape: shape.bounds[3],
    "ST_Area": lambda shape: shape.area,
    "ST_Perimeter": lambda shape: shape.length,
    "ST_IsValid": lambda shape: shape.is_valid,
    "ST_GeometryType": lambda shape: shape.geom_type.upper(),
}
_METADATA_TABLES = """
CREATE TABLE IF NOT EXISTS gpkg_metadata (
    id INTEGER CONSTRAINT m_pk PRIMARY KEY ASC NOT NULL, md_scope TEXT NOT NULL DEFAULT 'dataset',
    md_standard_uri TEXT NOT NULL, mime_type TEXT NOT NULL DEFAULT 'text/xml',
    metadata TEXT NOT NULL DEFAULT '');
CREATE TABLE IF NOT EXISTS gpkg_metadata_reference (
    reference_scope TEXT NOT NULL, table_name TEXT, column_name TEXT, row_id_value INTEGER,
    timestamp DATETIME NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ','now')),
    md_file_id INTEGER NOT NULL REFERENCES gpkg_metadata(id),
    md_parent_id INTEGER REFERENCES gpkg_metadata(id));
CREATE TABLE IF NOT EXISTS gpkg_extensions (
    table_name TEXT, column_name TEXT, extension_name TEXT NOT NULL, definition TEXT NOT NULL,
    scope TEXT NOT NULL, UNIQUE (table_name, column_name, extension_name));
INSERT INTO gpkg_extensions
    SELECT name, NULL, 'gpkg_metadata', 'http://www.geopackage.org/spec120/#extension_metadata',
        'read-write'
    FROM sqlite_master WHERE name IN ('gpkg_metadata', 'gpkg_metadata_reference')
        AND name NOT IN (SELECT ifnull(table_name, '') FROM gpkg_extensions);
"""


class GeoPackageEditor(Editor):
    def __init__(self, edits: EditList, path: Path) -> None:
        super().__init__(edits, path)
        copy_database(self.source, path)
        self._name = self.stored.features.layer or ""
        self._table = identifier(self._name)
        self._added: dict[int, int | None] = {}
        self._database = database = sqlite3.connect(path, isolation_level=None)
        # The copy is private until it is whole. What is deleted must not stay in its free pages.
        database.executescript(
            "PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY; PRAGMA secure_delete = ON;"
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA foreign_keys = ON"
        )
        self._shape, self._type, self._srs = geometry_column(database, self._name)
        for name, function in _FUNCTIONS.items():
            database.create_function(name, 1, partial(_of_blob, function), deterministic=True)
        database.create_function("ST_SRID", 1, lambda _: self._srs, deterministic=True)
        # Older files check each geometry's type with this, as `check` has done already.
        database.create_function("GPKG_IsAssignable", 2, lambda *_: True, deterministic=True)
        self._tables, self._index = table_names(database), f"rtree_{self._name}_{self._shape}"
        self._fill()
        self._columns = {c.name: c for c in columns_of(database, self._name) if not c.is_generated}
        # A part takes its attributes from here, since the whole may be gone by then.
        parents = {e.parent for step in edits.steps for e in step if e.row >= len(self.stored)}
        database.execute(
            f"CREATE TEMP TABLE bldgx_parents AS SELECT _rowid_ AS bldgx_row, * FROM {self._table} "
            "WHERE _rowid_ IN (SELECT value FROM json_each(?))",
            [json.dumps([self.number_of(row) for row in parents if row is not None])],
        )
        database.execute("CREATE INDEX temp.bldgx_by_row ON bldgx_parents (bldgx_row)")

    def check(self, edit: RowEdit) -> None:
        if self._type in ("POLYGON", "CURVEPOLYGON") and shapely.get_num_geometries(edit.shape) > 1:
            raise Refused("the layer takes no outline in several parts")
        for name, value in edit.values.items():
            width = self._columns[name].width if name in self._columns else None
            if isinstance(value, str) and len(value) > (width or len(value)):
                raise Refused(f"the field {name} is too narrow for {value}")

    def apply(self, step: Sequence[RowEdit]) -> None:
        database = self._database
        try:
            database.execute("BEGIN")
            for edit in step:
                if edit.wkb is not None:
                    self.check(edit)
                self._make(edit)
            database.execute("COMMIT")
        except (Refused, sqlite3.IntegrityError, sqlite3.OperationalError) as error:
            database.rollback()
            is_rule = isinstance(error, sqlite3.IntegrityError)
            if is_rule or getattr(error, "sqlite_errorname", None) == "SQLITE_ERROR":
                raise Refused(f"it breaks a constraint of the file ({error})") from error
            raise
        self.made |= {edit.row: edit for edit in step}

    def finish(self) -> None:
        database = self._database
        if shapes := [edit.shape for edit in self.made.values() if edit.shape]:
            database.execute(
                "UPDATE gpkg_contents SET min_x = min(min_x, ?), min_y = min(min_y, ?), "
                "max_x = max(max_x, ?), max_y = max(max_y, ?) WHERE lower(table_name) = lower(?)",
                [*shapely.total_bounds(shapes).tolist(), self._name],
            )
        database.execute(
            "UPDATE gpkg_contents SET last_change = strftime('%Y-%m-%dT%H:%M:%fZ', 'now') "
            "WHERE lower(table_name) = lower(?)",
            [self._name],
        )
        if "gpkg_ogr_contents" in self._tables:
            database.execute(
                "UPDATE gpkg_ogr_contents "
                f"SET feature_count = (SELECT count(*) FROM {self._table}) "
                "WHERE lower(table_name) = lower(?)",
                [self._name],
            )
        if entries := self.edits.metadata(self.made):
            self._record(entries)

    def close(self) -> None:
        self._database.close()

    def _fill(self) -> None:
        """Set our own fields. No record is edited by that, so the user's triggers must not fire."""
        database, table, names = self._database, self.edits.table, self.edits.filled
        if not names:
            return
        triggers = database.execute(
            "SELECT name, sql FROM sqlite_master WHERE type = 'trigger' "
            "AND lower(tbl_name) = lower(?) ORDER BY _rowid_",
            [self._name],
        ).fetchall()
        database.execute("BEGIN")
        for name, _ in triggers:
            database.execute(f"DROP TRIGGER {identifier(name)}")
        for name in names:
            if name not in self.stored.attributes.column_names:
                kind = _DECLARED[str(table[name].type)]
                database.execute(f"ALTER TABLE {self._table} ADD COLUMN {identifier(name)} {kind}")
        assignments = ", ".join(f"{identifier(name)} = ?" for name in names)
        database.executemany(
            f"UPDATE {self._table} SET {assignments} WHERE _rowid_ = ?",
            ((*values.values(), self.number_of(row)) for row, values, _ in self.stored_rows()),
        )
        for _, definition in triggers:
            database.execute(definition)
        database.execute("COMMIT")

    def _make(self, edit: RowEdit) -> None:
        database, is_stored = self._database, edit.row < len(self.stored)
        number = self.number_of(edit.row) if is_stored else self._added.get(edit.row)
        values = {name: value for name, value in edit.values.items() if name in self._columns}
        if edit.wkb is None:
            cursor = database.execute(f"DELETE FROM {self._table} WHERE _rowid_ = ?", [number])
        elif is_stored or edit.row in self.made:
            values = {n: v for n, v in values.items() if is_stored or n in self.edits.ours.values()}
            values[self._shape] = self._blob(edit)
            assignments = ", ".join(f"{identifier(name)} = ?" for name in values)
            cursor = database.execute(
                f"UPDATE {self._table} SET {assignments} WHERE _rowid_ = ?",
                [*values.values(), number],
            )
        else:
            cursor = self._insert(edit, values | {self._shape: self._blob(edit)})
            number = self._added[edit.row] = cursor.lastrowid
        if cursor.rowcount != 1:
            raise Refused("a trigger of the file holds the edit back")
        if self._index in self._tables:
            # Some programs write the index without the triggers that would keep it right.
            database.execute(f"DELETE FROM {identifier(self._index)} WHERE id = ?", [number])
            if edit.shape is not None:
                west, south, east, north = edit.shape.bounds
                database.execute(
                    f"INSERT INTO {identifier(self._index)} VALUES (?, ?, ?, ?, ?)",
                    [number, west, east, south, north],
                )

    def _insert(self, edit: RowEdit, values: dict[str, Any]) -> sqlite3.Cursor:
        """A field that gets no value is left to the file's own default."""
        given = {name: value for name, value in values.items() if value is not None}
        copied = [] if edit.parent is None else [n for n in self._columns if n not in values]
        terms = ", ".join(["?"] * len(given) + list(map(identifier, copied)))
        source = ""
        if edit.parent is not None:
            source = f"FROM bldgx_parents WHERE bldgx_row = {self.number_of(edit.parent)}"
        names = ", ".join(map(identifier, [*given, *copied]))
        return self._database.execute(
            f"INSERT INTO {self._table} ({names}) SELECT {terms} {source}", list(given.values())
        )

    def _blob(self, edit: RowEdit) -> bytes:
        assert edit.shape is not None and edit.wkb is not None
        west, south, east, north = edit.shape.bounds
        wkb = wkb_tools.as_multipolygon(edit.wkb) if self._type.startswith("MULTI") else edit.wkb
        return struct.pack("<2sBBi4d", b"GP", 0, 3, self._srs, west, east, south, north) + (
            wkb or b""
        )

    def _record(self, entries: Mapping[str, str]) -> None:
        """Add to the layer's metadata in the form that GDAL keeps it in, beside the user's own."""
        database = self._database
        database.executescript(_METADATA_TABLES)
        number, text = database.execute(
            "SELECT id, metadata FROM gpkg_metadata "
            "JOIN gpkg_metadata_reference ON id = md_file_id "
            "WHERE md_standard_uri = 'http://gdal.org' AND reference_scope = 'table' "
            "AND lower(table_name) = lower(?)",
            [self._name],
        ).fetchone() or (None, "<GDALMultiDomainMetadata/>")
        root = ElementTree.fromstring(text)
        plain = [domain for domain in root.iterfind("Metadata") if not domain.get("domain")]
        domain = plain[0] if plain else ElementTree.SubElement(root, "Metadata")
        domain[:] = [item for item in domain if item.get("key") not in entries]
        for key, value in entries.items():
            ElementTree.SubElement(domain, "MDI", key=key).text = value
        text = ElementTree.tostring(root, "unicode")
        if number is not None:
            database.execute("UPDATE gpkg_metadata SET metadata = ? WHERE id = ?", [text, number])
            return
        cursor = database.execute(
            "INSERT INTO gpkg_metadata VALUES (NULL, 'dataset', 'http://gdal.org', 'text/xml', ?)",
            [text],
        )
        database.execute(
            "INSERT INTO gpkg_metadata_reference (reference_scope, table_name, md_file_id) "
            "VALUES ('table', ?, ?)",
            [self._name, cursor.lastrowid],
        )


def _of_blob(function: Callable[[shapely.Geometry], Any], blob: bytes | None) -> Any:
    shape = _parsed(blob)
    return None if shape is None else function(shape)


@lru_cache(maxsize=2)
def _parsed(blob: bytes | None) -> shapely.Geometry | None:
    return wkb_tools.parse(np.array([wkb_of(blob)], object))[0]
