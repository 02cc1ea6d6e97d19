"""Edits a copy of a Shapefile by whole records, so that its code page does not matter."""

import codecs
import json
import re
import shutil
import struct
import warnings
from array import array
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.locations import plain_path
from bldgx.editing.edit_list import EditList, RowEdit
from bldgx.editing.editor import Editor, Refused
from bldgx.errors import InputError
from bldgx.reading.vectors.shapefile import TableField, part, read_header

_COPIED = (".prj", ".cpg", ".qpj", ".qml", ".qmd", ".shp.xml", ".dbt", ".fpt", ".bldgx.json")
# An older QGIS reads a logical field as text, so a flag is a whole number.
_NEW_FIELDS = {"bool": ("N", 1, 0), "double": ("N", 19, 6), "string": ("C", 16, 0)}
_POLYGON, _POLYGON_Z, _POLYGON_M = 5, 15, 25
_MOST_FIELDS = 255
_NUMBER = re.compile(r"[0-9]+(?=[^0-9]*$)")


def _as_cell(value: Any, field: TableField) -> bytes:
    """Return a value as the table stores it. The result is longer if the value does not fit."""
    if value is None or isinstance(value, bytes):
        return (value or b"").ljust(field.width)
    if field.kind == "L":
        return b"T" if value else b"F"
    if field.kind not in "NF" or isinstance(value, str):
        return str(value).encode().ljust(field.width)
    text = f"{value:d}" if isinstance(value, int) else f"{value:.{field.decimals}f}"
    is_cut = 0 <= text.find(".") <= field.width
    return (text[: field.width] if is_cut else text).rjust(field.width).encode()


class ShapefileEditor(Editor):
    def __init__(self, edits: EditList, path: Path) -> None:
        super().__init__(edits, path)
        offsets = np.fromfile(part(self.source, ".shx"), ">i4", offset=100).astype(np.int64)
        self._places = 2 * offsets.reshape(-1, 2) + (8, 0)
        self._shapes, self._records = (
            part(self.source, end).open("rb") for end in (".shp", ".dbf")
        )
        self._shapes_header, names = self._shapes.read(100), self.stored.attributes.column_names
        self._type = int.from_bytes(self._shapes_header[32:36], "little")
        self._header, fields, width = read_header(self.source, len(names))
        self._fields, self._stored_width = dict(zip(names, fields, strict=True)), width
        self._new = [name for name in edits.filled if name not in self._fields]
        for name in self._new:
            self._fields[name] = TableField(*_NEW_FIELDS[str(edits.table[name].type)], width)
            width += self._fields[name].width
        self._width = width
        if self._new and len(self._fields) > _MOST_FIELDS:
            raise InputError(f"A Shapefile has at most {_MOST_FIELDS} fields; write a .gpkg.")

    def check(self, edit: RowEdit) -> None:
        if self._type not in (_POLYGON, _POLYGON_Z, _POLYGON_M):
            raise Refused("the Shapefile's type is not polygon, so write a .gpkg")
        for name, value in edit.values.items():
            if len(self._packed(name, value)) > self._fields[name].width:
                raise Refused(f"the field {name} is too narrow for {value}")

    def finish(self) -> None:
        path, boxes, places = self.path, bytearray(), array("i")
        with path.open("wb") as shapes, path.with_suffix(".dbf").open("wb") as table:
            shapes.write(bytes(100))
            table.write(self._table_header(0))
            for number, (shape, record) in enumerate(self._features(), 1):
                places.extend((shapes.tell() // 2, len(shape) // 2))
                shapes.write(struct.pack(">2i", number, len(shape) // 2) + shape)
                boxes.extend(shape[4:36] if len(shape) > 36 else struct.pack("<4d", *[np.nan] * 4))
                table.write(record)
            table.write(b"\x1a")
            bounds, size = np.frombuffer(boxes, "<f8").reshape(-1, 4), shapes.tell()
            for file, header in (
                (shapes, self._header_of(size, bounds)),
                (table, self._table_header(len(bounds))),
            ):
                file.seek(0)
                file.write(header)
        index = np.array(places, ">i4").tobytes()
        path.with_suffix(".shx").write_bytes(self._header_of(100 + len(index), bounds) + index)
        for suffix in _COPIED:
            if (sidecar := part(self.source, suffix)).exists():
                shutil.copyfile(sidecar, path.with_suffix(suffix))
        if (code_page := self.stored.features.code_page) and not self.stored.features.is_garbled:
            # Other programs then need not be told of it.
            name = codecs.lookup(code_page).name.upper().replace("ISO8859", "ISO-8859")
            path.with_suffix(".cpg").write_text(name, encoding="ascii")
        if entries := self.edits.metadata(self.made):
            recorded = json.dumps({**self.stored.metadata, **entries})
            path.with_suffix(".bldgx.json").write_text(recorded, encoding="utf-8")
        if any(part(self.source, suffix).exists() for suffix in (".qix", ".sbn")):
            _write_index(path, bounds)

    def close(self) -> None:
        self._shapes.close()
        self._records.close()

    def _features(self) -> Iterator[tuple[bytes, bytes]]:
        """Yield each shape and record. Those that the table marks as deleted are left out."""
        for row, values, edit in self.stored_rows():
            shape = self._shape(edit.wkb) if edit else self._stored_shape(row)
            yield shape, self._record(self._stored_record(row), values)
        for edit, values in self.added_rows():
            stored = b"" if edit.parent is None else self._stored_record(edit.parent)
            yield self._shape(edit.wkb), self._record(stored, values)

    def _stored_shape(self, row: int) -> bytes:
        start, size = self._places[self.number_of(row)].tolist()
        self._shapes.seek(start)
        return self._shapes.read(size)

    def _stored_record(self, row: int) -> bytes:
        self._records.seek(len(self._header) + self.number_of(row) * self._stored_width)
        return self._records.read(self._stored_width)

    def _record(self, stored: bytes, values: dict[str, Any]) -> bytes:
        record = bytearray(stored.ljust(self._width))
        for name, value in values.items():
            field, packed = self._fields[name], self._packed(name, value)
            if len(packed) > field.width:
                raise InputError(f"The field {name} is too narrow for {value}; write a .gpkg.")
            record[field.start : field.start + field.width] = packed
        return bytes(record)

    def _packed(self, name: str, value: Any) -> bytes:
        """A new id differs from an old one only in its number, so that one has the right bytes."""
        field = self._fields[name]
        if isinstance(value, str) and not value.isascii():
            row, digits = self._models[name, _NUMBER.sub("", value)], _NUMBER.findall(value)[0]
            model = self._stored_record(row)[field.start :][: field.width].decode("latin-1")
            value = _NUMBER.sub(digits, model.rstrip(" \0")).encode("latin-1")
        return _as_cell(value, field)

    @cached_property
    def _models(self) -> dict[tuple[str, str], int]:
        """A row for each field of ids and each text that its ids have around their number."""
        return {
            (name, _NUMBER.sub("", str(value))): row
            for name in self.edits.renewed
            for row, value in enumerate(self.stored.attributes[name].to_pylist())
        }

    def _shape(self, wkb: bytes | None) -> bytes:
        shape = shapely.orient_polygons(shapely.from_wkb(wkb), exterior_cw=True)
        rings = shapely.get_rings(shapely.get_parts(shape))
        points = shapely.get_coordinates(rings, include_z=True, include_m=True)
        starts = np.cumsum([0, *shapely.get_num_coordinates(rings)[:-1]]).astype("<i4")
        head = struct.pack("<i4d2i", self._type, *shape.bounds, len(rings), len(points))
        parts = [head, starts.tobytes(), points[:, :2].astype("<f8").tobytes()]
        more = [np.nan_to_num(points[:, 2])] * (self._type == _POLYGON_Z)
        more += [np.nan_to_num(points[:, 3])] * (self._type == _POLYGON_M or shape.has_m)
        parts += [np.array([axis.min(), axis.max(), *axis], "<f8").tobytes() for axis in more]
        return b"".join(parts)

    def _header_of(self, size: int, bounds: Array) -> bytes:
        header = bytearray(self._shapes_header)
        struct.pack_into(">i", header, 24, size // 2)
        if len(known := bounds[np.isfinite(bounds).all(axis=1)]):
            struct.pack_into("<4d", header, 36, *known[:, :2].min(0), *known[:, 2:].max(0))
        return bytes(header)

    def _table_header(self, count: int) -> bytes:
        end = 32 * (1 + self.stored.attributes.num_columns)
        added = b"".join(
            struct.pack("<11sc4xBB14x", name.encode(), field.kind.encode(), *field[1:3])
            for name in self._new
            for field in [self._fields[name]]
        )
        header = bytearray(self._header[:end] + added + self._header[end:])
        struct.pack_into("<IHH", header, 4, count, len(header), self._width)
        return bytes(header)


def _write_index(path: Path, bounds: Array) -> None:
    """An index knows only the features' bounds, so GDAL makes it for a layer of those boxes."""
    from pyogrio.raw import write_arrow

    boxes = [
        wkb
        for part in np.array_split(bounds, len(bounds) // 20_000 + 1)
        for wkb in shapely.to_wkb(shapely.box(*part.T))
    ]
    with plain_path(path.parent) as folder, warnings.catch_warnings(action="ignore"):
        write_arrow(
            pyarrow.table({"box": pyarrow.array(boxes, "binary")}),
            str(folder / "boxes.shp"),
            geometry_name="box",
            geometry_type="Polygon",
            SPATIAL_INDEX="YES",
        )
    path.with_name("boxes.qix").replace(path.with_suffix(".qix"))
