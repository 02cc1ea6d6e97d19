"""Buildings as blocks in binary glTF, in metres from a local origin, with the y axis up."""

import json
import shutil
import struct
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.writing.blocks import blocks_of, in_true_size, metric_code

_FLOAT, _UNSIGNED_INT = 5126, 5125
_LARGEST_FILE = 2**32 - 2**24
# Within a region of so many metres, a 32-bit position is exact to a millimetre.
_REGION = 2**15
_MATERIAL = {
    "pbrMetallicRoughness": {"baseColorFactor": [0.85, 0.82, 0.78, 1], "metallicFactor": 0}
}


def write_glb(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Write a mesh for each batch and region. ``asset.extras`` gives the CRS and the origin."""
    assert layer.crs is not None
    meshes: list[Any] = []
    nodes: list[Any] = []
    views: list[Any] = []
    accessors: list[Any] = []
    place: dict[str, Any] = {}
    with tempfile.TemporaryFile(dir=path.parent) as buffer, path.open("wb") as file:

        def store(array: Array, **description: object) -> int:
            views.append({"buffer": 0, "byteOffset": buffer.tell(), "byteLength": array.nbytes})
            accessors.append({"bufferView": len(views) - 1, "count": len(array), **description})
            buffer.write(array.tobytes())
            if buffer.tell() > _LARGEST_FILE:
                raise InputError("A .glb holds at most 4 GB; write fewer buildings, or .city.json.")
            return len(accessors) - 1

        for blocks in blocks_of(batches):
            crs = place.setdefault("crs", f"EPSG:{metric_code(layer.crs, blocks.polygons[0])}")
            polygons = in_true_size(blocks.polygons, layer.crs, crs)
            corners = shapely.bounds(polygons)[:, :2]
            middle = shapely.total_bounds(polygons).reshape(2, 2).mean(axis=0)
            origin = place.setdefault(
                "origin", np.append(middle, blocks.grounds.min()).round().tolist()
            )
            shifts = np.rint((corners - origin[:2]) / _REGION) * _REGION
            for east, north in np.unique(shifts, axis=0).tolist():
                rows = (shifts == (east, north)).all(axis=1)
                triangles = _triangles(polygons[rows], blocks.grounds[rows], blocks.heights[rows])
                points, normals, indices = _vertices(triangles - origin - (east, north, 0))
                limits = {"min": points.min(axis=0).tolist(), "max": points.max(axis=0).tolist()}
                primitive = {
                    "attributes": {
                        "POSITION": store(points, componentType=_FLOAT, type="VEC3", **limits),
                        "NORMAL": store(normals, componentType=_FLOAT, type="VEC3"),
                    },
                    "indices": store(indices, componentType=_UNSIGNED_INT, type="SCALAR"),
                    "material": 0,
                }
                moved = {"translation": [east, 0, -north]} if east or north else {}
                nodes.append({"mesh": len(meshes), "name": f"buildings {len(meshes) + 1}", **moved})
                meshes.append({"primitives": [primitive]})
        size = buffer.tell()
        document: dict[str, Any] = {
            "asset": {"version": "2.0", "generator": f"bldgx {__version__}", "extras": place}
        }
        if meshes:
            document |= {
                "scene": 0,
                "scenes": [{"nodes": list(range(len(nodes)))}],
                "nodes": nodes,
                "meshes": meshes,
                "materials": [_MATERIAL],
                "accessors": accessors,
                "bufferViews": views,
                "buffers": [{"byteLength": size}],
            }
        text = json.dumps(document, separators=(",", ":")).encode()
        text += b" " * (-len(text) % 4)
        binary = struct.pack("<I4s", size, b"BIN\0") if size else b""
        file.write(struct.pack("<4sII", b"glTF", 2, 20 + len(text) + len(binary) + size))
        file.write(struct.pack("<I4s", len(text), b"JSON") + text + binary)
        buffer.seek(0)
        shutil.copyfileobj(buffer, file)


def _vertices(triangles: Array) -> tuple[Array, Array, Array]:
    """Return positions, normals and indices on glTF's axes. Each face has its own normal."""
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    lengths = np.linalg.norm(normals, axis=1)
    corners = np.empty((len(triangles), 3, 6), "<f4")
    with np.errstate(invalid="ignore"):
        # Rounding lets the two triangles of a wall share their vertices.
        normals = (normals / lengths[:, None]).round(5)
    for axis, (source, sign) in enumerate([(0, 1), (2, 1), (1, -1)]):
        corners[..., axis] = sign * triangles[..., source]
        corners[..., axis + 3] = sign * normals[:, source, None]
    corners = corners[lengths > 0]
    # Arrow finds equal rows by hashing their bytes, and adding 0 makes those of -0.0 the same.
    corners += 0
    buffers = [None, pyarrow.py_buffer(corners)]
    rows = pyarrow.Array.from_buffers(pyarrow.binary(24), 3 * len(corners), buffers)
    found = rows.dictionary_encode()
    vertices = np.frombuffer(found.dictionary.buffers()[1], "<f4", 6 * len(found.dictionary))
    positions, normals = np.hsplit(vertices.reshape(-1, 6), 2)
    return positions, normals, np.from_dlpack(found.indices).astype("<u4")


def _triangles(polygons: Array, grounds: Array, heights: Array) -> Array:
    """Return ``(n, 3, 3)`` corners, counter-clockwise from outside. With no height, a flat roof."""
    polygons = shapely.orient_polygons(polygons)
    is_solid, tops = heights > 0, grounds + np.nan_to_num(heights)

    def at(points: Array, levels: Array) -> Array:
        return np.concatenate([points, np.broadcast_to(levels, (*points.shape[:-1], 1))], axis=-1)

    flat = shapely.orient_polygons(shapely.constrained_delaunay_triangles(polygons))
    owners = np.arange(len(flat)).repeat(shapely.get_num_geometries(flat))
    corners = shapely.get_coordinates(flat).reshape(-1, 4, 2)[:, :3]
    roofs = at(corners, tops[owners, None, None])
    floors = at(corners[:, ::-1], grounds[owners, None, None])[is_solid[owners]]
    rings, owners = shapely.get_rings(polygons, return_index=True)
    points, ring_of = shapely.get_coordinates(rings, return_index=True)
    starts = np.flatnonzero((np.diff(ring_of) == 0) & is_solid[owners[ring_of[:-1]]])
    low, high = (at(points, levels[owners[ring_of], None]) for levels in (grounds, tops))
    a, b, c, d = low[starts], low[starts + 1], high[starts + 1], high[starts]
    return np.concatenate([roofs, floors, np.stack([a, b, c], 1), np.stack([a, c, d], 1)])
