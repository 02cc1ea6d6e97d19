"""Gives a new outline the Z and M values of the old ones, and the type that its layer has."""

import struct

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.wkb import MULTIPOLYGON, POLYGON, Kind


def as_stored(shape: shapely.Geometry, sources: Array, *, is_multi: bool, is_new: bool) -> bytes:
    """Return a 2-D shape as WKB. Each vertex gets the values of the nearest point of ``sources``.

    ``sources`` are WKB. A new building has only a neighbour's, whose M it does not take.
    """
    kinds = wkb_tools.kinds(sources)
    kind = Kind(POLYGON, any(k.has_z for k in kinds), any(k.has_m for k in kinds))
    polygons = shapely.get_parts(shapely.orient_polygons(shape))
    if kind.has_z or kind.has_m:
        walls, parts = _walls(wkb_tools.parse(sources)), []
        for rings in map(shapely.get_rings, polygons):
            parts.append(kind.header(len(rings)))
            for ring in rings:
                vertices = _on_walls(shapely.get_coordinates(ring), walls)
                vertices[:, 2:] = np.nan_to_num(vertices[:, 2:]) * (1, not is_new)
                stored = vertices[:, [True, True, kind.has_z, kind.has_m]].astype("<f8")
                parts.append(struct.pack("<I", len(stored)) + stored.tobytes())
    else:
        parts = list(shapely.to_wkb(polygons, byte_order=1))
    head = kind._replace(number=MULTIPOLYGON).header(len(polygons))
    return head * (is_multi or len(polygons) > 1) + b"".join(parts)


def is_solid(wkb: bytes | None) -> bool:
    """Whether it is a 3D model, with faces that lie over each other or stand upright."""
    if wkb is None or not Kind.of(wkb).has_z:
        return False
    faces = shapely.get_parts(shapely.get_parts(wkb_tools.parse(np.array([wkb], object))))
    faces = shapely.make_valid(shapely.force_2d(faces[shapely.get_dimensions(faces) == 2]))
    areas = shapely.area(faces)
    return len(faces) > 1 and (
        not areas.all() or areas.sum() > 1.01 * shapely.union_all(faces).area
    )


def _walls(shapes: Array) -> Array:
    """Return x, y, z and m of both ends of each wall."""
    parts = shapely.get_parts(shapely.get_parts(shapes))
    lines = np.concatenate([shapely.get_rings(parts), parts[shapely.get_dimensions(parts) == 1]])
    points, owners = shapely.get_coordinates(
        lines, include_z=True, include_m=True, return_index=True
    )
    return np.stack([points[:-1], points[1:]])[:, owners[:-1] == owners[1:]]


def _on_walls(points: Array, walls: Array) -> Array:
    """Return the points with z and m. One that lies on an old corner gets exactly its values."""
    starts, ends = walls
    along, offsets = (ends - starts)[:, :2], points[:, None] - starts[:, :2]
    shares = ((offsets * along).sum(2) / np.maximum((along**2).sum(1), 1e-300)).clip(0, 1)
    nearest = ((offsets - shares[..., None] * along) ** 2).sum(2).argmin(1)
    share = shares[np.arange(len(points)), nearest, None]
    first, second = starts[nearest, 2:], ends[nearest, 2:]
    between = np.where(share < 1e-6, first, first + share * (second - first))
    return np.hstack([points, np.where(share > 1 - 1e-6, second, between)])
