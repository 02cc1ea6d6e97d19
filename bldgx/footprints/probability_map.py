"""Probabilities over a box of the scene."""

from typing import NamedTuple, cast

import numpy as np
import pyarrow

from bldgx.core.arrays import Array
from bldgx.core.box import Box

# An outline stays within REACH pixels of its building's pixels, so buildings whose
# surroundings do not touch can be outlined without knowing of each other.
REACH = 7
HALO = REACH + 1


class ProbabilityMap(NamedTuple):
    """uint8 ``building`` and ``edge``, boolean ``missing``, and float32 metres if there are any."""

    box: Box
    building: Array
    edge: Array
    missing: Array
    height: Array | None = None
    ground: Array | None = None

    @property
    def planes(self) -> list[Array]:
        return [plane for plane in self[1:] if plane is not None]

    @classmethod
    def unseen(cls, box: Box) -> "ProbabilityMap":
        """A map in which every pixel is missing."""
        building, edge = np.zeros((2, *box.shape), np.uint8)
        return cls(box, building, edge, np.ones(box.shape, bool))

    def paste(self, other: "ProbabilityMap") -> None:
        """Copies the planes that both maps have, where the two overlap."""
        if (shared := self.box & other.box).area:
            for mine, theirs in zip(
                self.cut(shared).planes, other.cut(shared).planes, strict=False
            ):
                mine[:] = theirs

    def blank(self, box: Box) -> "ProbabilityMap":
        """A map with the same planes over another box, all zero."""
        return ProbabilityMap(box, *(np.zeros(box.shape, plane.dtype) for plane in self.planes))

    def cut(self, box: Box) -> "ProbabilityMap":
        where = box.within(self.box)
        return ProbabilityMap(box, *(plane[where] for plane in self.planes))

    def only(self, keep: Array) -> "ProbabilityMap":
        """Zero outside ``keep``, so that parts of a map add up to the whole."""
        # Heights matter only under a roof, and the rest would not compress.
        metres = (np.where(keep & (self.building > 0), plane, 0) for plane in self.planes[3:])
        return ProbabilityMap(self.box, *(plane * keep for plane in self.planes[:3]), *metres)

    def add(self, other: "ProbabilityMap") -> None:
        shared = self.box & other.box
        for mine, theirs in zip(self.cut(shared).planes, other.cut(shared).planes, strict=True):
            mine += theirs

    def pack(self) -> bytes:
        """Compress the planes. The first byte says how many bytes each pixel has."""
        data = b"".join(plane.tobytes() for plane in self.planes)
        depth = sum(plane.itemsize for plane in self.planes)
        return bytes([depth]) + cast(bytes, pyarrow.compress(data, "zstd", asbytes=True))

    @classmethod
    def unpack(cls, box: Box, packed: bytes) -> "ProbabilityMap":
        data = np.frombuffer(pyarrow.decompress(packed[1:], packed[0] * box.area, "zstd"), np.uint8)
        building, edge, missing = data[: 3 * box.area].reshape(3, *box.shape)
        metres = data[3 * box.area :].view(np.float32).reshape(-1, *box.shape)
        return cls(box, building, edge, missing.view(bool), *metres)
