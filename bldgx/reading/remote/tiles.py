"""The pixels of a web map's tiles: requested, decoded, joined, and enlarged to fill holes."""

from collections.abc import Callable
from functools import partial
from itertools import product

import cv2
import numpy as np
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.grid import box_around
from bldgx.reading.remote.fetching import Answer, fetcher
from bldgx.reading.remote.levels import Level, Place
from bldgx.reading.remote.transfer import complaint, refuse_if_final

Loader = Callable[[Place], Array | None]
"""A function that returns the RGBA image of a map tile, or None if there is none."""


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


def places_under(level: Level, box: Box) -> list[Place]:
    """Return the map tiles that a box of the level's pixels touches."""
    height, width = level.tile
    rows = range(box.top // height, (box.bottom - 1) // height + 1)
    return list(product(rows, range(box.left // width, (box.right - 1) // width + 1)))


def joined(level: Level, box: Box, load: Loader) -> Array:
    """Return a box of the level's pixels as RGBA, which is transparent where there is no tile."""
    height, width = level.tile
    pixels = np.zeros((*box.shape, 4), np.uint8)
    for row, column in places_under(level, box):
        if (image := load((row, column))) is None:
            continue
        if image.shape[:2] != (height, width):
            image = cv2.resize(image, (width, height), interpolation=cv2.INTER_AREA)
        tile = Box(0, 0, height, width).moved(row * height, column * width)
        pixels[(tile & box).within(box)] = image[(tile & box).within(tile)]
    return pixels


def enlarged(level: Level, place: Place, coarser: Level, load: Loader) -> Array:
    """Return the ground of a map tile of ``level`` as ``coarser`` shows it, at the tile's size."""
    height, width = level.tile
    corner = Affine.translation(place[1] * width, place[0] * height)
    to_coarser = ~coarser.transform @ level.transform @ corner
    box = box_around(*(to_coarser @ (0, 0)), *(to_coarser @ (width, height)))
    if not box.area:
        return np.zeros((height, width, 4), np.uint8)
    # OpenCV counts from the centres of pixels, and the transforms count from their corners.
    origin = Affine.translation(-box.left - 0.5, -box.top - 0.5)
    matrix = origin @ to_coarser @ Affine.translation(0.5, 0.5)
    image = cv2.warpAffine(
        joined(coarser, box, load),
        np.reshape(matrix[:6], (2, 3)),
        (width, height),
        flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP,
        borderMode=cv2.BORDER_REPLICATE,
    )
    # A pixel that was mixed with a transparent one has a false colour.
    image[image[..., 3] < 250] = 0
    return image


def has_imagery(image: Array | None) -> bool:
    """Return whether there is an image, and whether any of it is visible."""
    return image is not None and bool(image[..., 3].any())
