"""The type of NumPy arrays in signatures, and a grouping of points that several parts need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def by_cell(points: Array, side: float) -> dict[tuple[int, int], Array]:
    """Group the points' indices by the cell, in a grid of squares of ``side``, that they lie in."""
    cells = np.floor(points / side).astype(np.int64)
    order = np.lexsort(cells.T)
    starts = np.flatnonzero(np.diff(cells[order], axis=0).any(axis=1)) + 1
    return {
        tuple(cells[members[0]].tolist()): members
        for members in np.split(order, starts)
        if len(members)
    }
