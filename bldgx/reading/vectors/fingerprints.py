"""Recognises a register's buildings by their vertices, whatever format they are saved in."""

from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.reading.vectors.features import Bounds

KEY_FIELD = "register_key"
# A register's state is stored as JSON. With this before it, no format takes it for an object.
STATE_PREFIX = "v1 "
_CHUNK = 100_000
_ODD = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F], np.uint64)


class Fingerprint(NamedTuple):
    """The number of features within ``bounds``, or in all, and the sum of their keys."""

    bounds: Bounds | None
    features: int
    total: str


def keys_of(geometries: Array) -> Array:
    """Return a 64-bit hash of each geometry's edges. The direction of its rings does not matter."""
    keys = np.zeros(len(geometries), np.uint64)
    for start in range(0, len(geometries), _CHUNK):
        xy, owners = shapely.get_coordinates(geometries[start : start + _CHUNK], return_index=True)
        bits = (xy + 0.0).view(np.uint64)
        mixed = (bits ^ bits >> np.uint64(29)) * _ODD
        vertices = (mixed[:, 0] ^ mixed[:, 1] >> np.uint64(31)) * _ODD[0] + mixed[:, 1]
        vertices ^= vertices >> np.uint64(32)
        # A product of both ends is the same in either direction, and from any starting corner.
        edges = (vertices[1:] | np.uint64(1)) * (vertices[:-1] | np.uint64(1))
        np.add.at(keys, start + owners[1:], edges * (owners[1:] == owners[:-1]))
    return keys


def fingerprint(keys: Array, feature_bounds: Array, bounds: Bounds | None) -> Fingerprint:
    within = np.isfinite(feature_bounds).all(axis=1) & (keys != 0)
    if bounds is not None:
        within &= ((feature_bounds[:, :2] > bounds[:2]) & (feature_bounds[:, 2:] < bounds[2:])).all(
            axis=1
        )
    return Fingerprint(bounds, int(within.sum()), f"{keys[within].sum():016x}")
