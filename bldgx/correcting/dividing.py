"""Finds the straight wall between two clicks in one outline. Coordinates are the scene's pixels."""

from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box

# A wall stays this share of the way between the clicks away from each.
_MARGIN = 0.25
# The model's own sign of a wall counts once. These are the weights of a change of colour across
# it, and of how far the clicks lie from the middles of their parts.
_COLOUR, _OFF_MIDDLE = 5.0, 3.0
_LEAST_SCORE = 0.2


class Wall(NamedTuple):
    """``side`` is the ground on the later click's side. ``is_seen`` tells a wall from a guess."""

    side: shapely.Polygon
    is_seen: bool


def wall_between(
    earlier: shapely.Point,
    later: shapely.Point,
    outline: shapely.Geometry,
    roofs: Array,
    image: Array,
    box: Box,
) -> Wall:
    """Return the best wall that is square to the outline.

    The mask ``roofs`` of both houses covers ``box``, as does ``image``, which holds the colours
    and both probabilities.
    """
    rows, columns = np.nonzero(roofs)
    start = complex(earlier.x, earlier.y)
    places = columns + box.left + 0.5 + 1j * (rows + box.top + 0.5) - start
    step, planes = complex(later.x, later.y) - start, image.astype(np.float32) / 255
    sign = (planes[..., 4] + 1 - planes[..., 3])[roofs]
    colours = cv2.GaussianBlur(planes[..., :3], (0, 0), 0.8)
    across, down = (cv2.Sobel(colours, -1, x, 1 - x, scale=1 / 8)[roofs] for x in (1, 0))
    main = longest_wall(outline)
    best = -np.inf, step / abs(step), abs(step) / 2
    for axis in (main / abs(main), 1j * main / abs(main)):
        normal = axis if (step / axis).real > 0 else -axis
        depths, apart = (places / normal).real, (step / normal).real
        if apart < _MARGIN * abs(step):
            continue
        change = np.abs(across * normal.real + down * normal.imag).mean(axis=1)
        evidence = sign + _COLOUR * change
        for depth in np.linspace(_MARGIN, 1 - _MARGIN, min(int(apart) + 2, 40)) * apart:
            on, beyond = np.abs(depths - depth) < 0.75, depths > depth
            if on.any() and 0 < beyond.sum() < len(places):
                off = abs(places[beyond].mean() - step) ** 2 + abs(places[~beyond].mean()) ** 2
                score = evidence[on].mean() - _OFF_MIDDLE * off / len(places)
                best = max(best, (score, normal, depth), key=lambda wall: wall[0])
    score, normal, depth = best
    far = outline.length + sum(box.shape)
    corners = start + normal * (depth + far * np.array([-1j, 1 - 1j, 1 + 1j, 1j]))
    return Wall(shapely.Polygon(corners.view(float).reshape(-1, 2)), score > _LEAST_SCORE)


def longest_wall(outline: shapely.Geometry) -> complex:
    border = shapely.get_parts(outline)[0].exterior
    walls = np.diff(shapely.get_coordinates(border).view(complex).ravel())
    return complex(walls[np.abs(walls).argmax()])
