"""Vector files that GDAL reads: which layer to take, and the features in it."""

import json
import mmap
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow

from bldgx.core.buildings import BUILDING_NAME, EDITS_LAYER, LAYER
from bldgx.core.locations import COMPANION_SUFFIXES, plain_path, suffix
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.rasters.finding import archive_members
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.features import Features, Window, our_metadata

AREA_LAYER = "aoi"
_FEATURE_TYPE = re.compile(r'"type"\s*:\s*"Feature"')
_CSV_OPTIONS = {
    "GEOM_POSSIBLE_NAMES": "geom*,*wkt*,the_geom,shape,polygon*,footprint*",
    "KEEP_GEOM_COLUMNS": "NO",
    "MAX_LINE_SIZE": "-1",
}
_GDAL_OPTIONS = {
    "OGR_GEOJSON_MAX_OBJ_SIZE": "0",
    # This lets GDAL read OpenStreetMap ids that are negative or unsorted.
    "OSM_USE_CUSTOM_INDEXING": "NO",
    # Otherwise GDAL keeps a feature's last geometry alone, which is often the point of its label.
    "GML_FETCH_ALL_GEOMETRIES": "YES",
    "GML_DOWNLOAD_SCHEMA": "NO",
}
_OSM_OPTIONS = {"layer": "multipolygons", "where": "building IS NOT NULL AND building <> 'no'"}
_NOT_POLYGONS = ("Point", "MultiPoint", "LineString", "MultiLineString")


def read_layer(
    path: Path, name: str, selection: Selection, window: Window | None, *, as_wkb: bool
) -> Features:
    """Reads one layer of any file that GDAL knows. Messages call the file ``name``."""
    from pyogrio.errors import DataLayerError, DataSourceError

    try:
        with _opened(path) as sources:
            source, layer, others = _choose_layer(name, sources, selection)
            features = _read(source, layer, window, as_wkb=as_wkb)
            features = features._replace(layer=layer if others or as_wkb else None)
    except (DataLayerError, DataSourceError, UnicodeDecodeError) as error:
        if suffix(path) == ".dwg":
            raise InputError(f"{name} is in AutoCAD's own format; save it as DXF.") from error
        cause = " ".join(str(error).split(";")[0].split()).rstrip(".")
        cause = re.sub(r"'/vsimem/\S+ ", "", cause)
        raise InputError(
            f"Cannot read {name} ({cause}); check that it is a whole vector file."
        ) from error
    is_drawing = layer == "entities" and "Layer" in features.attributes.column_names
    return _of_one_cad_layer(features, selection) if is_drawing else features


def layer_names(path: Path) -> list[str]:
    """Return the layers with geometries that GDAL finds there, if any."""
    with suppress(RuntimeError, InputError), _opened(path) as sources:
        return [name for source in sources for name in _layers(source)]
    return []


@contextmanager
def _opened(path: Path) -> Iterator[list[str | bytes]]:
    """What to hand to GDAL: the file, its text in UTF-8, or the files in an archive."""
    import pyogrio

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        # GDAL remarks on open rings, measures and the like, all of which are repaired later.
        warnings.simplefilter("ignore")
        usual = {name: pyogrio.get_gdal_config_option(name) for name in _GDAL_OPTIONS}
        stack.callback(pyogrio.set_gdal_config_options, usual)
        pyogrio.set_gdal_config_options(_GDAL_OPTIONS)
        head = _head(path)
        if suffix(path) in (".geojson", ".json", ".csv", ".txt") and head[:1] == b"{":
            yield [_with_feature_types(read_text(path)).strip().encode()]
            return
        holds_nul = suffix(path) == ".csv" and head and _holds_nul(path)
        has_schema = any(path.with_suffix(kind).exists() for kind in (".xsd", ".gfs"))
        if holds_nul or (head[:1] == b"<" and b"opengis.net/gml" in head and not has_schema):
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
            if holds_nul:
                # GDAL would end the row at that character, and lose its building.
                copy.write_bytes(read_text(path).replace("\0", "").encode())
            else:
                # GDAL would leave a .gfs file in the user's folder.
                shutil.copyfile(path, copy)
                _describe_gml(copy)
            path = copy
        plain = stack.enter_context(plain_path(path))
        if suffix(path) not in (".xlsx", ".ods") and zipfile.is_zipfile(plain):
            yield list(_datasets_in(plain))
        else:
            yield [str(plain)]


def _describe_gml(path: Path) -> None:
    """Has GDAL describe the file's layers, less any 3D geometry type, which pyogrio refuses."""
    import pyogrio

    with suppress(RuntimeError):
        pyogrio.list_layers(path)
    if (schema := path.with_suffix(".gfs")).exists():
        solids = rb"<GeometryType>(10)?1[567]</GeometryType>"
        schema.write_bytes(re.sub(solids, b"", schema.read_bytes()))


def _head(path: Path) -> bytes:
    """The file's first bytes, after any byte-order mark and white space."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(8192).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")


def _holds_nul(path: Path) -> bool:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(b"\0") >= 0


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
    name: str, sources: list[str | bytes], selection: Selection
) -> tuple[str | bytes, str, bool]:
    """The dataset and the layer to read, and whether there are other layers beside it."""
    layers = [(source, *layer) for source in sources for layer in _layers(source).items()]
    if not layers:
        raise InputError(
            f"{name} holds no vector layer; give a vector file, or a CSV with a WKT column."
        )
    asked, names = selection.layer, [own for _, own, _ in layers]
    selection.layers.extend(names)
    if len(layers) > 1 and asked != EDITS_LAYER:
        layers = [layer for layer in layers if layer[1] != EDITS_LAYER]
    named = [layer for layer in layers if layer[1].lower() == (asked or LAYER).lower()]
    if named or (asked or "").lower() == Path(name).stem.lower():
        selection.applied.add("layer")
    polygonal = [layer for layer in layers if not layer[2].startswith(_NOT_POLYGONS)]
    for choice in (named[:1], layers, [] if asked not in (None, AREA_LAYER) else polygonal):
        if len(choice) == 1:
            return *choice[0][:2], len(layers) > 1
    fix = f"name the area's layer {asked}" if asked == AREA_LAYER else "choose one with --layer"
    raise InputError(f"{name} has the layers {', '.join(names)}; {fix}.")


def _of_one_cad_layer(features: Features, selection: Selection) -> Features:
    """GDAL reads a whole DXF drawing as one layer, with the drawing's own layers in a field."""
    layers = np.array(features.attributes["Layer"].to_pylist(), str)
    names, asked = np.unique(layers).tolist(), (selection.layer or "").lower()
    selection.layers.extend(names)
    remarks: tuple[str, ...] = ()
    if chosen := [name for name in names if name.lower() == asked]:
        selection.applied.add("layer")
    elif len(names) > 1 and not selection.where:
        chosen = list(filter(BUILDING_NAME.search, names))
        taken = f"only {', '.join(chosen)} is" if chosen else "all are"
        remarks = (f"of its layers ({', '.join(names)}), {taken} read; choose with --layer.",)
    kept = np.isin(layers, chosen or names)
    return features._replace(
        geometries=features.geometries[kept],
        straight=None if features.straight is None else features.straight[kept],
        attributes=features.attributes.filter(kept),
        layer=", ".join(chosen) or None,
        warnings=remarks,
    )


def _read(source: str | bytes, layer: str, window: Window | None, *, as_wkb: bool) -> Features:
    import pyogrio

    options: dict[str, Any] = {"layer": layer if isinstance(source, str) else None}
    driver = key = straight = None
    metadata: dict[str, str] = {}
    if isinstance(source, str):
        about = pyogrio.read_info(source, layer)
        driver, key = about["driver"], about["fid_column"]
        metadata = about["layer_metadata"] or {}
        options.update({"CSV": _CSV_OPTIONS, "OSM": _OSM_OPTIONS}.get(driver, {}))
        options["bbox"] = window and window(about["crs"])
    try:
        about, table = pyogrio.raw.read_arrow(source, return_fids=True, **options)
        columns = dict(zip(table.column_names, map(_with_valid_text, table.columns), strict=True))
    except UnicodeDecodeError:
        # The file names the wrong encoding. In Latin-1 every byte is a character.
        options["encoding"] = "latin1"
        about, table = pyogrio.raw.read_arrow(source, return_fids=True, **options)
        columns = dict(zip(table.column_names, table.columns, strict=True))
    # GDAL gives a field with a coded domain as labels, whose indices are the stored codes.
    coded = [name for name, own in columns.items() if pyarrow.types.is_dictionary(own.type)]
    columns |= {
        name: pyarrow.chunked_array([columns[name].combine_chunks().indices]) for name in coded
    }
    wkb = columns.pop(about["geometry_name"] or "wkb_geometry").to_numpy()
    if any("Curve" in kind for kind in wkb_tools.kinds(wkb)):
        # Only pyogrio's slower reader turns arcs into straight segments.
        _, numbers, shapes, _ = pyogrio.raw.read(source, return_fids=True, **options)
        by_number = dict(zip(numbers.tolist(), shapes, strict=True))
        straight = np.array(list(map(by_number.get, table.column(0).to_pylist())), object)
    columns.pop("OGC_FID", None)
    if (
        isinstance(source, bytes)
        and "id" not in columns
        and not np.array_equal(table.column(0), np.arange(len(wkb)))
    ):
        # GDAL takes the whole-number ids of GeoJSON's features for their numbers.
        columns[key := "id"] = table.column(0)
    if driver == "OSM":
        ways, relations = (columns.pop(name).to_pylist() for name in ("osm_way_id", "osm_id"))
        names = [f"way/{w}" if w else f"relation/{r}" for w, r in zip(ways, relations, strict=True)]
        tags = {name: tag for name, tag in columns.items() if tag.null_count < len(tag)}
        columns = {"id": pyarrow.array(names, pyarrow.string()), **tags}
    if as_wkb:
        # The stored fields also say how wide a text is, and what kind of text it holds.
        stored = {field.name: field for field in table.schema if field.name not in coded}
        fields = [stored.get(name, (name, column.type)) for name, column in columns.items()]
        if isinstance(source, bytes) and b"bldgx_" in source[:4096]:
            metadata = pyogrio.read_info(source)["layer_metadata"] or {}
        attributes = pyarrow.table(list(columns.values()), schema=pyarrow.schema(fields))
        return Features(
            wkb,
            about["crs"],
            attributes,
            key=key if key in columns else None,
            straight=straight,
            metadata=our_metadata(metadata),
        )
    columns["fid"] = columns.pop("fid", table.column(0))
    geometries = wkb_tools.parse(wkb if straight is None else straight)
    return Features(geometries, about["crs"], pyarrow.table(columns))


def _with_valid_text(column: pyarrow.ChunkedArray) -> pyarrow.ChunkedArray:
    """Text that is not the UTF-8 that it claims to be is read as Latin-1, which never fails."""
    try:
        column.validate(full=True)
    except pyarrow.ArrowInvalid:
        stored = column.cast(pyarrow.binary()).to_pylist()
        return pyarrow.chunked_array([[own and own.decode("latin1") for own in stored]], "string")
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
