"""Buildings as LoD1 blocks in CityJSON 2.0, written as a stream."""

import json
import re
import shutil
import tempfile
from collections.abc import Iterable
from functools import lru_cache
from itertools import accumulate, chain, pairwise
from pathlib import Path

import msgspec
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.writing.blocks import (
    Blocks,
    blocks_of,
    corners_of,
    in_true_size,
    metric_code,
    plain_values,
)

_STEP = 0.001  # metres between the positions that a vertex can take
_SEMANTICS = [{"type": kind} for kind in ("GroundSurface", "RoofSurface", "WallSurface")]
_text = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode

Face = list[list[int]]
"""Rings of vertex numbers: the outer one, counter-clockwise as seen from outside, then holes."""


def write_cityjson(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Writes the buildings as they come. The vertices wait in a second file until the end."""
    crs = layer.crs
    assert crs is not None
    code, origin, count, separator = None, np.zeros(2), 0, ""
    names: set[str] = set()
    with (
        path.open("w", encoding="utf-8") as file,
        tempfile.TemporaryFile("w+", dir=path.parent) as vertex_file,
    ):
        file.write('{"type":"CityJSON","version":"2.0","CityObjects":{')
        for blocks in blocks_of(batches):
            if is_first := code is None:
                code = metric_code(crs, blocks.polygons[0])
            shapes = in_true_size(blocks.polygons, crs, f"EPSG:{code}")
            origin = shapely.get_coordinates(shapes[0])[0].round() if is_first else origin
            polygons, rows = _in_whole_steps(shapes, origin)
            points, sizes = corners_of(polygons)
            grounds, heights = blocks.grounds[rows], blocks.heights[rows]
            ids, attributes = _attributes(blocks)
            for row, rings, is_solid in zip(
                rows.tolist(), sizes, (heights > 0).tolist(), strict=True
            ):
                name = str(ids[row] or len(names) + 1)
                while name in names:
                    name = f"{name}-{len(names) + 1}"
                names.add(name)
                template, numbers, added = _geometry(rings, is_solid)
                file.write(
                    f'{"," * bool(count)}\n{_text(name)}:{{"type":"Building",'
                    f'"attributes":{attributes[row]},'
                    f'"geometry":[{template % tuple((numbers + count).tolist())}]}}'
                )
                count += added
            if len(rows):
                vertices = _vertices(points, sizes, grounds, heights)
                vertex_file.write(separator + msgspec.json.encode(vertices.tolist())[1:-1].decode())
                separator = ","
        about = {"title": f"Buildings by bldgx: {_text(dict(layer.metadata))}"}
        if code is not None:
            about["referenceSystem"] = f"https://www.opengis.net/def/crs/EPSG/0/{code}"
        transform = {"scale": [_STEP] * 3, "translate": [*origin.tolist(), 0]}
        file.write(f'}},\n"metadata":{_text(about)},"transform":{_text(transform)},"vertices":[')
        vertex_file.seek(0)
        shutil.copyfileobj(vertex_file, file)
        file.write("]}\n")


def _attributes(blocks: Blocks) -> tuple[list[object], list[str]]:
    """Return each block's id, and all its attributes as a JSON object."""
    table, count = blocks.attributes, len(blocks.polygons)
    columns = dict(zip(table.column_names, map(plain_values, table.columns), strict=True))
    rows = zip(*columns.values(), strict=True) if columns else [()] * count
    texts = [_text(dict(zip(columns, row, strict=True))) for row in rows]
    return columns.get("id", [None] * count), texts


def _in_whole_steps(shapes: Array, origin: Array) -> tuple[Array, Array]:
    """Return the polygons in whole steps from ``origin``, shell counter-clockwise, and their rows.

    A polygon that rounding cuts at a thin neck comes once for each part.
    """
    shapes = shapely.transform(shapes, lambda xy: (xy - origin) / _STEP)
    # Where a courtyard touches the outer wall at a point, the solid would not be a manifold.
    touching = ~shapely.is_simple(shapely.boundary(shapes))
    shapes[touching] = shapely.buffer(shapes[touching], -5, join_style="mitre")
    rounded = shapely.orient_polygons(shapely.set_precision(shapes, 1))
    parts, rows = shapely.get_parts(rounded, return_index=True)
    is_left = ~shapely.is_empty(parts)
    return parts[is_left], rows[is_left]


def _vertices(points: Array, sizes: list[tuple[int, ...]], grounds: Array, heights: Array) -> Array:
    """Return each block's corners on the ground and then, if it has a height, under its roof."""
    owners = np.arange(len(sizes)).repeat(list(map(sum, sizes)))
    corners = np.delete(np.arange(len(points)), np.cumsum(list(chain(*sizes))) - 1)
    bases = np.rint(grounds / _STEP)
    below, above = (
        np.column_stack([points, levels[owners]])[corners]
        for levels in (bases, bases + np.rint(heights / _STEP))
    )
    vertices = np.vstack([below, above])[np.argsort(np.tile(owners[corners], 2), kind="stable")]
    return vertices[~np.isnan(vertices[:, 2])].astype(np.int64)


@lru_cache(256)
def _geometry(sizes: tuple[int, ...], is_solid: bool) -> tuple[str, Array, int]:
    """Return the JSON of a block with closed rings of these lengths, or else of its footprint.

    It has ``%d`` for each vertex number. Those numbers, from 0, and the count of vertices follow.
    """
    ends = list(accumulate((size - 1 for size in sizes), initial=0))
    floor: Face = [list(range(*span)) for span in pairwise(ends)]
    up = ends[-1]
    walls = [[[a, b, b + up, a + up]] for ring in floor for a, b in pairwise([*ring, ring[0]])]
    roof = [[vertex + up for vertex in ring] for ring in floor]
    faces = [[ring[::-1] for ring in floor], roof, *walls] if is_solid else [floor]
    numbers, boundaries = np.array(list(chain(*chain(*faces)))), re.sub(r"\d+", "%d", _text(faces))
    if not is_solid:
        return f'{{"type":"MultiSurface","lod":"0","boundaries":{boundaries}}}', numbers, up
    semantics = _text({"surfaces": _SEMANTICS, "values": [[0, 1, *[2] * len(walls)]]})
    solid = f'{{"type":"Solid","lod":"1","boundaries":[{boundaries}],"semantics":{semantics}}}'
    return solid, numbers, 2 * up
