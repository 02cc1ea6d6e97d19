"""A grid of pixels and its position on the ground."""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading import crs as crs_tools

# Pixels within this fraction of the wanted size are not resampled. Networks tolerate so small a
# difference, and resampling would blur the image.
_SAME_SCALE = 0.03


def apply(transform: Affine, x: Array, y: Array) -> tuple[Array, Array]:
    """Apply an affine transform to arrays of coordinates."""
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


@dataclass(frozen=True)
class Grid:
    """The size and georeference of a raster.

    ``transform`` maps (column, row) to coordinates in ``crs``. ``ground_scale`` multiplies the
    ground distances that the CRS implies, which is how ``--gsd`` overrides the pixel size.
    """

    crs: str | None
    transform: Affine
    height: int
    width: int
    ground_scale: float = 1.0

    @property
    def box(self) -> Box:
        """The box that covers the whole grid."""
        return Box(0, 0, self.height, self.width)

    @property
    def is_placed(self) -> bool:
        """Whether the grid is georeferenced: it has a CRS, or a transform other than identity."""
        return self.crs is not None or not self.transform.is_identity

    def metres(self, row: float, column: float) -> Array:
        """Return the 2 x 2 matrix from (column, row) steps at a pixel to metres (east, north)."""
        x, y = apply(self.transform, column + np.array([0, 1.0, 0]), row + np.array([0, 0, 1.0]))
        return crs_tools.ground_steps(x, y, self.crs) * self.ground_scale

    @property
    def pixel_size(self) -> tuple[float, float]:
        """The width and height of the central pixel on the ground, in metres."""
        width, height = np.hypot(*self.metres(self.height / 2, self.width / 2))
        return float(width), float(height)

    @property
    def mean_pixel_size(self) -> float:
        """The geometric mean of the central pixel's width and height, in metres."""
        return math.sqrt(math.prod(self.pixel_size))

    def with_pixel_size(self, metres: float) -> "Grid":
        """Return the same grid with its pixels declared to be ``metres`` across on the ground."""
        return replace(self, ground_scale=self.ground_scale * metres / self.mean_pixel_size)

    def resampled(self, metres: float) -> "Grid":
        """Return a grid over the same area whose pixels are squares of side ``metres``.

        If the pixels are already close to that size, the grid itself is returned.
        """
        across, down = (metres / size for size in self.pixel_size)
        if max(abs(across - 1), abs(down - 1)) <= _SAME_SCALE:
            return self
        # Rounding keeps numerical noise in the ground distances from shifting the grid.
        across, down = float(f"{across:.4g}"), float(f"{down:.4g}")
        return replace(
            self,
            transform=self.transform @ Affine.scale(across, down),
            height=max(int(self.height / down), 1),
            width=max(int(self.width / across), 1),
        )

    def upright(self) -> "Grid":
        """Return the same pixels, flipped or rotated by quarter turns to be oriented like a map."""
        if not self.is_placed:
            return self
        grid, t = self, self.transform
        if max(abs(t.a), abs(t.e)) < 1e-6 * abs(t.b):
            grid = replace(grid, transform=t @ Affine(0, 1, 0, 1, 0, 0))
            grid = replace(grid, height=self.width, width=self.height)
        t = grid.transform
        if t.a < 0 and abs(t.b) < 1e-6 * abs(t.a):
            t = t @ Affine(-1, 0, grid.width, 0, 1, 0)
        if t.determinant > 0:
            t = t @ Affine(1, 0, 0, 0, -1, grid.height)
        return replace(grid, transform=t)

    def cut(self, box: Box) -> "Grid":
        """Return the grid of the pixels in ``box``, which may extend beyond this grid."""
        height, width = box.shape
        moved = self.transform @ Affine.translation(box.left, box.top)
        return replace(self, transform=moved, height=height, width=width)

    def stretched_over(self, other: "Grid") -> "Grid":
        """Return a grid that covers this grid's area with as many rows and columns as ``other``.

        This positions a raster that accompanies the scene but has no georeference of its own.
        """
        scale = Affine.scale(self.width / other.width, self.height / other.height)
        return replace(
            self, transform=self.transform @ scale, height=other.height, width=other.width
        )

    def to_pixels(self, geometries: Array, crs: str | None) -> Array:
        """Convert geometries from ``crs`` to this grid's (column, row) coordinates."""
        return _moved(crs_tools.reproject(geometries, crs, self.crs), ~self.transform)

    def to_map(self, geometries: Array) -> Array:
        """Convert geometries from (column, row) coordinates to this grid's CRS."""
        return _moved(geometries, self.transform)

    def locate(self, other: "Grid") -> Box:
        """Return the bounding box of ``other`` in this grid's pixels.

        The box is empty if ``other`` cannot be projected into this grid's CRS.
        """
        steps = np.linspace(0, 1, 2 if crs_tools.same(self.crs, other.crs) else 9)
        x, y = apply(other.transform, *np.meshgrid(steps * other.width, steps * other.height))
        columns, rows = apply(~self.transform, *crs_tools.convert(x, y, other.crs, self.crs))
        return box_around(columns.min(), rows.min(), columns.max(), rows.max())


def box_around(left: float, top: float, right: float, bottom: float) -> Box:
    """Return the box of whole pixels that covers bounds given in pixel coordinates.

    An overlap of under 0.01 pixels is ignored as a rounding error. The box is empty if a bound is
    not finite.
    """
    if not np.isfinite([left, top, right, bottom]).all():
        return Box(0, 0, 0, 0)
    slack = 0.01
    return Box(
        math.floor(top + slack),
        math.floor(left + slack),
        math.ceil(bottom - slack),
        math.ceil(right - slack),
    )


def _moved(geometries: Array, transform: Affine) -> Array:
    return shapely.transform(geometries, lambda xy: np.column_stack(apply(transform, *xy.T)))
