"""Tables as CSV files that a spreadsheet opens without running or garbling their text."""

import csv
from pathlib import Path

import pyarrow

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(path: Path, table: pyarrow.Table) -> None:
    """The byte-order mark makes Excel read UTF-8. An apostrophe disarms a formula."""
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(_cell, table.column_names))
        for batch in table.to_batches(10_000):
            writer.writerows(map(_cell, row.values()) for row in batch.to_pylist())


def _cell(value: object) -> object:
    if value is None or isinstance(value, int | float):
        return value
    text = str(value)
    is_risky = text.lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_risky else text
