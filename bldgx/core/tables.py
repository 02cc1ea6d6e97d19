"""Features in transit between a reader or the vectoriser and a writer."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow

from bldgx.core.arrays import Array

TEXT, NUMBER, FLAG = pyarrow.string(), pyarrow.float64(), pyarrow.bool_()


class FeatureBatch(NamedTuple):
    """Shapely geometries, and an Arrow table with a row of attributes for each."""

    geometries: Array
    attributes: pyarrow.Table


@dataclass(frozen=True)
class Layer:
    """What all the batches of an output layer share. ``schema`` lists its attributes.

    A ``stored_type`` is that of a user's own geometries, which keep their order and every digit.
    ``key`` names the attribute that is the primary key. ``style`` is QML, instead of the usual.
    ``is_appended`` adds the features to the layer of that name in a GeoPackage.
    """

    name: str
    crs: str | None
    schema: pyarrow.Schema
    metadata: Mapping[str, str]
    multi: bool = False
    stored_type: str | None = None
    key: str | None = None
    style: str | None = None
    is_appended: bool = False

    @property
    def geometry_type(self) -> str:
        return self.stored_type or ("MultiPolygon" if self.multi else "Polygon")


def table_of(schema: pyarrow.Schema, columns: Iterable[Any]) -> pyarrow.Table:
    """Builds a table from one sequence of values for each field. Further columns are ignored."""
    arrays = [
        values if isinstance(values, pyarrow.ChunkedArray) else pyarrow.array(values, kind)
        for values, kind in zip(columns, schema.types, strict=False)
    ]
    return pyarrow.table(arrays, schema=schema)


def values_of(column: pyarrow.ChunkedArray) -> Array:
    """A column as Python objects, with None for null, so that a whole number stays exact."""
    return np.fromiter(column.to_pylist(), object, len(column))
