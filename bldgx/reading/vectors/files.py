"""Finds the layer that is meant in a file, an archive or a folder, and hands it to its reader."""

import bz2
import gzip
import re
import shutil
import tempfile
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from bldgx.core.buildings import EDITS_LAYER
from bldgx.core.locations import (
    COMPANION_SUFFIXES,
    VECTOR_SUFFIXES,
    Location,
    files_in,
    is_gdal_name,
    shown,
    suffix,
)
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.rasters.finding import archive_members
from bldgx.reading.selection import Selection
from bldgx.reading.vectors import gdal_layers
from bldgx.reading.vectors.cityjson import read_cityjson
from bldgx.reading.vectors.columns import stacked
from bldgx.reading.vectors.features import Features, Window
from bldgx.reading.vectors.geojson import read_geojson
from bldgx.reading.vectors.osm_xml import read_osm
from bldgx.reading.vectors.parquet import read_parquet

_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}
_SIGNATURES = {
    "parquet": re.compile(rb"\APAR1"),
    "osm": re.compile(rb"\A[^<]{0,8}(<[?!][^>]*>\s*)*<osm[\s>]"),
    "cityjson": re.compile(rb'"type"\s*:\s*"CityJSON"|"CityObjects"\s*:'),
}
_PART_SUFFIXES = VECTOR_SUFFIXES | {".gz", ".csv", ".osm", ".pbf", ".dxf", ".tab"}
_NOT_POLYGONS = ("Point", "MultiPoint", "LineString", "MultiLineString")


def is_folder_of_files(path: Path) -> bool:
    """False for a file, and for a folder that is one dataset, such as a file geodatabase."""
    return path.is_dir() and not (path / "a00000001.gdbtable").exists()


def vector_files_in(folder: Path) -> list[Path]:
    """The files in a folder and its subfolders whose names say that they hold features."""
    files = files_in(folder, _PART_SUFFIXES, deep=True)
    return [file for file in files if not file.name.endswith((".bldgx.json", ".tar.gz", ".tif.gz"))]


def from_location(location: Location, selection: Selection, window: Window | None) -> Features:
    """Read one layer. The files of a folder are one layer."""
    if is_gdal_name(location):
        raise InputError(f"{shown(location)} is no file here; download it, or save it as a file.")
    if not (path := Path(location)).exists():
        raise InputError(f"{path} does not exist; check the path.")
    if not is_folder_of_files(path):
        return _from_file(path, str(path), selection, window)
    if not (files := vector_files_in(path)):
        raise InputError(f"{path} holds no vector file; name a file of polygons.")
    wanted = (selection.layer or selection.usual_layer).lower()
    files = [file for file in files if file.stem.lower() == wanted] or files
    return _joined([_from_file(file, str(file), selection, window) for file in files])


def layer_names(path: Path) -> list[str]:
    """Return the layers with geometries that the file has, if any."""
    with suppress(InputError, RuntimeError), decompressed(path) as plain:
        if _own_format(plain):
            return [path.stem]
        if _is_archive(plain):
            return [layer for _, layer, _ in _layers_in_archive(plain)]
        with gdal_layers.opened(plain, str(path)) as dataset:
            return list(dataset.layers())
    return []


def has_features(path: Path) -> bool:
    return bool(layer_names(path))


def _from_file(path: Path, name: str, selection: Selection, window: Window | None) -> Features:
    with decompressed(path) as plain:
        if _is_archive(plain):
            return _from_archive(plain, name, selection, window)
        features = _from_plain_file(plain, name, selection, window)
    return features if plain == path else features._replace(origin=None)


def _from_plain_file(
    path: Path, name: str, selection: Selection, window: Window | None
) -> Features:
    if (kind := _own_format(path)) == "parquet":
        return read_parquet(path, name, window)
    if kind is not None:
        return (read_osm if kind == "osm" else read_cityjson)(path, name)
    is_json = gdal_layers.head(path)[:1] == b"{"
    if is_json and (features := read_geojson(path, name, selection.encoding)):
        _choose_layer(name, {features.layer or "": "Unknown"}, selection)
        return features
    with gdal_layers.opened(path, name) as dataset:
        layer = _choose_layer(name, layers := dataset.layers(), selection)
        features = dataset.read(layer, selection, window)
    return features._replace(
        layer=features.layer or layer, has_siblings=features.has_siblings or len(layers) > 1
    )


def _choose_layer(name: str, layers: dict[str, str], selection: Selection) -> str:
    """``layers`` gives the geometry type of each by its name."""
    if not layers:
        raise InputError(
            f"{name} holds no vector layer; give a vector file, or a CSV with a WKT column."
        )
    selection.layers.extend(layers)
    asked = (selection.layer or "").lower()
    free = [layer for layer in layers if layer not in selection.other_layers]
    named = [layer for layer in free if layer.lower() == (asked or selection.usual_layer)]
    if asked and (named or asked == Path(name).stem.lower()):
        selection.applied.add("layer")
    # The log of an update lies beside the register.
    rest = [layer for layer in free if not re.fullmatch(rf"{EDITS_LAYER}(_\d+)?", layer)] or free
    polygonal = [layer for layer in rest if not layers[layer].startswith(_NOT_POLYGONS)]
    for choice in (named[:1], rest, [] if asked else polygonal):
        if len(choice) == 1:
            return choice[0]
    option = selection.layer_option
    fix = f"choose one with {option}" if option else f"name the right one {selection.usual_layer}"
    raise InputError(f"{name} has the layers {', '.join(layers)}; {fix}.")


def _is_archive(path: Path) -> bool:
    return suffix(path) not in (".xlsx", ".ods") and _head(path)[:2] == b"PK"


def _layers_in_archive(archive: Path) -> Iterator[tuple[str, str, str]]:
    """Yield each layer's dataset in the archive, its name and its geometry type."""
    members = [re.sub(r"(?i)(?<=\.gdb)/.*", "", member) for member in archive_members(archive)]
    for member in dict.fromkeys(members):
        inner = PurePosixPath(member.rpartition("}/")[2])
        if inner.suffix.lower() in (".csv", ".parquet", ".geojson"):
            yield str(inner), inner.stem, "Unknown"
        elif inner.suffix.lower() not in COMPANION_SUFFIXES and inner.suffixes[-2:-1] != [".bldgx"]:
            with suppress(RuntimeError), warnings.catch_warnings(action="ignore"):
                layers = gdal_layers.Dataset(archive, member, {}).layers()
                yield from ((str(inner), *layer) for layer in layers.items())


def _from_archive(
    archive: Path, name: str, selection: Selection, window: Window | None
) -> Features:
    """Layers of one name are one layer, as in a delivery with a folder for each district."""
    found = list(_layers_in_archive(archive))
    # A CSV beside other data is a table or a note, unless it is asked for.
    found = [
        entry for entry in found if suffix(entry[0]) != ".csv" or entry[1] == selection.layer
    ] or found
    layer = _choose_layer(name, layers := {layer: kind for _, layer, kind in found}, selection)
    members = [member for member, other, _ in found if other.lower() == layer.lower()]
    # A delivery may hold the same layer in several formats.
    members = [member for member in members if suffix(member) == suffix(members[0])]
    inner, parts = replace(selection, layer=selection.layer or layer), []
    with tempfile.TemporaryDirectory() as folder, zipfile.ZipFile(archive) as packed:
        for member in members:
            stem = member.rpartition(".")[0] + "."
            try:
                packed.extractall(folder, [n for n in packed.namelist() if n.startswith(stem)])
            except (zipfile.BadZipFile, zlib.error, RuntimeError) as error:
                raise InputError(f"Cannot unpack {name} ({error}); unpack it first.") from error
            parts.append(_from_file(Path(folder, member), f"{name}/{member}", inner, window))
    features = parts[0]._replace(origin=None) if len(parts) == 1 else _joined(parts)
    return features._replace(has_siblings=features.has_siblings or len(layers) > 1)


def _joined(parts: Sequence[Features]) -> Features:
    """Return several layers as one, in the CRS of the first, with every field that any has."""
    crs, wkb, tables = parts[0].crs, [], []
    spellings: dict[str, str] = {}
    for part in parts:
        if crs_tools.same(part.crs, crs):
            wkb.append(part.wkb)
        else:
            wkb.append(
                wkb_tools.dump(crs_tools.reproject(wkb_tools.parse(part.wkb), part.crs, crs))
            )
        # Each file numbers its own features, so those numbers mean nothing together.
        table = part.attributes.drop_columns(["fid"]) if part.key == "fid" else part.attributes
        names = [spellings.setdefault(name.lower(), name) for name in table.column_names]
        tables.append(table.rename_columns(names) if len(set(names)) == len(names) else table)
    return Features(
        np.concatenate(wkb),
        crs,
        stacked(tables, list(map(len, wkb))),
        labels={field: labels for part in parts for field, labels in part.labels.items()},
        extras=tuple(dict.fromkeys(extra for part in parts for extra in part.extras)),
        skipped=sum((Counter(part.skipped) for part in parts), Counter()),
        warnings=tuple(warning for part in parts for warning in part.warnings),
        # The pages of a download make a whole if the last one is among them.
        incomplete=parts[0].incomplete if all(part.incomplete for part in parts) else None,
        is_garbled=any(part.is_garbled for part in parts),
    )


def _head(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(4096)


def _own_format(path: Path) -> str | None:
    """The name of the format, if it is one that bldgx reads without GDAL."""
    head = _head(path)
    return next((kind for kind, signature in _SIGNATURES.items() if signature.search(head)), None)


@contextmanager
def decompressed(path: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy of one that is compressed with gzip or bzip2."""
    if (open_compressed := _COMPRESSIONS.get(_head(path)[:3])) is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem if path.suffix.lower() in (".gz", ".bz2") else path.name)
        try:
            with open_compressed(path) as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"Cannot unpack {path} ({error}); get it again.") from error
        yield copy
