"""The features of a vector file or of an object in memory, as they are stored."""

import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.buildings import LAYER
from bldgx.core.locations import COMPANION_SUFFIXES, plain_path, suffix
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading.rasters.finding import archive_members

AREA_LAYER = "aoi"
_FEATURE_TYPE = re.compile(r'"type"\s*:\s*"Feature"')
_CSV_OPTIONS = {
    "GEOM_POSSIBLE_NAMES": "geom*,*wkt*,the_geom,shape,polygon*,footprint*",
    "KEEP_GEOM_COLUMNS": "NO",
    "MAX_LINE_SIZE": "-1",
}
# The second lets GDAL read the negative and unsorted ids of a file that JOSM saved.
_GDAL_OPTIONS = {"OGR_GEOJSON_MAX_OBJ_SIZE": "0", "OSM_USE_CUSTOM_INDEXING": "NO"}
_OSM_OPTIONS = {"layer": "multipolygons", "where": "building IS NOT NULL AND building <> 'no'"}
_NOT_POLYGONS = ("Point", "MultiPoint", "LineString", "MultiLineString")

Bounds = tuple[float, float, float, float]
Window = Callable[[str | None], Bounds | None]
"""Gives the bounds to read within, in the CRS that a file turns out to have; None is everywhere."""


class Features(NamedTuple):
    """Shapely geometries of any type, or None, and an Arrow table of their attributes."""

    geometries: Array
    crs: str | None
    attributes: pyarrow.Table


def from_object(source: Any) -> Features:
    if isinstance(source, shapely.Geometry):
        return Features(shapely.get_parts(source), None, pyarrow.table({}))
    if not hasattr(source, "geometry"):
        raise InputError(
            f"A {type(source).__name__} is not polygons; "
            "give a path, a GeoDataFrame or a shapely geometry."
        )
    names = [name for name in getattr(source, "columns", ()) if name != source.geometry.name]
    attributes = pyarrow.table({str(name): _as_column(source[name]) for name in names})
    crs = source.crs.to_wkt() if source.crs else None
    return Features(np.array(source.geometry.values, object), crs, attributes)


def _as_column(series: Any) -> pyarrow.Array:
    """A pandas column in Arrow. One of mixed or unknown types becomes text."""
    try:
        return pyarrow.array(series)
    except (pyarrow.ArrowException, OverflowError):
        return pyarrow.array(series.map(str, na_action="ignore"))


def is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def from_file(path: Path, layer: str | None, window: Window | None) -> Features:
    """Reads one layer of any file that GDAL knows."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path.")
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with _opened(path) as sources:
            return _read_layer(*_choose_layer(path, sources, layer), window)
    except (DataLayerError, DataSourceError, UnicodeDecodeError) as error:
        cause = " ".join(str(error).split(";")[0].split()).rstrip(".")
        cause = re.sub(r"'/vsimem/\S+ ", "", cause)
        raise InputError(
            f"Cannot read {path} ({cause}); check that it is a whole vector file."
        ) from error


def has_features(path: Path) -> bool:
    """Whether GDAL or Arrow finds a layer with geometries there."""
    if is_parquet(path):
        return True
    with suppress(RuntimeError, InputError), _opened(path) as sources:
        return any(map(_layers, sources))
    return False


@contextmanager
def _opened(path: Path) -> Iterator[list[str | bytes]]:
    """What to hand to GDAL: the file, its text in UTF-8, or the files in an archive."""
    import pyogrio

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # GDAL remarks on open rings, measures and the like, all of which are mended later.
        warnings.simplefilter("ignore")
        usual = {name: pyogrio.get_gdal_config_option(name) for name in _GDAL_OPTIONS}
        stack.callback(pyogrio.set_gdal_config_options, usual)
        pyogrio.set_gdal_config_options(_GDAL_OPTIONS)
        if suffix(path) in (".geojson", ".json") and path.is_file() and _starts_as_json(path):
            yield [_with_feature_types(read_text(path)).strip().encode() or b" "]
            return
        plain = stack.enter_context(plain_path(path))
        if suffix(path) not in (".xlsx", ".ods") and zipfile.is_zipfile(plain):
            yield list(_datasets_in(plain))
        else:
            yield [str(plain)]


def _starts_as_json(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(256).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] in (b"{", b"")


def _datasets_in(archive: Path) -> Iterator[str]:
    members = [re.sub(r"(?i)(?<=\.gdb)/.*", "", member) for member in archive_members(archive)]
    for member in dict.fromkeys(members):
        with suppress(RuntimeError):
            if Path(member).suffix.lower() not in COMPANION_SUFFIXES and _layers(member):
                yield member


def _layers(source: str | bytes) -> dict[str, str]:
    """The geometry type of each layer that has one, by its name."""
    import pyogrio

    kinds = dict(pyogrio.list_layers(source).tolist())
    if list(kinds.values()) == [None] and pyogrio.read_info(source)["driver"] == "CSV":
        kinds = dict.fromkeys(kinds, pyogrio.read_info(source, **_CSV_OPTIONS)["geometry_type"])
    if "multipolygons" in kinds and "other_relations" in kinds:
        return {"multipolygons": "MultiPolygon"}
    return {name: kind for name, kind in kinds.items() if kind is not None}


def _choose_layer(
    path: Path, sources: list[str | bytes], asked: str | None
) -> tuple[str | bytes, str]:
    layers = [(source, *layer) for source in sources for layer in _layers(source).items()]
    if not layers:
        raise InputError(f"{path} holds no vector layer; give a file of polygons.")
    named = [layer for layer in layers if layer[1].lower() == (asked or LAYER).lower()]
    polygonal = [layer for layer in layers if not layer[2].startswith(_NOT_POLYGONS)]
    for choice in (named[:1], layers, [] if asked not in (None, AREA_LAYER) else polygonal):
        if len(choice) == 1:
            return choice[0][:2]
    names = ", ".join(name for _, name, _ in layers)
    mend = f"name the area's layer {asked}" if asked == AREA_LAYER else "choose one with --layer"
    raise InputError(f"{path} has the layers {names}; {mend}.")


def _read_layer(source: str | bytes, layer: str, window: Window | None) -> Features:
    import pyogrio

    options: dict[str, Any] = {"layer": layer if isinstance(source, str) else None}
    driver = None
    if isinstance(source, str):
        about = pyogrio.read_info(source, layer)
        driver = about["driver"]
        options.update({"CSV": _CSV_OPTIONS, "OSM": _OSM_OPTIONS}.get(driver, {}))
        options["bbox"] = window and window(about["crs"])
    try:
        about, table = pyogrio.raw.read_arrow(source, return_fids=True, **options)
        columns = dict(zip(table.column_names, map(_with_valid_text, table.columns), strict=True))
    except UnicodeDecodeError:
        # The file names the wrong encoding. In Latin-1 every byte is a character.
        about, table = pyogrio.raw.read_arrow(
            source, return_fids=True, encoding="latin1", **options
        )
        columns = dict(zip(table.column_names, table.columns, strict=True))
    wkb = columns.pop(about["geometry_name"] or "wkb_geometry").to_numpy()
    try:
        geometries = shapely.from_wkb(wkb, on_invalid="fix")
    except NotImplementedError:
        # Only pyogrio's slower reader turns arcs into straight segments.
        geometries = shapely.from_wkb(pyogrio.raw.read(source, **options)[2], on_invalid="fix")
    columns.pop("OGC_FID", None)
    if driver == "OSM":
        ways, relations = (columns.pop(name).to_pylist() for name in ("osm_way_id", "osm_id"))
        names = [f"way/{w}" if w else f"relation/{r}" for w, r in zip(ways, relations, strict=True)]
        tags = {name: tag for name, tag in columns.items() if tag.null_count < len(tag)}
        columns = {"id": pyarrow.array(names, pyarrow.string()), **tags}
    columns["fid"] = columns.pop("fid", table.column(0))
    return Features(geometries, about["crs"], pyarrow.table(columns))


def _with_valid_text(column: pyarrow.ChunkedArray) -> pyarrow.ChunkedArray:
    """Text that is not the UTF-8 that it claims to be is read as Latin-1, which never fails."""
    try:
        column.validate(full=True)
    except pyarrow.ArrowInvalid:
        stored = column.cast(pyarrow.binary()).to_pylist()
        return pyarrow.chunked_array(
            [[text and text.decode("latin1") for text in stored]], "string"
        )
    return column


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
