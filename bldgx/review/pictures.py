"""The report's imagery and close-ups, each within a share of the page's size.

A picture is a JPEG, the matrix that places it among the pixels of the page's grid, and its
sharpness, which is 1 if its pixels are as small as those.
"""

import base64
import math
from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.grid import Grid, box_around
from bldgx.reading.scene import Scene
from bldgx.review import backdrop
from bldgx.review.features import Features

_TILE = 1024
_OVERVIEW_SIDE = 2048
_OVERVIEW_BYTES = 1_500_000
_CLOSE_UPS_OF_BUILDINGS = 30
_CLOSE_UPS_OF_CHANGES = 1000
_CLOSE_UP_BYTES = 5_000_000
_CLOSE_UP_SIDE = 256
_LEAST_REACH = 12  # metres from the middle of a close-up to its edge

Picture = dict[str, Any]


def pack_imagery(scene: Scene, grid: Grid, most_bytes: int) -> dict[str, Any]:
    """Tiles, and one small picture of the whole for the widest views."""
    extent = scene.grid.box
    cells = sorted({cell for box in scene.layer.boxes for cell in box.cells(_TILE)})
    boxes = [Box.cell(*cell, _TILE) & extent for cell in cells]
    scale = min(_OVERVIEW_SIDE / max(extent.shape), 1)
    overview = np.zeros((*(math.ceil(side * scale) for side in extent.shape), 3), np.uint8)
    tiles, area_left = [], sum(box.area for box in boxes)
    for box in boxes:
        picture = backdrop.read_picture(scene, box)
        source = _data_url(picture, most_bytes * box.area / area_left)
        most_bytes, area_left = most_bytes - len(source), area_left - box.area
        tiles.append(_placed(source, box, 1, scene, grid))
        small = Box(
            *(int(edge * scale) for edge in box[:2]), *(math.ceil(edge * scale) for edge in box[2:])
        )
        target = overview[small.top : small.bottom, small.left : small.right]
        target[:] = cv2.resize(picture, target.shape[1::-1], interpolation=cv2.INTER_AREA)
    whole = None
    if scale < 1:
        whole = _placed(_data_url(overview, _OVERVIEW_BYTES), extent, scale, scene, grid)
    return {"width": grid.width, "height": grid.height, "tiles": tiles, "overview": whole}


def pack_close_ups(
    features: Features, shown: Array, scenes: Sequence[Scene]
) -> dict[int, list[Picture]]:
    """A picture from each scene for those to review first, by their place in ``shown``.

    Those are the most certain changes, or else the least certain buildings. The last scene has
    the page's grid.
    """
    confidence, is_counted = features.confidence[shown], features.is_counted[shown]
    if features.changes is None:
        order = np.argsort(confidence, kind="stable")
        order = order[is_counted[order]][:_CLOSE_UPS_OF_BUILDINGS]
    else:
        order = np.lexsort((-confidence, ~is_counted))
        order = order[features.is_change[shown][order]][:_CLOSE_UPS_OF_CHANGES]
    close_ups, bytes_left = {}, _CLOSE_UP_BYTES
    for index, row in zip(order.tolist(), shown[order], strict=True):
        old = features.changes and features.changes.old[row]
        shapes = np.array([features.polygons[row], old])
        pictures = [_close_up(shapes, features.crs, scene, scenes[-1].grid) for scene in scenes]
        if (bytes_left := bytes_left - sum(len(picture["source"]) for picture in pictures)) < 0:
            break
        close_ups[index] = pictures
    return close_ups


def _close_up(shapes: Array, crs: str | None, scene: Scene, grid: Grid) -> Picture:
    """At the imagery's own resolution, unless the building is large."""
    box = box_around(*shapely.total_bounds(scene.grid.to_pixels(shapes, crs)))
    row, column = (box.top + box.bottom) // 2, (box.left + box.right) // 2
    reach = int(np.clip(max(box.shape) * 0.8, _LEAST_REACH / scene.grid.pixel_size[0], 1024)) + 1
    square = Box(row, column, row, column).grown(reach)
    side = min(2 * reach, _CLOSE_UP_SIDE)
    picture = cv2.resize(
        backdrop.read_picture(scene, square), (side, side), interpolation=cv2.INTER_AREA
    )
    return _placed(_data_url(picture), square, side / 2 / reach, scene, grid)


def _placed(source: str, box: Box, scale: float, scene: Scene, grid: Grid) -> Picture:
    """``scale`` is the number of the picture's pixels for each of the scene's.

    The matrix holds the picture's top edge, its left edge and its corner, as a canvas does.
    """
    corners = shapely.points([(box.right, box.top), (box.left, box.bottom), (box.left, box.top)])
    places = shapely.get_coordinates(grid.to_pixels(scene.grid.to_map(corners), scene.grid.crs))
    places[:2] -= places[2]
    sharpness = scale * grid.pixel_size[0] / scene.grid.pixel_size[0]
    return {"source": source, "matrix": places.round(2).ravel().tolist(), "sharpness": sharpness}


def _data_url(picture: Array, most_bytes: float = math.inf) -> str:
    """At the best quality that fits."""
    for quality in (80, 65, 50, 35, 20, 8):
        if len(text := base64.b64encode(backdrop.encode(picture, ".jpg", quality))) <= most_bytes:
            break
    return "data:image/jpeg;base64," + text.decode()
