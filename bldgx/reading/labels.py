"""Labels, truth or a prediction in any form, told apart by content and not by name."""

from pathlib import Path

from bldgx.core.locations import (
    RASTER_SUFFIXES,
    Location,
    VectorSource,
    is_gdal_name,
    is_location,
    suffix,
)
from bldgx.reading.rasters.finding import raster_driver
from bldgx.reading.rasters.masks import Mask
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.vectors.annotations import annotation_format, read_annotations
from bldgx.reading.vectors.features import has_features
from bldgx.reading.vectors.polygons import Polygons, read_polygons

# These hold rasters, vectors or both.
_CONTAINERS = ("GPKG", "OpenFileGDB", "SQLite", "MBTiles", "netCDF")

Side = Polygons | Mask


def is_folder_of_files(path: Path) -> bool:
    """False for a file, and for a folder that is one dataset, such as a file geodatabase."""
    return path.is_dir() and not (path / "a00000001.gdbtable").exists()


def is_raster(location: Location) -> bool:
    if is_gdal_name(location):
        return True
    driver = raster_driver(location)
    if driver is None:
        # If it is nothing that GDAL knows, the suffix chooses whose error the user reads.
        return suffix(location) in RASTER_SUFFIXES and not has_features(Path(location))
    return driver not in _CONTAINERS or not has_features(Path(location))


def read_side(
    source: VectorSource | Polygons, layer: str | None, image: Raster | None = None
) -> Side:
    """A labelling tool's file needs ``image``, since its outlines are in that image's pixels."""
    if not is_location(source):
        return read_polygons(source)
    if image is not None and annotation_format(Path(source)):
        return read_annotations(Path(source), image)
    return Mask(Raster(source)) if is_raster(source) else read_polygons(source, layer)
