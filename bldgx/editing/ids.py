"""New ids that follow the pattern of a register's own, and that it has never used."""

import re
import secrets
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import pyarrow
from pyarrow import compute

from bldgx.reading.vectors.columns import WIDTH, is_number, is_text
from bldgx.reading.vectors.fields import holds_ids, is_building_id, is_random_id

Series = tuple[str, str]
"""The texts before and after the running number."""

_NUMBERED = re.compile(r"(.*?)([0-9]{1,30})([^0-9]*)", re.DOTALL)
_UUID = re.compile(r"(?i)[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
# Only OpenStreetMap can give out such an id.
_OF_OSM = re.compile(r"(way|relation|node)/-?\d+")
_DIGITS = 16


class Ids:
    """The ids of one field. ``retired`` are those of buildings that have been removed before."""

    def __init__(self, field: pyarrow.Field, column: pyarrow.ChunkedArray, retired: Sequence[Any]):
        self._type, self._retired = field.type, retired
        self._width = int((field.metadata or {}).get(WIDTH, _DIGITS))
        self._highest: dict[Series, int] = {}
        self._digits: dict[Series, int] = {}
        self._sizes = Counter[Series]()
        if is_number(field.type):
            values: list[Any] = [compute.max(column).as_py() or 0]
        else:
            values = list(filter(None, column.to_pylist()))
        self._uuid = next((text for text in values[:100] if _UUID.search(str(text))), None)
        if self._uuid is None and not is_random_id(values[:100]):
            for series, digits in filter(None, map(_split, [*values, *retired])):
                self._sizes[series] += 1
                if int(digits) >= self._highest.get(series, 0):
                    self._highest[series], self._digits[series] = int(digits), len(digits)
        # Codes that happen to hold digits make no series.
        in_series = sum(size for size in self._sizes.values() if size > 1)
        self._is_numbered = bool(self._sizes) and (2 * in_series >= len(values) or len(values) == 1)
        self._last = dict(self._highest)

    def new(self, neighbour: Any) -> Any:
        """Return the next id in the series of a neighbour's, or else in the commonest series."""
        if is_number(self._type):
            self._last["", ""] = self._last.get(("", ""), 0) + 1
            return self._last["", ""]
        if not (is_text(self._type) or pyarrow.types.is_null(self._type)):
            return None
        if self._uuid is not None:
            fresh = str(uuid.uuid4())
            return _UUID.sub(fresh.upper() if self._uuid.isupper() else fresh, self._uuid)
        if not self._is_numbered:
            return secrets.token_hex(_DIGITS // 2)[: self._width]
        series = (_split(neighbour) or [("", "")])[0]
        series = series if self._sizes[series] > 1 else self._sizes.most_common(1)[0][0]
        self._last[series] += 1
        return f"{series[0]}{self._last[series]:0{self._digits[series]}}{series[1]}"

    def retired(self, removed: Iterable[Any], added: Iterable[Any]) -> list[Any]:
        """Return the ids that a later run could give out again unless it is told of them."""
        outrun = {split[0] for split in map(_split, added) if split}
        splits = {value: _split(value) for value in (*self._retired, *removed)}
        return [
            value
            for value, split in splits.items()
            if split and split[0] not in outrun and int(split[1]) == self._highest.get(split[0])
        ]


def _split(value: Any) -> tuple[Series, str] | None:
    """Return an id's series and the digits of its number, if it has such a pattern."""
    if not isinstance(value, str):
        return (("", ""), str(int(value))) if value is not None and value >= 0 else None
    found = None if _OF_OSM.fullmatch(value) else _NUMBERED.fullmatch(value)
    return found and ((found[1], found[3]), found[2])


def identifying_fields(table: pyarrow.Table) -> list[str]:
    """Return the fields whose value belongs to one building, and not to a part that leaves it."""
    return [
        field
        for field in table.column_names
        if _holds_uuids(table[field])
        or ((is_building_id(field) or field == "osm_id") and holds_ids(table, field))
    ]


def _holds_uuids(column: pyarrow.ChunkedArray) -> bool:
    """Whether each row has a UUID of its own."""
    texts = list(filter(None, column[:100].to_pylist())) if is_text(column.type) else []
    return bool(texts) and len(set(texts)) == len(texts) and all(map(_UUID.search, texts))
