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
# Instance numbers have one patch each, or a few where they start again in each part of a mosaic. A
# class has at least this many, and at least half as many as there are values.
_REPEATED = 3
_MOST_CLASSES = 16
_MASK_VALUE = "--mask-value, as in `--mask-value N`"
# This code stands for nodata pixels.
_GAP = -(2**40)


@dataclass(frozen=True)
class Legend:
    """How to interpret a raster's values. Any value other than ``background`` means building.

    If ``full_scale`` is set, the difference from the background divided by it is a probability.
    Otherwise each value identifies one building or one class. ``nodata`` says how to treat the
    pixels that the file declares as missing. ``warning`` tells the user about a doubtful guess.
    ``only`` is the code of the one value that all the sampled buildings have.
    """

    background: tuple[float, ...]
    full_scale: float | None = None
    nodata: Literal["gap", "background", "building"] = "gap"
    warning: str | None = None
    only: int | None = None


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
    codes = np.where(valid, codes_of(values), _GAP)
    if kind == "mask":
        return _with_one_class(name, _find_background(values, codes), values, codes)
    if values.dtype.kind == "f" and (known.max(initial=0) <= _SLACK or (known % 1).any()):
        only_roofs = len(known) and known.min() > 0.5 and not valid.all()
        if only_roofs:
            return Legend((0,), 1.0, "background", "nodata is taken as the background")
        return Legend((0,), _full_scale(name, known))
    legend = _find_background(values, codes)
    distance = np.abs(values - np.array(legend.background, np.float32)).max(axis=2) * valid
    top, levels = float(distance.max()), np.unique(distance[distance > 0])
    if values.shape[2] == 3:
        is_rough = _share_of_changes(codes, distance > 0) > _SOFT_SHARE
        if len(levels) > 2 and (
            is_rough or (len(levels) > _MOST_CLASSES and not _is_stepped(distance))
        ):
            if len(levels) > 64 and np.mean((distance > 0.2 * top) & (distance < 0.6 * top)) > 0.1:
                raise InputError(
                    f"{name} is a picture, not a mask; give the labels, or use bldgx predict."
                )
            if len(colours := _inner_colours(values, distance > top / 3)) > 1:
                raise several_classes(name, colours)
            return replace(legend, full_scale=float(np.median(distance[distance > top / 2])))
        return _with_one_class(name, legend, values, codes)
    is_soft = len(levels) > 2 and not _is_stepped(distance) and not _is_speckled(distance, levels)
    if not is_soft:
        legend = _with_one_class(name, legend, values, codes)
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


def several_classes(name: str, values: Array) -> InputError:
    """Return the error for a mask whose ``values``, as ``(count, bands)``, are classes."""
    found = np.unique(values, axis=0)
    listed = "; ".join(",".join(f"{band:g}" for band in value) for value in found[:_MOST_CLASSES])
    return InputError(
        f"{name} holds several classes ({listed}{'; ...' * (len(found) > _MOST_CLASSES)}); say "
        f"which are buildings with {_MASK_VALUE}."
    )


def _with_one_class(name: str, legend: Legend, values: Array, codes: Array) -> Legend:
    """Refuse a mask unless all that is not background is one class, or numbered buildings."""
    is_marked = (codes != _GAP) & (codes != codes_of(np.array(legend.background)))
    present, counts = np.unique(codes[is_marked], return_counts=True)
    commonest = present[np.argsort(-counts)[: 2 * _MOST_CLASSES]]
    patches = [_patches(codes == code) for code in commonest]
    most, *others = [_count(stats, codes.shape) for stats in patches] or [0]
    # Resampling leaves a few stray pixels of other values.
    if len(present) and not any(others) and counts.max() > 0.95 * counts.sum():
        is_ground = patches[0][:, 4].max() > 0.6 * codes.size
        if is_ground and not any(legend.background) and _islands(codes == 0) >= _SEVERAL_ISLANDS:
            raise InputError(
                f"{name} has patches of 0 in one wide area of another value; say which of the two "
                f"is building with {_MASK_VALUE}."
            )
        return replace(legend, only=int(commonest[0])) if most >= _REPEATED else legend
    most = max([most, *others])
    if 1 < len(present) <= _FEW_CLASSES:
        # Roads and fields run from one side of the sample to the other, or leave little background.
        spans = any((stats[:, 2:4] == codes.shape[::-1]).any() for stats in patches)
        pieces = max(int((stats[:, 4] >= 9).sum()) for stats in patches)
        is_covered = any(legend.background) and is_marked.mean() > 0.5
        if spans and (most > 1 or pieces >= _REPEATED or is_covered):
            most = _FEW_CLASSES
    if most >= max(_REPEATED, len(present) / 2):
        raise several_classes(name, values[codes != _GAP])
    return legend


def _inner_colours(values: Array, marked: Array) -> Array:
    """Return the clearly different colours within the patches of a mask that has soft edges."""
    inner = values[cv2.erode(marked.view(np.uint8), np.ones((7, 7), np.uint8)) > 0].astype(int)
    colours: list[Array] = []
    least = max(len(inner) / 20, 1)
    while len(inner) >= least:
        coarse = codes_of(inner // 16)
        levels, counts = np.unique(coarse, return_counts=True)
        colours.append(np.median(inner[coarse == levels[counts.argmax()]], axis=0).round())
        inner = inner[np.abs(inner - colours[-1]).max(axis=1) > 96]
    return np.array(colours)


def _full_scale(name: str, known: Array) -> float:
    low, high = float(known.min(initial=0)), float(known.max(initial=0))
    if known.dtype == np.uint16 and high > 2**15:
        return 65535.0
    # Percentages level off just under 100, which faint probabilities out of 255 do not.
    if low >= 0 and 95 <= high <= 100 and np.median(known[known > 50]) > 80:
        return 100.0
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


def _is_speckled(distance: Array, levels: Array) -> bool:
    """Return whether a few values jump between flat areas, as a noisy classification's do."""
    steps = np.abs(np.diff(np.searchsorted(levels, distance, "right"), axis=1))
    is_flat = (steps[distance[:, 1:] > 0] == 0).mean() > 0.5
    return bool(
        len(levels) <= _MOST_CLASSES and is_flat and (steps > 1).sum() > (steps == 1).sum() / 3
    )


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


def _are_islands(patches: Array, shape: tuple[int, ...]) -> Array:
    """Return which patches have at least 9 pixels and do not touch the border."""
    left, top, width, height, area = patches.T
    inner = (left > 0) & (top > 0) & (left + width < shape[1]) & (top + height < shape[0])
    return np.asarray(inner & (area >= 9))


def _islands(mask: Array) -> int:
    return int(_are_islands(_patches(mask), mask.shape).sum())


def _count(patches: Array, shape: tuple[int, ...]) -> int:
    """Count the patches. Those at the border count as one, since it may cut up a building."""
    islands = _are_islands(patches, shape)
    return int(islands.sum() + (patches[~islands, 4] >= 9).any())
