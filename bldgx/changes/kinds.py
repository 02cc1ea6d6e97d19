"""Whether a side of a comparison is imagery, probabilities or polygons."""

from pathlib import Path
from typing import Any, Literal

import numpy as np

from bldgx.core.locations import is_gdal_name, is_location, is_remote, suffix
from bldgx.reading.labels import is_folder_of_files, is_raster
from bldgx.reading.rasters.finding import find_rasters
from bldgx.reading.rasters.in_memory import as_locations
from bldgx.reading.rasters.mosaic import sample_boxes
from bldgx.reading.rasters.raster import Raster
from bldgx.reading.vectors.features import has_features

Kind = Literal["imagery", "probabilities", "polygons"]
# A photograph has many more grey levels than a mask has classes.
_MOST_MASK_VALUES = 8


def classify(source: Any) -> tuple[Kind, list[Any]]:
    """What the source holds, and the names or objects to read it from."""
    if not is_location(source):
        if hasattr(source, "__geo_interface__"):
            return "polygons", [source]
    elif not is_gdal_name(source):
        path = Path(source)
        is_dataset = path.exists() and not is_folder_of_files(path)
        if is_dataset and not is_raster(path) and (has_features(path) or not _is_archive(path)):
            return "polygons", [source]
    places = as_locations(source)
    first, *others = find_rasters(places)
    is_imagery = others or is_remote(first) or not _is_mask(Raster(first))
    return "imagery" if is_imagery else "probabilities", places


def _is_archive(path: Path) -> bool:
    return suffix(path) in (".zip", ".tar", ".tgz", ".gz")


def _is_mask(raster: Raster) -> bool:
    if "bldgx_format" in raster.tags:
        return True
    if raster.count > 1:
        return False
    patches = [raster.read([1], box).ravel() for box in sample_boxes([raster.grid.box])]
    values = np.unique(np.concatenate(patches))
    values = values[~raster.is_nodata(values)]
    return len(values) <= _MOST_MASK_VALUES or bool(values[0] >= 0 and 0.9 < values[-1] <= 1)
