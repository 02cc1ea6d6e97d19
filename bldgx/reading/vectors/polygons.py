"""Polygons from any vector file, repaired."""

import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import LAYER
from bldgx.core.locations import Location, plain_path, suffix
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools

AREA_LAYER = "aoi"
_FEATURE_TYPE = re.compile(r'"type"\s*:\s*"Feature"')


@dataclass(frozen=True)
class Polygons:
    """One valid 2-D polygon or multipolygon for each usable feature, with its attributes."""

    name: str
    geometries: Array
    crs: str | None
    fields: dict[str, Array] = field(default_factory=dict)
    skipped: int = 0

    @property
    def warnings(self) -> list[str]:
        if not self.skipped:
            return []
        return [f"{self.name}: skipped {self.skipped} features that are not polygons."]


def read_polygons(location: Location, layer: str | None = None) -> Polygons:
    """Holds the whole layer in memory. ``layer`` matters only in a file that has several."""
    path = Path(location)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path.")
    is_parquet = suffix(path) in (".parquet", ".geoparquet")
    wkb, crs, fields = _read_parquet(path) if is_parquet else _read_with_gdal(path, layer)
    geometries = repair(shapely.from_wkb(wkb, on_invalid="fix"))
    usable = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
    geometries = geometries[usable]
    if crs is not None and (
        crs_tools.parse(crs).name.startswith("Undefined") or _off_globe(geometries, crs)
    ):
        crs = None
    kept = {name: values[usable] for name, values in fields.items()}
    return Polygons(str(path), geometries, crs, kept, int((~usable).sum()))


def repair(geometries: Array) -> Array:
    """The valid polygonal part of each geometry, or None."""
    geometries = shapely.force_2d(geometries)
    polygonal = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
    with np.errstate(invalid="ignore"):
        sound = np.isin(shapely.get_type_id(geometries), polygonal) & shapely.is_valid(geometries)
    for index in np.flatnonzero(~sound & ~shapely.is_missing(geometries)):
        geometry, geometries[index] = geometries[index], None
        if np.isfinite(shapely.get_coordinates(geometry)).all():
            mended = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
            parts = shapely.get_parts(shapely.get_parts(mended))
            geometries[index] = shapely.union_all(parts[shapely.area(parts) > 0])
    return geometries


def _off_globe(geometries: Array, crs: str) -> bool:
    """GeoJSON without a CRS is declared WGS 84 even when it holds metres or pixels."""
    if not len(geometries) or not crs_tools.parse(crs).is_geographic:
        return False
    west, south, east, north = shapely.total_bounds(geometries)
    return bool(max(abs(south), abs(north)) > 100 or max(abs(west), abs(east)) > 400)


def _read_with_gdal(path: Path, layer: str | None) -> tuple[Array, str | None, dict[str, Array]]:
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with _as_gdal_likes_it(path) as source, warnings.catch_warnings():
            # GDAL remarks on open rings, measures and the like, all of which are mended here.
            warnings.simplefilter("ignore")
            names = [name for name, kind in pyogrio.list_layers(source) if kind is not None]
            chosen = _choose_layer(path, names, layer) if isinstance(source, str) else None
            meta, _, wkb, columns = pyogrio.raw.read(source, layer=chosen, datetime_as_string=True)
    except (DataLayerError, DataSourceError, UnicodeDecodeError) as error:
        cause = " ".join(str(error).split(";")[0].split()).rstrip(".")
        cause = re.sub(r"'/vsimem/\S+ ", "", cause)
        raise InputError(
            f"Cannot read {path} ({cause}); check that it is a whole vector file."
        ) from error
    return wkb, meta["crs"], dict(zip(meta["fields"], columns, strict=True))


def _choose_layer(path: Path, names: list[str], asked: str | None) -> str:
    if len(names) == 1:
        return names[0]
    if not names:
        raise InputError(f"{path} holds no vector layer; give a file of polygons.")
    for name in names:
        if name.lower() == (asked or LAYER).lower():
            return name
    mend = f"name the area's layer {asked}" if asked == AREA_LAYER else "choose one with --layer"
    raise InputError(f"{path} has the layers {', '.join(names)}; {mend}.")


@contextmanager
def _as_gdal_likes_it(path: Path) -> Iterator[str | bytes]:
    if suffix(path) in (".geojson", ".json"):
        yield _with_feature_types(read_text(path)).strip().encode() or b" "
    else:
        with plain_path(path) as plain:
            yield str(plain)


def _with_feature_types(text: str) -> str:
    """GDAL passes over a feature in silence unless its type is spelt exactly as it should be."""
    if len(_FEATURE_TYPE.findall(text)) == text.count('"geometry"'):
        return text
    try:
        collection = json.loads(text)
        features = [{**feature, "type": "Feature"} for feature in collection["features"]]
    except (ValueError, TypeError, KeyError, RecursionError):
        return text  # GDAL says what is wrong with it.
    return json.dumps({**collection, "features": features})


def _read_parquet(path: Path) -> tuple[Array, str | None, dict[str, Array]]:
    import pyarrow
    from pyarrow import parquet

    try:
        with path.open("rb") as file:
            table = parquet.ParquetFile(file).read()
        geo = json.loads((table.schema.metadata or {})[b"geo"])
        column = geo["primary_column"]
        about = geo["columns"][column]
        if about["encoding"] != "WKB":
            raise ValueError("the geometry is not WKB")
    except (OSError, KeyError, ValueError, pyarrow.ArrowException) as error:
        raise InputError(f"Cannot read {path}; save it as GeoParquet with WKB geometry.") from error
    crs = about.get("crs", crs_tools.WGS84)
    fields = {name: table[name].to_numpy() for name in table.column_names}
    return fields.pop(column), json.dumps(crs) if isinstance(crs, dict) else crs, fields
