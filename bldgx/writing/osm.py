"""Buildings as an OpenStreetMap XML file, for review in JOSM."""

import itertools
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.version import __version__

# OpenStreetMap stores degrees to seven decimals.
STEPS_PER_DEGREE = 10**7
_BUILDING = '    <tag k="building" v="yes"/>\n'


def write_osm(path: Path, batches: Iterable[Array]) -> None:
    """Polygons in WGS 84, as new objects in a file that JOSM refuses to upload."""
    nodes: dict[tuple[int, int], int] = {}
    ways: list[str] = []
    relations: list[str] = []

    def way(ring: shapely.LinearRing, tags: str) -> int:
        points = np.rint(shapely.get_coordinates(ring) * STEPS_PER_DEGREE).astype(int).tolist()
        numbers = (nodes.setdefault((x, y), -1 - len(nodes)) for x, y in points)
        members = "".join(f'    <nd ref="{number}"/>\n' for number, _ in itertools.groupby(numbers))
        ways.append(f'  <way id="{-1 - len(ways)}" visible="true">\n{members}{tags}  </way>\n')
        return -len(ways)

    for batch in batches:
        for polygon in shapely.get_parts(batch):
            outer = way(polygon.exterior, "" if polygon.interiors else _BUILDING)
            if polygon.interiors:
                rings = [
                    (outer, "outer"),
                    *((way(ring, ""), "inner") for ring in polygon.interiors),
                ]
                members = "".join(
                    f'    <member type="way" ref="{n}" role="{role}"/>\n' for n, role in rings
                )
                relations.append(
                    f'  <relation id="{-1 - len(relations)}" visible="true">\n{members}'
                    f'    <tag k="type" v="multipolygon"/>\n{_BUILDING}  </relation>\n'
                )
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n')
        file.write(f'<osm version="0.6" upload="never" generator="bldgx {__version__}">\n')
        for (x, y), number in nodes.items():
            place = f'lat="{y / STEPS_PER_DEGREE:.7f}" lon="{x / STEPS_PER_DEGREE:.7f}"'
            file.write(f'  <node id="{number}" visible="true" {place}/>\n')
        file.writelines([*ways, *relations, "</osm>\n"])
