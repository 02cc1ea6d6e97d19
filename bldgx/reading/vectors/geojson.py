"""A GeoJSON FeatureCollection, read as the JSON that it is.

GDAL takes some texts for dates, merges fields whose names differ only in capitals, and drops ids.
"""

import io
import json
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.frames import our_metadata
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.columns import (
    as_column,
    stacked,
    table_of_rows,
    unused_name,
    with_column,
)
from bldgx.reading.vectors.features import BATCH, Decoder, Features, Origin

# The member of a collection in which bldgx records what it has done to the layer.
OUR_MEMBER = "bldgx"
_PIECE, _LONGEST_NUMBER = 2**22, 64
_BETWEEN = re.compile(r"[ \t\r\n,:]*")
_decode = json.JSONDecoder(strict=False).raw_decode


class Span(NamedTuple):
    """A JSON value, and where it lies in the text."""

    value: Any
    start: int
    end: int


class _Scanner:
    """Reads a collection piece by piece. Its text has one character for each byte of the file.

    ``members`` has the text of each member other than the features once those have all been read.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._text, self._place, self._offset = file, "", 0, 0
        self.members: dict[str, str] = {}
        self.spans = array("q")
        self.has_features = False

    def features(self) -> Iterator[tuple[Any, str]]:
        """Yield each feature and its text, and note in ``spans`` where it starts and ends."""
        self._read_on()
        self._place = self._text.index("{") + 1
        while self._peek() != "}":
            name = self._value()[0]
            if name != "features" or self._peek() != "[":
                self.members[name] = self._value()[1]
                continue
            self._place, self.has_features = self._place + 1, True
            while self._peek() != "]":
                feature, text = self._value()
                end = self._offset + self._place
                self.spans.extend((end - len(text), end))
                yield feature, text
            self._place += 1

    def _peek(self) -> str:
        """Move to the next character that is no separator, and return it."""
        while (place := _next(self._text, self._place)) == len(self._text):
            if not self._read_on():
                raise ValueError("it ends too soon")
        self._place = place
        return self._text[place]

    def _value(self) -> tuple[Any, str]:
        self._peek()
        while True:
            try:
                value, end = _decode(self._text, self._place)
            except json.JSONDecodeError as error:
                if not self._read_on():
                    raise ValueError(
                        f"{error.msg}, at byte {self._offset + error.pos:,}"
                    ) from error
                continue
            # A number may go on in the next piece.
            if end + _LONGEST_NUMBER < len(self._text) or not self._read_on():
                text, self._place = self._text[self._place : end], end
                return value, text

    def _read_on(self) -> bool:
        if more := self._file.read(max(_PIECE, len(self._text) - self._place)):
            self._text = self._text[self._place :] + more.decode("latin-1")
            self._offset, self._place = self._offset + self._place, 0
        return bool(more)


def open_utf8(path: Path) -> BinaryIO:
    with path.open("rb") as file:
        is_utf8 = json.detect_encoding(file.read(4)).startswith("utf-8")
    return path.open("rb") if is_utf8 else io.BytesIO(read_text(path).encode())


def members_of(text: str) -> dict[str, Span]:
    """Return the members of the object that a text is."""
    members, place = {}, _next(text, 1)
    while text[place] != "}":
        name, place = _decode(text, place)
        value, end = _decode(text, start := _next(text, place))
        members[name], place = Span(value, start, end), _next(text, end)
    return members


def _next(text: str, place: int) -> int:
    between = _BETWEEN.match(text, place)
    assert between is not None
    return between.end()


def read_geojson(path: Path, name: str, encoding: str | None) -> Features | None:
    """Return None for any other JSON, such as Esri's, or one feature to a line."""
    origin, decode = Origin.of(path, "GeoJSON"), Decoder(encoding)

    def decoded(text: str) -> Any:
        return _decode(decode(text.encode("latin-1")))[0]

    shapes, tables, ids = [], [], []
    scanner = _Scanner(file := open_utf8(path))
    try:
        features = (
            value if text.isascii() else decoded(text) for value, text in scanner.features()
        )
        while batch := list(islice(features, BATCH)):
            if "attributes" in batch[0] and "properties" not in batch[0]:
                return None
            shapes.append(_as_wkb([feature.get("geometry") for feature in batch]))
            tables.append(table_of_rows([feature.get("properties") or {} for feature in batch]))
            ids += [feature.get("id") for feature in batch]
        if not scanner.has_features:
            return None
        members = {key: decoded(text) for key, text in scanner.members.items()}
        crs = _crs_of(members.get("crs"))
        entries = {"DESCRIPTION": members.get("description"), **members.get(OUR_MEMBER, {})}
    except (ValueError, IndexError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"Cannot read {name} ({error}); check that it is whole GeoJSON."
        ) from error
    finally:
        file.close()
    table, key = stacked(tables, list(map(len, shapes))), None
    if any(value is not None for value in ids):
        has_id = "id" in map(str.lower, table.column_names)
        key = unused_name("feature_id" if has_id else "id", table.column_names)
        table = with_column(table, key, as_column(ids))
    return Features(
        np.concatenate([np.empty(0, object), *shapes]),
        crs,
        table,
        str(members.get("name", path.stem)),
        numbers=np.arange(len(ids)),
        spans=np.array(scanner.spans).reshape(-1, 2),
        key=key,
        metadata=our_metadata(entries),
        origin=origin,
        incomplete=_shortfall(members, len(ids)),
        is_garbled=decode.has_failed,
    )


def _as_wkb(geometries: list[Any]) -> Array:
    texts = np.array(list(map(msgspec.json.encode, geometries)), object)
    shapes = shapely.from_geojson(texts, on_invalid="ignore")
    for index in np.flatnonzero(shapely.is_missing(shapes)):
        # GEOS refuses what is often met, such as a ring that is not closed, or a fourth coordinate.
        with suppress(
            ValueError, TypeError, LookupError, AttributeError, shapely.errors.ShapelyError
        ):
            geometry = geometries[index]
            plain = {**geometry, "coordinates": _at_most_3d(geometry.get("coordinates", []))}
            shapes[index] = shapely.geometry.shape(plain)
    return wkb_tools.dump(shapes)


def _at_most_3d(coordinates: list[Any]) -> list[Any]:
    is_point = coordinates and not isinstance(coordinates[0], list)
    return coordinates[:3] if is_point else list(map(_at_most_3d, coordinates))


def _crs_of(member: Any) -> str | None:
    """The first edition of GeoJSON could name a CRS."""
    properties = (member or {}).get("properties", {}) if not isinstance(member, str) else {}
    named = member if isinstance(member, str) else properties.get("name") or properties.get("code")
    if not named or re.search("(?i)CRS:?84", str(named)):
        return crs_tools.WGS84
    with suppress(InputError):
        return crs_tools.code_or_wkt(str(named))
    return None


def _shortfall(members: dict[str, Any], count: int) -> str | None:
    """Say how the collection tells that it is one page of several, as ArcGIS and WFS send it."""
    properties = members.get("properties")
    said = {**(properties if isinstance(properties, dict) else {}), **members}
    if said.get("exceededTransferLimit") is True:
        return "it says exceededTransferLimit"
    for name in ("numberMatched", "totalFeatures"):
        if isinstance(said.get(name), int):
            return f"it has {count:,} of {said[name]:,} features" if said[name] > count else None
    links = said.get("links")
    has_next = isinstance(links, list) and any(link.get("rel") == "next" for link in links)
    return "it links to a next page" if has_next else None
