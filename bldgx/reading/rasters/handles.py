"""Open GDAL datasets, lent to one thread at a time and few enough for any open-file limit."""

import os
import re
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import rasterio
from rasterio.io import DatasetReader

from bldgx.core.locations import is_gdal_name

_MOST_IDLE = 48

_GDAL_OPTIONS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # Otherwise a truncated JPEG reads as grey.
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # That path does not notice a truncated file.
    "GDAL_HTTP_TIMEOUT": "120",
    "GDAL_HTTP_CONNECTTIMEOUT": "15",
}
_AWS_CREDENTIALS = (
    "AWS_ACCESS_KEY_ID",
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_CONFIG_FILE",
    "CPL_AWS_CREDENTIALS_FILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
)

_idle: list[tuple[Hashable, DatasetReader]] = []
_lock = threading.Lock()


def open_dataset(location: str, overview: int | None = None) -> DatasetReader:
    options = {} if overview is None else {"overview_level": overview}
    # A Path is never parsed as a URL, whatever characters it holds.
    return rasterio.open(
        _gdal_path(location) if is_gdal_name(location) else Path(location), **options
    )


def gdal_settings(*, remote: bool, fresh: bool = False) -> rasterio.Env:
    """GDAL's options for one read. A variable that the user has set wins over ours."""
    options = dict(_GDAL_OPTIONS)
    if remote:
        # Each listing and each search for a sidecar file costs a request.
        options["GDAL_DISABLE_READDIR_ON_OPEN"] = "EMPTY_DIR"
        if not _has_aws_credentials():
            # Public buckets work, and GDAL does not wait for a cloud machine's credentials.
            options["AWS_NO_SIGN_REQUEST"] = "YES"
    if fresh:
        # GDAL remembers failures too.
        options["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"
        # Some servers answer only GET.
        options["CPL_VSIL_CURL_USE_HEAD"] = "NO"
    unset = {name: value for name, value in options.items() if name not in os.environ}
    return rasterio.Env(session=rasterio.session.DummySession(), **unset)


def _has_aws_credentials() -> bool:
    if any(os.environ.get(name) for name in _AWS_CREDENTIALS):
        return True
    folder = Path(os.path.expanduser("~/.aws"))
    with suppress(OSError):
        if re.search(rb"access_key|role_arn|sso_|credential_", (folder / "config").read_bytes()):
            return True
    return os.path.isfile(folder / "credentials")


def _gdal_path(name: str) -> str:
    scheme, _, rest = name.partition("://")
    if scheme.lower() in ("http", "https", "ftp"):
        return f"/vsicurl/{name}"
    return f"/vsi{scheme.lower()}/{rest}" if scheme.lower() in ("s3", "gs", "az") else name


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
