"""Tells a photograph from a mask or a probability raster by the look of its pixels."""

import numpy as np

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.reading.rasters.legend import codes_of
from bldgx.reading.rasters.masks import varied_patches
from bldgx.reading.rasters.mosaic import Pixels
from bldgx.reading.rasters.raster import Raster

_CELL = 16
_MOST_CELLS = 1000
_MOST_CLASSES = 16
# Masks and probabilities lie mostly within this share of either end of their range.
_ENDS = 0.06


def is_photograph(raster: Raster) -> bool:
    """Whether most of what is not blank has texture in the middle tones, as only a photo has."""
    if "bldgx_format" in raster.tags:
        return False
    if not raster.can_be_sampled:
        return True
    bands = [n for n, colour in enumerate(raster.colours[:4], 1) if colour != "alpha" or n == 1]

    def read(box: Box) -> Pixels:
        values = np.moveaxis(raster.read(bands, box), 0, 2)
        valid = np.asarray(~raster.is_nodata(values).all(axis=2))
        if raster.palette is not None:
            values = raster.palette_table(int(values.max()))[values[..., 0], :3]
        return Pixels(np.nan_to_num(values * valid[..., None]).astype(np.float32, "C"), valid)

    values = varied_patches(raster, read, one_pass=len(bands) >= 3).values
    if min(values.shape[:2]) < _CELL or not _varies(values[None])[0]:
        return len(bands) >= 3
    if (
        len(bands) > 1
        and raster.dtype.kind == "f"
        and np.allclose(values.sum(axis=2), 1, atol=0.02)
    ):
        return False  # The bands are a softmax.
    rows, columns = (side // _CELL for side in values.shape[:2])
    cells = values[: rows * _CELL, : columns * _CELL].reshape(rows, _CELL, columns, _CELL, -1)
    cells = cells.swapaxes(1, 2).reshape(-1, _CELL, _CELL, values.shape[2])
    varied = np.flatnonzero(_varies(cells))
    cells = cells[varied[:: len(varied) // _MOST_CELLS + 1]]
    top = 255 if raster.dtype == np.uint8 else np.percentile(cells, 99.5) if len(cells) else 0
    is_middle = ((cells > _ENDS * top) & (cells < (1 - _ENDS) * top)).any(axis=3)
    is_rough = (cells[:, 1:] != cells[:, :-1]).any(axis=3).mean(axis=(1, 2)) > 0.2
    textured = is_rough & (is_middle.mean(axis=(1, 2)) > 0.9)
    if textured.sum() > 0.25 * len(cells):
        return True
    if values.shape[2] < 3:
        return False
    # A drawn or very dark picture has no such texture either. It is a colour mask only if it has a
    # pure background, or a few classes.
    is_mask = _has_few_classes(values) or (_has_pure_background(values) and _is_flat(values))
    return len(bands) >= 3 and not is_mask


def _varies(pictures: Array) -> Array:
    """Whether each picture of ``(pictures, rows, columns, bands)`` has more than one colour."""
    flat, bands = pictures.reshape(len(pictures), -1), pictures.shape[3]
    return np.asarray((flat[:, bands:] != flat[:, :-bands]).any(axis=1))


def _has_few_classes(values: Array) -> bool:
    return 3 <= len(np.unique(codes_of(values[::3, ::3, :3]))) <= _MOST_CLASSES


def _has_pure_background(values: Array) -> bool:
    darkest, lightest = values.max(axis=2) <= 8, values.min(axis=2) >= 247
    return bool(max(darkest.mean(), lightest.mean()) > 0.2)


def _is_flat(values: Array) -> bool:
    """Whether a few colours, give or take the noise of JPEG, make up nearly all of the picture."""
    coarse = np.rint(values[::3, ::3, :3] / max(values.max(), 1) * 8).astype(int).clip(0)
    counts = np.bincount((coarse @ [81, 9, 1]).ravel())
    is_even = (values[1:] == values[:-1]).all(axis=2).mean() > 0.8
    return bool(is_even or np.sort(counts)[-3:].sum() > 0.93 * counts.sum())
