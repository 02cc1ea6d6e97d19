"""Any number of rasters, resampled to one grid.

A pixel gets the same value whichever window it is read in, because its source position depends only
on its position in the whole grid.
"""

import math
from collections.abc import Sequence

import cv2
import numpy as np
from affine import Affine

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading import crs as crs_tools
from bldgx.reading.grid import Grid, apply
from bldgx.reading.rasters.mosaic import Decoder, Mosaic, Pixels, meeting, paste

# Source positions are computed exactly at knots this many pixels apart, and interpolated between.
_KNOT_SPACING = 64
# Source positions are rounded to this many steps per pixel, which is the precision of cv2.remap.
_SUBPIXELS = 32
# A box is resampled in pieces with sides of at most this many source pixels and output pixels.
_MOST_SOURCE_SIDE = 3072
_MOST_SIDE = 1024


class GridReader:
    """Earlier mosaics cover later ones. ``boxes`` are the sheets' places on the grid."""

    def __init__(
        self, mosaics: Sequence[Mosaic], grid: Grid, decode: Decoder, *, nearest: bool = False
    ) -> None:
        warps = [Warp(mosaic, grid, decode, nearest=nearest) for mosaic in mosaics]
        placed = [(warp, box) for warp in warps for box in warp.boxes if (box & grid.box).area]
        self.boxes = [box & grid.box for _, box in placed]
        self._warps = [warp for warp, _ in placed]
        self._corners = np.array(self.boxes).reshape(-1, 4)

    def boxes_meeting(self, box: Box) -> list[Box]:
        return [self.boxes[index] for index in meeting(self._corners, box)]

    def read(self, box: Box) -> Pixels | None:
        """None where no raster is near. The box may reach beyond the grid."""
        parts: dict[Warp, Box] = {}
        for index in meeting(self._corners, box):
            warp, part = self._warps[index], self.boxes[index] & box
            parts[warp] = parts.get(warp, part) | part
        result = None
        for warp, part in parts.items():
            if (pixels := warp.read(part)) is not None:
                whole = result is None and part == box
                result = pixels if whole else paste(result, box, pixels, part, warp.decode)
        return result


class Warp:
    """Resamples a mosaic to another grid.

    It averages pixels when shrinking, and interpolates cubically when enlarging. With ``nearest``
    it uses nearest-neighbour resampling instead.
    """

    def __init__(
        self, mosaic: Mosaic, grid: Grid, decode: Decoder, *, nearest: bool = False
    ) -> None:
        self.grid = grid
        self.decode = decode
        self.boxes = [grid.locate(raster.grid) for raster in mosaic.rasters]
        self.mosaic = mosaic
        self._bend = _fit_bend(mosaic)
        steps = self._steps()
        if not nearest and self._bend is None:
            self.mosaic = mosaic.shrunk(min(steps))
            steps = self._steps()
        self._averaged = (1, 1) if nearest else tuple(max(int(step + 0.02), 1) for step in steps)
        self._side = int(np.clip(_MOST_SOURCE_SIDE / max(steps), 8, _MOST_SIDE))
        enlarging = cv2.INTER_CUBIC if max(steps) < 0.9 else cv2.INTER_LINEAR
        self._interpolation = cv2.INTER_NEAREST if nearest else enlarging
        self._shift = self._whole_pixel_shift()
        for raster in mosaic.rasters:
            raster.expect_rows(int(4096 * max(steps)))

    def read(self, box: Box) -> Pixels | None:
        """Return the pixels in a box of the target grid, or None if no sheet overlaps the box."""
        if self._shift is not None:
            return self.mosaic.read(box.moved(*self._shift), self.decode)
        result = None
        for piece in box.pieces(self._side):
            if (pixels := self._resample(piece)) is not None:
                result = paste(result, box, pixels, piece)
        return result

    def _to_source(self, columns: Array, rows: Array) -> tuple[Array, Array]:
        source = self.mosaic.grid
        on_map = crs_tools.convert(
            *apply(self.grid.transform, columns, rows), self.grid.crs, source.crs
        )
        with np.errstate(invalid="ignore"):
            x, y = apply(~source.transform, *on_map)
            if self._bend is not None:
                bend = _quadratic_terms(x / source.width, y / source.height) @ self._bend
                x, y = x + bend[..., 0], y + bend[..., 1]
        far = -1e7
        return np.where(np.isfinite(x), x, far), np.where(np.isfinite(y), y, far)

    def _steps(self) -> tuple[float, float]:
        """Return how many source columns and source rows one pixel of the target grid spans."""
        box = self.boxes[0]
        x, y = self._to_source(
            (box.left + box.right) / 2 + np.array([0, 1, 0]),
            (box.top + box.bottom) / 2 + np.array([0, 0, 1]),
        )
        return math.hypot(*(x[1:] - x[0])) or 1.0, math.hypot(*(y[1:] - y[0])) or 1.0

    def _whole_pixel_shift(self) -> tuple[int, int] | None:
        """Return the (rows, columns) offset if the grids differ only by whole pixels, or None."""
        if self._bend is not None or not crs_tools.same(self.grid.crs, self.mosaic.grid.crs):
            return None
        relative = ~self.mosaic.grid.transform @ self.grid.transform
        shift = round(relative.f), round(relative.c)
        corners = np.array([[0, self.grid.width, 0], [0, 0, self.grid.height]], float)
        error = np.subtract(
            apply(Affine.translation(-shift[1], -shift[0]) @ relative, *corners), corners
        )
        return shift if np.abs(error).max() < 0.02 else None

    def _positions(self, box: Box) -> list[Array]:
        """Return the source column and row of each pixel centre, interpolated between the knots."""
        rows, columns = (
            (np.arange(start, stop) + 0.5) / _KNOT_SPACING
            for start, stop in ((box.top, box.bottom), (box.left, box.right))
        )
        knot_rows, knot_columns = (np.arange(at[0] // 1, at[-1] // 1 + 2) for at in (rows, columns))
        knots = self._to_source(
            *np.meshgrid(knot_columns * _KNOT_SPACING, knot_rows * _KNOT_SPACING)
        )
        t = ~self.mosaic.grid.transform @ self.grid.transform
        if (
            self._bend is None
            and crs_tools.same(self.grid.crs, self.mosaic.grid.crs)
            and t.b == t.d == 0
        ):
            # The grids' axes are parallel, so one row and one column of positions are enough.
            return [
                _between(knots[0][:1].T, columns - knot_columns[0], columns).T,
                _between(knots[1][:, :1], rows - knot_rows[0], rows),
            ]
        return [
            _between(
                _between(at.T, columns - knot_columns[0], columns).T, rows - knot_rows[0], rows
            )
            for at in knots
        ]

    def _resample(self, box: Box) -> Pixels | None:
        source = self.mosaic.grid
        x, y = self._positions(box)
        inside = ((x >= 0) & (x <= source.width)) & ((y >= 0) & (y <= source.height))
        if not inside.any():
            return None
        across, down = self._averaged
        x, y = (
            np.rint((np.clip(at, 0, size) / step - 0.5) * _SUBPIXELS) / _SUBPIXELS
            for at, size, step in ((x, source.width, across), (y, source.height, down))
        )
        # OpenCV rounds halves to the even neighbour. Starting at even offsets makes a tie go the
        # same way in every window.
        top, left = (int(max(at.min() - 2, 0)) // 2 * 2 for at in (y, x))
        bottom = min(int(y.max()) + 4, -(-source.height // down))
        right = min(int(x.max()) + 4, -(-source.width // across))
        pixels = self._read_averaged(Box(top, left, bottom, right))
        if pixels is None:
            return None
        maps = [
            np.ascontiguousarray(np.broadcast_to((at - start).astype(np.float32), box.shape))
            for at, start in ((x, left), (y, top))
        ]
        values = _remap(pixels.values, maps, self._interpolation)
        if not pixels.valid.all():
            kernel = min(self._interpolation, cv2.INTER_LINEAR)
            inside = inside & (_remap(pixels.valid * np.uint8(255), maps, kernel) > 250)
        return Pixels(values.reshape(*box.shape, -1), inside)

    def _read_averaged(self, cells: Box) -> Pixels | None:
        across, down = self._averaged
        wanted = Box(
            cells.top * down, cells.left * across, cells.bottom * down, cells.right * across
        )
        present = wanted & self.mosaic.grid.box
        pixels = self.mosaic.read(present, self.decode)
        if pixels is None or self._averaged == (1, 1):
            return pixels

        def average(image: Array) -> Array:
            if present != wanted:
                below, right = wanted.bottom - present.bottom, wanted.right - present.right
                image = cv2.copyMakeBorder(image, 0, below, 0, right, cv2.BORDER_REPLICATE)
            return cv2.resize(image, cells.shape[::-1], interpolation=cv2.INTER_AREA)

        whole = pixels.valid.all()
        valid = np.ones(cells.shape, bool) if whole else average(pixels.valid * np.uint8(255)) > 250
        return Pixels(average(pixels.values), valid)


def _between(knots: Array, offsets: Array, places: Array) -> Array:
    index = offsets.astype(int)
    return knots[index] + (knots[index + 1] - knots[index]) * (places % 1)[:, None]


def _remap(image: Array, maps: list[Array], interpolation: int) -> Array:
    return cv2.remap(image, maps[0], maps[1], interpolation, borderMode=cv2.BORDER_REPLICATE)


def _quadratic_terms(x: Array, y: Array) -> Array:
    return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1)


def _fit_bend(mosaic: Mosaic) -> Array | None:
    """Fit a quadratic correction to the residuals of the ground control points' affine fit.

    Return None if there are too few points, or if all residuals are under a quarter of a pixel.
    """
    points, grid = mosaic.rasters[0].control_points, mosaic.grid
    if len(points) < 6:
        return None
    x, y = apply(~grid.transform, points[:, 2], points[:, 3])
    residuals = points[:, :2] - np.column_stack([x, y])
    if np.abs(residuals).max() < 0.25:
        return None
    terms = _quadratic_terms(x / grid.width, y / grid.height)
    return np.linalg.lstsq(terms, residuals, rcond=1e-3)[0]
