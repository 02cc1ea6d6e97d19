"""The square of ground around a mark, as the mark network sees it."""

from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.grid import box_around

SIDE = 96
# The planes are red, green and blue; building and edge probability; the outlines that the mark
# corrects and all the others; and the mark as a point or as a box.
PLANES = 9
_POINT_SIGMA = 3.0  # pixels of the view
_SHIFT = 4  # fractional bits of the vertices that OpenCV draws


class View(NamedTuple):
    """A square with a centre and a side in the scene's pixels. Training also turns and flips it."""

    x: float
    y: float
    side: float
    angle: float = 0.0
    flip: int = 1

    @classmethod
    def around(cls, bounds: Array | tuple[float, ...], factor: float, least: float) -> "View":
        left, top, right, bottom = bounds
        side = max(factor * max(right - left, bottom - top), least)
        return cls((left + right) / 2, (top + bottom) / 2, side)

    @property
    def box(self) -> Box:
        half = self.side / 2 * (abs(np.cos(self.angle)) + abs(np.sin(self.angle))) + 2
        return box_around(self.x - half, self.y - half, self.x + half, self.y + half)

    @property
    def matrix(self) -> Array:
        """The 2 x 3 matrix from the scene's pixel coordinates to the view's."""
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        linear = np.array([[cos * self.flip, sin * self.flip], [-sin, cos]]) * SIDE / self.side
        return np.column_stack([linear, SIDE / 2 - linear @ (self.x, self.y)])

    def sample(self, image: Array, box: Box) -> Array:
        """Resample an image that covers ``box`` to the view."""
        if (shrinking := self.side / SIDE) > 1.3:
            image = cv2.blur(image, (round(shrinking) // 2 * 2 + 1,) * 2)
        return cv2.warpAffine(image, self._between_centres(box), (SIDE, SIDE))

    def restore(self, plane: Array, box: Box) -> Array:
        """Resample a plane of the view to ``box`` of the scene."""
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(plane, self._between_centres(box), box.shape[::-1], flags=flags)

    def fill(self, shapes: Array | list[shapely.Geometry]) -> Array:
        """Draw polygons on a uint8 plane of the view, each with a dimmer line along its border."""
        plane, matrix = np.zeros((SIDE, SIDE), np.uint8), self.matrix
        for polygon in shapely.get_parts(shapes):
            rings = [
                np.rint((xy @ matrix[:, :2].T + matrix[:, 2] - 0.5) * 2**_SHIFT).astype(np.int32)
                for xy in map(shapely.get_coordinates, shapely.get_rings(polygon))
            ]
            cv2.fillPoly(plane, rings, (255,), shift=_SHIFT)
            cv2.polylines(plane, rings, True, (128,), shift=_SHIFT)
        return plane

    def planes(self, image: Array, box: Box, mark: shapely.Geometry, outlines: Array) -> Array:
        """Return the network's uint8 input, ``(SIDE, SIDE, PLANES)``.

        ``image`` covers ``box``, and holds the colours and both probabilities.
        """
        centre, blank = mark.centroid, np.zeros((SIDE, SIDE), np.uint8)
        if isinstance(mark, shapely.Point):
            x, y = self.matrix @ (mark.x, mark.y, 1)
            across, down = (np.arange(SIDE) + 0.5 - middle for middle in (x, y))
            bell = np.exp(-(across**2 + down[:, None] ** 2) / (2 * _POINT_SIGMA**2))
            marks = [(255 * bell).astype(np.uint8), blank]
        else:
            marks = [blank, self.fill([mark])]
        is_marked = shapely.intersects(outlines, centre)
        colours, probabilities = (
            self.sample(np.ascontiguousarray(part), box) for part in np.dsplit(image, [3])
        )
        drawn = [self.fill(outlines[is_marked]), self.fill(outlines[~is_marked])]
        return np.dstack([colours, probabilities, *drawn, *marks])

    def _between_centres(self, box: Box) -> Array:
        """OpenCV counts from the centres of pixels, and from the image's own corner."""
        matrix = self.matrix
        matrix[:, 2] += matrix[:, :2] @ (box.left + 0.5, box.top + 0.5) - 0.5
        return matrix
