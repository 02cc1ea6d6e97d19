"""Infers what the values of a mask or a probability raster mean from a sample of its pixels."""

from dataclasses import dataclass, replace
from typing import Literal

import cv2
import numpy as np

from bldgx.core.account import Kind
from bldgx.core.arrays import Array
from bldgx.errors import InputError
from bldgx.reading.rasters.mosaic import Pixels

# Values may exceed their full scale by this factor, to allow for rounding.
_SLACK = 1.001
# A colour raster has soft edges if more than this share of its adjacent foreground pixels differ.
_SOFT_SHARE = 0.25
_FEW_CLASSES = 8
# A value looks like buildings if it forms at least this many patches away from the border.
_SEVERAL_ISLANDS = 5
# This code stands for nodata pixels.
_GAP = -(2**40)


@dataclass(frozen=True)
class Legend:
    """How to interpret a raster's values. Any value other than ``background`` means building.

    If ``full_scale`` is set, the difference from the background divided by it is a probability.
    Otherwise each value identifies one building or one class. ``nodata`` says how to treat the
    pixels that the file declares as missing. ``warning`` tells the user about a doubtful guess.
    """

    background: tuple[float, ...]
    full_scale: float | None = None
    nodata: Literal["gap", "background", "building"] = "gap"
    warning: str | None = None


def codes_of(values: Array) -> Array:
    """Pack the bands of each pixel in ``(..., bands)`` into one integer."""
    codes = np.zeros(values.shape[:-1], np.int64)
    for band in np.moveaxis(values, -1, 0):
        codes = codes * 256 + (np.ceil(band) if band.dtype.kind == "f" else band).astype(np.int64)
    return codes


def find_legend(name: str, patch: Pixels, *, graded: bool, kind: Kind | None = None) -> Legend:
    """Infer a raster's legend from a sample of its pixels. ``name`` is used in error messages.

    With ``graded``, a few flat uint8 values, such as 180 and 240, are read as probabilities rather
    than as classes. ``kind`` is the user's word on whether it is a mask or probabilities.
    """
    values, valid = patch
    known = values[valid]
    if kind == "probabilities":
        return Legend((0,), _full_scale(name, known))
    if kind == "mask":
        return _find_background(values, np.where(valid, codes_of(values), _GAP))
    if values.dtype.kind == "f" and (known.max(initial=0) <= _SLACK or (known % 1).any()):
        only_roofs = len(known) and known.min() > 0.5 and not valid.all()
        if only_roofs:
            return Legend((0,), 1.0, "background", "nodata is taken as the background")
        return Legend((0,), _full_scale(name, known))
    codes = np.where(valid, codes_of(values), _GAP)
    legend = _find_background(values, codes)
    distance = np.abs(values - np.array(legend.background, np.float32)).max(axis=2) * valid
    top, levels = float(distance.max()), np.unique(distance[distance > 0])
    if values.shape[2] == 3:
        if len(levels) > 2 and _share_of_changes(codes, distance > 0) > _SOFT_SHARE:
            if len(levels) > 64 and np.mean((distance > 0.2 * top) & (distance < 0.6 * top)) > 0.1:
                raise InputError(
                    f"{name} is a picture, not a mask; give the labels, or use bldgx predict."
                )
            return replace(legend, full_scale=float(np.median(distance[distance > top / 2])))
        return legend
    is_soft = len(levels) > 2 and not _is_stepped(distance)
    # Rule out two other kinds of raster. Instance numbers count up from 1 with few gaps, and a
    # binary mask has a single value, which is seldom just below 255.
    is_numbered = len(levels) > top / 2
    is_graded = 127 < known.max(initial=0) <= 255 and (len(levels) > 1 or known.max() >= 230)
    is_graded &= legend.background[0] < 128
    # Nor are small class codes probabilities when a value such as 255 marks the ground to ignore.
    is_graded &= not (0 < len(levels) <= _FEW_CLASSES and levels[0] <= _FEW_CLASSES)
    if is_soft or (graded and is_graded and not is_numbered and legend.nodata == "gap"):
        warning = legend.warning if len(levels) == 1 else None
        return Legend((0,), _full_scale(name, known), warning=warning)
    return legend


def _full_scale(name: str, known: Array) -> float:
    low, high = float(known.min(initial=0)), float(known.max(initial=0))
    if known.dtype == np.uint16 and high > 2**15:
        return 65535.0
    if low < 1 - _SLACK or high > 255 * _SLACK or (known.dtype.kind == "f" and _SLACK < high < 128):
        raise out_of_range(name, low, high)
    return 1.0 if high <= _SLACK else 255.0


def out_of_range(name: str, low: float, high: float) -> InputError:
    """Return the error for a raster whose values cannot be read as probabilities."""
    return InputError(
        f"{name} holds values from {low:.4g} to {high:.4g}; "
        "scale them to floats from 0 to 1, or to uint8."
    )


def _share_of_changes(codes: Array, marked: Array) -> float:
    both = marked[:, 1:] & marked[:, :-1]
    return float(((codes[:, 1:] != codes[:, :-1]) & both).sum() / max(both.sum(), 1))


def _is_stepped(distance: Array) -> bool:
    """Return whether values change in single steps between flat areas, rather than along ramps."""
    changes = distance[:, 1:] != distance[:, :-1]
    return bool((changes[:, 1:] & changes[:, :-1]).sum() < 0.25 * changes.sum())


def _find_background(values: Array, codes: Array) -> Legend:
    zero, gaps = (0.0,) * values.shape[2], codes == _GAP
    present, counts = np.unique(codes[~gaps], return_counts=True)
    is_colour = values.shape[2] == 3
    if len(present) == 0:
        return Legend(zero)
    if present.tolist() == [0]:
        if gaps.mean() < 0.6 and _islands(gaps):
            return Legend(zero, None, "building", "the patches of nodata are taken as buildings")
        if is_colour and _islands(~gaps):
            return Legend((255.0,) * 3, None, "background", "nodata is taken as the background")
        return Legend(zero)
    if 0 in present and not is_colour:
        inverted = np.mean(codes > 0) > 0.6 and _islands(codes == 0) >= _SEVERAL_ISLANDS
        if len(present) == 2 and inverted:
            return Legend(zero, warning="most of it is building; check that 0 is the background")
        if 2 < len(present) <= _FEW_CLASSES and _islands(codes == present[1]) >= _SEVERAL_ISLANDS:
            return Legend(zero, warning="every class but 0 is taken as building")
        return Legend(zero)
    if 0 not in present and gaps.any() and _borders_mostly_on(gaps, codes):
        return Legend(zero, None, "background", "nodata is taken as the background")
    if len(present) == 1:
        return Legend(zero, warning="it holds one value, which is taken as building")
    common = present[np.argsort(-counts)[:_FEW_CLASSES]]
    widest = max(common, key=lambda code: _largest_patch(codes == code))
    colour = tuple(values[codes == widest][0].astype(float).tolist())
    if 0 in present:
        # Black stays the background unless the widest colour is near white and surrounds several
        # patches: a white hall on black is more likely than a few black sheds on white.
        others = _islands((codes != widest) & ~gaps) >= _SEVERAL_ISLANDS
        if not (min(colour) > 200 and others):
            return Legend(zero)
    shown = ", ".join(f"{value:g}" for value in colour)
    return Legend(colour, warning=f"the value {shown} is taken as the background")


def _borders_mostly_on(gaps: Array, codes: Array) -> bool:
    changes = codes[:, 1:] != codes[:, :-1]
    return bool((gaps[:, 1:] != gaps[:, :-1]).sum() >= changes.sum() / 2)


def _patches(mask: Array) -> Array:
    """Return the left, top, width, height and area of each connected patch."""
    return cv2.connectedComponentsWithStats(mask.view(np.uint8), connectivity=4)[2][1:]


def _largest_patch(mask: Array) -> int:
    return int(_patches(mask)[:, 4].max())


def _islands(mask: Array) -> int:
    """Count the connected patches of at least 9 pixels that do not touch the border."""
    left, top, width, height, area = _patches(mask).T
    inner = (left > 0) & (top > 0) & (left + width < mask.shape[1]) & (top + height < len(mask))
    return int((inner & (area >= 9)).sum())
