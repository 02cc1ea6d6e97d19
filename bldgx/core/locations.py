"""Paths and URLs as users give them."""

import os
import re
import shutil
import sys
import tempfile
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol, TypeGuard

Location = str | os.PathLike[str]


class Geometries(Protocol):
    """A GeoDataFrame, a GeoSeries or a shapely geometry."""

    @property
    def __geo_interface__(self) -> Any: ...


class OpenRaster(Protocol):
    """An open rasterio dataset."""

    name: str
    mode: str


VectorSource = Location | Geometries
AreaSource = VectorSource | tuple[float, float, float, float]
RasterSource = Location | OpenRaster | tuple[Any, Any, Any]
"""A name, an open rasterio dataset, or a NumPy array with its affine transform and its CRS."""
ModelSource = Location | Callable[[Any], Any]
"""A shipped model's name, a model file, an ONNX file, a torch module or a function."""
CardSource = Location | Mapping[str, Any]
"""A model card: a TOML file, or its keys."""

RASTER_SUFFIXES = frozenset(
    {".tif", ".tiff", ".jp2", ".j2k", ".jpg", ".jpeg", ".png", ".vrt", ".img", ".webp", ".bmp"}
    | {".asc", ".ntf", ".ecw", ".sid", ".bil", ".bsq"}
)
CLOUD_SUFFIXES = frozenset({".las", ".laz"})
VECTOR_SUFFIXES = frozenset(
    {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".parquet", ".geoparquet", ".kml", ".gml"}
    | {".zip", ".sqlite", ".geojsonl", ".kmz"}
)
# Parts of other files, which are never opened by their own names.
COMPANION_SUFFIXES = frozenset(
    {".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qpj", ".qml", ".qmd", ".xsd", ".gfs"}
    | {".dat", ".map", ".id", ".ind", ".mid", ".csvt", ".xml", ".ovr", ".msk", ".hdr", ".txt"}
)
# Files beside a raster that change how GDAL reads it.
GDAL_SIDECARS = (".aux.xml", ".ovr", ".msk")
_REMOTE = re.compile(
    r"\b(https?|ftp|s3|gs|az)(://|%3A%2F%2F)|/vsi(curl|s3|gs|az|adls|oss|swift)(_streaming)?[/?]",
    re.IGNORECASE,
)
# Such as GPKG:file:table, vrt://file or /vsizip/file. One letter before a colon is a drive.
_GDAL_NAME = re.compile(r"/vsi|<|[A-Za-z][\w+]+:")
# The first pattern that matches gives the kind. The last one catches a template that lacks its zoom
# or spells its blanks in another way, which must still be kept out of messages.
_WEB_MAPS = (
    ("XYZ", r"(\{|%7b)(z|zoom|level|tilematrix|q|quadkey)(\}|%7d)"),
    ("WMTS", r"^wmts:|[?&](service=wmts|request=gettile)|wmtscapabilities\.xml|/wmts/?(\?|$)"),
    ("WMS", r"^wms:|[?&](service=wms|request=getmap)|/wms(server)?/?(\?|$)"),
    ("XYZ", r"(\{|%7b)([-!]?[xy]|(tile)?(col|row)|bbox[\w-]*|\d)(\}|%7d)|/[$:]x/|%\(x\)|<x>"),
)
# This is the address of a single map tile, which may have a key anywhere before its numbers.
_ONE_TILE = re.compile(r"(?i)/\d\d?/\d+/\d+(@\dx)?(\.(png|jpe?g|webp))?(?=$|[?#])")
_SECRETS = re.compile(
    r"""[?#][^\s}'"<]+|(?<=://)[^/\s]*@|\b(password|pwd)=('[^']*'|\S+)""", re.IGNORECASE
)
# A URL that was taken for a path has lost one of its slashes, and on Windows has backslashes.
_ADDRESS = re.compile(r"""(?i)\b(?P<scheme>https?|ftp):[/\\]+(?P<rest>[^\s}'"<>/\\][^\s}'"<>]*)""")
_FILE_NAME = re.compile(r"(?i)[^=]+\.([a-z][a-z0-9]{1,4}|geojsonl?|(geo)?parquet|safetensors)\W*")


def is_location(source: object) -> TypeGuard[Location]:
    return isinstance(source, str | os.PathLike)


def is_remote(location: Location) -> bool:
    """Whether reading it goes over a network, also from within an archive's or a driver's name."""
    return bool(_REMOTE.search(os.fspath(location)))


def is_gdal_name(location: Location) -> bool:
    """Whether it is a URL or another name that only GDAL can resolve."""
    text = os.fspath(location)
    return is_remote(text) or (bool(_GDAL_NAME.match(text)) and not os.path.exists(text))


def web_map_kind(location: Location) -> str | None:
    """XYZ, WMS or WMTS, if it is the address of a web map."""
    text = os.fspath(location).lower()
    if not re.match("(wmt?s:)?https?://", text):
        return None
    return next((kind for kind, pattern in _WEB_MAPS if re.search(pattern, text)), None)


def server_name(url: str) -> str:
    """The scheme and host alone: a map's key may be anywhere in its path."""
    found = re.search(r"(?i)(https?://)(?:[^/?#]*@)?([^/?#]*)", url)
    return found[1] + found[2] if found else "the web map"


def shown(location: Location) -> str:
    """The location without the parts of a URL or a connection that can hold a secret.

    Of a web address, only the server and the file's name are left, so two may look the same.
    """
    text = os.fspath(location)
    if web_map_kind(text):
        return server_name(text)
    if address := re.search("(?i)https?://.*", text):
        if any(kind == "XYZ" and re.search(form, address[0].lower()) for kind, form in _WEB_MAPS):
            return server_name(text)
        if tile := _ONE_TILE.search(address[0].partition("?")[0]):
            return f"{server_name(text)}/...{tile[0]}"
    if not is_gdal_name(text):
        return text
    text = text.replace(" ", "%20") if _ADDRESS.search(text) or is_remote(text) else text
    return without_secrets(text.replace("{" + os.path.join(os.getcwd(), ""), "{"))


def numbered(names: Sequence[str]) -> list[str]:
    """The names, with a number in brackets after each one that occurs several times."""
    totals, seen, result = Counter(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        result.append(name if totals[name] == 1 else f"{name} ({seen[name]})")
    return result


def without_login(location: Location) -> str:
    """What stays the same when a URL is signed again. Its path may hold a key: never show it."""
    text = os.fspath(location)
    return _SECRETS.sub("", text.replace(" ", "%20")) if is_remote(text) else shown(text)


def without_secrets(message: str) -> str:
    """A library's message about a URL or a connection, safe to print."""
    return _ADDRESS.sub(_without_folders, _SECRETS.sub("", message))


def _without_folders(address: re.Match[str]) -> str:
    """A download link may have its token in any folder, or in place of the file's name."""
    server, *parts = filter(None, re.split(r"[/\\]", address["rest"]))
    last = re.split("[;&]", parts[-1])[0] if parts else ""
    is_name = parts[-2:-1] == ["items"] or _FILE_NAME.fullmatch(last)
    path = "/..." * (len(parts) > 1) + f"/{last}" if is_name else ""
    return f"{address['scheme']}://{server.rpartition('@')[2]}{path}"


def files_behind(name: str) -> list[str]:
    """The local files that a GDAL name mentions, such as the archive in /vsizip/a.zip/b.tif."""
    if not is_gdal_name(name):
        return [name]
    parts = re.split(r'/vsi\w+/|^[\w+]{2,}:(?://)?|[{}"!?]|(?<!\b[A-Za-z]):', name)
    paths = (path for part in filter(None, parts) for path in (Path(part), *Path(part).parents))
    return [] if is_remote(name) else [os.path.abspath(p) for p in paths if os.path.isfile(p)]


def suffix(location: Location) -> str:
    return Path(shown(location)).suffix.lower()


def ending(path: Path) -> str:
    """The suffix that names an output's format, in lower case."""
    return ".city.json" if path.name.lower().endswith(".city.json") else path.suffix.lower()


def files_in(
    folder: Path, suffixes: Collection[str] | None = None, *, deep: bool = False
) -> list[Path]:
    """The visible files, sorted; with ``suffixes``, those that have one, in any case."""
    paths = folder.rglob("*") if deep else folder.iterdir()
    return sorted(
        path
        for path in paths
        if (suffixes is None or path.suffix.lower() in suffixes)
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not path.is_dir()
    )


def file_version(path: Path) -> tuple[int, int, int]:
    """Changes with a file's content, but not when it is moved away and back, or locked."""
    stat, checksum = path.stat(), 0
    with path.open("rb") as file:
        for place in range(0, stat.st_size, max(stat.st_size // 16, 4096)):
            file.seek(place)
            checksum = zlib.crc32(file.read(4096), checksum)
    return stat.st_size, stat.st_mtime_ns, checksum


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
                _link(sibling, Path(folder, "link" + sibling.name[len(path.stem) :]))
        yield Path(folder, "link" + path.suffix)


def _link(source: Path, link: Path) -> None:
    try:
        link.symlink_to(source)
    except OSError:
        # Windows lets few users make symbolic links, but anyone a junction to a folder.
        if not source.is_dir():
            shutil.copyfile(source, link)
        elif sys.platform == "win32":
            import _winapi

            _winapi.CreateJunction(str(source), str(link))
        else:
            raise


def bundled(name: str) -> Path:
    """Return a folder that a wheel carries inside the package, and a checkout beside it."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name
