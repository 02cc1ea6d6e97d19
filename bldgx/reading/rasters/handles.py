"""Open GDAL datasets, lent to one thread at a time and few enough for any open-file limit."""

import os
import threading
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetReader

from bldgx.core.locations import is_remote

_MOST_IDLE = 48

# bldgx says in its own words what it assumes of such a file.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning)

_idle: list[tuple[Hashable, DatasetReader]] = []
_lock = threading.Lock()


def open_dataset(location: str, overview: int | None = None) -> DatasetReader:
    options = {} if overview is None else {"overview_level": overview}
    if is_remote(location):
        with remote_settings():
            return rasterio.open(_virtual_path(location), **options)
    # A Path is never parsed as a URL, whatever characters it holds.
    return rasterio.open(location if location.startswith("/vsi") else Path(location), **options)


def remote_settings(*, fresh: bool = False) -> rasterio.Env:
    """GDAL's options for a URL, which spare the requests for listings and sidecars."""
    options = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR"}
    if not any(name.startswith("AWS_") for name in os.environ) and not _has_aws_profile():
        # Public buckets work, and GDAL does not wait for a cloud machine's credentials.
        options["AWS_NO_SIGN_REQUEST"] = "YES"
    if fresh:
        # GDAL remembers failures too.
        options["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"
    return rasterio.Env(session=rasterio.session.DummySession(), **options)


def _has_aws_profile() -> bool:
    return os.path.isdir(os.path.expanduser("~/.aws"))


def _virtual_path(url: str) -> str:
    scheme, _, rest = url.partition("://")
    if not rest or scheme.startswith("/vsi"):
        return url
    return (
        f"/vsicurl/{url}" if scheme.lower().startswith("http") else f"/vsi{scheme.lower()}/{rest}"
    )


@contextmanager
def borrow(owner: Hashable, location: str, overview: int | None) -> Iterator[DatasetReader]:
    """An open dataset; the one used last if it is idle, since GDAL has its blocks cached."""
    key = (owner, overview)
    with _lock:
        index = next((i for i in reversed(range(len(_idle))) if _idle[i][0] == key), None)
        dataset = None if index is None else _idle.pop(index)[1]
    if dataset is None:
        dataset = open_dataset(location, overview)
    try:
        yield dataset
    except BaseException:
        dataset.close()
        raise
    with _lock:
        _idle.append((key, dataset))
        oldest = _idle.pop(0)[1] if len(_idle) > _MOST_IDLE else None
    if oldest is not None:
        oldest.close()


def close_idle() -> None:
    """Let go of the user's files, which Windows cannot move while they are open."""
    with _lock:
        while _idle:
            _idle.pop()[1].close()
