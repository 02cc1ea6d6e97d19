"""The pixels of a web map's tiles."""

from concurrent.futures import Future
from functools import partial

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.reading.remote.fetching import fetcher
from bldgx.reading.remote.levels import Level
from bldgx.reading.remote.ogc import complaint


def request(level: Level, row: int, column: int) -> Future[bytes]:
    url = level.address(row, column)
    return fetcher().get(url, partial(_problem, url))


def decode(content: bytes) -> Array | None:
    """uint8 RGBA, or None if it is no whole image."""
    is_jpeg, is_png = content.startswith(b"\xff\xd8"), content.startswith(b"\x89PNG")
    # A decoder fills the rest of a truncated image with grey, or prints its complaint.
    if (is_jpeg and b"\xff\xd9" not in content[-64:]) or (is_png and b"IEND" not in content[-64:]):
        return None
    image = (
        cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_UNCHANGED) if content else None
    )
    if image is None or image.dtype.kind != "u":
        return None
    if image.dtype != np.uint8:
        image = (image // 256).astype(np.uint8)
    orders = {1: cv2.COLOR_GRAY2RGBA, 3: cv2.COLOR_BGR2RGBA, 4: cv2.COLOR_BGRA2RGBA}
    return cv2.cvtColor(image, orders[np.atleast_3d(image).shape[2]])


def _problem(url: str, content: bytes) -> str | None:
    return (
        None if decode(content) is not None else complaint(content, url) or "its answer is no image"
    )
