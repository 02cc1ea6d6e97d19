"""The size and shape of pixels on the ground, which vary across a large scene."""

from typing import NamedTuple, TypeVar

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.grid import Grid

# The scale is treated as constant within square cells with sides of this many pixels.
_CELL = 512
_MOST_CELLS = 4096

Points = TypeVar("Points", complex, Array)


class GroundPixel(NamedTuple):
    """The shape of one pixel on the ground.

    ``metres`` is the matrix from (column, row) steps to metres, and ``area`` is in m2. ``skew``
    encodes the pixel's shear and aspect ratio for ``to_square``, and is 0 for a square pixel.
    """

    metres: Array
    area: float
    skew: complex


class GroundScale:
    """A callable that returns the ``GroundPixel`` at a row and column of a grid, with caching."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._known: dict[tuple[int, int], GroundPixel] = {}

    def __call__(self, row: int, column: int) -> GroundPixel:
        key = min(row, self._grid.height - 1) // _CELL, min(column, self._grid.width - 1) // _CELL
        if (pixel := self._known.get(key)) is None:
            if len(self._known) > _MOST_CELLS:
                self._known.clear()
            pixel = self._known[key] = self._measure(Box.cell(*key, _CELL) & self._grid.box)
        return pixel

    def _measure(self, cell: Box) -> GroundPixel:
        metres = self._grid.metres((cell.top + cell.bottom) / 2, (cell.left + cell.right) / 2)
        (a, b), (c, d) = metres.tolist()
        column, row, determinant = complex(a, c), complex(b, d), a * d - b * c
        if determinant < 0:
            column, row = column.conjugate(), row.conjugate()
        skew = (column + 1j * row) / (column - 1j * row)
        # Rounding keeps numerical noise in the ground distances from changing an outline.
        skew = complex(round(skew.real, 4), round(skew.imag, 4))
        return GroundPixel(metres, abs(determinant), skew)


def to_square(steps: Points, skew: Points) -> Points:
    """Convert steps on the grid to coordinates where pixels are square, so angles are true."""
    # This avoids a general complex product, because NumPy may round that differently depending on
    # the length of the arrays.
    mirrored = steps.conjugate()
    return steps + skew.real * mirrored + skew.imag * (mirrored * 1j)


def from_square(step: complex, skew: complex) -> complex:
    """Convert a step back to the grid's coordinates. This is the inverse of ``to_square``."""
    return (step - skew * step.conjugate()) / (1 - abs(skew) ** 2)
