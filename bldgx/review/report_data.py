"""The report's page: its outlines, imagery and crops, each within a share of its size."""

import base64
import gzip
import hashlib
import html
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from importlib.resources import files
from string import Template
from typing import Any

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.privacy import shown_value
from bldgx.reading.grid import box_around
from bldgx.reading.scene import Scene
from bldgx.review import backdrop

_FEATURE_BYTES = 10_000_000
_STEP = 0.05  # metres between the positions that a vertex can take
_TILE = 1024
_OVERVIEW_SIDE = 2048
_CROPS = 24
_CROPS_OF_A_CHANGE = 30
_KEPT_FIELDS = {"area_m2", "height_m"}
_CROP_SIDE = 200
_LONGEST_TEXT = 300
_SCRIPTS = ("features.js", "map.js", "panel.js")


class Status(IntEnum):
    """The page's script uses the same numbers."""

    FOUND = 0
    MATCHED = 1
    FALSE = 2
    MISSED = 3
    NEW = 4
    GONE = 5
    CHANGED = 6
    SAME = 7
    UNSEEN = 8


CHANGES = (Status.NEW, Status.GONE, Status.CHANGED)


@dataclass(frozen=True)
class Features:
    """Columns of equal length. ``polygons`` are in ``crs``.

    ``confidence`` holds the quality where there is one, and is 1 where neither is known.
    """

    polygons: Array
    crs: str | None
    status: Array
    confidence: Array
    area: Array
    fields: dict[str, Array]

    @property
    def by_interest(self) -> Array:
        """Changes come first, the most certain first; then errors; then the least certain."""
        is_change = np.isin(self.status, CHANGES)
        is_error = np.isin(self.status, (Status.FALSE, Status.MISSED))
        doubt = np.where(is_change, -self.confidence, self.confidence)
        return np.lexsort((doubt, ~(is_change | is_error)))


def pack_features(features: Features, scene: Scene) -> tuple[str, Array]:
    """Base64 of gzipped JSON, and which features it holds: the most telling, if not all fit."""
    shapes = scene.grid.to_pixels(features.polygons, features.crs)
    steps = scene.grid.pixel_size[0] / _STEP
    order = features.by_interest
    count, names = len(order), list(features.fields)
    while True:
        shown = np.sort(order[:count])
        columns = {
            name: [_plain(name, value) for value in features.fields[name][shown]] for name in names
        }
        content = {
            **_outlines(shapes[shown], steps),
            "steps": steps,
            "fields": list(columns.items()),
        }
        content["status"] = features.status[shown].tolist()
        content["confidence"] = np.rint(features.confidence[shown] * 1000).astype(int).tolist()
        text = json.dumps(content, separators=(",", ":"))
        packed = base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
        if len(packed) <= _FEATURE_BYTES:
            return packed, shown
        if set(names) - _KEPT_FIELDS:
            # Attributes go before buildings do.
            names = [name for name in names if name in _KEPT_FIELDS]
        else:
            count = int(count * 0.95 * _FEATURE_BYTES / len(packed))


def pack_imagery(scene: Scene, most_bytes: int) -> dict[str, Any]:
    """Tiles, and one small picture of the whole for the widest views."""
    extent = scene.grid.box
    cells = sorted({cell for box in scene.layer.boxes for cell in box.cells(_TILE)})
    boxes = [Box.cell(*cell, _TILE) & extent for cell in cells]
    scale = min(_OVERVIEW_SIDE / max(extent.shape), 1)
    overview = np.zeros((*(math.ceil(side * scale) for side in extent.shape), 3), np.uint8)
    tiles, area_left = [], sum(box.area for box in boxes)
    for box in boxes:
        picture = backdrop.read_picture(scene, box)
        for quality in (80, 65, 50, 35, 20, 8):
            if len(source := _data_url(picture, quality)) <= most_bytes * box.area / area_left:
                break
        most_bytes, area_left = most_bytes - len(source), area_left - box.area
        tiles.append([box.left, box.top, *box.shape[::-1], source])
        small = Box(
            *(int(edge * scale) for edge in box[:2]), *(math.ceil(edge * scale) for edge in box[2:])
        )
        target = overview[small.top : small.bottom, small.left : small.right]
        target[:] = cv2.resize(picture, target.shape[1::-1], interpolation=cv2.INTER_AREA)
    whole = _data_url(overview, 60) if scale < 1 else None
    return {
        "width": extent.right,
        "height": extent.bottom,
        "tiles": tiles,
        "overview": whole,
        "overviewScale": scale,
    }


def pack_crops(features: Features, shown: Array, scenes: Sequence[Scene]) -> list[dict[str, Any]]:
    """The most certain changes of each status, or else the least certain predictions."""
    status, confidence = features.status[shown], features.confidence[shown]
    by_doubt = np.argsort(confidence, kind="stable")
    chosen = by_doubt[status[by_doubt] < Status.MISSED][:_CROPS].tolist()
    for change in CHANGES:
        chosen += by_doubt[status[by_doubt] == change][::-1][:_CROPS_OF_A_CHANGE].tolist()
    return [
        {
            "index": index,
            "sources": [
                _crop(features.polygons[shown[[index]]], features.crs, scene) for scene in scenes
            ],
        }
        for index in chosen
    ]


def _crop(polygon: Array, crs: str | None, scene: Scene) -> str:
    """At the imagery's own resolution."""
    shape = scene.grid.to_pixels(polygon, crs)
    box = box_around(*shapely.bounds(shape[0]))
    row, column = (box.top + box.bottom) // 2, (box.left + box.right) // 2
    reach = int(np.clip(max(box.shape) * 0.8, 12 / scene.grid.pixel_size[0], 1024)) + 1
    picture = backdrop.read_picture(scene, Box(row, column, row, column).grown(reach))
    zoom = _CROP_SIDE / 2 / reach
    kernel = cv2.INTER_CUBIC if zoom > 1 else cv2.INTER_AREA
    picture = cv2.resize(picture, (_CROP_SIDE, _CROP_SIDE), interpolation=kernel)
    corner = np.array([column - reach, row - reach])
    backdrop.paint_outlines(picture, shapely.transform(shape, lambda xy: (xy - corner) * zoom))
    return _data_url(picture, 82)


def _data_url(picture: Array, quality: int) -> str:
    return (
        "data:image/jpeg;base64,"
        + base64.b64encode(backdrop.encode(picture, ".jpg", quality)).decode()
    )


def _outlines(shapes: Array, steps: float) -> dict[str, Any]:
    """Whole-number moves from each vertex to the next, which compress well."""
    parts, owners = shapely.get_parts(shapely.simplify(shapes, 1 / steps), return_index=True)
    rings, ring_parts = shapely.get_rings(parts, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    kept = np.diff(ring_of, append=-1) == 0
    moves = np.diff(np.rint(points[kept] * steps).astype(np.int64), axis=0, prepend=[[0, 0]])
    return {
        "rings": np.bincount(owners[ring_parts], minlength=len(shapes)).tolist(),
        "vertices": np.bincount(ring_of[kept], minlength=len(rings)).tolist(),
        "moves": moves.ravel().tolist(),
    }


def _plain(field: str, value: Any) -> str | float | bool | None:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return round(value, 1 if abs(value) > 10 else 3) if math.isfinite(value) else None
    exact = value is None or (isinstance(value, int) and abs(value) < 2**53)
    if exact:
        return value
    text = shown_value(field, str(value))
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"


def render(title: str, data: dict[str, Any]) -> str:
    """The page's own script is the only one allowed to run, and it shows all data as text."""
    assets = files(__package__) / "page"
    script = "\n".join((assets / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    return Template((assets / "report.html").read_text(encoding="utf-8")).substitute(
        title=html.escape(title),
        style=(assets / "report.css").read_text(encoding="utf-8"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        data=json.dumps(data, allow_nan=False).replace("<", "\\u003c"),
    )
