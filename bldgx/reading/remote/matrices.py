"""Reads the geometry of a WMTS tile matrix set: where its map tiles lie, and which ones exist."""

import math
import re
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element

from affine import Affine

from bldgx.core.box import Box
from bldgx.reading import crs as crs_tools
from bldgx.reading.remote.ogc import crs_name, is_north_first

# The WMTS standard defines its scale denominators for a screen pixel of this many metres.
_SCREEN_PIXEL = 0.00028
_METRES_PER_DEGREE = 111319.49079327358
# A matrix with a scale denominator or a tile side outside these bounds is malformed.
_SCALES = (0.1, 1e11)
_SIDES = (16, 8192)
# Scales that were computed for a screen of 72 dots per inch are too small by this factor. Those for
# 90 or 96 dots, or for another length of a degree, are wrong by a factor within these bounds.
_AT_72_DPI = 72 * _SCREEN_PIXEL / 0.0254
_MISTAKES = (0.98, 1.4)
_NO_LIMIT = 2**62


class Malformed(Exception):
    """A tile matrix set cannot be used. The message completes a sentence that names the set."""


@dataclass(frozen=True)
class Matrix:
    """One zoom level. ``columns`` is its width in map tiles, or 0 if the server does not say."""

    name: str
    zoom: int
    transform: Affine
    tile: tuple[int, int]
    columns: int
    limits: Box


@dataclass(frozen=True)
class MatrixSet:
    """``is_rescaled`` says that the server's scales contradicted its matrices and were replaced."""

    crs: str
    matrices: list[Matrix]
    is_rescaled: bool


def read_matrix_set(element: Element, link: Element | None) -> MatrixSet:
    """Read a TileMatrixSet, with the limits in a layer's ``link`` to it, or raise ``Malformed``."""
    named = element.findtext("SupportedCRS", "")
    if (crs := crs_name(named)) is None:
        raise Malformed(f"is in an unknown CRS ({named[:60] or 'none is named'})")
    ranges = [] if link is None else link.findall("TileMatrixSetLimits/TileMatrixLimits")
    limits = {limit.findtext("TileMatrix", ""): limit for limit in ranges}
    matrices = [
        _matrix(index, entry, crs, limits)
        for index, entry in enumerate(element.findall("TileMatrix"))
    ]
    if not matrices:
        raise Malformed("has no zoom levels")
    if len({matrix.zoom for matrix in matrices}) < len(matrices):
        matrices = [replace(matrix, zoom=index) for index, matrix in enumerate(matrices)]
    return _fitted_to_world(matrices, crs)


def _matrix(index: int, element: Element, crs: str, limits: dict[str, Element]) -> Matrix:
    system, name = crs_tools.parse(crs), element.findtext("Identifier", "")
    if not name:
        raise Malformed("has a level with no identifier")
    unit = (
        _METRES_PER_DEGREE if system.is_geographic else system.axis_info[0].unit_conversion_factor
    )
    step = _number(element, "ScaleDenominator", _SCALES) * _SCREEN_PIXEL / unit
    left, top = _corner(element, crs)
    height, width = (int(_number(element, tag, _SIDES, 256)) for tag in ("TileHeight", "TileWidth"))
    rows, columns = (_count(element, tag, 0) for tag in ("MatrixHeight", "MatrixWidth"))
    box = Box(0, 0, rows or _NO_LIMIT, columns or _NO_LIMIT)
    if (tile_range := limits.get(name)) is not None:
        first = (_count(tile_range, tag, 0) for tag in ("MinTileRow", "MinTileCol"))
        ends = (_count(tile_range, tag, _NO_LIMIT) + 1 for tag in ("MaxTileRow", "MaxTileCol"))
        box &= Box(*first, *ends)
    number = re.search(r"\d{1,9}$", name)
    zoom, transform = int(number[0]) if number else index, Affine(step, 0, left, 0, -step, top)
    return Matrix(name, zoom, transform, (height, width), columns, box)


def _number(
    element: Element, tag: str, bounds: tuple[float, float], default: float = math.nan
) -> float:
    try:
        number = float(element.findtext(tag) or default)
    except ValueError:
        number = math.nan
    if not bounds[0] <= number <= bounds[1]:
        raise Malformed(f"has a level with no valid {tag}")
    return number


def _count(element: Element, tag: str, default: int) -> int:
    """Return a count of map tiles. One that is malformed only means that no limit is known."""
    text = element.findtext(tag, "")
    return int(text) if re.fullmatch(r"\d{1,18}", text) else default


def _corner(element: Element, crs: str) -> tuple[float, float]:
    """Return the easting and the northing of the top left corner."""
    try:
        left, top = map(float, element.findtext("TopLeftCorner", "").split())
    except ValueError:
        left = top = math.nan
    if not abs(left) + abs(top) < 1e10:
        raise Malformed("has a level with no valid TopLeftCorner")
    if is_north_first(crs):
        left, top = top, left
    # Many servers write the corner of the world with its axes in the wrong order.
    half = _half_world(crs)
    is_swapped = half is not None and top < -0.99 * half and left > 0
    is_off_earth = crs_tools.parse(crs).is_geographic and abs(top) > 90 >= abs(left)
    return (top, left) if is_swapped or is_off_earth else (left, top)


def _half_world(crs: str) -> float | None:
    """Return half the width of the world in the CRS's units, if the CRS spans the world."""
    if crs_tools.parse(crs).is_geographic:
        return 180
    return 180 * _METRES_PER_DEGREE if crs in ("EPSG:3857", "EPSG:3395") else None


def _fitted_to_world(matrices: list[Matrix], crs: str) -> MatrixSet:
    """Correct the scales of a set that is meant to divide the whole world, but misses its width.

    An error of one part in 100,000 would already move the imagery by hundreds of metres.
    """
    half = _half_world(crs)
    if half is None or not all(
        math.isclose(matrix.transform.c, -half, rel_tol=1e-6) and matrix.columns.bit_count() == 1
        for matrix in matrices
    ):
        return MatrixSet(crs, matrices, False)
    ratios = [
        matrix.transform.a * matrix.tile[1] * matrix.columns / (2 * half) for matrix in matrices
    ]
    if not all(math.isclose(ratio, ratios[0], rel_tol=0.01) for ratio in ratios):
        return MatrixSet(crs, matrices, False)
    ratio = ratios[0]
    if _MISTAKES[0] < ratio < _MISTAKES[1] or math.isclose(ratio, _AT_72_DPI, rel_tol=0.002):
        fitted = [
            replace(matrix, transform=matrix.transform @ Affine.scale(1 / error))
            for matrix, error in zip(matrices, ratios, strict=True)
        ]
        return MatrixSet(crs, fitted, abs(ratio - 1) > 1e-4)
    # A matrix of exactly twice the world's width only has spare columns.
    if ratio > 1 and len(matrices) > 1 and not math.isclose(ratio, round(ratio), rel_tol=1e-6):
        raise Malformed(f"has scales by which it would span {360 * ratio:,.0f} degrees")
    return MatrixSet(crs, matrices, False)
