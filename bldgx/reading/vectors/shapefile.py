"""The parts of a Shapefile, and the dates and numbers in its table that GDAL would bend."""

import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow
from pyarrow import compute

from bldgx.core.arrays import Array
from bldgx.reading.vectors.columns import with_column
from bldgx.reading.vectors.features import BATCH

SHAPEFILE = "ESRI Shapefile"
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_BLANKS = {"D": r"^0*$", "N": r"^\**$", "F": r"^\**$"}


class TableField(NamedTuple):
    """A field of the .dbf file. ``start`` is its place in a record."""

    kind: str
    width: int
    decimals: int
    start: int


def read_header(path: Path, count: int) -> tuple[bytes, list[TableField], int]:
    """Return the table's header, the first ``count`` of its fields, and the width of a record."""
    with part(path, ".dbf").open("rb") as file:
        size, width = struct.unpack_from("<HH", header := file.read(32), 8)
        header += file.read(size - 32)
    fields, start = [], 1
    for index in range(1, count + 1):
        kind, length, decimals = struct.unpack_from("<11xc4xBB", header, 32 * index)
        fields.append(TableField(kind.decode("latin-1"), length, decimals, start))
        start += length
    return header, fields, width


def with_exact_values(path: Path, table: pyarrow.Table, numbers: Array) -> pyarrow.Table:
    """Return the table with text in place of a column of dates or numbers that holds others.

    GDAL reads the date 19200000 as 1970, the number 12,5 as 12, and rounds a wide whole number.
    """
    if not (table.num_columns and len(table)):
        return table
    header, fields, width = read_header(path, table.num_columns)
    checked = {n: f for n, f in zip(table.column_names, fields, strict=True) if f.kind in _BLANKS}
    cells: dict[str, list[pyarrow.Array]] = {name: [] for name in checked}
    for rows in np.split(numbers, np.flatnonzero(np.diff(numbers // BATCH)) + 1) if checked else ():
        first, count = rows.min(), np.ptp(rows) + 1
        offset = len(header) + first * width
        records = np.fromfile(part(path, ".dbf"), np.uint8, count * width, offset=offset)
        records = np.minimum(records.reshape(count, width)[rows - first], 127)
        for name, field in checked.items():
            stored = records[:, field.start : field.start + field.width].copy()
            texts = pyarrow.array(stored.view(f"S{field.width}").ravel()).cast("string")
            cells[name].append(compute.ascii_trim(texts, " "))
    for name, field in checked.items():
        texts = pyarrow.chunked_array(cells[name])
        texts = compute.if_else(
            compute.match_substring_regex(texts, _BLANKS[field.kind]), None, texts
        )
        if (exact := _exact(texts, table[name], field)) is not None:
            table = with_column(table, name, exact)
    return table


def _exact(
    texts: pyarrow.ChunkedArray, read: pyarrow.ChunkedArray, field: TableField
) -> pyarrow.ChunkedArray | None:
    """Return the column as it is stored, or None if GDAL has read it so."""
    if field.kind == "D":
        days = compute.replace_substring(read.cast("string"), "-", "")
        return None if days.equals(compute.replace_substring_regex(texts, "[-/]", "")) else texts
    if not compute.all(compute.match_substring_regex(texts, _NUMBER), min_count=0).as_py():
        return texts
    is_rounded = read.type == "float64" and (compute.max(compute.abs(read)).as_py() or 0) >= 2**53
    if not is_rounded or field.decimals:
        return None
    with suppress(pyarrow.ArrowInvalid):
        return texts.cast("int64")
    return texts


def part(path: Path, suffix: str) -> Path:
    """Return the part with this suffix, in capitals if it is there only so."""
    lower, upper = (path.with_name(path.stem + end) for end in (suffix, suffix.upper()))
    return upper if upper.exists() and not lower.exists() else lower


def cut_part(path: Path) -> Path | None:
    """Return a part that is shorter than the headers say. GDAL reads on without a word."""
    shapes = 0
    for file in filter(Path.exists, (part(path, suffix) for suffix in (".shp", ".shx", ".dbf"))):
        with file.open("rb") as opened:
            header = opened.read(32)
        if len(header) < 32:
            return file
        records, start, width = struct.unpack_from("<IHH", header, 4)
        is_table = file.suffix.lower() == ".dbf"
        size = start + records * width if is_table else 2 * int.from_bytes(header[24:28])
        if file.stat().st_size < size or (is_table and (records < shapes or not width)):
            return file
        shapes = (size - 100) // 8 if file.suffix.lower() == ".shx" else 0
    return None
