"""One piece of a scene: a raster file, or an area of a web map."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from bldgx.core.arrays import Array
from bldgx.reading.grid import Grid


class Sheet(ABC):
    """What joining, resampling and resuming need of a sheet, wherever its pixels come from.

    ``overviews`` lists the factors of its reduced copies. Without any, ``scalings`` may list those
    by which it can be decoded smaller, which are then read as overviews are. ``control_points`` has
    a row of column, row, x and y for each ground control point.
    """

    location: str
    name: str
    grid: Grid
    is_remote: bool
    overviews: Sequence[int] = ()
    scalings: Sequence[int] = ()
    control_points: Array = np.empty((0, 4))

    @property
    def files(self) -> list[str]:
        """The local files that the pixels come from."""
        return []

    @property
    def origin(self) -> str:
        """A name that is the same in every run."""
        return self.location

    def overview_grid(self, overview: int | None) -> Grid:
        """The grid of the overview with that index, or for None the sheet's own."""
        return self.grid

    def expect_rows(self, rows: int) -> None:  # noqa: B027
        """Says how many rows a reader has in use at a time, so that a cache can hold them."""

    @abstractmethod
    def version(self) -> object:
        """A value that changes with the sheet, as far as its local files do not show that."""
