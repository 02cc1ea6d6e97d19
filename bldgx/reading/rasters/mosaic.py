"""Sheets that share one pixel grid, read as one raster."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid, apply
from bldgx.reading.rasters.sheet import Sheet

_ALIGNED = 0.02  # pixels
_SAMPLE_SIDE = 128
_SAMPLES_ACROSS = 6


class Pixels(NamedTuple):
    """``values`` is ``(rows, columns, channels)``; ``valid`` is boolean ``(rows, columns)``."""

    values: Array
    valid: Array


Decoder = Callable[[Any, Box, int | None], Pixels]
"""Reads a box of a raster, or of one of its overviews, and gives its values a meaning."""


class Mosaic:
    """Where sheets overlap, the first with data wins, unless that is only its collar."""

    def __init__(self, rasters: Sequence[Sheet], overview: int | None = None) -> None:
        self.rasters = list(rasters)
        self.overview = overview
        grids = [raster.overview_grid(overview) for raster in rasters]
        places = [_place(grids[0], grid) for grid in grids]
        self.is_aligned = None not in places
        boxes = [place for place in places if place is not None]
        extent = reduce(or_, boxes)
        self.grid = grids[0].cut(extent)
        self.boxes = [box.moved(-extent.top, -extent.left) for box in boxes]
        self._corners = np.array(self.boxes)

    def shrunk(self, factor: float) -> "Mosaic":
        """Through the coarsest overviews that are at most ``factor`` times as coarse."""
        shared, *others = (sheet.overviews or sheet.scalings for sheet in self.rasters)
        usable = [index for index, step in enumerate(shared) if step <= factor * 1.02]
        for index in reversed(usable):
            if all(steps[: index + 1] == shared[: index + 1] for steps in others):
                coarse = Mosaic(self.rasters, index)
                if coarse.is_aligned:
                    return coarse
        return self

    def read(self, box: Box, decode: Decoder) -> Pixels | None:
        """None where no sheet meets the box."""
        result: Pixels | None = None
        for index in meeting(self._corners, box):
            sheet = self.boxes[index]
            part = sheet & box
            if result is not None and _is_filled(result, part.within(box), decode).all():
                continue
            pixels = decode(self.rasters[index], part.moved(-sheet.top, -sheet.left), self.overview)
            whole = result is None and part == box
            result = pixels if whole else paste(result, box, pixels, part, decode)
        return result

    def sample(self, decode: Decoder) -> Array:
        """Valid pixels ``(count, channels)`` from patches spread over the sheets."""
        small = self.grid.box.area <= (_SAMPLE_SIDE * _SAMPLES_ACROSS) ** 2
        boxes = [self.grid.box] if small else sample_boxes(self.boxes)
        patches = filter(None, (self.read(box, decode) for box in boxes))
        found = [v.reshape(valid.size, -1) if valid.all() else v[valid] for v, valid in patches]
        return np.concatenate(found) if found else np.empty((0, 1))


def meeting(corners: Array, box: Box) -> list[int]:
    """Which of the boxes ``(count, 4)`` share a pixel with ``box``."""
    meets = (corners[:, :2] < box[2:]).all(axis=1) & (corners[:, 2:] > box[:2]).all(axis=1)
    return np.flatnonzero(meets).tolist() if box.area else []


def _is_filled(pixels: Pixels, where: tuple[slice, slice], decode: Decoder | None) -> Array:
    """A decoder of imagery has ``is_blank``, which tells the colours of a collar."""
    valid, is_blank = pixels.valid[where], getattr(decode, "is_blank", None)
    return valid & ~is_blank(pixels.values[where]) if is_blank and valid.any() else valid


def paste(
    canvas: Pixels | None, box: Box, pixels: Pixels, part: Box, decode: Decoder | None = None
) -> Pixels:
    """Fill what is not yet valid in ``part`` of a canvas that covers ``box``."""
    where = part.within(box)
    if canvas is None:
        values = np.zeros((*box.shape, pixels.values.shape[2]), pixels.values.dtype)
        canvas = Pixels(values, np.zeros(box.shape, bool))
    if canvas.valid[where].any():
        better = ~_is_filled(canvas, where, decode) & _is_filled(pixels, np.s_[:, :], decode)
        np.copyto(
            canvas.values[where], pixels.values, where=(better | ~canvas.valid[where])[..., None]
        )
    else:
        canvas.values[where] = pixels.values
    canvas.valid[where] |= pixels.valid
    return canvas


def sample_boxes(boxes: Sequence[Box]) -> Iterator[Box]:
    """Patches that depend only on the covered area, unless the sheets lie far apart."""
    extent = reduce(or_, boxes)
    regions, across = [extent], _SAMPLES_ACROSS
    if sum(box.area for box in boxes) < extent.area / 2:
        regions = list(boxes[:: -(-len(boxes) // _SAMPLES_ACROSS**2)])
        across = max(int(_SAMPLES_ACROSS / len(regions) ** 0.5), 1)
    for region in regions:
        counts = [min(across, -(-side // _SAMPLE_SIDE)) for side in region.shape]
        for row, column in np.ndindex(*counts):
            top = region.top + int((row + 0.5) * region.shape[0] / counts[0])
            left = region.left + int((column + 0.5) * region.shape[1] / counts[1])
            yield Box(top, left, top, left).grown(_SAMPLE_SIDE // 2) & region


def group_by_grid(rasters: Sequence[Sheet]) -> list[Mosaic]:
    groups: list[list[Sheet]] = []
    for raster in rasters:
        # Sheets come in runs, so the latest groups are the likely ones.
        for group in reversed(groups[-8:]):
            plain = not (len(raster.control_points) or len(group[0].control_points))
            if plain and _place(group[0].grid, raster.grid) is not None:
                group.append(raster)
                break
        else:
            groups.append([raster])
    return [Mosaic(group) for group in groups]


def _place(base: Grid, grid: Grid) -> Box | None:
    """Where ``grid`` lies on ``base``, if its pixels are pixels of ``base``."""
    if not crs_tools.same(base.crs, grid.crs):
        return None
    columns, rows = np.array([[0, grid.width, 0], [0, 0, grid.height]], float)
    x, y = apply(~base.transform, *apply(grid.transform, columns, rows))
    left, top = round(x[0]), round(y[0])
    if max(np.abs(x - columns - left).max(), np.abs(y - rows - top).max()) > _ALIGNED:
        return None
    return grid.box.moved(top, left)
