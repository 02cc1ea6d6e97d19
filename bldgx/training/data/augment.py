"""Changes that make one site's crops look like other cameras, seasons and countries."""

import cv2
import numpy as np
from numpy.random import Generator

from bldgx.core.arrays import Array
from bldgx.core.channels import GROUND_LEVEL
from bldgx.training.recipe import Augmentation

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)
_RAMP = np.linspace(0, 1, 256, dtype=np.float32)[:, None]


def random_view(random: Generator, zooms: tuple[float, float], settings: Augmentation) -> Array:
    """The 2 x 2 matrix from steps in the crop to steps in the image."""
    angle = int(random.integers(4)) * np.pi / 2
    if random.random() < settings.rotate:
        angle = random.uniform(0, 2 * np.pi)
    # Half of the crops take the mean of two draws, which favours the middle of the range.
    least, most = np.log(zooms)
    zoom = np.exp(random.uniform(least, most, int(random.integers(1, 3))).mean())
    mirror = random.choice([-1, 1])
    cos, sin = np.cos(angle), np.sin(angle)
    return np.array([[cos * mirror, -sin], [sin * mirror, cos]]) / zoom


def vary_picture(rgb: Array, random: Generator, settings: Augmentation) -> Array:
    """uint8 ``(side, side, 3)`` in and out."""
    rgb = _vary_colour(np.ascontiguousarray(rgb), random, settings)
    side = rgb.shape[0]
    if random.random() < settings.blur:
        if random.random() < 0.6:
            coarse = round(side / random.uniform(1.2, 2.4))
            small = cv2.resize(rgb, (coarse, coarse), interpolation=cv2.INTER_AREA)
            rgb = cv2.resize(small, (side, side), interpolation=cv2.INTER_CUBIC)
        else:
            rgb = cv2.GaussianBlur(rgb, (0, 0), random.uniform(0.5, 1.3))
    if random.random() < settings.sharpen:
        amount = random.uniform(0.5, 1.8)
        soft = cv2.GaussianBlur(rgb, (0, 0), random.uniform(0.8, 1.8))
        rgb = cv2.addWeighted(rgb, 1 + amount, soft, -amount, 0)
    if random.random() < settings.noise:
        grain = random.standard_normal((side, side, random.choice([1, 3])), np.float32)
        rgb = np.clip(rgb + grain * np.float32(random.uniform(2, 8)), 0, 255).astype(np.uint8)
    if random.random() < settings.jpeg:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(random.integers(35, 85))]
        rgb = np.asarray(cv2.imdecode(cv2.imencode(".jpg", rgb, quality)[1], cv2.IMREAD_COLOR))
    return rgb


def vary_land(rgb: Array, random: Generator, settings: Augmentation) -> Array:
    """For crops without a building: green land turns to the browns and greys of bare soil."""
    if random.random() >= settings.bare_land:
        return rgb
    mixing = np.eye(3)
    mixing[:2, :2] += random.uniform(0.4, 1.1) * np.array([[-1, 1], [1, -1]])
    mixing = _LUMA + random.uniform(0.3, 1.2) * (mixing - _LUMA)
    return cv2.transform(np.ascontiguousarray(rgb), mixing * random.uniform(0.9, 1.4))


def vary_roofs(rgb: Array, cover: Array, random: Generator, settings: Augmentation) -> Array:
    """Darkens the roofs, which then resemble asphalt and shadow. ``cover`` is 255 on a roof."""
    if random.random() >= settings.dark_roofs:
        return rgb
    roofs = cv2.GaussianBlur(cover / np.float32(255), (0, 0), 1.2)[..., None]
    dark = (rgb + (rgb @ _LUMA)[..., None]) * np.float32(random.uniform(0.18, 0.35))
    return (rgb + roofs * (dark - rgb)).astype(np.uint8)


def vary_pools(rgb: Array, pools: Array, random: Generator) -> Array:
    """Gives the masked pools another colour, from pale green to deep blue or murky."""
    colour = np.array([[[random.uniform(45, 115), random.uniform(30, 190), 255]]], np.uint8)
    tint = cv2.cvtColor(colour, cv2.COLOR_HSV2RGB) / np.float32(255) * random.uniform(0.45, 1.1)
    share = cv2.GaussianBlur(cv2.dilate(pools.astype(np.float32), np.ones((3, 3))), (0, 0), 0.8)
    water = np.minimum(rgb.max(axis=2, keepdims=True) * tint, 255)
    return (rgb + share[..., None] * (water - rgb)).astype(np.uint8)


def vary_height(levels: Array, random: Generator, settings: Augmentation) -> Array:
    """Drops the band or a part of it, or makes it taller, softer and slightly misplaced."""
    if not levels.any() or random.random() < settings.drop_height:
        return np.zeros_like(levels)
    gain = random.uniform(0.85, 1.3)
    above: Array = np.maximum(levels.astype(np.float32) - GROUND_LEVEL, 0) * np.float32(gain)
    if random.random() < 0.3:
        above = cv2.GaussianBlur(above, (0, 0), random.uniform(0.8, 2.5))
    if random.random() < 0.3:
        above = np.roll(above, random.integers(-2, 3, 2), axis=(0, 1))
    varied = np.where(levels >= GROUND_LEVEL, np.minimum(above + GROUND_LEVEL, 255), 0)
    if random.random() < 0.15:
        top, left, rows, columns = random.integers(0, len(levels), 4)
        varied[top : top + rows, left : left + columns] = 0
    return varied.astype(np.uint8)


def _vary_colour(rgb: Array, random: Generator, settings: Augmentation) -> Array:
    def factor(spread: float, count: int = 1) -> Array:
        return np.exp(random.normal(0, spread * settings.colour, count))

    saturation = 0.0 if random.random() < settings.grey else factor(0.3)[0]
    turn = random.normal(0, 0.12 * settings.colour) * np.cross(np.eye(3), np.full(3, 3**-0.5))
    mixing = _LUMA + saturation * (np.eye(3) - _LUMA + turn)
    rgb = cv2.transform(rgb, mixing)
    tones = _RAMP ** factor(0.18)
    tones = ((tones - 0.42) * factor(0.16) + 0.42) * factor(0.12)
    if saturation:
        tones = tones * factor(0.04, 3)
    if random.random() < settings.haze:
        veil = random.uniform(0.05, 0.35)
        tones = tones * (1 - veil) + veil * random.uniform(0.4, 0.85) * np.array([0.94, 1, 1.08])
    table = np.broadcast_to(np.clip(tones * 255 + 0.5, 0, 255), (256, 3)).astype(
        np.uint8, order="C"
    )
    return cv2.LUT(rgb, table[:, None])
