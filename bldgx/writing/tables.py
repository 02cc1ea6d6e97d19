"""Polygons with attributes, written batch by batch in the format that the suffix names."""

import json
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.locations import ending, plain_path
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.errors import BldgxError, InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors import shapefile
from bldgx.reading.vectors.columns import unused_name
from bldgx.reading.vectors.shapefile import SHAPEFILE
from bldgx.writing import osm
from bldgx.writing.cityjson import write_cityjson
from bldgx.writing.dxf import write_dxf
from bldgx.writing.fitting import field_names
from bldgx.writing.gltf import write_glb
from bldgx.writing.kml import write_kml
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
    ".shp": SHAPEFILE,
    ".dxf": "DXF",
    ".kml": "KML",
    ".kmz": "KML",
    ".glb": "glTF",
}
# One of these calls every polygon a building, and the other holds none, so few commands write them.
_OSM, SPREADSHEET = "OpenStreetMap", "spreadsheet"
_SPECIAL_DRIVERS = {".osm": _OSM, ".csv": SPREADSHEET}
OWN_WRITERS = {
    _CITYJSON: write_cityjson,
    "DXF": write_dxf,
    "KML": write_kml,
    "glTF": write_glb,
    _OSM: osm.write_buildings,
}
_BLOCK_FORMATS = (_CITYJSON, "glTF")
# Older GDALs, and the QGIS built on them, warn about later versions.
_GEOPACKAGE_VERSION = "1.2"


def choose_driver(path: Path, also: Collection[str] = tuple(_SPECIAL_DRIVERS)) -> str:
    """``also`` holds those of ``.osm`` and ``.csv`` that the output may be."""
    if ending(path) not in (endings := (*DRIVERS, *also)):
        raise InputError(
            f"{path} names no format for this output; end it in one of {', '.join(endings)}."
        )
    return (DRIVERS | _SPECIAL_DRIVERS)[ending(path)]


def check_format(
    path: Path, crs: str | None, *, has_height: bool = False, also: Collection[str] = ()
) -> None:
    driver = choose_driver(path, also)
    if driver in _BLOCK_FORMATS and not has_height:
        raise InputError(f"{path} needs heights; give --dsm or --ndsm, or use .gpkg.")
    if driver in ("GeoJSON", "KML", _OSM, *_BLOCK_FORMATS) and not crs_tools.is_on_earth(crs):
        wanted = "a CRS in metres" if driver in _BLOCK_FORMATS else "WGS 84"
        raise InputError(
            f"{path} must be in {wanted}, but the input has no CRS; give --crs, or use .gpkg."
        )


def write_layer(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Writes one batch at a time. In a GeoPackage that exists, the layer is replaced."""
    if crs_tools.is_placeholder(layer.crs):
        layer = replace(layer, crs=None)
    driver, batches = choose_driver(path), (batch for batch in batches if len(batch.geometries))
    if driver in OWN_WRITERS:
        OWN_WRITERS[driver](path, layer, batches)
        return
    crs = crs_tools.WGS84 if driver == "GeoJSON" else layer.crs
    records = ((_as_wkb(shapes, layer, crs, driver), table) for shapes, table in batches)
    write_records(path, replace(layer, crs=crs), records)


def write_records(path: Path, layer: Layer, records: Iterable[tuple[Array, pyarrow.Table]]) -> None:
    """Writes batches of WKB and attributes as they are, in a format that is a table."""
    driver = choose_driver(path)
    names = field_names(layer.schema.names, driver)
    fields = list(map(pyarrow.Field.with_name, layer.schema, names))
    schema = pyarrow.schema([*fields, (unused_name(_GEOMETRY, names), pyarrow.binary())])
    failures: list[BaseException] = []
    written = 0

    def batches() -> Iterable[pyarrow.RecordBatch]:
        nonlocal written
        try:
            for wkb, attributes in records:
                columns = [*attributes.columns, pyarrow.array(list(wkb), "binary")]
                yield from pyarrow.table(columns, schema=schema).to_batches()
                written += len(wkb)
        except BaseException as error:
            # Arrow would turn the error into text, so end the stream and raise it afterwards.
            failures.append(error)

    try:
        if driver == _PARQUET:
            _write_parquet(path, layer, schema, batches())
        else:
            reader = pyarrow.RecordBatchReader.from_batches(schema, batches())
            with failing_clearly(f"the layer {layer.name}"):
                _write_with_gdal(path, layer, reader)
                _verify(path, layer, written)
    finally:
        if failures:
            raise failures[0]


def _as_wkb(shapes: Array, layer: Layer, crs: str | None, driver: str) -> Array:
    shapes = crs_tools.reproject(shapes, layer.crs, crs)
    if driver == "GeoJSON":
        shapes = crs_tools.cut_at_antimeridian(shapes)
    if layer.multi:
        parts, owners = shapely.get_parts(shapes, return_index=True)
        shapes = shapely.multipolygons(parts, indices=owners)
    return shapely.to_wkb(shapely.orient_polygons(shapes))


def _write_with_gdal(path: Path, layer: Layer, records: pyarrow.RecordBatchReader) -> None:
    from pyogrio.raw import write_arrow

    driver = choose_driver(path)
    about = json.dumps(dict(layer.metadata))
    options: dict[str, dict[str, Any]] = {
        "GPKG": {
            "layer_metadata": dict(layer.metadata),
            "dataset_options": {"VERSION": _GEOPACKAGE_VERSION},
            "layer_options": {
                "GEOMETRY_NAME": unused_name("geom", layer.schema.names),
                "FID": layer.key or unused_name("fid", layer.schema.names),
            },
        },
        "FlatGeobuf": {"layer_options": {"DESCRIPTION": about}},
        # Nine decimals are 0.1 mm; the usual seven would bend walls.
        "GeoJSON": {
            "layer_options": {"RFC7946": "YES", "COORDINATE_PRECISION": "9", "DESCRIPTION": about}
        },
        SHAPEFILE: {"encoding": "UTF-8", "layer_options": {"RESIZE": "YES"}},
    }
    if layer.stored_type:
        # These settings keep the order of the features, every digit, and the widths of the fields.
        options["FlatGeobuf"]["layer_options"]["SPATIAL_INDEX"] = "NO"
        options["GeoJSON"]["layer_options"] = {"SIGNIFICANT_FIGURES": "17", "DESCRIPTION": about}
        options["GeoJSON"]["layer_options"] |= {"ID_FIELD": layer.key} if layer.key else {}
        options[SHAPEFILE]["layer_options"] = {}
    # GDAL would otherwise write a text such as [1] as a list.
    options["GeoJSON"]["layer_options"]["AUTODETECT_JSON_STRINGS"] = "NO"
    # What GDAL remarks on here, such as a text that is cut, `fitted` has said in bldgx's words.
    with plain_path(path.parent) as folder, warnings.catch_warnings(action="ignore"):
        write_arrow(
            records,
            str(folder / path.name),
            layer=layer.name,
            driver=driver,
            append=layer.is_appended,
            geometry_name=records.schema.names[-1],
            geometry_type="Unknown" if driver == "GeoJSON" else layer.geometry_type,
            crs=layer.crs and crs_tools.code_or_wkt(layer.crs),
            **options[driver],
        )
    if driver == SHAPEFILE:
        path.with_suffix(".bldgx.json").write_text(about, encoding="utf-8")


def _verify(path: Path, layer: Layer, expected: int) -> None:
    """Reads every geometry back, since GDAL does not report every write that fails."""
    from pyogrio import read_bounds

    name = layer.name if choose_driver(path) == "GPKG" else None
    if choose_driver(path) == SHAPEFILE and (cut := shapefile.cut_part(path)):
        raise BldgxError(
            f"The Shapefile's {cut.suffix} was cut short; check whether the disk is full or limits "
            "the size of a file, or write a .gpkg."
        )
    with plain_path(path.parent) as folder, warnings.catch_warnings(action="ignore"):
        edges = read_bounds(str(folder / path.name), name)[1][0] if expected else []
    # A stored layer may have features without a geometry.
    found = len(edges) if layer.stored_type else np.isfinite(edges).sum()
    if found < expected:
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
        "geometry_types": [layer.geometry_type] * layer.geometry_type.startswith(("Poly", "Multi")),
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
