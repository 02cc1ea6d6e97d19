"""Vector files that GDAL reads: which layers they have, and the features in one of them."""

import json
import re
import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
from pyarrow import compute

from bldgx.core.buildings import BUILDING_NAME
from bldgx.core.frames import our_metadata
from bldgx.core.locations import plain_path, suffix
from bldgx.core.text import read_text
from bldgx.errors import InputError
from bldgx.reading.selection import Selection
from bldgx.reading.vectors import delimited, geopackage, shapefile
from bldgx.reading.vectors.columns import is_text, with_column
from bldgx.reading.vectors.features import Decoder, Features, Origin, Window
from bldgx.reading.vectors.shapefile import SHAPEFILE
from bldgx.reading.wkb import Kind

_GDAL_OPTIONS = {
    "OGR_GEOJSON_MAX_OBJ_SIZE": "0",
    "OGR_GEOJSON_DATE_AS_STRING": "YES",
    # This lets GDAL read OpenStreetMap ids that are negative or unsorted.
    "OSM_USE_CUSTOM_INDEXING": "NO",
    # Otherwise GDAL keeps a feature's last geometry alone, which is often the point of its label.
    "GML_FETCH_ALL_GEOMETRIES": "YES",
    "GML_DOWNLOAD_SCHEMA": "NO",
}
_SHAPEFILE_PARTS = (".shp", ".dbf", ".shx")
_OSM_OPTIONS = {"layer": "multipolygons", "where": "building IS NOT NULL AND building <> 'no'"}
# Windows's western code page has letters where Latin-1, which files often claim, has controls.
_WESTERN = {code: bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(128, 160)}


class Dataset:
    """A file as GDAL is to open it. Use ``opened`` to get one."""

    def __init__(self, path: Path, source: str | bytes, options: dict[str, Any]) -> None:
        self._path, self._source, self._options = path, source, options

    def layers(self) -> dict[str, str]:
        """Return the geometry type of each layer that has one, by its name."""
        import pyogrio

        if self._options:
            return {self._path.stem: "Unknown"}
        kinds = dict(pyogrio.list_layers(self._source).tolist())
        if "multipolygons" in kinds and "other_relations" in kinds:
            return {"multipolygons": "MultiPolygon"}
        return {name: kind for name, kind in kinds.items() if kind is not None}

    def read(self, layer: str, selection: Selection, window: Window | None) -> Features:
        import pyogrio

        path, source = self._path, self._source
        options = {"layer": layer if isinstance(source, str) else None, **self._options}
        # A Shapefile's field names may be in any code page, and Latin-1 never fails.
        encoding = "latin1" if suffix(path) in _SHAPEFILE_PARTS else None
        about = pyogrio.read_info(source, **options, encoding=encoding)
        bounds = window(about["crs"]) if window else None
        entries = about["layer_metadata"] or {}
        if about["driver"] == "GPKG":
            features = geopackage.read_table(path, layer, about["crs"], bounds, selection.encoding)
            return features._replace(metadata=our_metadata(entries))
        options |= {"bbox": bounds, **(_OSM_OPTIONS if about["driver"] == "OSM" else {})}
        if about["driver"] == SHAPEFILE:
            return _read_shapefile(path, source, about, options, selection.encoding)
        features = _decoded(_read(source, about, options), selection.encoding)
        features = features._replace(metadata=our_metadata(entries), incomplete=_shortfall(path))
        if about["driver"] == "OSM":
            return features._replace(attributes=_with_osm_ids(features.attributes))
        return _of_one_cad_layer(features, selection) if about["driver"] == "DXF" else features


@contextmanager
def opened(path: Path, name: str) -> Iterator[Dataset]:
    """Any failure of GDAL's meanwhile is refused as one of the file ``name``."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    if suffix(path) in _SHAPEFILE_PARTS and (cut := shapefile.cut_part(path)):
        raise InputError(f"{cut.name} is cut short; get it again.")
    with ExitStack() as stack:
        # GDAL remarks on open rings, measures and the like, all of which are repaired later.
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        usual = {option: pyogrio.get_gdal_config_option(option) for option in _GDAL_OPTIONS}
        stack.callback(pyogrio.set_gdal_config_options, usual)
        pyogrio.set_gdal_config_options(_GDAL_OPTIONS)
        start, readable = head(path), path
        options: dict[str, str] = {}
        has_schema = any(path.with_suffix(kind).exists() for kind in (".xsd", ".gfs"))
        try:
            if start[:1] == b"{":
                yield Dataset(path, read_text(path).strip().encode(), options)
                return
            if suffix(path) in (".csv", ".tsv", ".txt"):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                readable, options = delimited.plain_copy(path, name, folder)
            elif start[:1] == b"<" and b"opengis.net/gml" in start and not has_schema:
                # GDAL would leave a .gfs file in the user's folder.
                readable = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.name)
                shutil.copyfile(path, readable)
                _describe_gml(readable)
            yield Dataset(path, str(stack.enter_context(plain_path(readable))), options)
        except (DataLayerError, DataSourceError, UnicodeDecodeError, sqlite3.Error) as error:
            if suffix(path) == ".dwg":
                raise InputError(f"{name} is in AutoCAD's own format; save it as DXF.") from error
            cause = " ".join(str(error).split(";")[0].split()).rstrip(".")
            cause = re.sub(r"'/\S+ ", "", cause)
            raise InputError(
                f"Cannot read {name} ({cause}); check that it is a whole vector file."
            ) from error


def _describe_gml(path: Path) -> None:
    """Has GDAL describe the file's layers, less any 3D geometry type, which pyogrio refuses."""
    import pyogrio

    with suppress(RuntimeError):
        pyogrio.list_layers(path)
    if (schema := path.with_suffix(".gfs")).exists():
        solids = rb"<GeometryType>(10)?1[567]</GeometryType>"
        schema.write_bytes(re.sub(solids, b"", schema.read_bytes()))


def head(path: Path) -> bytes:
    """The file's first bytes, after any byte-order mark and white space."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(8192).lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")


def _shortfall(path: Path) -> str | None:
    """Say how the answer of a WFS or of an ArcGIS service tells that it is only a first page."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        ends = file.read(8192)
        file.seek(max(path.stat().st_size - 256, 0))
        ends += file.read()
    if re.search(rb'"exceededTransferLimit"\s*:\s*true', ends):
        return "it says exceededTransferLimit"
    counts = [re.search(rb'number%s="(\d+)"' % word, ends) for word in (b"Returned", b"Matched")]
    if counts[0] and counts[1]:
        returned, matched = int(counts[0][1]), int(counts[1][1])
        return f"it has {returned:,} of {matched:,} features" if returned < matched else None
    has_next = re.search(rb'FeatureCollection\s[^>]*\snext="', ends)
    return "it links to a next page" if has_next else None


def _read(source: str | bytes, about: dict[str, Any], options: dict[str, Any]) -> Features:
    from pyogrio.raw import read_arrow

    # GDAL gives the features' numbers under this name, in place of a field that has it.
    is_taken = "OGC_FID" in about["fields"]
    described, table = read_arrow(
        source, return_fids=not is_taken, datetime_as_string=True, **options
    )
    numbered = read_arrow(source, columns=[], return_fids=True, **options)[1] if is_taken else table
    shape = table.column_names[::-1].index(described["geometry_name"] or "wkb_geometry") + 1
    wkb, table = table[-shape].to_numpy(), table.remove_column(table.num_columns - shape)
    key = None if about["fid_column"] in ("", "OGC_FID") else about["fid_column"]
    table, labels = table if key or is_taken else table.remove_column(0), {}
    for field in table.schema:
        # GDAL gives a field with a coded domain as labels, whose indices are the stored codes.
        if pyarrow.types.is_dictionary(field.type):
            coded = table[field.name].combine_chunks()
            labels[field.name] = {
                str(n): v for n, v in enumerate(coded.dictionary.to_pylist()) if v
            }
            table = with_column(table, field.name, coded.indices)
    return Features(
        wkb,
        about["crs"],
        table,
        numbers=numbered[0].to_numpy(),
        key=key if key in table.column_names else None,
        labels=labels,
        extras=("labels of coded values",) * bool(labels),
    )


def _read_shapefile(
    path: Path,
    source: str | bytes,
    about: dict[str, Any],
    options: dict[str, Any],
    encoding: str | None,
) -> Features:
    """Unless the file names a code page and the user none, the text is taken as bytes."""
    import pyogrio

    origin, code_page = (
        Origin.of(shapefile.part(path, ".shp"), SHAPEFILE),
        shapefile.part(path, ".cpg"),
    )
    is_utf8 = code_page.exists() and re.search(rb"(?i)utf-?8|65001", code_page.read_bytes())
    is_recoded = not (encoding or is_utf8) and pyogrio.read_info(source)["encoding"] == "UTF-8"
    options = options if is_recoded else {**options, "encoding": "latin1"}
    with warnings.catch_warnings(record=True, action="always") as remarks:
        features = _read(source, about, options)
    assert features.numbers is not None
    table = shapefile.with_exact_values(path, features.attributes, features.numbers)
    features = features._replace(attributes=table)
    if is_recoded:
        features = features._replace(
            attributes=_with_texts(features.attributes, lambda text: text.translate(_WESTERN)),
            is_garbled=any("converted correctly" in str(remark.message) for remark in remarks),
        )
    else:
        features = _decoded(features, encoding, is_latin=True)
    with suppress(InputError, ValueError, AttributeError):
        recorded = json.loads(read_text(shapefile.part(path, ".bldgx.json")))
        features = features._replace(metadata=our_metadata(recorded))
    return features._replace(origin=origin)


def _decoded(features: Features, encoding: str | None, *, is_latin: bool = False) -> Features:
    """Read all the text in the named encoding, unless all of it is UTF-8.

    With ``is_latin``, each character of the table stands for one byte of the file.
    """
    table = features.attributes
    if is_latin:
        utf8 = Decoder(None)
        attempt = _with_texts(table, lambda text: utf8(text.encode("latin-1")))
        if not utf8.has_failed:
            return features._replace(attributes=attempt)
    else:
        with suppress(pyarrow.ArrowInvalid):
            table.validate(full=True)
            return features
        for field in filter(lambda field: is_text(field.type), table.schema):
            stored = table[field.name].cast(pyarrow.binary()).to_pylist()
            texts = [value and value.decode("latin-1") for value in stored]
            table = with_column(table, field, pyarrow.array(texts, field.type))
    decode = Decoder(encoding)
    table = _with_texts(table, lambda text: decode.as_named(text.encode("latin-1")))
    return features._replace(attributes=table, code_page=encoding, is_garbled=decode.has_failed)


def _with_texts(table: pyarrow.Table, convert: Callable[[str], str]) -> pyarrow.Table:
    """Convert the fields' names, and each text that is not plain ASCII."""
    columns = list(table.columns)
    for place, column in enumerate(columns):
        if is_text(column.type) and compute.all(compute.string_is_ascii(column)).as_py() is False:
            texts = [text and convert(text) for text in column.to_pylist()]
            columns[place] = pyarrow.array(texts, column.type)
    fields = [field.with_name(convert(field.name)) for field in table.schema]
    return pyarrow.table(columns, schema=pyarrow.schema(fields))


def _with_osm_ids(table: pyarrow.Table) -> pyarrow.Table:
    ways, relations = (table[name].to_pylist() for name in ("osm_way_id", "osm_id"))
    ids = [f"way/{w}" if w else f"relation/{r}" for w, r in zip(ways, relations, strict=True)]
    table = table.drop_columns(["osm_way_id", "osm_id"])
    tags = {name: table[name] for name in table.column_names if table[name].null_count < len(ids)}
    return pyarrow.table({"id": pyarrow.array(ids, "string"), **tags})


def _of_one_cad_layer(features: Features, selection: Selection) -> Features:
    """GDAL reads a whole DXF drawing as one layer, with the drawing's own layers in a field."""
    layers = np.array(features.attributes["Layer"].to_pylist(), str)
    names, asked = np.unique(layers).tolist(), (selection.layer or "").lower()
    selection.layers.extend(names)
    remarks: tuple[str, ...] = ()
    if chosen := [name for name in names if name.lower() == asked]:
        selection.applied.add("layer")
    elif len(names) > 1 and not selection.where and selection.layer_option:
        # The texts and symbols of a drawing are points, and no rivals of its outlines.
        is_drawn = [bool(wkb) and Kind.of(wkb).number != 1 for wkb in features.wkb]
        chosen = list(filter(BUILDING_NAME.search, names)) or np.unique(layers[is_drawn]).tolist()
        if len(chosen) > 1 and not BUILDING_NAME.search(chosen[0]):
            raise InputError(
                f"The drawing has outlines on the layers {', '.join(chosen)}; choose one with "
                f"{selection.layer_option}, or several with --where."
            )
        remarks = (
            f"of its layers ({', '.join(names)}), only {', '.join(chosen)} is read; choose with "
            f"{selection.layer_option}.",
        )
    kept = np.isin(layers, chosen or names)
    return features._replace(
        wkb=features.wkb[kept],
        numbers=None if features.numbers is None else features.numbers[kept],
        has_siblings=bool(chosen),
        attributes=features.attributes.filter(kept),
        layer=", ".join(chosen) or None,
        warnings=remarks,
    )
