"""Tells the kinds of vector file apart by their content, and hands each to its reader."""

import bz2
import gzip
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bldgx.errors import InputError
from bldgx.reading.selection import Selection
from bldgx.reading.vectors import gdal_layers
from bldgx.reading.vectors.cityjson import read_cityjson
from bldgx.reading.vectors.features import Features, Window
from bldgx.reading.vectors.osm_xml import read_osm
from bldgx.reading.vectors.parquet import read_parquet

_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open}
_SIGNATURES = {
    "parquet": re.compile(rb"\APAR1"),
    "osm": re.compile(rb"\A[^<]{0,8}(<[?!][^>]*>\s*)*<osm[\s>]"),
    "cityjson": re.compile(rb'"type"\s*:\s*"CityJSON"|"CityObjects"\s*:'),
}


def is_folder_of_files(path: Path) -> bool:
    """False for a file, and for a folder that is one dataset, such as a file geodatabase."""
    return path.is_dir() and not (path / "a00000001.gdbtable").exists()


def from_file(
    path: Path, selection: Selection, window: Window | None, *, as_wkb: bool = False
) -> Features:
    """Reads one file, or one dataset that is a folder."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path.")
    with decompressed(path) as plain:
        kind = _own_format(plain)
        if kind == "parquet":
            return read_parquet(plain, window, as_wkb=as_wkb)
        if kind is not None:
            return (read_osm if kind == "osm" else read_cityjson)(plain, str(path))
        return gdal_layers.read_layer(plain, str(path), selection, window, as_wkb=as_wkb)


def has_features(path: Path) -> bool:
    """Whether the file holds a layer with geometries."""
    with suppress(InputError), decompressed(path) as plain:
        return _own_format(plain) is not None or bool(gdal_layers.layer_names(plain))
    return False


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
