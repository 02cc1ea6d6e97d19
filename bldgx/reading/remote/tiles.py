"""The pixels of a web map's tiles."""

from functools import partial

import cv2
import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.remote.complaints import complaint, refuse_if_final
from bldgx.reading.remote.fetching import Answer, fetcher
from bldgx.reading.remote.levels import Level


def request(level: Level, row: int, column: int) -> Answer:
    """Start to download a map tile. The server is not asked for one beyond the level's limits."""
    if level.limits is not None and not (Box(row, column, row + 1, column + 1) & level.limits).area:
        return Answer.of(b"")
    url = level.address(row, column)
    return fetcher().get(url, partial(_problem, url), witness=level.witness)


def decode(content: bytes) -> Array | None:
    """Return the image as uint8 RGBA, or None if ``content`` is not a whole image."""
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
    if decode(content) is not None:
        return None
    refuse_if_final(content, url)
    return complaint(content, url) or "its answer is no image"
