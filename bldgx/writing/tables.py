"""Polygons with attributes, written batch by batch in the format that the suffix names."""

import json
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow
import shapely

from bldgx.core.frames import SHAPEFILE_NAMES
from bldgx.core.locations import ending, plain_path
from bldgx.errors import BldgxError, InputError
from bldgx.reading import crs as crs_tools
from bldgx.writing.cityjson import write_cityjson

_GEOMETRY = "geometry"
_PARQUET = "Parquet"
_CITYJSON = "CityJSON"
DRIVERS = {
    ".gpkg": "GPKG",
    ".city.json": _CITYJSON,
    ".parquet": _PARQUET,
    ".geoparquet": _PARQUET,
    ".fgb": "FlatGeobuf",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".shp": "ESRI Shapefile",
}
_TYPES = {str: pyarrow.string(), float: pyarrow.float64(), bool: pyarrow.bool_()}
# Older GDALs, and the QGIS built on them, warn about later versions.
_GEOPACKAGE_VERSION = "1.2"

Row = tuple[Any, ...]
"""WKB, then one value for each field, then anything."""


@dataclass(frozen=True)
class Table:
    layer: str
    crs: str | None
    fields: Mapping[str, type]
    metadata: Mapping[str, str]
    multi: bool = False

    @property
    def geometry_type(self) -> str:
        return "MultiPolygon" if self.multi else "Polygon"


def choose_driver(path: Path) -> str:
    if ending(path) not in DRIVERS:
        raise InputError(f"{path} names no format; end it in one of {', '.join(DRIVERS)}.")
    return DRIVERS[ending(path)]


def check_format(path: Path, crs: str | None, *, has_height: bool = False) -> None:
    driver = choose_driver(path)
    if driver == _CITYJSON and not has_height:
        raise InputError(f"{path} needs heights; predict with --dsm or --ndsm, or use .gpkg.")
    if driver in ("GeoJSON", _CITYJSON) and not crs_tools.is_on_earth(crs):
        wanted = "WGS 84" if driver == "GeoJSON" else "a CRS in metres"
        raise InputError(
            f"{path} must be in {wanted}, but the scene has no CRS; give --crs, or use .gpkg."
        )


def write_table(path: Path, table: Table, batches: Iterable[list[Row]]) -> None:
    """Holds one batch at a time. In a GeoPackage that exists, the layer is replaced."""
    driver = choose_driver(path)
    if driver == _CITYJSON:
        assert table.crs is not None
        write_cityjson(path, table.crs, list(table.fields), table.metadata, batches)
        return
    renamed = SHAPEFILE_NAMES if driver == "ESRI Shapefile" else {}
    fields = [(renamed.get(name, name), _TYPES[kind]) for name, kind in table.fields.items()]
    schema = pyarrow.schema([*fields, (_GEOMETRY, pyarrow.binary())])
    crs = crs_tools.WGS84 if driver == "GeoJSON" else table.crs
    failures: list[BaseException] = []
    written = 0

    def records() -> Iterable[pyarrow.RecordBatch]:
        nonlocal written
        try:
            for rows in filter(None, batches):
                wkb, *columns = zip(*rows, strict=True)
                shapes = crs_tools.reproject(shapely.from_wkb(wkb), table.crs, crs)
                if driver == "GeoJSON":
                    shapes = crs_tools.cut_at_antimeridian(shapes)
                if table.multi:
                    parts, owners = shapely.get_parts(shapes, return_index=True)
                    shapes = shapely.multipolygons(parts, indices=owners)
                values = [*columns[: len(fields)], shapely.to_wkb(shapely.orient_polygons(shapes))]
                yield pyarrow.record_batch(list(map(_column, values, schema.types)), schema=schema)
                written += len(rows)
        except BaseException as error:
            # Arrow would turn it into a message; end the stream, and raise the real one after.
            failures.append(error)

    try:
        if driver == _PARQUET:
            _write_parquet(path, table, schema, records())
        else:
            _write_with_gdal(
                path, table, crs, pyarrow.RecordBatchReader.from_batches(schema, records())
            )
    finally:
        if failures:
            raise failures[0]
    if driver != _PARQUET:
        _verify(path, table, written)


def _column(values: Iterable[Any], kind: pyarrow.DataType) -> pyarrow.Array:
    return pyarrow.array(list(values), kind)


def _write_with_gdal(
    path: Path, table: Table, crs: str | None, records: pyarrow.RecordBatchReader
) -> None:
    from pyogrio.raw import write_arrow

    driver = choose_driver(path)
    about = json.dumps(dict(table.metadata))
    options: dict[str, dict[str, Any]] = {
        "GPKG": {
            "layer_metadata": dict(table.metadata),
            "dataset_options": {"VERSION": _GEOPACKAGE_VERSION},
            "layer_options": {"GEOMETRY_NAME": "geom"},
        },
        "FlatGeobuf": {"layer_options": {"DESCRIPTION": about}},
        # Nine decimals are 0.1 mm; the usual seven would bend walls.
        "GeoJSON": {
            "layer_options": {"RFC7946": "YES", "COORDINATE_PRECISION": "9", "DESCRIPTION": about}
        },
        "ESRI Shapefile": {"encoding": "UTF-8", "layer_options": {"RESIZE": "YES"}},
    }
    with plain_path(path.parent) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        write_arrow(
            records,
            str(folder / path.name),
            layer=table.layer,
            driver=driver,
            geometry_name=_GEOMETRY,
            geometry_type="Unknown" if driver == "GeoJSON" else table.geometry_type,
            crs=crs and crs_tools.code_or_wkt(crs),
            **options[driver],
        )


def _verify(path: Path, table: Table, expected: int) -> None:
    """GDAL does not report every failure of the writes that it makes on closing a file."""
    from pyogrio import read_info

    layer = table.layer if choose_driver(path) == "GPKG" else None
    with plain_path(path.parent) as folder:
        found = read_info(str(folder / path.name), layer, force_feature_count=True)["features"]
    if found != expected:
        raise BldgxError(
            f"Only {found} of {expected} features were written; check the disk's space."
        )


def _write_parquet(
    path: Path, table: Table, schema: pyarrow.Schema, records: Iterable[pyarrow.RecordBatch]
) -> None:
    from pyarrow.parquet import ParquetWriter

    column = {
        "encoding": "WKB",
        "geometry_types": [table.geometry_type],
        "crs": table.crs and crs_tools.parse(table.crs).to_json_dict(),
        "orientation": "counterclockwise",
    }
    geo = {"version": "1.0.0", "primary_column": _GEOMETRY, "columns": {_GEOMETRY: column}}
    described = schema.with_metadata({**table.metadata, "geo": json.dumps(geo)})
    with path.open("wb") as file, ParquetWriter(file, described) as writer:
        for batch in records:
            writer.write_batch(batch)
