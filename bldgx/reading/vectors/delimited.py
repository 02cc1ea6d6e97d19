"""Finds the table in a CSV file, as people and spreadsheets save it, and its geometries."""

import csv
import io
import json
import re
import shutil
from pathlib import Path

from bldgx.core.text import read_text
from bldgx.errors import InputError

_SEPARATORS = {",": "COMMA", ";": "SEMICOLON", "\t": "TAB", "|": "PIPE"}
# These are the starts of WKT, of GeoJSON, and of WKB in hexadecimal.
_GEOMETRY = re.compile(
    r"(?i)\s*((SRID=\d+;)?[A-Z]*(POLYGON|POINT|LINESTRING|SURFACE|COLLECTION)[ ZM]*(\(|EMPTY)"
    r'|\{.*"coordinates"|0[01][0-9A-F]{40})',
    re.DOTALL,
)
_AREA = re.compile("(?i)POLYGON|SURFACE|^0[01]0[36]")
_AXES = (
    re.compile(
        r"(?i)(point_|coord_?)?(x|lon(g(itude)?)?|lng|east(ing)?|(rechts|ost)wert)(_?coord\w*)?"
    ),
    re.compile(r"(?i)(point_|coord_?)?(y|lat(itude)?|north(ing)?|(hoch|nord)wert)(_?coord\w*)?"),
)
_SAMPLE_LINES = 500
# Python's reader refuses a longer cell, so long runs of coordinates are cut out of the sample.
_COORDINATES = re.compile(r"(?<=[(\[])[-+\d.eE, \[\]()]{2000,}(?=[)\]])|(?<=\w{2000})\w+")


def plain_copy(path: Path, name: str, folder: Path) -> tuple[Path, dict[str, str]]:
    """Return a copy that starts with its header, and the options with which GDAL reads that."""
    data = path.read_bytes()
    if not json.detect_encoding(data).startswith("utf-8"):
        data = read_text(path).encode()
    # GDAL would end a row at a NUL, and lose its building.
    lines = data.removeprefix(b"\xef\xbb\xbf").replace(b"\0", b"").splitlines(keepends=True)
    del data
    sample = "".join(
        _COORDINATES.sub("", line.decode("latin-1")) if len(line) > 2000 else line.decode("latin-1")
        for line in lines[:_SAMPLE_LINES]
    )
    tables = [found for separator in _SEPARATORS if (found := _table_in(sample, separator))]
    if tables:
        _, start, column, separator = max(tables, key=lambda table: table[0])
        columns = {"GEOM_POSSIBLE_NAMES": re.sub(r"[^ -+\--~].*", "*", column)}
    elif points := _points_in(sample):
        start, separator, columns = points
    else:
        raise InputError(
            f"{name} has no column of outlines under a header; give a CSV with a WKT column, or "
            "for points with the columns x and y, or lon and lat."
        )
    copy = folder / f"{path.stem}.csv"
    with copy.open("wb") as file:
        file.writelines(line for line in lines[start:] if line.strip(b",;|\t\r\n "))
    for sidecar in filter(Path.exists, map(path.with_suffix, (".csvt", ".prj"))):
        shutil.copyfile(sidecar, copy.with_suffix(sidecar.suffix))
    return copy, {
        "SEPARATOR": _SEPARATORS[separator],
        **columns,
        "KEEP_GEOM_COLUMNS": "NO",
        "MAX_LINE_SIZE": "-1",
        "HEADERS": "YES",
    }


def _points_in(sample: str) -> tuple[int, str, dict[str, str]] | None:
    """Return the line of a header that names two axes, its separator, and GDAL's options."""
    for start, line in enumerate(io.StringIO(sample, newline="")):
        for separator in _SEPARATORS:
            cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator), [])]
            x, y = (next(filter(axis.fullmatch, cells), None) for axis in _AXES)
            if x and y:
                return start, separator, {"X_POSSIBLE_NAMES": x, "Y_POSSIBLE_NAMES": y}
    return None


def _table_in(sample: str, separator: str) -> tuple[int, int, str, str] | None:
    """Return the number of columns, the header's line, the outlines' column and the separator."""
    reader = csv.reader(io.StringIO(sample, newline=""), delimiter=separator)
    earlier: list[tuple[int, list[str]]] = []
    line = 0
    for cells in reader:
        places = [place for place, cell in enumerate(cells) if _GEOMETRY.match(cell)]
        if places:
            place = max(places, key=lambda place: bool(_AREA.search(cells[place])))
            # A title has fewer cells than the header, and a row without an outline an empty one.
            above = [
                (sum(map(bool, row)), start, row[place].strip())
                for start, row in earlier
                if len(row) >= len(cells) and row[place].strip().lower() not in ("", "null")
            ]
            return (*above[-1], separator) if above else None
        earlier.append((line, cells))
        line = reader.line_num
    # A table may have a header and no rows.
    named = [
        (len(row), start, cell, separator)
        for start, row in earlier[-1:]
        for cell in row
        if re.fullmatch(r"(?i)geom\w*|wkt|the_geom", cell)
    ]
    return named[0] if named else None
