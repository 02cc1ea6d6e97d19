"""Concatenates many short arrays so that one NumPy call can process them all.

One building has too few points to justify the overhead of a call. The result for a span never
depends on the spans beside it, because the output must not depend on how the scene is divided into
blocks.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bldgx.core.arrays import Array


class Spans:
    """The layout of a ragged array: consecutive spans of the given lengths, none of them empty.

    For each element, ``owner`` is the index of its span and ``place`` is its index in that span.
    """

    def __init__(self, lengths: Sequence[int] | Array) -> None:
        self.lengths = np.asarray(lengths, np.intp)
        self.stops = self.lengths.cumsum()
        self.starts = self.stops - self.lengths
        self.owner = self.spread(np.arange(len(self.lengths)))
        self.place = np.arange(len(self.owner)) - self.spread(self.starts)

    def spread(self, values: Array) -> Array:
        """Repeat each span's value once for every element of that span."""
        return values.repeat(self.lengths, axis=0)

    def around(self, steps: int) -> Array:
        """Return the index of the element ``steps`` after each one, wrapping within its span."""
        return self.spread(self.starts) + (self.place + steps) % self.spread(self.lengths)

    def sum(self, values: Array) -> Array:
        """Return the sum of each span's values."""
        return np.add.reduceat(values, self.starts)

    def argmax(self, values: Array) -> Array:
        """Return the index, within each span, of its first largest value."""
        best = values == self.spread(np.maximum.reduceat(values, self.starts))
        return np.minimum.reduceat(np.where(best, self.place, len(values)), self.starts)

    def cut(self, values: Array) -> list[Array]:
        """Split ``values`` into one array for each span."""
        return [values[start:stop] for start, stop in pairwise([0, *self.stops.tolist()])]


def as_xy(points: Array) -> Array:
    """Convert complex points to rows of (x, y)."""
    return np.ascontiguousarray(points, complex).view(float).reshape(-1, 2)
