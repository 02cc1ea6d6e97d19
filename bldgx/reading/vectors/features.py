"""Features as a file or an object in memory stores them, before they are made into buildings."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.frames import our_metadata
from bldgx.core.locations import file_version
from bldgx.errors import InputError
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.columns import text_column

BATCH = 20_000
Bounds = tuple[float, float, float, float]
Window = Callable[[str | None], Bounds | None]
"""Gives the bounds to read within, in the CRS that a file turns out to have; None is everywhere."""


class Origin(NamedTuple):
    """A file of which a copy can be edited, and the state in which it was read."""

    path: Path
    driver: str
    versions: tuple[tuple[int, int, int], ...]

    @classmethod
    def of(cls, path: Path, driver: str) -> "Origin":
        parts = [path, *map(path.with_suffix, (".dbf", ".DBF")), Path(f"{path}-wal")]
        written = [part for part in parts if part.is_file() and part.stat().st_size]
        return cls(path.absolute(), driver, tuple(map(file_version, written)))


class Features(NamedTuple):
    """What the reader of each format gives.

    Attributes:
        wkb: Each feature's geometry, of any type, or None.
        layer: The layer's name in its file. ``has_siblings`` says that there are other layers.
        numbers: The number by which the file knows each feature, where it has such numbers.
        spans: The bytes at which each feature starts and ends, in a file that is text.
        key: The field that is the file's primary key.
        unique: The fields in which the file allows no value twice.
        spent_keys: Values of the key that the file has given out before.
        labels: What the codes of a field stand for, as texts.
        metadata: What bldgx once recorded in the layer.
        extras: What else the file holds, which only a copy of it can keep.
        skipped: The number of features that the reader has left out, for each reason.
        incomplete: How the file itself says that it lacks features.
        code_page: The encoding that the user has named, if the text is in that.
        is_garbled: Whether some text is not in the file's encoding. It is then held byte by byte.
    """

    wkb: Array
    crs: str | None
    attributes: pyarrow.Table
    layer: str | None = None
    has_siblings: bool = False
    numbers: Array | None = None
    spans: Array | None = None
    key: str | None = None
    unique: tuple[str, ...] = ()
    spent_keys: tuple[int, ...] = ()
    labels: Mapping[str, Mapping[str, str]] = MappingProxyType({})
    metadata: Mapping[str, str] = MappingProxyType({})
    extras: tuple[str, ...] = ()
    origin: Origin | None = None
    skipped: Mapping[str, int] = MappingProxyType({})
    warnings: tuple[str, ...] = ()
    incomplete: str | None = None
    code_page: str | None = None
    is_garbled: bool = False


class Decoder:
    """Reads UTF-8, or else the encoding that the user has named. It notes what is neither."""

    def __init__(self, encoding: str | None) -> None:
        self._encoding, self.has_failed = encoding or "utf-8", False

    def __call__(self, data: bytes) -> str:
        try:
            return data.decode()
        except UnicodeDecodeError:
            return self.as_named(data)

    def as_named(self, data: bytes) -> str:
        try:
            return data.decode(self._encoding)
        except UnicodeDecodeError:
            self.has_failed = True
            return data.decode("latin-1")


def from_object(source: Any) -> Features:
    """The features of a GeoDataFrame, a GeoSeries or a shapely geometry."""
    if isinstance(source, shapely.Geometry):
        return Features(wkb_tools.dump(shapely.get_parts(source)), None, pyarrow.table({}))
    if not hasattr(source, "geometry"):
        raise InputError(
            f"A {type(source).__name__} is not polygons; "
            "give a path, a GeoDataFrame or a shapely geometry."
        )
    names = [name for name in getattr(source, "columns", ()) if name != source.geometry.name]
    return Features(
        wkb_tools.dump(np.array(source.geometry.values, object)),
        source.crs.to_wkt() if source.crs else None,
        pyarrow.table({str(name): _from_series(source[name]) for name in names}),
        metadata=our_metadata(source.attrs),
    )


def _from_series(series: Any) -> pyarrow.Array:
    with suppress(pyarrow.ArrowException, OverflowError):
        if series.dtype != object or series.dropna().map(type).nunique() < 2:
            column = pyarrow.array(series, from_pandas=True)
            return column.dictionary_decode() if series.dtype == "category" else column
    return text_column(series.astype(object).where(series.notna(), None))
