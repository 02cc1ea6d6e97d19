"""Attribute values as Arrow columns that hold every one of them, as text if need be."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow
from pyarrow import types

from bldgx.core.arrays import Array

# These keys of a field's metadata are GDAL's, which reads and writes them.
WIDTH, TYPE, SUBTYPE = b"GDAL:OGR:width", b"GDAL:OGR:type", b"GDAL:OGR:subtype"
# Times are held as the text that was stored, since each may have a zone of its own, or none.
TIME_AS_TEXT, JSON_TEXT = {TYPE: b"DateTime"}, {SUBTYPE: b"JSON"}
_NUMBER = re.compile(r"\s*([-+]?\d+([.,]\d+)?([eE][-+]?\d+)?)\s*m?\s*")


def is_text(kind: pyarrow.DataType) -> bool:
    return bool(types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind))


def is_number(kind: pyarrow.DataType) -> bool:
    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


def as_text(value: Any) -> str | None:
    """Return any value as a text from which it can be read again."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.hex().upper()
    if isinstance(value, bool | dict | list | tuple):
        return json.dumps(value, ensure_ascii=False, default=as_text)
    return str(value.isoformat() if hasattr(value, "isoformat") else value)


def text_column(values: Iterable[Any]) -> pyarrow.Array:
    texts = list(map(as_text, values))
    try:
        return pyarrow.array(texts, "string")
    except UnicodeEncodeError:
        # JSON can spell half of a surrogate pair, which UTF-8 cannot hold.
        return pyarrow.array([t and t.encode(errors="backslashreplace") for t in texts], "string")


def as_column(values: Sequence[Any]) -> pyarrow.Array:
    """Return values as a column of their type. Nested values and mixed types become text."""
    kinds = set(map(type, values)) - {type(None)}
    if (len(kinds) < 2 or kinds == {int, float}) and not kinds & {dict, list}:
        with suppress(pyarrow.ArrowException, OverflowError, UnicodeEncodeError):
            return pyarrow.array(values)
    return text_column(values)


def table_of_rows(rows: Sequence[Mapping[str, Any]]) -> pyarrow.Table:
    """Return a table with each field that any of the rows has."""
    fields, columns = [], []
    for name in dict.fromkeys(name for row in rows for name in row):
        values = [row.get(name) for row in rows]
        columns.append(column := as_column(values))
        is_nested = set(map(type, values)) - {type(None)} in ({dict}, {list}, {dict, list})
        fields.append(pyarrow.field(name, column.type, metadata=JSON_TEXT if is_nested else None))
    return pyarrow.table(columns, schema=pyarrow.schema(fields))


def stacked(tables: Sequence[pyarrow.Table], lengths: Sequence[int]) -> pyarrow.Table:
    """Return the rows of all the tables, with null in the fields that a table lacks.

    A table without fields does not know its length, so ``lengths`` gives that.
    """
    fields, columns = [], []
    for name in dict.fromkeys(name for table in tables for name in table.column_names):
        parts = [
            table[name] if name in table.column_names else pyarrow.chunked_array([pyarrow.nulls(n)])
            for table, n in zip(tables, lengths, strict=True)
        ]
        columns.append(column := _joined(parts))
        first, *others = (t.schema.field(name) for t in tables if name in t.column_names)
        agree = all(field.equals(first, check_metadata=True) for field in others)
        fields.append(pyarrow.field(name, column.type, metadata=first.metadata if agree else None))
    return pyarrow.table(columns, schema=pyarrow.schema(fields))


def _joined(parts: list[pyarrow.ChunkedArray]) -> pyarrow.ChunkedArray:
    with suppress(pyarrow.ArrowException):
        if len({types.is_binary(p.type) for p in parts if not types.is_null(p.type)}) < 2:
            tables = [pyarrow.table({"values": part}) for part in parts]
            return pyarrow.concat_tables(tables, promote_options="permissive")[0]
    return pyarrow.chunked_array([text_column(part.to_pylist()) for part in parts])


def taken(table: pyarrow.Table, rows: Array) -> pyarrow.Table:
    """Return the rows with these numbers, also of a table that has no fields."""
    return table.take(rows) if table.num_columns else table


def with_column(table: pyarrow.Table, field: pyarrow.Field | str, values: Any) -> pyarrow.Table:
    """Return the table with a field added at its end, or in the place of one with that name."""
    values = pyarrow.array(values) if isinstance(values, np.ndarray | list) else values
    field = pyarrow.field(field, values.type) if isinstance(field, str) else field
    if not table.num_columns:
        return pyarrow.table([values], schema=pyarrow.schema([field]))
    place = table.schema.get_field_index(field.name)
    return (
        table.set_column(place, field, values) if place >= 0 else table.append_column(field, values)
    )


def as_numbers(column: pyarrow.ChunkedArray) -> Array:
    """Return floats, with NaN for what is no number. Text such as ``7,5`` or ``7.5 m`` is one."""
    if is_number(column.type) or types.is_boolean(column.type):
        return np.array(column.cast("float64", safe=False).to_numpy())
    matches = (_NUMBER.fullmatch(str(value)) for value in column.to_pylist())
    return np.array([match and float(match[1].replace(",", ".")) for match in matches], float)


def spelling_of(name: str, table: pyarrow.Table) -> str | None:
    """Return the field of this name, which may be written in other capitals or with spaces."""
    plain = {field.strip().lower().replace(" ", "_"): field for field in table.column_names}
    return name if name in table.column_names else plain.get(name)


def unused_name(name: str, names: Iterable[str], longest: int = 1000) -> str:
    """Return the name, cut to so many bytes, and numbered if it is taken in any capitals."""
    used = {other.lower() for other in names}
    endings = ("" if number == 1 else f"_{number}" for number in range(1, len(used) + 2))
    cut = (name.encode()[: longest - len(end)].decode(errors="ignore") + end for end in endings)
    return next(candidate for candidate in cut if candidate.lower() not in used)
