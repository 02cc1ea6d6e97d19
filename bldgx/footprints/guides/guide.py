"""A guide on the scene's grid, and its picture over a map of probabilities."""

import hashlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import cv2
import numpy as np
import pyarrow
import shapely

from bldgx.core.account import GuideKind
from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.footprints.guides import division
from bldgx.footprints.probability_map import REACH, ProbabilityMap
from bldgx.footprints.splitting.watershed import Roof
from bldgx.reading.vectors.shapes import Shapes

POINT_KINDS = ("dots", "addresses")
# A point that is up to this many metres off a roof belongs to it.
_OFF_THE_ROOF = {"dots": 1.5, "addresses": 2.5}
# A building has a polygon's id if they share this much of the smaller one.
_LEAST_SHARED = 0.4


class Claim(NamedTuple):
    """A guide's id for a building. Of several claims, that with the most pixels holds."""

    pixels: int = 0
    id: str | None = None


@dataclass(frozen=True)
class Guide:
    """Features in the scene's pixels, stored so that a million take little memory.

    ``wkb`` holds polygons as they were read, and ``bounds`` says where they lie once aligned.
    ``is_coarse`` says that they often hold several houses each.
    """

    kind: GuideKind
    pixel_size: float
    bounds: Array
    wkb: pyarrow.Array | None
    ids: pyarrow.Array
    is_coarse: bool = False

    def __len__(self) -> int:
        return len(self.bounds)

    def rows_near(self, box: Box) -> Array:
        """Return the rows of the features that may concern the box."""
        top, left, bottom, right = box.grown(1)
        rows = np.flatnonzero((self.bounds[:, 1] <= bottom) & (self.bounds[:, 3] >= top))
        return rows[(self.bounds[rows, 0] <= right) & (self.bounds[rows, 2] >= left)]

    def take(self, rows: Array) -> "Guide":
        wkb = None if self.wkb is None else self.wkb.take(rows)
        return replace(self, bounds=self.bounds[rows], wkb=wkb, ids=self.ids.take(rows))

    def near(self, box: Box) -> "Guide":
        return self.take(self.rows_near(box))

    def digest(self) -> str:
        """Return a hash of the features, their places and their ids."""
        texts = [self.ids] if self.wkb is None else [self.ids, self.wkb]
        digest = hashlib.blake2b(np.ascontiguousarray(self.bounds).data, digest_size=8)
        for buffer in filter(None, (buffer for array in texts for buffer in array.buffers())):
            digest.update(buffer)
        return digest.hexdigest()

    def polygons(self) -> Array:
        assert self.wkb is not None
        shapes = shapely.from_wkb(self.wkb.to_numpy(zero_copy_only=False))
        moves = self.bounds[:, :2] - shapely.bounds(shapes)[:, :2]
        moves = moves.repeat(shapely.get_num_coordinates(shapes), axis=0)
        return shapely.transform(shapes, lambda xy: xy + moves)

    def over(self, seen: ProbabilityMap, is_roof: Array) -> "GuideMap":
        """Draw the guide over a map. A point is drawn on the nearest roof, if one is near."""
        if self.wkb is not None:
            return self.drawn(seen.box)
        near, farthest = self.near(seen.box), _OFF_THE_ROOF[self.kind] / self.pixel_size
        numbers = np.zeros(seen.box.shape, np.int32)
        numbers[[0, -1]] = numbers[:, [0, -1]] = division.IMAGERY_ENDS
        if seen.missing.any():
            numbers[cv2.dilate(seen.missing.view(np.uint8), np.ones((3, 3))) > 0] = (
                division.IMAGERY_ENDS
            )
        points, pixels = _on_roofs(near.bounds, seen.box, is_roof, farthest)
        # The first point on a pixel keeps it.
        numbers[*pixels[::-1].T] = points[::-1] + 1
        return GuideMap(self.kind, numbers, near.ids, np.zeros((len(near) + 1, 2)))

    def drawn(self, box: Box) -> "GuideMap":
        """Draw a guide of polygons over a box, the smaller ones over the larger."""
        near = self.near(box)
        shapes = near.polygons()
        order = np.argsort(-shapely.area(shapes), kind="stable")
        sizes = np.column_stack([shapely.area(shapes), shapely.length(shapes)])[order]
        numbers = Shapes(shapes[order]).burn(box)
        return GuideMap(
            self.kind,
            numbers,
            near.ids.take(order),
            np.vstack([[np.inf, 1], sizes]),
            self.is_coarse,
        )


class GuideMap(NamedTuple):
    """The number, from 1, of the feature at each pixel. ``sizes`` has its area and perimeter."""

    kind: GuideKind
    numbers: Array
    ids: pyarrow.Array
    sizes: Array
    is_coarse: bool = False

    def divide(self, roof: Roof, parts: Array, where: tuple[slice, slice]) -> Array:
        """Divide a roof that the model alone would divide into ``parts``."""
        numbers = self.numbers[where]
        if numbers[roof.mask].max() <= 0:
            return parts
        return division.RULES[self.kind](
            roof, parts, division.Drawn(numbers, self.sizes, self.is_coarse)
        )

    def cut(self, where: tuple[slice, slice]) -> "GuideMap":
        return self._replace(numbers=self.numbers[where])

    def owners(self, labels: Array) -> tuple[Array, Array, Array]:
        """Return the labels that have a feature, its number, and the pixels that the two share.

        That is the feature that a label lies in most, or the first of the points that it holds.
        """
        is_both = (labels > 0) & (self.numbers > 0)
        pairs = labels[is_both].astype(np.int64) << 32 | self.numbers[is_both]
        pairs, pixels = np.unique(pairs, return_counts=True)
        owned, numbers = pairs >> 32, pairs & 0xFFFFFFFF
        smaller = np.minimum(np.bincount(labels[labels > 0])[owned], self.sizes[numbers, 0])
        order = np.lexsort((numbers, -pixels))
        order = order[(pixels >= _LEAST_SHARED * smaller)[order]]
        best = order[np.unique(owned[order], return_index=True)[1]]
        return owned[best], numbers[best], pixels[best]

    def claims(self, labels: Array) -> dict[int, Claim]:
        owned, numbers, pixels = self.owners(labels)
        claims = map(Claim, pixels.tolist(), self.ids.take(numbers - 1).to_pylist())
        return dict(zip(owned.tolist(), claims, strict=True))


def _on_roofs(bounds: Array, box: Box, is_roof: Array, farthest: float) -> tuple[Array, Array]:
    """Return the points that are near a roof, and the nearest roof pixel of each.

    No point moves further than ``REACH``, so all the roofs that could take it are in one cluster.
    """
    places = np.floor(bounds[:, 1::-1]).astype(int) - box[:2]
    steps = np.indices((2 * REACH + 1,) * 2).reshape(2, -1).T - REACH
    distances = np.hypot(*steps.T)
    steps = steps[np.argsort(distances, kind="stable")[: np.count_nonzero(distances <= farthest)]]
    tried = places[:, None] + steps
    is_found = ((tried >= 0) & (tried < box.shape)).all(axis=2)
    is_found[is_found] = is_roof[*tried[is_found].T]
    points = np.flatnonzero(is_found.any(axis=1))
    return points, tried[points, is_found[points].argmax(axis=1)]
