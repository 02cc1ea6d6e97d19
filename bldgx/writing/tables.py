"""Polygons with attributes, written batch by batch in the format that the suffix names."""

import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.core.frames import SHAPEFILE_NAMES
from bldgx.core.locations import ending, plain_path
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.errors import BldgxError, InputError
from bldgx.reading import crs as crs_tools
from bldgx.writing.cityjson import write_cityjson
from bldgx.writing.workspace import failing_clearly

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
# Older GDALs, and the QGIS built on them, warn about later versions.
_GEOPACKAGE_VERSION = "1.2"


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


def write_layer(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Writes one batch at a time. In a GeoPackage that exists, the layer is replaced."""
    driver, batches = choose_driver(path), (batch for batch in batches if len(batch.geometries))
    if driver == _CITYJSON:
        write_cityjson(path, layer, batches)
        return
    renamed = SHAPEFILE_NAMES if driver == "ESRI Shapefile" else {}
    fields = [field.with_name(renamed.get(field.name, field.name)) for field in layer.schema]
    column = _unused_name(_GEOMETRY, layer.schema)
    schema = pyarrow.schema([*fields, (column, pyarrow.binary())])
    crs = crs_tools.WGS84 if driver == "GeoJSON" else layer.crs
    failures: list[BaseException] = []
    written = 0

    def records() -> Iterable[pyarrow.RecordBatch]:
        nonlocal written
        try:
            for shapes, attributes in batches:
                shapes = crs_tools.reproject(shapes, layer.crs, crs)
                if driver == "GeoJSON":
                    shapes = crs_tools.cut_at_antimeridian(shapes)
                if layer.multi:
                    parts, owners = shapely.get_parts(shapes, return_index=True)
                    shapes = shapely.multipolygons(parts, indices=owners)
                wkb = pyarrow.array(list(shapely.to_wkb(shapely.orient_polygons(shapes))))
                yield from pyarrow.table([*attributes.columns, wkb], schema=schema).to_batches()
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


def _unused_name(name: str, schema: pyarrow.Schema) -> str:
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
        found = (
            np.isfinite(read_bounds(str(folder / path.name), name)[1][0]).sum() if expected else 0
        )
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
        "geometry_types": [layer.geometry_type],
        "crs": layer.crs and crs_tools.parse(layer.crs).to_json_dict(),
        "orientation": "counterclockwise",
    }
    geo = {"version": "1.0.0", "primary_column": name, "columns": {name: column}}
    described = schema.with_metadata({**layer.metadata, "geo": json.dumps(geo)})
    with path.open("wb") as file, ParquetWriter(file, described) as writer:
        for batch in records:
            writer.write_batch(batch)
