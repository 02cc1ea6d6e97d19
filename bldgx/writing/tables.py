"""Polygons with attributes, written batch by batch in the format that the suffix names."""

import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely
from pyarrow import compute

from bldgx.core.arrays import Array
from bldgx.core.frames import SHAPEFILE_NAMES
from bldgx.core.locations import ending, plain_path, suffix
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.errors import BldgxError, InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.polygons import fill_closed_lines, repair
from bldgx.writing.cityjson import write_cityjson
from bldgx.writing.dxf import write_dxf
from bldgx.writing.gltf import write_glb
from bldgx.writing.kml import write_kml
from bldgx.writing.workspace import failing_clearly

_SHAPEFILE_NAME, SHAPEFILE_TEXT = 10, 254  # bytes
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
    ".dxf": "DXF",
    ".kml": "KML",
    ".kmz": "KML",
    ".glb": "glTF",
}
_OWN_WRITERS = {_CITYJSON: write_cityjson, "DXF": write_dxf, "KML": write_kml, "glTF": write_glb}
_BLOCK_FORMATS = (_CITYJSON, "glTF")
# Older GDALs, and the QGIS built on them, warn about later versions.
_GEOPACKAGE_VERSION = "1.2"


def choose_driver(path: Path) -> str:
    if ending(path) not in DRIVERS:
        raise InputError(f"{path} names no format; end it in one of {', '.join(DRIVERS)}.")
    return DRIVERS[ending(path)]


def check_format(path: Path, crs: str | None, *, has_height: bool = False) -> None:
    driver = choose_driver(path)
    if driver in _BLOCK_FORMATS and not has_height:
        raise InputError(f"{path} needs heights; give --dsm or --ndsm, or use .gpkg.")
    if driver in ("GeoJSON", "KML", *_BLOCK_FORMATS) and not crs_tools.is_on_earth(crs):
        wanted = "a CRS in metres" if driver in _BLOCK_FORMATS else "WGS 84"
        raise InputError(
            f"{path} must be in {wanted}, but the input has no CRS; give --crs, or use .gpkg."
        )


def write_layer(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Writes one batch at a time. In a GeoPackage that exists, the layer is replaced."""
    if crs_tools.is_placeholder(layer.crs):
        layer = replace(layer, crs=None)
    driver, batches = choose_driver(path), (batch for batch in batches if len(batch.geometries))
    if driver in _OWN_WRITERS:
        _OWN_WRITERS[driver](path, layer, _parsed(batches) if layer.stored_type else batches)
        return
    renamed = SHAPEFILE_NAMES if driver == "ESRI Shapefile" else {}
    fields = [
        field.with_name(renamed.get(field.name, field.name)).with_type(
            _stored_as(field.type, driver)
        )
        for field in layer.schema
    ]
    column = unused_name(_GEOMETRY, layer.schema)
    schema = pyarrow.schema([*fields, (column, pyarrow.binary())])
    crs = crs_tools.WGS84 if driver == "GeoJSON" and not layer.stored_type else layer.crs
    failures: list[BaseException] = []
    written = 0

    def records() -> Iterable[pyarrow.RecordBatch]:
        nonlocal written
        try:
            for shapes, attributes in batches:
                wkb = shapes if layer.stored_type else _as_wkb(shapes, layer, crs, driver)
                columns = [
                    *map(_converted, attributes.columns, fields),
                    pyarrow.array(list(wkb), "binary"),
                ]
                yield from pyarrow.table(columns, schema=schema).to_batches()
                written += len(shapes)
        except BaseException as error:
            # Arrow would turn the error into text, so end the stream and raise it afterwards.
            failures.append(error)

    try:
        if driver == _PARQUET:
            _write_parquet(path, layer, schema, records())
        else:
            reader = pyarrow.RecordBatchReader.from_batches(schema, records())
            with failing_clearly(f"the layer {layer.name}"):
                _write_with_gdal(path, layer, crs, reader)
                _verify(path, layer, written)
    finally:
        if failures:
            raise failures[0]


def shapefile_losses(path: Path, table: pyarrow.Table) -> list[str]:
    """Return a warning if the output is a Shapefile, and cannot hold all these fields whole."""
    if suffix(path) != ".shp":
        return []
    losses = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        kind = str(column.type)
        if len(SHAPEFILE_NAMES.get(name, name).encode()) > _SHAPEFILE_NAME:
            losses.append(f"the name {name} is shortened")
        if (
            "string" in kind
            and (compute.max(compute.binary_length(column)).as_py() or 0) > SHAPEFILE_TEXT
        ):
            losses.append(f"long texts in {name} are cut")
        if kind == "int64" and (compute.max(compute.abs(column)).as_py() or 0) >= 10**18:
            losses.append(f"the numbers in {name} are read back rounded")
    return [f"In a Shapefile, {', '.join(losses)}; a .gpkg keeps everything."] * bool(losses)


def _as_wkb(shapes: Array, layer: Layer, crs: str | None, driver: str) -> Array:
    shapes = crs_tools.reproject(shapes, layer.crs, crs)
    if driver == "GeoJSON":
        shapes = crs_tools.cut_at_antimeridian(shapes)
    if layer.multi:
        parts, owners = shapely.get_parts(shapes, return_index=True)
        shapes = shapely.multipolygons(parts, indices=owners)
    return shapely.to_wkb(shapely.orient_polygons(shapes))


def _parsed(batches: Iterable[FeatureBatch]) -> Iterator[FeatureBatch]:
    """Turn batches of WKB into valid polygons, leaving out the features that have none."""
    for wkb, table in batches:
        shapes = repair(fill_closed_lines(wkb_tools.parse(wkb))[0])
        if (kept := shapely.area(shapes) > 0).any():
            yield FeatureBatch(shapes[kept], table.filter(kept) if table.num_columns else table)


def _stored_as(kind: pyarrow.DataType, driver: str) -> pyarrow.DataType:
    """Only Parquet has lists, structures and columns without a type; elsewhere they are text."""
    is_odd = pyarrow.types.is_nested(kind) or pyarrow.types.is_null(kind)
    return pyarrow.string() if is_odd and driver != _PARQUET else kind


def _converted(column: pyarrow.ChunkedArray, field: pyarrow.Field) -> pyarrow.ChunkedArray:
    if field.type != pyarrow.string() or not pyarrow.types.is_nested(column.type):
        return column.cast(field.type)
    texts = [None if own is None else json.dumps(own, default=str) for own in column.to_pylist()]
    return pyarrow.chunked_array([texts], field.type)


def unused_name(name: str, schema: pyarrow.Schema) -> str:
    """The name, lengthened if need be so that no attribute has it."""
    while name in map(str.lower, schema.names):
        name += "_"
    return name


def _write_with_gdal(
    path: Path, layer: Layer, crs: str | None, records: pyarrow.RecordBatchReader
) -> None:
    from pyogrio.raw import write_arrow

    driver = choose_driver(path)
    about = json.dumps(dict(layer.metadata))
    options: dict[str, dict[str, Any]] = {
        "GPKG": {
            "layer_metadata": dict(layer.metadata),
            "dataset_options": {"VERSION": _GEOPACKAGE_VERSION},
            "layer_options": {
                "GEOMETRY_NAME": unused_name("geom", layer.schema),
                "FID": layer.key or unused_name("fid", layer.schema),
            },
        },
        "FlatGeobuf": {"layer_options": {"DESCRIPTION": about}},
        # Nine decimals are 0.1 mm; the usual seven would bend walls.
        "GeoJSON": {
            "layer_options": {"RFC7946": "YES", "COORDINATE_PRECISION": "9", "DESCRIPTION": about}
        },
        "ESRI Shapefile": {"encoding": "UTF-8", "layer_options": {"RESIZE": "YES"}},
    }
    if layer.stored_type:
        # These settings keep the order of the features, every digit, and the widths of the fields.
        options["FlatGeobuf"]["layer_options"]["SPATIAL_INDEX"] = "NO"
        options["GeoJSON"]["layer_options"] = {"SIGNIFICANT_FIGURES": "17", "DESCRIPTION": about}
        options["GeoJSON"]["layer_options"] |= {"ID_FIELD": layer.key} if layer.key else {}
        options["ESRI Shapefile"]["layer_options"] = {}
    with plain_path(path.parent) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided|Normalized/laundered|Value '")
        write_arrow(
            records,
            str(folder / path.name),
            layer=layer.name,
            driver=driver,
            geometry_name=records.schema.names[-1],
            geometry_type="Unknown" if driver == "GeoJSON" else layer.geometry_type,
            crs=crs and crs_tools.code_or_wkt(crs),
            **options[driver],
        )


def _verify(path: Path, layer: Layer, expected: int) -> None:
    """Reads every geometry back, since GDAL does not report every write that fails."""
    from pyogrio import read_bounds

    name = layer.name if choose_driver(path) == "GPKG" else None
    with plain_path(path.parent) as folder:
        edges = read_bounds(str(folder / path.name), name)[1][0] if expected else []
    # A stored layer may have features without a geometry.
    found = len(edges) if layer.stored_type else np.isfinite(edges).sum()
    if found != expected:
        raise BldgxError(
            f"Only {found} of {expected} features were written; check the disk's space."
        )


def _write_parquet(
    path: Path, layer: Layer, schema: pyarrow.Schema, records: Iterable[pyarrow.RecordBatch]
) -> None:
    from pyarrow.parquet import ParquetWriter

    name = schema.names[-1]
    column = {
        "encoding": "WKB",
        "geometry_types": [] if layer.geometry_type == "Unknown" else [layer.geometry_type],
        "crs": layer.crs and crs_tools.parse(layer.crs).to_json_dict(),
    }
    if not layer.stored_type:
        column["orientation"] = "counterclockwise"
    geo = {"version": "1.0.0", "primary_column": name, "columns": {name: column}}
    # Without its own entry, pandas would read whole numbers with nulls as floats.
    kept = {k: v for k, v in (layer.schema.metadata or {}).items() if k == b"pandas"}
    described = schema.with_metadata({**kept, **layer.metadata, "geo": json.dumps(geo)})
    with path.open("wb") as file, ParquetWriter(file, described) as writer:
        for batch in records:
            writer.write_batch(batch)
