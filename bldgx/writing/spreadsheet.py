"""A table as a CSV file that a spreadsheet opens rightly."""

import csv
from collections.abc import Iterator
from pathlib import Path

import pyarrow
from pyarrow import types

from bldgx.writing.blocks import as_text, plain_values

_FORMULA_STARTS = ("=", "+", "-", "@")
# A spreadsheet rounds a number to 15 digits, so a longer one is written as text.
_LONGEST_NUMBER = 10**15


def write_csv(path: Path, table: pyarrow.Table) -> None:
    """Text is quoted, and numbers are not. The BOM makes Excel read UTF-8."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_cell, table.column_names))
        for batch in table.to_batches(10_000):
            writer.writerows(zip(*map(_cells, batch.columns), strict=True))


def _cells(column: pyarrow.Array) -> Iterator[object]:
    if types.is_decimal(column.type):
        return iter(column.to_pylist())
    if types.is_float32(column.type):
        # By way of text, 7.3 does not become 7.300000190734863.
        column = column.cast("string").cast("float64")
    return map(_cell, plain_values(column))


def _cell(value: object) -> object:
    """An apostrophe disarms a text that a spreadsheet would take for a formula."""
    if isinstance(value, int):
        return value if abs(value) < _LONGEST_NUMBER else str(value)
    if value is None or isinstance(value, float):
        return value
    text = as_text(value)
    is_risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_risky else text
