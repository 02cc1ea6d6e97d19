"""Tells by its content whether an input is imagery, probabilities, a mask or polygons."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from bldgx.core.account import Kind
from bldgx.core.locations import (
    CLOUD_SUFFIXES,
    RASTER_SUFFIXES,
    Location,
    VectorSource,
    files_in,
    is_gdal_name,
    is_location,
    is_remote,
    suffix,
)
from bldgx.reading.clouds.files import find_clouds
from bldgx.reading.labelled.annotations import annotation_format, read_annotations
from bldgx.reading.rasters.appearance import is_photograph
from bldgx.reading.rasters.finding import raster_driver
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.rasters.stac import is_stac
from bldgx.reading.scene import sheet_names
from bldgx.reading.selection import Selection
from bldgx.reading.vectors.files import has_features, is_folder_of_files, vector_files_in
from bldgx.reading.vectors.polygons import Polygons
from bldgx.reading.vectors.reader import read_buildings, read_found
from bldgx.reading.vectors.stored import StoredLayer

# These hold rasters, vectors or both.
_CONTAINERS = ("GPKG", "OpenFileGDB", "SQLite", "MBTiles", "netCDF")
_ARCHIVES = (".zip", ".tar", ".tgz", ".gz")

Side = Polygons | Mask


def classify(source: Any, told: Kind | None = None) -> tuple[Kind, list[Any]]:
    """What the source holds, and the names or objects to read it from.

    ``told`` overrules the guess. Without it, a mask is not told apart from probabilities, since
    ``Mask`` does that as it opens the raster.
    """
    if find_clouds(source):
        return "mask", [source]
    if told == "polygons" or (told is None and holds_polygons(source)):
        return "polygons", [source]
    places = as_locations(source)
    if told is not None:
        return told, places
    first, *others = (name for place in places for name in sheet_names(place))
    is_imagery = others or is_remote(first) or Path(first).is_dir() or is_photograph(Raster(first))
    return "imagery" if is_imagery else "probabilities", places


def holds_polygons(source: Any) -> bool:
    """Whether it is read as vectors, as is any unreadable file that is not an archive."""
    if not is_location(source):
        return hasattr(source, "__geo_interface__")
    path = Path(source)
    if is_gdal_name(source) or not path.exists() or is_stac(path) or suffix(path) in CLOUD_SUFFIXES:
        return False
    if is_folder_of_files(path):
        files = vector_files_in(path)[:3]
        return not files_in(path, RASTER_SUFFIXES, deep=True) and any(map(holds_polygons, files))
    return not is_raster(path) and (suffix(path) not in _ARCHIVES or has_features(path))


def is_raster(location: Location) -> bool:
    if is_gdal_name(location) or suffix(location) in CLOUD_SUFFIXES:
        return True
    driver = raster_driver(location)
    if driver is None:
        # If it is nothing that GDAL knows, the suffix chooses whose error the user reads.
        return suffix(location) in RASTER_SUFFIXES and not has_features(Path(location))
    return driver not in _CONTAINERS or not has_features(Path(location))


def read_side(
    source: VectorSource | Polygons,
    selection: Selection,
    image: Raster | None = None,
    read: Callable[[VectorSource, Selection], StoredLayer] = read_found,
) -> Side:
    """Reads buildings in any form. A labelling tool's file needs the ``image`` it was drawn on."""
    if isinstance(source, Polygons):
        return source
    if is_location(source) and annotation_format(Path(source)) and image is not None:
        return read_annotations(Path(source), image, selection)
    if is_location(source) and is_raster(source):
        return Mask(Raster(source), selection)
    return read(source, selection).separated().polygons()


def read_truth(
    source: VectorSource | Polygons, selection: Selection, image: Raster | None = None
) -> Side:
    """Reads labels or a register as ``read_side`` does, with each building once."""
    return read_side(source, selection, image, read_buildings)
