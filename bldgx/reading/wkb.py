"""Geometries as well-known binary (WKB), including the kinds that shapely does not know."""

import struct
from contextlib import suppress

import numpy as np
import shapely

from bldgx.core.arrays import Array

# The WKB types PolyhedralSurface, TIN and Triangle, and the plain types with the same layout.
_PLAIN_TYPES = {15: 6, 16: 6, 17: 3}
_NAMES = {
    3: "Polygon",
    6: "MultiPolygon",
    8: "Curve",
    9: "Curve",
    10: "Curve",
    11: "MultiCurve",
    12: "MultiCurve",
}


def kinds(wkb: Array) -> set[str]:
    """Return the geometry types that occur, such as ``MultiPolygon Z``, ``Curve`` or ``Other``."""
    names = set()
    for head in {own[:5] for own in wkb.tolist() if own}:
        code = int.from_bytes(head[1:], "little" if head[0] else "big")
        extra, kind = divmod(code & 0xFFFF, 1000)
        names.add(_NAMES.get(kind, "Other") + " Z" * (extra in (1, 3) or code >> 31))
    return names


def parse(wkb: Array) -> Array:
    """Shapely geometries. The surfaces of a 3D model, unknown to shapely, become polygons."""
    geometries = shapely.from_wkb(wkb, on_invalid="fix")
    for index in np.flatnonzero(shapely.is_missing(geometries) & wkb.astype(bool)):
        with suppress(struct.error):
            _make_plain(content := bytearray(wkb[index]), 0)
            geometries[index] = shapely.from_wkb(bytes(content), on_invalid="fix")
    return geometries


def _make_plain(wkb: bytearray, start: int) -> int:
    """Replaces the surface types in the geometry at ``start``, and returns where it ends."""
    number = struct.Struct("<I" if wkb[start] else ">I")
    (code,) = number.unpack_from(wkb, start + 1)
    extra, kind = divmod(code & 0xFFFF, 1000)
    size = 8 * (2 + (extra + 1) // 2 + (code >> 30).bit_count())
    plain = _PLAIN_TYPES.get(kind, kind)
    number.pack_into(wkb, start + 1, code - kind + plain)
    if plain == 1:
        return start + 5 + size
    (count,), end = number.unpack_from(wkb, start + 5), start + 9
    if plain == 2:
        return end + count * size
    for _ in range(count):
        end = (
            end + 4 + number.unpack_from(wkb, end)[0] * size
            if plain == 3
            else _make_plain(wkb, end)
        )
    return end
