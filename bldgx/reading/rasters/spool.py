"""Reads windows from files that can only be decoded in whole rows: striped TIFF, JPEG and PNG."""

import tempfile
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import IO

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box

# Rows are decoded in slabs of about this many bytes. Each slab is stored as columns of
# _COLUMN_WIDTH pixels, so that a window needs only a few contiguous reads.
_SLAB_BYTES = 8 * 2**20
_COLUMN_WIDTH = 1024


class RowSpool:
    """Caches the most recently used rows in a temporary file, so that they are decoded only once.

    A file is used because one row of windows across a very wide scene may not fit in memory.
    ``read_rows`` must return an array of shape ``(bands, rows, width)``.
    """

    def __init__(self, read_rows: Callable[[Box], Array], extent: Box, pixel_bytes: int) -> None:
        self._read_rows = read_rows
        self._extent = extent
        self._pixel_bytes = pixel_bytes
        self._rows = max(_SLAB_BYTES // (extent.right * pixel_bytes), 1)
        self._places: OrderedDict[int, int] = OrderedDict()
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()

    def __del__(self) -> None:
        self._file.close()

    def read(self, box: Box, out: Array, keep_rows: int) -> Array:
        """Read ``box`` into ``out``, and return ``out``.

        The cache has room for at least ``keep_rows`` rows, for the windows beside this one.
        """
        with self._lock:
            for slab in range(box.top // self._rows, (box.bottom - 1) // self._rows + 1):
                rows = Box(slab * self._rows, 0, (slab + 1) * self._rows, self._extent.right)
                rows &= self._extent
                place = self._place(slab, rows, keep_rows // self._rows + 2)
                for left in range(box.left - box.left % _COLUMN_WIDTH, box.right, _COLUMN_WIDTH):
                    column = rows & Box(rows.top, left, rows.bottom, left + _COLUMN_WIDTH)
                    self._file.seek(place + left * rows.shape[0] * self._pixel_bytes)
                    data = self._file.read(column.area * self._pixel_bytes)
                    pixels = np.frombuffer(data, out.dtype).reshape(-1, *column.shape)
                    part = column & box
                    out[:, *part.within(box)] = pixels[:, *part.within(column)]
        return out

    def _place(self, slab: int, rows: Box, most_slabs: int) -> int:
        """Return a slab's offset in the temporary file, decoding the slab if it is not there."""
        if slab not in self._places:
            pixels = self._read_rows(rows)
            place = len(self._places) * self._rows * rows.right * self._pixel_bytes
            if len(self._places) >= most_slabs:
                place = self._places.popitem(last=False)[1]
            self._file.seek(place)
            for left in range(0, rows.right, _COLUMN_WIDTH):
                self._file.write(pixels[:, :, left : left + _COLUMN_WIDTH].tobytes())
            self._places[slab] = place
        self._places.move_to_end(slab)
        return self._places[slab]
