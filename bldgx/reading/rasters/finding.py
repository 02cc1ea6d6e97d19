"""From what a user names as imagery to the names of single rasters."""

import glob
import os
import re
import sqlite3
import tarfile
import zipfile
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path

from rasterio.errors import RasterioError

from bldgx.core.locations import (
    RASTER_SUFFIXES,
    Location,
    files_behind,
    files_in,
    is_gdal_name,
    shown,
    suffix,
)
from bldgx.errors import InputError
from bldgx.reading.rasters import handles
from bldgx.reading.rasters.stac import is_stac, stac_images

# GDAL opens tables, documents and point lists as rasters too.
_NOT_IMAGES = ("XYZ", "PDF", "KMLSUPEROVERLAY")
_ARCHIVES = {".zip": "/vsizip/", ".tar": "/vsitar/", ".tgz": "/vsitar/"}


def find_rasters(locations: Iterable[Location]) -> list[str]:
    """Expands folders, globs, archives and STAC items. Each raster comes once, in order."""
    found: list[str] = []
    for location in (os.fspath(given) for given in locations):
        if is_stac(location):
            matches = stac_images(location)
        elif is_gdal_name(location) or os.path.isfile(location):
            matches = [_as_stored(location)]
        elif os.path.isdir(location):
            matches = _in_folder(Path(location))
        else:
            matches = sorted(filter(os.path.isfile, glob.glob(location, recursive=True)))
            # A wide pattern also catches world files and other sidecars.
            matches = [match for match in matches if suffix(match) in RASTER_SUFFIXES] or matches
            if not matches:
                raise InputError(f"{location} does not exist; check the path.")
        found += [name for match in matches for name in _in_archive(match)]
    return list(dict.fromkeys(found))


def one_raster(location: Location) -> str:
    first, *others = find_rasters([location])
    if others:
        raise InputError(f"{shown(location)} is several rasters; name one, or join them in a VRT.")
    return first


def raster_driver(location: Location) -> str | None:
    """The GDAL driver that opens it as an image, if any does."""
    try:
        with handles.gdal_settings(remote=False), handles.open_dataset(os.fspath(location)) as file:
            has_pixels = file.count or file.subdatasets
            return file.driver if has_pixels and file.driver not in _NOT_IMAGES else None
    except RasterioError:
        return None


def _as_stored(name: str) -> str:
    """A GeoPackage's table may be named in any case, but GDAL wants the case that it was given."""
    if not (name[:5].upper() == "GPKG:" and (files := files_behind(name))):
        return name
    container, _, table = name.rpartition(":")
    with suppress(sqlite3.Error), closing(sqlite3.connect(files[0])) as database:
        query = "SELECT table_name FROM gpkg_contents WHERE table_name = ? COLLATE NOCASE"
        table = (database.execute(query, [table]).fetchone() or [table])[0]
    return f"{container}:{table}"


def _in_folder(folder: Path) -> list[str]:
    found = files_in(folder, RASTER_SUFFIXES, deep=True)
    if not found and raster_driver(folder):
        return [str(folder)]
    found = found or files_in(folder, _ARCHIVES, deep=True)
    if not found and (items := list(filter(is_stac, files_in(folder, [".json"])))):
        return stac_images(*map(str, items))
    found = found or list(filter(raster_driver, files_in(folder, deep=True)))
    if not found:
        raise InputError(f"{folder} holds no raster; name the image files themselves.")
    return list(map(str, found))


def _in_archive(name: str) -> list[str]:
    if not os.path.isfile(name):
        return [name]
    prefix = "/vsitar/" if name.lower().endswith(".tar.gz") else _ARCHIVES.get(suffix(name))
    if prefix is None:
        return [f"/vsigzip/{os.path.abspath(name)}" if suffix(name) == ".gz" else name]
    members = archive_members(Path(name), prefix)
    found = [member for member in members if Path(member).suffix.lower() in RASTER_SUFFIXES]
    found = found or list(filter(raster_driver, members))
    if not found:
        raise InputError(f"{name} holds no raster; name an archive of images.")
    return found


def archive_members(path: Path, prefix: str = "/vsizip/") -> list[str]:
    """GDAL's name for each visible file in a zip or tar archive."""
    try:
        if prefix == "/vsizip/":
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
        else:
            with tarfile.open(path) as tape:
                names = [name.removeprefix("./") for name in tape.getnames()]
    except (zipfile.BadZipFile, tarfile.TarError, EOFError) as error:
        raise InputError(f"{path} is a damaged archive; get it again.") from error
    visible = [name for name in names if not re.search(r"(^|/)(\.|__MACOSX)|/$", name)]
    return [f"{prefix}{{{path.absolute()}}}/{name}" for name in sorted(visible)]
