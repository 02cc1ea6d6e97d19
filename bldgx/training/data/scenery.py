"""What stands on a crop's ground, found there or painted in.

Pools and paving are hard negatives, which a network is apt to take for roofs. Painted roads, trees
and shadows never change what is a building. Terraces teach shared walls, and made-up heights let
every site teach what height means.
"""

import cv2
import numpy as np
from numpy.random import Generator
from scipy.ndimage import find_objects

from bldgx.core.arrays import Array
from bldgx.core.channels import GROUND_LEVEL, encode_height
from bldgx.training.data.example import COVER, KNOWN, NEGATIVE, Sample
from bldgx.training.data.targets import border_distances

_ROAD_WIDTHS = (5.0, 14.0)  # metres
_CAR = (4.5, 1.9)  # metres
# A roof that is hidden any more than this could only be guessed at.
_MOST_HIDDEN = 0.35
_HOUSE_PIXELS = (60, 5000)
# A copy set against a house with wings would look like one more wing.
_LEAST_FILL = 0.78
_MOST_HOUSES = 8
# In house widths: under 1, neighbours share a wall; over 1, an alley is left between them.
_SPACING = (0.88, 1.14)
_EAVES = (2.2, 9.0)  # metres
# The share of buildings that are newer than the survey, and so are missing from it.
_UNSURVEYED = 0.03
# Heights that were matched from photographs reach up to this many metres beyond a roof.
_MOST_GROWTH = 1.0


def find_pools(sample: Sample) -> Array:
    """Bright blue, turquoise or pale green patches outside the labelled buildings, as a mask."""
    red, green, blue = np.moveaxis(sample.bands[..., :3].astype(np.int16), 2, 0)
    # Plants reflect much less blue than green, and water in a pool does not.
    water = (green > red + 18) & (blue > red + 16) & (green > 120) & (green > 0.7 * blue)
    return _patches(water, sample, 3)


def find_paving(sample: Sample) -> Array:
    """Wide, smooth patches that are not green: yards, courts, car parks and roads."""
    rgb = np.ascontiguousarray(sample.bands[..., :3])
    grey = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)
    roughness = cv2.blur(cv2.absdiff(grey, cv2.blur(grey, (5, 5))), (5, 5))
    hard = (rgb[..., 1] <= np.maximum(rgb[..., 0], rgb[..., 2])) & (grey > 50)
    return _patches(hard & (roughness < 5), sample, 15)


def _patches(candidates: Array, sample: Sample, least_width: int) -> Array:
    near_roof = cv2.dilate(np.ascontiguousarray(sample.planes[..., COVER]), np.ones((5, 5))) > 0
    ground = candidates & ~near_roof & (sample.planes[..., KNOWN] > 0)
    kernel = np.ones((least_width, least_width), np.uint8)
    return cv2.morphologyEx(ground.view(np.uint8), cv2.MORPH_OPEN, kernel) > 0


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


def add_terraces(crop: Sample, random: Generator) -> None:
    """Paste copies of compact houses against their own walls, on open ground only.

    ``crop.numbers`` must count its buildings from 1. The crop is changed in place.
    """
    boxes = find_objects(crop.numbers)
    original = Sample(*(part.copy() for part in crop))
    last = len(boxes)
    for index in random.permutation(len(boxes))[:_MOST_HOUSES].tolist():
        if boxes[index] is None:
            continue
        corner = [side.start for side in boxes[index]]
        pixels = np.argwhere(original.numbers[boxes[index]] == index + 1) + corner
        step = _step_to_neighbour(pixels, len(crop.numbers), random)
        if step is None:
            continue
        for place in range(1, random.integers(2, 5)):
            last += 1
            _paste(original, crop, pixels, np.rint(place * step).astype(int), last, random)


def _step_to_neighbour(pixels: Array, side: int, random: Generator) -> Array | None:
    """Rows and columns to a house next door; None for a house that is unfit to copy."""
    whole = pixels.min() > 0 and pixels.max() < side - 1
    if not (whole and _HOUSE_PIXELS[0] <= len(pixels) <= _HOUSE_PIXELS[1]):
        return None
    corners = cv2.boxPoints(cv2.minAreaRect(pixels.astype(np.float32)))
    short, long = sorted(np.diff(corners[:3], axis=0), key=np.linalg.norm)
    if len(pixels) < _LEAST_FILL * (np.linalg.norm(short) + 1) * (np.linalg.norm(long) + 1):
        return None
    across, along = (short, long) if random.random() < 0.75 else (long, short)
    return random.choice([-1, 1]) * random.uniform(*_SPACING) * across + (
        random.normal(0, 0.12) * along
    )


def _paste(
    original: Sample, crop: Sample, pixels: Array, shift: Array, number: int, random: Generator
) -> None:
    moved = pixels + shift
    moved = moved[((moved >= 0) & (moved < len(crop.numbers))).all(axis=1)]
    moved = moved[(crop.numbers[*moved.T] == 0) & (crop.planes[*moved.T, KNOWN] == 255)]
    if len(moved) < 0.6 * len(pixels):
        return
    source, target = tuple((moved - shift).T), tuple(moved.T)
    bands = original.bands[source]
    tint = np.exp(random.normal(0, 0.12) + random.normal(0, 0.04, 3))
    bands[:, :3] = np.minimum(bands[:, :3] * tint, 255)
    planes = original.planes[source]
    planes[:, COVER] = planes[:, KNOWN] = 255
    crop.bands[target], crop.planes[target], crop.numbers[target] = bands, planes, number


def synthetic_height(crop: Sample, pixel_size: float, random: Generator) -> Array:
    """The height band: roofs from the labels, and trees from colour and texture.

    It is blurred, noisy and misplaced, as a real one is, so that the outline must still be
    taken from the picture. Where the labels are unknown, so is the height.
    """
    side, count = len(crop.numbers), int(crop.numbers.max()) + 1

    def field(size: float) -> Array:
        return smooth_noise(side, size / pixel_size, random)

    eaves = np.exp(random.uniform(np.log(_EAVES[0]), np.log(_EAVES[1]), count))
    slopes = random.uniform(0, 0.7, count) * (random.random(count) < 0.7)
    stands = (random.random(count) > _UNSURVEYED) & (np.arange(count) > 0)
    inwards = np.minimum(border_distances(crop.numbers) * pixel_size, 5)
    roofs = (eaves[crop.numbers] + slopes[crop.numbers] * inwards) * stands[crop.numbers]
    crowns = find_crowns(crop.bands, crop.planes)
    depth = cv2.distanceTransform(crowns.view(np.uint8), cv2.DIST_L2, 3) * pixel_size
    trees = np.sqrt(np.minimum(depth, 5)) * (random.uniform(2, 6) + 1.5 * field(12) + field(1.5))
    # Cars, hedges, banks and bare trees stand above the ground too, whatever their colour.
    clutter = np.maximum(0.6 * field(3) + field(14) - random.uniform(0.5, 1.6), 0)
    clutter *= random.uniform(1, 7)
    # Terraces, garden walls and shrubs continue a roof's height on some of its sides.
    beside = cv2.blur(roofs, (round(random.uniform(3, 11) / pixel_size),) * 2)
    beside *= np.clip(field(7) + random.uniform(-0.2, 1.2), 0, 2) * (crop.numbers == 0)
    look_alikes = (crop.planes[..., NEGATIVE] > 127) * random.uniform(0, 3)
    metres: Array = np.maximum.reduce([roofs, trees, clutter, beside, look_alikes]).astype(
        np.float32
    )
    growth = round(random.uniform(0, _MOST_GROWTH) / pixel_size)
    metres = cv2.dilate(metres, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (1 + 2 * growth,) * 2))
    rows, columns = (
        (places + (random.normal(0, 0.7) + 0.4 * field(5)) / pixel_size).astype(np.float32)
        for places in np.mgrid[:side, :side]
    )
    metres = cv2.remap(metres, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    metres = cv2.GaussianBlur(metres, (0, 0), random.uniform(0.15, 1.1) / pixel_size)
    noise = random.uniform(0, 0.08) * field(1) + random.uniform(0, 0.3) * field(25)
    # The terrain that was subtracted often lies a little below the real ground.
    noise += random.exponential(0.2)
    return encode_height(metres + noise) * (crop.planes[..., KNOWN] > 0)
