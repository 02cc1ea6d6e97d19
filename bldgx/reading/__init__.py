"""Reading rasters and vectors onto one pixel grid.

Importing this package prepares GDAL and PROJ, which read their settings from the environment.
"""

import os
from importlib.util import find_spec
from pathlib import Path

_GDAL_DEFAULTS = {
    "GDAL_CACHEMAX": "64",  # MB. The default, 5% of RAM, fills with blocks that are read once.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # Otherwise a truncated JPEG reads as grey.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That path does not notice a truncated file.
    "GDAL_HTTP_TIMEOUT": "120",
    "GDAL_HTTP_CONNECTTIMEOUT": "15",
    "OGR_GEOJSON_MAX_OBJ_SIZE": "0",
}


def _prepare_environment() -> None:
    for name, value in _GDAL_DEFAULTS.items():
        os.environ.setdefault(name, value)
    spec = find_spec("rasterio")
    if spec and spec.origin and (Path(spec.origin).parent / "proj_data").is_dir():
        # The wheels bring their own database; another installation's breaks every CRS look-up.
        os.environ.pop("PROJ_LIB", None)
        os.environ.pop("PROJ_DATA", None)


_prepare_environment()
