"""Buildings as LoD1 blocks in CityJSON 2.0, written as a stream."""

import json
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.reading import crs as crs_tools

_STEP = 0.001  # metres between the positions that a vertex can take
_LOWEST_BLOCK = 0.1
_SEMANTICS = [{"type": kind} for kind in ("GroundSurface", "RoofSurface", "WallSurface")]

Face = list[list[int]]
"""Rings of vertex numbers: the outer one, counter-clockwise as seen from outside, then holes."""


def write_cityjson(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Writes the buildings as they come. The vertices wait in a second file until the end."""
    crs = layer.crs
    assert crs is not None
    levels = _GroundLevels()
    code, origin, count, separator = None, np.zeros(2), 0, ""
    with (
        path.open("w", encoding="utf-8") as file,
        tempfile.TemporaryFile("w+", dir=path.parent) as vertex_file,
    ):
        file.write('{"type":"CityJSON","version":"2.0","CityObjects":{')
        for shapes, table in batches:
            if is_first := code is None:
                code = _metric_code(crs, *shapely.get_coordinates(shapes[0])[0])
            shapes = crs_tools.reproject(shapes, crs, f"EPSG:{code}")
            origin = shapely.get_coordinates(shapes[0])[0].round() if is_first else origin
            all_rings = _whole_rings(shapes, origin)
            grounds = levels.under(shapes, table)
            for attributes, rings, ground in zip(
                table.to_pylist(), all_rings, grounds, strict=True
            ):
                geometry, vertices = _block(rings, attributes["height_m"], ground, count)
                building = {"type": "Building", "attributes": attributes, "geometry": [geometry]}
                file.write(f"{separator}\n{_text(attributes['id'])}:{_text(building)}")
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


class _GroundLevels:
    """Gives a building without an elevation that of its nearest neighbour which has one."""

    def __init__(self) -> None:
        self._shapes, self._levels = np.array([shapely.Point(0, 0)]), np.zeros(1)

    def under(self, shapes: Array, table: pyarrow.Table) -> list[float]:
        """The elevation under each building of a batch. Without a surface model, it is 0."""
        if "ground_m" not in table.column_names:
            return [0.0] * len(shapes)
        levels = np.array(table["ground_m"].to_pylist(), float)
        if (known := ~np.isnan(levels)).any():
            self._shapes, self._levels = shapes[known], levels[known]
        levels[~known] = self._levels[shapely.STRtree(self._shapes).nearest(shapes[~known])]
        return levels.tolist()


def _text(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False)


def _metric_code(crs: str, x: float, y: float) -> int:
    """The CRS's own EPSG code if its unit is a true metre there, or else the UTM zone's."""
    flat = crs_tools.parse(crs).to_2d()
    flat = flat.sub_crs_list[0] if flat.is_compound else flat
    if flat.is_projected and (code := flat.to_epsg()) and code != 3857:
        steps = crs_tools.ground_steps(x + np.array([0, 1, 0]), y + np.array([0, 0, 1]), crs)
        if np.abs(np.hypot(*steps) - 1).max() < 0.01 and np.linalg.det(steps) > 0:
            return code
    (longitude,), (latitude,) = crs_tools.convert(
        np.array([x]), np.array([y]), crs, crs_tools.WGS84
    )
    return (32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)


def _whole_rings(shapes: Array, origin: Array) -> Iterator[list[Array]]:
    """Each polygon's rings in whole steps from ``origin``, the outer one counter-clockwise."""
    shapes = shapely.transform(shapes, lambda xy: (xy - origin) / _STEP)
    # Where a courtyard touches the outer wall at a point, the solid would not be a manifold.
    touching = ~shapely.is_simple(shapely.boundary(shapes))
    shapes[touching] = shapely.buffer(shapes[touching], -5, join_style="mitre")
    for shape in shapely.orient_polygons(shapely.set_precision(shapes, 1)):
        largest = max(shapely.get_parts(shape), key=shapely.area)
        yield [
            shapely.get_coordinates(ring)[:-1].astype(int) for ring in shapely.get_rings(largest)
        ]


def _block(
    rings: list[Array], height: float | None, ground: float, first: int
) -> tuple[dict[str, Any], Array]:
    """The geometry, and its vertices, numbered from ``first``. With no height, the footprint."""
    corners, ends = np.concatenate(rings), np.cumsum([first, *map(len, rings)]).tolist()
    floor: Face = [list(range(*span)) for span in pairwise(ends)]
    base = round(ground / _STEP)
    below = np.insert(corners, 2, base, axis=1)
    if height is None:
        return {"type": "MultiSurface", "lod": "0", "boundaries": [floor]}, below
    up = len(corners)
    above = np.insert(corners, 2, base + round(max(height, _LOWEST_BLOCK) / _STEP), axis=1)
    walls = [[[a, b, b + up, a + up]] for ring in floor for a, b in pairwise([*ring, ring[0]])]
    roof = [[vertex + up for vertex in ring] for ring in floor]
    solid = {
        "type": "Solid",
        "lod": "1",
        "boundaries": [[[ring[::-1] for ring in floor], roof, *walls]],
        "semantics": {"surfaces": _SEMANTICS, "values": [[0, 1, *[2] * len(walls)]]},
    }
    return solid, np.concatenate([below, above])
