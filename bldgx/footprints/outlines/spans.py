"""Many short arrays laid end to end, so that one NumPy call serves them all.

A building is too small to repay a call of its own. No result here depends on its neighbours in
the long array, or it would depend on the blocks.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from bldgx.core.arrays import Array


class Spans:
    """For each element, ``owner`` is its span and ``place`` its index there. None is empty."""

    def __init__(self, lengths: Sequence[int] | Array) -> None:
        self.lengths = np.asarray(lengths, np.intp)
        self.stops = self.lengths.cumsum()
        self.starts = self.stops - self.lengths
        self.owner = self.spread(np.arange(len(self.lengths)))
        self.place = np.arange(len(self.owner)) - self.spread(self.starts)

    def spread(self, values: Array) -> Array:
        """Each span's value at all its elements."""
        return values.repeat(self.lengths, axis=0)

    def around(self, steps: int) -> Array:
        """The index of the element so many steps on, each span being a ring."""
        return self.spread(self.starts) + (self.place + steps) % self.spread(self.lengths)

    def sum(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts)

    def argmax(self, values: Array) -> Array:
        best = values == self.spread(np.maximum.reduceat(values, self.starts))
        return np.minimum.reduceat(np.where(best, self.place, len(values)), self.starts)

    def cut(self, values: Array) -> list[Array]:
        return [values[start:stop] for start, stop in pairwise([0, *self.stops.tolist()])]


def as_xy(points: Array) -> Array:
    """Complex points as rows of two coordinates."""
    return np.ascontiguousarray(points, complex).view(float).reshape(-1, 2)
