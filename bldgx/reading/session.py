"""GDAL and PROJ as reading needs them, for the length of a command and no longer."""

import logging
import os
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import rasterio.env
from rasterio.errors import NotGeoreferencedWarning

from bldgx.core.locations import without_secrets
from bldgx.core.machine import environment
from bldgx.reading.rasters.raster import release_files
from bldgx.reading.remote.fetching import close_fetcher

# The default, 5% of RAM, fills with blocks that are read once.
_CACHE_BYTES = 64 * 2**20
_LOGGERS = ("rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io", "rasterio.env")

_lock = threading.Lock()
_changes = ExitStack()
_users = 0


@contextmanager
def reading_session() -> Iterator[None]:
    """Sessions may nest and overlap. The last to end closes the files and restores the settings."""
    global _users
    with _lock:
        if not _users:
            _prepare()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            release_files()
            if not _users:
                _changes.close()


def scratch_folder() -> Path:
    """A new folder that is removed when the last session ends."""
    with _lock:
        assert _users, "needs a reading session"
        folder = tempfile.TemporaryDirectory(prefix="bldgx-", ignore_cleanup_errors=True)
        return Path(_changes.enter_context(folder))


def at_session_end(callback: Callable[[], object]) -> None:
    """Has the function called when the last session ends, such as to forget what was read."""
    with _lock:
        _changes.callback(callback)


def _prepare() -> None:
    _changes.callback(close_fetcher)
    bundled_database = Path(rasterio.__file__).parent / "proj_data"
    if bundled_database.is_dir() and {"PROJ_LIB", "PROJ_DATA"} & os.environ.keys():
        # The wheels bring their own database; another installation's breaks every CRS look-up.
        _changes.enter_context(environment(PROJ_LIB=None, PROJ_DATA=None))
        rasterio.env.set_proj_data_search_path(str(bundled_database))
    if "GDAL_CACHEMAX" not in os.environ:
        usual = rasterio.env.get_gdal_config("GDAL_CACHEMAX")
        _changes.callback(rasterio.env.set_gdal_config, "GDAL_CACHEMAX", usual)
        rasterio.env.set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
    _changes.enter_context(warnings.catch_warnings())
    # bldgx says in its own words what it assumes of such a file.
    warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)
    for logger in map(logging.getLogger, _LOGGERS):
        logger.addFilter(_hide_secrets)
        _changes.callback(logger.removeFilter, _hide_secrets)


def _hide_secrets(record: logging.LogRecord) -> bool:
    record.msg, record.args = without_secrets(record.getMessage()), ()
    return True
