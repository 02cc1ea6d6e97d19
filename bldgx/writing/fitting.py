"""Fits a user's attributes to a format, so that every value survives, as text if need be."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow
from pyarrow import compute, types

from bldgx.core.frames import SHAPEFILE_NAMES
from bldgx.reading.vectors.columns import (
    JSON_TEXT,
    TIME_AS_TEXT,
    TYPE,
    WIDTH,
    is_text,
    text_column,
    unused_name,
)
from bldgx.reading.vectors.shapefile import SHAPEFILE

SHAPEFILE_NAME, SHAPEFILE_TEXT = 10, 254  # bytes
_GDAL_DRIVERS = ("GPKG", "FlatGeobuf", "GeoJSON", SHAPEFILE)


def field_names(names: list[str], driver: str) -> list[str]:
    """Return the name that each field gets. Those that fit as they are have the first choice."""
    if driver not in _GDAL_DRIVERS:
        return names
    # Under this name in capitals, GDAL would take the field for the features' numbers.
    names = ["ogc_fid" if n == "OGC_FID" and driver != "GPKG" else n or "field" for n in names]
    if driver == "GeoJSON" and len(set(map(str.lower, names))) == len(names):
        return names
    longest = SHAPEFILE_NAME if driver == SHAPEFILE else 1000
    if driver == SHAPEFILE:
        names = [SHAPEFILE_NAMES.get(name, name).replace(":", "_").strip() for name in names]
    given: dict[int, str] = {}
    for place in sorted(range(len(names)), key=lambda place: len(names[place].encode()) > longest):
        given[place] = unused_name(names[place], given.values(), longest)
    return [given[place] for place in range(len(names))]


def fitted(table: pyarrow.Table, driver: str) -> tuple[pyarrow.Table, list[str]]:
    """Return the table in types that the format has, and what it cannot hold even so."""
    if driver not in (*_GDAL_DRIVERS, "Parquet"):
        return table, []
    fields, columns, losses = [], [], []
    for field, column, name in zip(
        table.schema, table.columns, field_names(table.column_names, driver), strict=True
    ):
        metadata = field.metadata or {}
        if driver == "Parquet":
            column = _as_timestamps(column) if metadata.get(TYPE) == b"DateTime" else column
        else:
            column, metadata = _for_gdal(column, metadata, driver)
        if name not in (field.name, SHAPEFILE_NAMES.get(field.name), "ogc_fid"):
            losses.append(f"the name {field.name} becomes {name}")
        if driver != "Parquet" and is_text(column.type):
            longest = compute.max(compute.binary_length(column)).as_py() or 0
            if longest > int(metadata.get(WIDTH, longest)):
                metadata = {key: value for key, value in metadata.items() if key != WIDTH}
            if driver == SHAPEFILE and longest > SHAPEFILE_TEXT:
                losses.append(f"long texts in {field.name} are cut")
            if compute.any(compute.match_substring(column, "\0")).as_py():
                column = compute.replace_substring(column, "\0", "\\0")
                losses.append(f"each NUL character in {field.name} is written as \\0")
        fields.append(pyarrow.field(field.name, column.type, metadata=metadata or None))
        columns.append(column)
    return pyarrow.table(columns, schema=pyarrow.schema(fields, table.schema.metadata)), losses


def named_losses(path: Path, losses: Sequence[str]) -> list[str]:
    """Return the warning that names what an output could not hold, if there is any such thing."""
    return [f"In {path.name}, {'; '.join(losses)}."] if losses else []


def _as_timestamps(column: pyarrow.ChunkedArray) -> pyarrow.ChunkedArray:
    """Times that are all in UTC, or all local, have a type. Others stay the text that they were."""
    is_utc = compute.all(compute.ends_with(column, "Z")).as_py()
    with suppress(pyarrow.ArrowException):
        return column.cast(pyarrow.timestamp("ms", "UTC" if is_utc else None))
    return column


def _for_gdal(
    column: pyarrow.ChunkedArray, metadata: dict[bytes, bytes], driver: str
) -> tuple[pyarrow.ChunkedArray, dict[bytes, bytes]]:
    kind = column.type
    if types.is_dictionary(kind):
        return _for_gdal(column.cast(kind.value_type), {}, driver)
    if is_text(kind):
        # A Shapefile's field for a time would be too narrow for some.
        return column.cast("large_string" if types.is_string_view(kind) else kind), {
            key: value for key, value in metadata.items() if driver != SHAPEFILE or key == WIDTH
        }
    with suppress(pyarrow.ArrowException):
        if (plain := _plain(column, driver)) is not None:
            return plain, {}
    marks = JSON_TEXT if types.is_nested(kind) else {}
    with suppress(pyarrow.ArrowException):
        if types.is_timestamp(kind) and driver != SHAPEFILE:
            # GDAL keeps a time's zone only if it is given as text, and holds milliseconds.
            column, marks = column.cast(pyarrow.timestamp("ms", kind.tz)), TIME_AS_TEXT
    if types.is_timestamp(kind):
        layout = "%Y-%m-%dT%H:%M:%S" + {None: "", "UTC": "Z"}.get(kind.tz, "%Ez")
        return compute.strftime(column, layout), marks
    texts = [text_column(chunk.to_pylist()) for chunk in column.chunks]
    return pyarrow.chunked_array(texts, "string"), marks


def _plain(column: pyarrow.ChunkedArray, driver: str) -> pyarrow.ChunkedArray | None:
    """Return the column in one of GDAL's types if that holds it. A cast raises if it loses."""
    kind = column.type
    if types.is_boolean(kind) or types.is_date(kind):
        return column.cast("date32") if types.is_date(kind) else column
    if types.is_binary(kind) and driver in ("GPKG", "FlatGeobuf"):
        return column
    if types.is_timestamp(kind) and kind.tz in (None, "UTC") and driver != SHAPEFILE:
        return column.cast(pyarrow.timestamp("ms", kind.tz))
    if types.is_integer(kind) or (types.is_decimal(kind) and kind.scale == 0):
        whole = column if types.is_signed_integer(kind) else column.cast("int64")
        low, high = (value.as_py() or 0 for value in compute.min_max(whole).values())
        return None if driver == SHAPEFILE and not -(10**17) < low <= high < 10**18 else whole
    if not (types.is_floating(kind) or (types.is_decimal(kind) and kind.precision <= 15)):
        return None
    floats = (column.cast("string") if types.is_decimal(kind) else column).cast("float64")
    numbers = floats.to_numpy()
    if driver == SHAPEFILE:
        # A number has 24 characters there, 15 of them after the point.
        with np.errstate(all="ignore"):
            is_lost = np.abs(numbers.round(15) - numbers) > 1e-9 * np.abs(numbers)
        return None if (is_lost | (np.abs(numbers) >= 1e22)).any() else floats
    if driver == "GeoJSON":
        return (
            None
            if np.isinf(numbers).any()
            else pyarrow.chunked_array([pyarrow.array(numbers, from_pandas=True)])
        )
    return column if types.is_float32(kind) else floats
