"""The size and shape of pixels on the ground, which change across a large scene."""

from typing import NamedTuple, TypeVar

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.grid import Grid

_CELL = 512  # pixels over which the scale is taken as constant
_MOST_CELLS = 4096

Points = TypeVar("Points", complex, Array)


class GroundPixel(NamedTuple):
    """``metres`` maps (column, row) to the ground. ``skew`` is the shear and aspect in it."""

    metres: Array
    area: float
    skew: complex


class GroundScale:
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
        # Rounded, so that the noise of the geodesy cannot tip a choice between two outlines.
        skew = complex(round(skew.real, 4), round(skew.imag, 4))
        return GroundPixel(metres, abs(determinant), skew)


def to_square(steps: Points, skew: Points) -> Points:
    """From steps on the grid to steps in square pixels, where walls meet at right angles."""
    # Not one complex product, whose last bit may depend on the length of the arrays.
    mirrored = steps.conjugate()
    return steps + skew.real * mirrored + skew.imag * (mirrored * 1j)


def from_square(step: complex, skew: complex) -> complex:
    return (step - skew * step.conjugate()) / (1 - abs(skew) ** 2)
