"""Buildings as LoD1 blocks in CityJSON 2.0, written as a stream."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.writing.blocks import blocks_of, in_true_size, metric_code, rows_of

_STEP = 0.001  # metres between the positions that a vertex can take
_SEMANTICS = [{"type": kind} for kind in ("GroundSurface", "RoofSurface", "WallSurface")]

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
            rows = rows_of(blocks)
            for row, rings in _whole_rings(shapes, origin):
                attributes = rows[row]
                geometry, vertices = _block(rings, blocks.heights[row], blocks.grounds[row], count)
                building = {"type": "Building", "attributes": attributes, "geometry": [geometry]}
                name = str(attributes.get("id") or len(names) + 1)
                while name in names:
                    name = f"{name}-{len(names) + 1}"
                names.add(name)
                file.write(f"{separator}\n{_text(name)}:{_text(building)}")
                vertex_file.write(separator + _text(vertices.tolist())[1:-1])
                count, separator = count + len(vertices), ","
        about = {"title": f"Buildings by bldgx: {_text(dict(layer.metadata))}"}
        if code is not None:
            about["referenceSystem"] = f"https://www.opengis.net/def/crs/EPSG/0/{code}"
        transform = {"scale": [_STEP] * 3, "translate": [*origin.tolist(), 0]}
        file.write(f'}},\n"metadata":{_text(about)},"transform":{_text(transform)},"vertices":[')
        vertex_file.seek(0)
        shutil.copyfileobj(vertex_file, file)
        file.write("]}\n")


def _text(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _whole_rings(shapes: Array, origin: Array) -> Iterator[tuple[int, list[Array]]]:
    """Each polygon's row, and its rings in whole steps from ``origin``, shell counter-clockwise.

    A polygon that rounding cuts at a thin neck comes once for each part.
    """
    shapes = shapely.transform(shapes, lambda xy: (xy - origin) / _STEP)
    # Where a courtyard touches the outer wall at a point, the solid would not be a manifold.
    touching = ~shapely.is_simple(shapely.boundary(shapes))
    shapes[touching] = shapely.buffer(shapes[touching], -5, join_style="mitre")
    rounded = shapely.orient_polygons(shapely.set_precision(shapes, 1))
    for part, row in zip(*shapely.get_parts(rounded, return_index=True), strict=True):
        if len(rings := shapely.get_rings(part)):
            yield row, [shapely.get_coordinates(ring)[:-1].astype(int) for ring in rings]


def _block(
    rings: list[Array], height: float, ground: float, first: int
) -> tuple[dict[str, Any], Array]:
    """The geometry, and its vertices, numbered from ``first``. With no height, the footprint."""
    corners, ends = np.concatenate(rings), np.cumsum([first, *map(len, rings)]).tolist()
    floor: Face = [list(range(*span)) for span in pairwise(ends)]
    base = round(ground / _STEP)
    below = np.insert(corners, 2, base, axis=1)
    if np.isnan(height):
        return {"type": "MultiSurface", "lod": "0", "boundaries": [floor]}, below
    up = len(corners)
    above = np.insert(corners, 2, base + round(height / _STEP), axis=1)
    walls = [[[a, b, b + up, a + up]] for ring in floor for a, b in pairwise([*ring, ring[0]])]
    roof = [[vertex + up for vertex in ring] for ring in floor]
    solid = {
        "type": "Solid",
        "lod": "1",
        "boundaries": [[[ring[::-1] for ring in floor], roof, *walls]],
        "semantics": {"surfaces": _SEMANTICS, "values": [[0, 1, *[2] * len(walls)]]},
    }
    return solid, np.concatenate([below, above])
