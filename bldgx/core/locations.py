"""Paths and URLs as users give them."""

import glob
import os
import re
import tempfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bldgx.errors import InputError

Location = str | os.PathLike[str]

RASTER_SUFFIXES = frozenset(
    {".tif", ".tiff", ".jp2", ".j2k", ".jpg", ".jpeg", ".png", ".vrt", ".img", ".webp", ".bmp"}
    | {".asc", ".ntf", ".ecw", ".sid", ".bil", ".bsq"}
)
VECTOR_SUFFIXES = frozenset(
    {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".parquet", ".geoparquet", ".kml", ".gml"}
    | {".zip", ".sqlite", ".geojsonl"}
)
# Files beside a raster that change how GDAL reads it.
GDAL_SIDECARS = (".aux.xml", ".ovr", ".msk")
_REMOTE = re.compile(r"(https?|s3|gs|az)://|/vsi(curl|s3|gs|az)", re.IGNORECASE)


def is_remote(location: Location) -> bool:
    return bool(_REMOTE.match(os.fspath(location)))


def shown(location: Location) -> str:
    """The location without the parts of a URL that can hold a secret."""
    text = os.fspath(location)
    if not is_remote(text):
        return text
    return re.sub(r"(?<=://)[^/]*@", "", re.split(r"[?#]", text)[0])


def without_secrets(message: str, location: Location) -> str:
    """A library's message about ``location``, safe to print."""
    if not is_remote(location):
        return message
    return re.sub(r"\?\S+|(?<=://)[^/\s]*@", "", message)


def suffix(location: Location) -> str:
    return Path(shown(location)).suffix.lower()


def files_in(folder: Path, suffixes: Collection[str], *, deep: bool = False) -> list[Path]:
    """Visible files with one of the suffixes, in any case, sorted."""
    paths = folder.rglob("*") if deep else folder.iterdir()
    return sorted(
        path
        for path in paths
        if path.suffix.lower() in suffixes
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not path.is_dir()
    )


def find_rasters(locations: Iterable[Location]) -> list[str]:
    """Expand folders and globs. Each raster comes once, in the order given."""
    found: list[str] = []
    for location in (os.fspath(given) for given in locations):
        if is_remote(location) or location.startswith("/vsi") or os.path.isfile(location):
            matches = [location]
        elif os.path.isdir(location):
            matches = [str(path) for path in files_in(Path(location), RASTER_SUFFIXES, deep=True)]
            if not matches:
                raise InputError(f"{location} holds no raster; name the image files themselves.")
        else:
            matches = sorted(filter(os.path.isfile, glob.glob(location, recursive=True)))
            # A wide pattern also catches world files and other sidecars.
            matches = [match for match in matches if suffix(match) in RASTER_SUFFIXES] or matches
            if not matches:
                raise InputError(f"{location} does not exist; check the path.")
        found += matches
    return list(dict.fromkeys(found))


@contextmanager
def plain_path(path: Path) -> Iterator[Path]:
    """Another name for a file or folder, if pyogrio would take its own for a URL or an archive."""
    path = path.absolute()
    if not re.search("[!;]", str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        # With its sidecars, as a Shapefile needs.
        for sibling in path.parent.iterdir():
            if sibling == path or sibling.name.startswith(path.stem + "."):
                Path(folder, "link" + sibling.name[len(path.stem) :]).symlink_to(sibling)
        yield Path(folder, "link" + path.suffix)
