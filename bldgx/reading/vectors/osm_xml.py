"""The buildings in OpenStreetMap XML, as the API, JOSM and Overpass write it.

GDAL's reader needs nodes before ways, misses coordinates that are given inside a way, and keeps
what an editor has marked as deleted.
"""

from collections import Counter
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np
import pyarrow
import shapely

from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.reading import wkb as wkb_tools
from bldgx.reading.vectors.columns import as_text, unused_name
from bldgx.reading.vectors.features import Features

# Only this many of the commonest tags get a field each. The others share one, as JSON.
_MOST_TAGS = 64

Point = tuple[float, float]
Way = list[str | Point]
"""For each node, its coordinates if they were given in place, and otherwise its id."""


def read_osm(path: Path, name: str) -> Features:
    """Each way or multipolygon that is tagged as a building, with ids such as ``way/123``."""
    nodes: dict[str, Point] = {}
    ways: dict[str, Way] = {}
    buildings: dict[str, tuple[list[str | Way], dict[str, str]]] = {}
    skipped, incomplete = Counter[str](), None
    try:
        with path.open("rb") as file:
            for _, element in iterparse(file):
                if element.tag == "remark":
                    incomplete = f"the server remarked: {' '.join((element.text or '').split())}"
                if element.tag not in ("node", "way", "relation"):
                    continue
                number = element.get("id", "")
                tags = {tag.get("k", ""): tag.get("v", "") for tag in element.findall("tag")}
                is_building = element.tag != "node" and tags.get("building", "no") != "no"
                if element.get("action") == "delete" or element.get("visible") == "false":
                    skipped.update(["deleted in the editor"] * is_building)
                    is_building = False
                elif element.tag == "node" and (point := _point(element)):
                    nodes[number] = point
                elif element.tag == "way":
                    ways[number] = _way(element) or ways.get(number, [])
                if is_building and (element.tag == "way" or tags.get("type") != "building"):
                    members = element.findall("member[@type='way']")
                    parts = [_way(member) or member.get("ref", "") for member in members]
                    buildings[f"{element.tag}/{number}"] = parts or [number], tags
                element.clear()
    except (ParseError, ValueError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}); get it again.") from error

    shapes, rows = [], []
    for key, (parts, tags) in buildings.items():
        lines = [
            [nodes.get(node) if isinstance(node, str) else node for node in way]
            for way in (ways.get(part, []) if isinstance(part, str) else part for part in parts)
        ]
        if all(len(line) > 1 and None not in line for line in lines):
            is_ring = len(lines) == 1 and len(lines[0]) > 3 and lines[0][0] == lines[0][-1]
            outline = shapely.MultiLineString(lines)
            shapes.append(shapely.Polygon(lines[0]) if is_ring else shapely.build_area(outline))
            rows.append({**tags, "id": key})
        else:
            skipped["whose nodes are missing"] += 1
    wkb = wkb_tools.dump(np.array(shapes, object))
    return Features(wkb, crs_tools.WGS84, _table(rows), skipped=+skipped, incomplete=incomplete)


def _table(rows: list[dict[str, str]]) -> pyarrow.Table:
    common = dict(Counter(key for row in rows for key in row).most_common(_MOST_TAGS))
    columns = {key: [row.get(key) for row in rows] for key in common}
    others = [{key: value for key, value in row.items() if key not in common} for row in rows]
    if any(others):
        columns[unused_name("other_tags", common)] = [as_text(tags or None) for tags in others]
    return pyarrow.table({"id": pyarrow.array([], "string"), **columns})


def _point(element: Element) -> Point | None:
    return (
        (float(element.get("lon", "")), float(element.attrib["lat"]))
        if element.get("lat")
        else None
    )


def _way(element: Element) -> Way:
    return [_point(node) or node.get("ref", "") for node in element.findall("nd")]
