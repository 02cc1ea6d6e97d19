"""Roads, trees and shadows painted into a crop. None of them changes what is a building."""

import cv2
import numpy as np
from numpy.random import Generator

from bldgx.core.arrays import Array
from bldgx.core.channels import GROUND_LEVEL
from bldgx.training.data.example import COVER, KNOWN, Sample

_ROAD_WIDTHS = (5.0, 14.0)  # metres
_CAR = (4.5, 1.9)  # metres
# A roof that is hidden any more than this could only be guessed at.
_MOST_HIDDEN = 0.35


def add_road(crop: Sample, pixel_size: float, random: Generator, *, has_height: bool) -> None:
    """In place: a straight road with kerbs and cars, as smooth and as wide as a flat roof."""
    along, across = _clearest_line(crop, pixel_size, random)
    half = random.uniform(*_ROAD_WIDTHS) / 2
    kerb = half + random.choice([0, random.uniform(0.5, 2.5)])
    paint = np.empty((*along.shape, 3), np.float32)
    paint[:] = random.uniform(130, 200)
    paint[np.abs(across) < half] = random.uniform(55, 170) * np.exp(random.normal(0, 0.04, 3))
    if random.random() < 0.5:
        paint[(np.abs(across) < pixel_size / 2) & (along % random.uniform(6, 12) < 3)] = 210
    for _ in range(random.integers(9)):
        ahead, aside = along - random.choice(along.ravel()), across - random.uniform(-half, half)
        body = random.uniform(20, 235) * np.exp(random.normal(0, 0.25, 3))
        for offset, colour in ((random.normal(0, 0.4), np.full(3, 35)), (0, body)):
            paint[(abs(ahead + offset) < _CAR[0] / 2) & (abs(aside + offset) < _CAR[1] / 2)] = (
                colour
            )
    paint += random.normal(0, random.uniform(0, 5), (*along.shape, 1))
    paint *= 1 + random.uniform(0, 0.06) * smooth_noise(len(along), 40, random)[..., None]
    near_roof = cv2.dilate(np.ascontiguousarray(crop.planes[..., COVER]), np.ones((9, 9))) > 0
    road = (np.abs(across) < kerb) & ~near_roof & (crop.planes[..., KNOWN] > 0)
    _overlay(crop.bands[..., :3], cv2.GaussianBlur(paint, (0, 0), 0.6), road, 0.7)
    if has_height:
        np.minimum(crop.bands[..., -1], GROUND_LEVEL, out=crop.bands[..., -1], where=road)


def add_trees(crop: Sample, random: Generator) -> None:
    """In place: the crop's own trees, copied elsewhere, where they hang over parts of roofs."""
    turns = int(random.integers(1, 4))
    bands, planes = (np.rot90(part, turns).copy() for part in crop[:2])
    crowns = find_crowns(bands, planes) & (crop.planes[..., KNOWN] > 0)
    numbers = crop.numbers.ravel()
    is_buried = np.bincount(numbers, crowns.ravel()) > _MOST_HIDDEN * np.bincount(numbers)
    is_buried[0] = False
    _overlay(crop.bands, bands, crowns & ~is_buried[crop.numbers], 1.0)


def find_crowns(bands: Array, planes: Array) -> Array:
    """Tree crowns, as a mask: wide patches outside the buildings that are green and rough."""
    rgb = np.ascontiguousarray(bands[..., :3])
    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    roughness = cv2.blur(cv2.absdiff(grey, cv2.blur(grey, (7, 7))), (7, 7))
    red, green, blue = cv2.split(cv2.blur(rgb, (7, 7)))
    leafy = (green > red) & (green > blue) & (roughness > 4)
    leafy &= (planes[..., COVER] == 0) & (planes[..., KNOWN] > 0)
    disk = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (11, 11))
    return cv2.morphologyEx(leafy.view(np.uint8), cv2.MORPH_OPEN, disk).view(bool)


def add_shadows(crop: Sample, random: Generator) -> None:
    """In place: bluish patches of shade, from the size of a branch's to that of a cloud's."""
    side, size = len(crop.numbers), np.exp(random.uniform(np.log(10), np.log(120)))
    field = smooth_noise(side, size, random) + 0.35 * smooth_noise(side, size / 4, random)
    shade = (field > random.uniform(0.3, 1.1)) & (crop.planes[..., KNOWN] > 0)
    light = random.uniform(0.35, 0.7) * np.array([0.92, 1, 1.12], np.float32)
    _overlay(crop.bands[..., :3], crop.bands[..., :3] * light, shade, random.uniform(0.6, 2))


def _clearest_line(crop: Sample, pixel_size: float, random: Generator) -> tuple[Array, Array]:
    """Each pixel's metres along and across the one of several lines that meets the least roof."""
    side = len(crop.numbers)
    roofs = np.argwhere(crop.numbers[::4, ::4]) * 4
    angles = random.uniform(0, np.pi, 24)
    normals = np.array([np.cos(angles), np.sin(angles)])
    offsets = (random.uniform(0.25, 0.75, normals.shape) * side * normals).sum(axis=0)
    best = (np.abs(roofs @ normals - offsets) * pixel_size < _ROAD_WIDTHS[1] / 2).sum(0).argmin()
    (cos, sin), (rows, columns) = normals[:, best], np.ogrid[:side, :side]
    along, across = columns * cos - rows * sin, rows * cos + columns * sin - offsets[best]
    return along * pixel_size, across * pixel_size


def smooth_noise(side: int, size: float, random: Generator) -> Array:
    """Values around zero that change over about ``size`` pixels."""
    coarse = random.standard_normal((int(side / size) + 2,) * 2, np.float32)
    return cv2.resize(coarse, (side, side), interpolation=cv2.INTER_CUBIC)


def _overlay(bands: Array, paint: Array, where: Array, softness: float) -> None:
    share = cv2.GaussianBlur(where.astype(np.float32), (0, 0), softness)[..., None]
    bands[:] = np.clip(bands * (1 - share) + paint * share + 0.5, 0, 255)
