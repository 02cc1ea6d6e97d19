"""Tells imagery from the "no data" pictures that many servers send where they have none."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from bldgx.core.arrays import Array
from bldgx.reading.remote import tiles
from bldgx.reading.remote.levels import Level, Place
from bldgx.reading.remote.tiles import enlarged, has_imagery
from bldgx.reading.remote.transfer import Refusal

# A picture is plain if this share of it lies within a few grey levels of one colour. The rest of a
# "no data" picture is usually lettering.
_PLAIN_SHARE = 0.7
_SAME_COLOUR = 2
# Two levels show different things if their colours typically differ by this many grey levels.
_OTHER_COLOUR = 12
# Only every this many-th row and column of a picture is looked at.
_STRIDE = 4
_MOST_COARSER = 3


def imagery_of(level: Level, place: Place, coarser: Sequence[Level]) -> Array | None:
    """Return a map tile as RGBA, or None if it is missing, transparent or a "no data" picture.

    Water and snow are plain too, so a plain picture is compared with the ``coarser`` levels. If
    those cannot settle it, it is a placeholder when a neighbour is the very same picture.
    """
    content = tiles.request(level, *place).result()
    image = None if content in level.placeholders else tiles.decode(content)
    if image is None or not has_imagery(image):
        return None
    if not is_plain(image):
        return image
    if image.shape[:2] == level.tile:
        for other in coarser[:_MOST_COARSER]:
            above = enlarged(level, place, other, partial(_unless_plain, other))
            shared = (above[..., 3] > 0) & (image[..., 3] > 0)
            if shared.any():
                difference = np.abs(above[shared][:, :3].astype(np.int16) - image[shared][:, :3])
                return None if np.median(difference.max(axis=1)) > _OTHER_COLOUR else image
    row, column = place
    around = ((row, column + 1), (row + 1, column), (row, column - 1), (row - 1, column))
    return None if any(_content(level, neighbour) == content for neighbour in around) else image


def is_plain(image: Array) -> bool:
    """Return whether most of the visible part of an RGBA image has one colour."""
    sample = image[::_STRIDE, ::_STRIDE]
    colours = sample[sample[..., 3] > 0][:, :3]
    if not len(colours):
        return False
    distances = np.abs(colours - np.median(colours, axis=0)).max(axis=1)
    return bool((distances <= _SAME_COLOUR).mean() >= _PLAIN_SHARE)


def fills_a_hole(image: Array) -> bool:
    """Return whether an enlarged part of a coarser map tile shows imagery.

    Beyond the edge of the imagery, a coarser map tile is transparent or has a plain border.
    """
    return bool((image[..., 3] > 0).mean() > 0.5) and not is_plain(image)


def _unless_plain(level: Level, place: Place) -> Array | None:
    image = tiles.decode(_content(level, place))
    return None if image is None or is_plain(image) else image


def _content(level: Level, place: Place) -> bytes:
    """Return a map tile that is needed only for comparison, or nothing if it is refused."""
    with suppress(Refusal):
        return tiles.request(level, *place).result()
    return b""
