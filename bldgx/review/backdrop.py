"""Imagery for people to look at, through the same reader as the network's."""

import math
from collections.abc import Sequence
from dataclasses import replace

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import BAND_SETS, USUAL_PIXEL_SIZE
from bldgx.core.locations import Location
from bldgx.reading.scene import Scene
from bldgx.reading.vectors.polygons import Polygons
from bldgx.settings import Reading

_NO_DATA = (32, 34, 38)
OUTLINE_COLOUR = (255, 214, 0)


def open_backdrop(
    image: Sequence[Location],
    reading: Reading,
    most_pixels: float,
    most_side: float = math.inf,
    area: Polygons | None = None,
) -> Scene:
    """At the imagery's own pixel size, or as much coarser as the limits ask.

    ``area`` says which part of a web map to read.
    """
    probe = Scene(image, reading, USUAL_PIXEL_SIZE, BAND_SETS[0], area=area)
    covered = sum(box.area for box in probe.layer.boxes)
    shrink = max(math.sqrt(covered / most_pixels), max(probe.grid.box.shape) / most_side)
    native_size = probe.native.mean_pixel_size
    if not probe.web_maps:
        reading = replace(reading, gsd=native_size)
    return Scene(
        image, reading, max(native_size, shrink * USUAL_PIXEL_SIZE), BAND_SETS[0], area=area
    )


def read_picture(scene: Scene, box: Box) -> Array:
    """uint8 RGB, dark where there is no data."""
    patch = scene.read(box)
    if patch is None:
        return np.full((*box.shape, 3), _NO_DATA, np.uint8)
    patch.bands[~patch.valid] = _NO_DATA
    return patch.bands


def paint_outlines(
    picture: Array, polygons: Array, colour: tuple[int, int, int] = OUTLINE_COLOUR, width: int = 1
) -> None:
    """``polygons`` are in the picture's pixels."""
    rings = shapely.get_rings(shapely.get_parts(polygons))
    points = [
        np.rint((shapely.get_coordinates(ring) - 0.5) * 16).astype(np.int32) for ring in rings
    ]
    cv2.polylines(picture, points, True, colour, width, cv2.LINE_AA, 4)


def encode(picture: Array, kind: str, quality: int = 75) -> bytes:
    options = [cv2.IMWRITE_JPEG_QUALITY, quality] if kind == ".jpg" else []
    return cv2.imencode(kind, cv2.cvtColor(picture, cv2.COLOR_RGB2BGR), options)[1].tobytes()
