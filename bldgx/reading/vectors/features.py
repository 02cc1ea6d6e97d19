"""Features as a file or an object in memory stores them, before they are made into buildings."""

import io
import json
import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.errors import InputError

Bounds = tuple[float, float, float, float]
Window = Callable[[str | None], Bounds | None]
"""Gives the bounds to read within, in the CRS that a file turns out to have; None is everywhere."""


class Features(NamedTuple):
    """Shapely geometries of any type, or None, and an Arrow table of their attributes.

    ``skipped`` counts, for each reason, the features that the reader has already left out.

    A reader that is asked for WKB may give that as ``geometries``. ``straight`` then holds the
    same without arcs, if there are any, and ``key`` names the file's primary key.
    """

    geometries: Array
    crs: str | None
    attributes: pyarrow.Table
    layer: str | None = None
    skipped: Mapping[str, int] = MappingProxyType({})
    warnings: tuple[str, ...] = ()
    key: str | None = None
    straight: Array | None = None
    metadata: Mapping[str, str] = MappingProxyType({})


def our_metadata(entries: Mapping[str, str]) -> dict[str, str]:
    """Return what bldgx recorded in a layer. Some formats keep it as JSON in their description."""
    with suppress(KeyError, ValueError, TypeError):
        entries = dict(json.loads(entries["DESCRIPTION"]))
    return {key: str(value) for key, value in entries.items() if key.startswith("bldgx_")}


def from_object(source: Any) -> Features:
    """The features of a GeoDataFrame, a GeoSeries or a shapely geometry."""
    if isinstance(source, shapely.Geometry):
        return Features(shapely.get_parts(source), None, pyarrow.table({}))
    if not hasattr(source, "geometry"):
        raise InputError(
            f"A {type(source).__name__} is not polygons; "
            "give a path, a GeoDataFrame or a shapely geometry."
        )
    names = [name for name in getattr(source, "columns", ()) if name != source.geometry.name]
    attributes = pyarrow.table({str(name): as_column(source[name]) for name in names})
    crs = source.crs.to_wkt() if source.crs else None
    return Features(np.array(source.geometry.values, object), crs, attributes)


def as_column(values: Any) -> pyarrow.Array:
    """Values as an Arrow column. Those of mixed or unknown types become text."""
    try:
        return pyarrow.array(values, from_pandas=True)
    except (pyarrow.ArrowException, OverflowError):
        return pyarrow.array([None if v is None or v != v else str(v) for v in values])


def rows_where(name: str, geometries: Array, attributes: pyarrow.Table, where: str) -> Array:
    """A mask of the features that an OGR SQL condition holds for, whatever file they came from."""
    import pyogrio

    if not len(geometries):
        return np.zeros(0, bool)
    named = [own for own in attributes.column_names if own.lower() in where.lower()]
    # GDAL evaluates the condition on a copy in memory that holds only what the condition names.
    shapes = geometries if re.search("(?i)ogr_geom", where) else np.full(len(geometries), None)
    shapes = np.where(shapely.is_missing(shapes), shapely.Point(0, 0), shapes)
    table = {own: attributes[own] for own in named} | {"_shape": shapely.to_wkb(shapes).tolist()}
    copy = io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pyogrio.raw.write_arrow(
                pyarrow.table(table), copy, driver="FlatGeobuf", geometry_name="_shape",
                geometry_type="Unknown", spatial_index=False,
            )  # fmt: skip
            numbers = pyogrio.raw.read(copy, where=where, return_fids=True)[1]
    except (ValueError, RuntimeError) as error:
        fields = ", ".join(attributes.column_names) or "none"
        raise InputError(
            f"--where does not fit {name}, whose fields are {fields}; write an OGR SQL condition "
            "with text in single quotes, such as status = 'in use'."
        ) from error
    return np.isin(np.arange(len(geometries)), numbers)
