"""Geometries as well-known binary (WKB), including the kinds that shapely does not know."""

import io
import struct
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array

# The WKB types PolyhedralSurface, TIN and Triangle, and the plain types with the same layout.
_PLAIN_TYPES = {15: 6, 16: 6, 17: 3}
POLYGON, MULTIPOLYGON = 3, 6
_CURVED = range(8, 15)


class Kind(NamedTuple):
    """A geometry's type, as WKB numbers it, and what its vertices have beside x and y."""

    number: int
    has_z: bool
    has_m: bool

    @classmethod
    def of(cls, wkb: bytes) -> "Kind":
        code = int.from_bytes(wkb[1:5], "little" if wkb[0] else "big")
        extra, number = divmod(code & 0xFFFF, 1000)
        return cls(number, bool(extra & 1 or code >> 31), bool(extra & 2 or code >> 30 & 1))

    @property
    def is_curved(self) -> bool:
        return self.number in _CURVED

    def header(self, members: int) -> bytes:
        """The start of a geometry of this kind that has so many rings or parts."""
        return struct.pack("<BII", 1, self.number + 1000 * self.has_z + 2000 * self.has_m, members)


def kinds(wkb: Array) -> set[Kind]:
    return set(map(Kind.of, {geometry[:5] for geometry in wkb.tolist() if geometry}))


def dump(geometries: Any) -> Any:
    """Return shapely geometries as the WKB that every format takes."""
    return shapely.to_wkb(geometries, flavor="iso")


def as_multipolygon(wkb: bytes | None) -> bytes | None:
    """Wrap a polygon, whose bytes stay as they are. Any other geometry is returned as it is."""
    if wkb is None or (kind := Kind.of(wkb)).number != POLYGON:
        return wkb
    return kind._replace(number=MULTIPOLYGON).header(1) + wkb


def parse(wkb: Array) -> Array:
    """Shapely geometries. Arcs become straight segments, and the surfaces of a solid polygons."""
    wkb = straightened(wkb)
    geometries = shapely.from_wkb(wkb, on_invalid="fix")
    for index in np.flatnonzero(shapely.is_missing(geometries) & wkb.astype(bool)):
        with suppress(struct.error):
            _make_plain(content := bytearray(wkb[index]), 0)
            geometries[index] = shapely.from_wkb(bytes(content), on_invalid="fix")
    return geometries


def straightened(wkb: Array) -> Array:
    """Replace arcs by straight segments, which pyogrio does to whatever it reads as NumPy."""
    if not any(kind.is_curved for kind in kinds(wkb)):
        return wkb
    from pyogrio import raw

    is_curved = np.array([bool(geometry) and Kind.of(geometry).is_curved for geometry in wkb])
    table, file, wkb = pyarrow.table({"shape": list(wkb[is_curved])}), io.BytesIO(), wkb.copy()
    with warnings.catch_warnings(action="ignore"):
        raw.write_arrow(
            table,
            file,
            driver="GPKG",
            geometry_name="shape",
            geometry_type="Unknown",
            SPATIAL_INDEX="NO",
        )
        wkb[is_curved] = raw.read(file)[2]
    return wkb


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
