"""What a report draws: outlines with their status, and what a change adds and removes."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array


class Status(IntEnum):
    """The page's script uses the same numbers."""

    FOUND = 0
    MATCHED = 1
    FALSE = 2
    MISSED = 3
    NEW = 4
    GONE = 5
    CHANGED = 6
    SAME = 7
    UNSEEN = 8


CHANGES = (Status.NEW, Status.GONE, Status.CHANGED)


class ChangeColumns(NamedTuple):
    """What only a layer of changes has. A shape is None unless its row has an old outline."""

    detail: Array
    decision: Array
    old: Array
    added: Array
    removed: Array
    added_m2: Array
    removed_m2: Array


@dataclass(frozen=True)
class Features:
    """Columns of equal length. All shapes are in ``crs``.

    ``confidence`` holds the quality where there is one, and is 1 where neither is known.
    """

    polygons: Array
    crs: str | None
    status: Array
    confidence: Array
    area: Array
    fields: dict[str, Array]
    changes: ChangeColumns | None = None

    @property
    def is_change(self) -> Array:
        return np.isin(self.status, CHANGES)

    @property
    def is_counted(self) -> Array:
        """Whether each is a building that was found, or a change that is not rejected."""
        if self.changes is None:
            return np.asarray(self.status != Status.MISSED)
        return np.asarray(self.is_change & (self.changes.decision != "reject"))

    @property
    def by_interest(self) -> Array:
        """Changes come first, the most certain first; then errors; then the least certain."""
        is_error = np.isin(self.status, (Status.FALSE, Status.MISSED))
        doubt = np.where(self.is_change, -self.confidence, self.confidence)
        return np.lexsort((doubt, ~(self.is_change | is_error)))
