"""A lattice of pixels and its place on the ground."""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading import crs as crs_tools

# Networks do not notice this much scale, and skipping the resampling keeps the pixels sharp.
_SAME_SCALE = 0.03


def apply(transform: Affine, x: Array, y: Array) -> tuple[Array, Array]:
    a, b, c, d, e, f = transform[:6]
    return a * x + b * y + c, d * x + e * y + f


@dataclass(frozen=True)
class Grid:
    """``ground_scale`` corrects the ground distances that the CRS implies, for ``--gsd``."""

    crs: str | None
    transform: Affine
    height: int
    width: int
    ground_scale: float = 1.0

    @property
    def box(self) -> Box:
        return Box(0, 0, self.height, self.width)

    @property
    def is_placed(self) -> bool:
        return self.crs is not None or not self.transform.is_identity

    def metres(self, row: float, column: float) -> Array:
        """The 2 x 2 matrix from steps of (column, row) to metres (east, north) at a pixel."""
        x, y = apply(self.transform, column + np.array([0, 1.0, 0]), row + np.array([0, 0, 1.0]))
        return crs_tools.ground_steps(x, y, self.crs) * self.ground_scale

    @property
    def pixel_size(self) -> tuple[float, float]:
        """Ground width and height of the central pixel in metres."""
        width, height = np.hypot(*self.metres(self.height / 2, self.width / 2))
        return float(width), float(height)

    @property
    def mean_pixel_size(self) -> float:
        """The side in metres of a square as large as the central pixel."""
        return math.sqrt(math.prod(self.pixel_size))

    def with_pixel_size(self, metres: float) -> "Grid":
        """The same pixels, declared to be ``metres`` across."""
        return replace(self, ground_scale=self.ground_scale * metres / self.mean_pixel_size)

    def resampled(self, metres: float) -> "Grid":
        """The same area in square pixels of ``metres``."""
        across, down = (metres / size for size in self.pixel_size)
        if max(abs(across - 1), abs(down - 1)) <= _SAME_SCALE:
            return self
        # Rounded, so that the noise of the geodesy does not move the lattice.
        across, down = float(f"{across:.4g}"), float(f"{down:.4g}")
        return replace(
            self,
            transform=self.transform @ Affine.scale(across, down),
            height=max(int(self.height / down), 1),
            width=max(int(self.width / across), 1),
        )

    def upright(self) -> "Grid":
        """The same pixels, mirrored or turned by quarters to read like a map."""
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
        height, width = box.shape
        moved = self.transform @ Affine.translation(box.left, box.top)
        return replace(self, transform=moved, height=height, width=width)

    def stretched_over(self, other: "Grid") -> "Grid":
        """The pixels of ``other`` laid over this area, for a companion with no georeference."""
        scale = Affine.scale(self.width / other.width, self.height / other.height)
        return replace(
            self, transform=self.transform @ scale, height=other.height, width=other.width
        )

    def to_pixels(self, geometries: Array, crs: str | None) -> Array:
        """Geometries in ``crs`` as (column, row)."""
        return _moved(crs_tools.reproject(geometries, crs, self.crs), ~self.transform)

    def to_map(self, geometries: Array) -> Array:
        return _moved(geometries, self.transform)

    def locate(self, other: "Grid") -> Box:
        """The pixels of this lattice that ``other`` covers; empty if it cannot be projected."""
        steps = np.linspace(0, 1, 2 if crs_tools.same(self.crs, other.crs) else 9)
        x, y = apply(other.transform, *np.meshgrid(steps * other.width, steps * other.height))
        columns, rows = apply(~self.transform, *crs_tools.convert(x, y, other.crs, self.crs))
        return box_around(columns.min(), rows.min(), columns.max(), rows.max())


def box_around(left: float, top: float, right: float, bottom: float) -> Box:
    """The pixels under bounds in pixel coordinates, forgiving rounding errors."""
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
