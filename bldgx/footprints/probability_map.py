"""Probabilities over a box of the scene."""

import zlib
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box

# An outline stays within REACH pixels of its building's pixels, so buildings whose
# surroundings do not touch can be outlined without knowing of each other.
REACH = 5
HALO = REACH + 1


class ProbabilityMap(NamedTuple):
    """uint8 ``building`` and ``edge``, boolean ``missing``, and float16 metres or None."""

    box: Box
    building: Array
    edge: Array
    missing: Array
    height: Array | None = None

    @classmethod
    def blank(cls, box: Box, *, with_height: bool) -> "ProbabilityMap":
        height = np.zeros(box.shape, np.float16) if with_height else None
        planes = (np.zeros(box.shape, kind) for kind in (np.uint8, np.uint8, bool))
        return cls(box, *planes, height)  # type: ignore[call-arg]

    def cut(self, box: Box) -> "ProbabilityMap":
        where = box.within(self.box)
        height = None if self.height is None else self.height[where]
        return ProbabilityMap(
            box, self.building[where], self.edge[where], self.missing[where], height
        )

    def only(self, keep: Array) -> "ProbabilityMap":
        """Zero outside ``keep``, so that parts of a map add up to the whole."""
        height = None if self.height is None else np.where(keep, self.height, 0)
        return ProbabilityMap(
            self.box, self.building * keep, self.edge * keep, self.missing & keep, height
        )

    def add(self, other: "ProbabilityMap") -> None:
        shared = self.box & other.box
        for mine, theirs in zip(self.cut(shared)[1:], other.cut(shared)[1:], strict=True):
            if mine is not None:
                mine += theirs

    def pack(self) -> bytes:
        return zlib.compress(b"".join(p.tobytes() for p in self[1:] if p is not None), 1)

    @classmethod
    def unpack(cls, box: Box, packed: bytes) -> "ProbabilityMap":
        data = np.frombuffer(zlib.decompress(packed), np.uint8)
        building, edge, missing = data[: 3 * box.area].reshape(3, *box.shape)
        rest = data[3 * box.area :]
        height = rest.view(np.float16).reshape(box.shape) if len(rest) else None
        return cls(box, building, edge, missing.view(bool), height)
