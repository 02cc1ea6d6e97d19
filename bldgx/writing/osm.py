"""OpenStreetMap XML for review in JOSM: new buildings, or a file with some of its own edited."""

import itertools
import re
import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import TextIO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import shapely

from bldgx.core.tables import FeatureBatch, Layer
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.reading.vectors.files import decompressed
from bldgx.writing.blocks import LOWEST_BLOCK, Blocks, blocks_of, in_degrees

# OpenStreetMap stores degrees to seven decimals.
STEPS_PER_DEGREE = 10**7
# A field named building is taken for the tag if it is spelt as OpenStreetMap's values are.
_KIND = re.compile("[a-z_]{1,40}")
_ORDER = {"node": 1, "way": 2, "relation": 3}


def write_buildings(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Writes new objects to a file that JOSM refuses to upload, and holds one batch at a time."""
    with (
        tempfile.TemporaryDirectory(dir=path.parent) as folder,
        closing(sqlite3.connect(Path(folder, "nodes"))) as known,
        Path(folder, "ways").open("w+", encoding="utf-8", newline="\n") as ways,
        Path(folder, "relations").open("w+", encoding="utf-8", newline="\n") as relations,
        path.open("w", encoding="utf-8", newline="\n") as file,
    ):
        file.write('<?xml version="1.0" encoding="UTF-8"?>\n')
        file.write(f'<osm version="0.6" upload="never" generator="bldgx {__version__}">\n')
        objects = _NewObjects(known, file, ways, relations)
        for blocks in blocks_of(in_degrees(batch, layer.crs) for batch in batches):
            objects.add(blocks)
        for later in (ways, relations):
            later.seek(0)
            shutil.copyfileobj(later, file)
        file.write("</osm>\n")


class _NewObjects:
    """Writes each kind of object to its own file. ``known`` keeps the nodes' places on disk."""

    def __init__(
        self, known: sqlite3.Connection, nodes: TextIO, ways: TextIO, relations: TextIO
    ) -> None:
        self._known, self._files = known, {"node": nodes, "way": ways, "relation": relations}
        self._counts = Counter[str]()
        known.execute("PRAGMA journal_mode = OFF")
        known.execute("CREATE TABLE nodes (x, y, number, PRIMARY KEY (x, y)) WITHOUT ROWID")

    def add(self, blocks: Blocks) -> None:
        table, heights = blocks.attributes, blocks.heights.tolist()
        kinds = table["building"].to_pylist() if "building" in table.column_names else []
        for polygon, height, kind in itertools.zip_longest(blocks.polygons, heights, kinds):
            is_kind = isinstance(kind, str) and _KIND.fullmatch(kind)
            tags = _tag("building", kind if is_kind else "yes")
            if height > LOWEST_BLOCK:
                tags += _tag("height", f"{round(height, 1):g}")
            outer, *inner = map(self._references, (polygon.exterior, *polygon.interiors))
            if not inner:
                self._write("way", outer + tags)
                continue
            members = "".join(
                f'    <member type="way" ref="{self._write("way", ring)}" role="{role}"/>\n'
                for ring, role in zip(
                    [outer, *inner], ["outer", *["inner"] * len(inner)], strict=True
                )
            )
            self._write("relation", members + _tag("type", "multipolygon") + tags)

    def _references(self, ring: shapely.LinearRing) -> str:
        places = np.rint(shapely.get_coordinates(ring) * STEPS_PER_DEGREE).astype(int).tolist()
        return "".join(
            f'    <nd ref="{self._node(*xy)}"/>\n' for xy, _ in itertools.groupby(places)
        )

    def _node(self, x: int, y: int) -> int:
        found = self._known.execute("SELECT number FROM nodes WHERE x = ? AND y = ?", (x, y))
        if row := found.fetchone():
            return int(row[0])
        self._counts["node"] += 1
        number = -self._counts["node"]
        self._known.execute("INSERT INTO nodes VALUES (?, ?, ?)", (x, y, number))
        place = f'lat="{y / STEPS_PER_DEGREE:.7f}" lon="{x / STEPS_PER_DEGREE:.7f}"'
        self._files["node"].write(f'  <node id="{number}" visible="true" {place}/>\n')
        return number

    def _write(self, kind: str, body: str) -> int:
        self._counts[kind] += 1
        number = -self._counts[kind]
        self._files[kind].write(f'  <{kind} id="{number}" visible="true">\n{body}  </{kind}>\n')
        return number


def _tag(key: str, value: str) -> str:
    return f'    <tag k="{key}" v="{value}"/>\n'


class OsmEdits:
    """Edited ways keep their ids, versions and tags. All other objects stay as they are."""

    def __init__(self, source: Path) -> None:
        try:
            with decompressed(source) as plain:
                self._root = root = ElementTree.parse(plain).getroot()
        except (ElementTree.ParseError, OSError):
            root = Element("")
        if root.tag != "osm":
            raise InputError(
                f"An .osm output needs a register in OpenStreetMap's XML, and {source} is not; "
                "save the area from JOSM, or write a .gpkg."
            )
        self._objects = {
            f"{element.tag}/{element.get('id')}": element
            for element in root
            if element.tag in _ORDER
        }
        self._nodes = {
            _place(float(node.attrib["lon"]), float(node.attrib["lat"])): node.get(
                "ref" if node.tag == "nd" else "id", ""
            )
            for node in itertools.chain(root.iterfind("way/nd"), root.iterfind("node"))
            if node.get("lat") and node.get("action") != "delete"
        }
        self._uses = Counter(f"node/{nd.get('ref')}" for nd in root.iterfind("way/nd"))
        self._uses.update(
            f"{member.get('type')}/{member.get('ref')}"
            for member in root.iterfind("relation/member")
        )
        lowest = min((int(element.get("id", 0)) for element in self._objects.values()), default=0)
        self._numbers = map(str, itertools.count(min(lowest, 0) - 1, -1))

    def obstacle(self, name: str, shape: shapely.Geometry | None) -> str | None:
        """Say why an object cannot safely be given this shape, or be deleted if that is None."""
        way = self._objects[name]
        if way.tag != "way" or (
            shape is not None and len(shapely.get_rings(shapely.get_parts(shape))) > 1
        ):
            return "it is, or would become, a multipolygon relation"
        if way.get("version") is None and int(way.attrib["id"]) > 0:
            return "the file has no version for it; download the area with its metadata"
        if shape is None and self._uses[name]:
            return "it is a member of a relation"
        nodes = (self._objects.get(f"node/{nd.get('ref')}") for nd in way.iterfind("nd"))
        if any(node is not None and node.find("tag") is not None for node in nodes):
            return "one of its nodes has tags, such as an entrance"
        return None

    def remove(self, name: str) -> None:
        way = self._objects[name]
        way.set("action", "delete")
        self._uses.subtract(f"node/{nd.get('ref')}" for nd in way.iterfind("nd"))

    def change(self, name: str, polygon: shapely.Polygon) -> None:
        self.remove(name)
        way = self._objects[name]
        way[:] = [*self._references(polygon.exterior), *way.iterfind("tag")]
        way.set("action", "modify")

    def add(self, shape: shapely.Geometry) -> None:
        ways = []
        for polygon in shapely.get_parts(shape):
            for index, ring in enumerate(shapely.get_rings(polygon)):
                ways.append((self._new("way"), "inner" if index else "outer"))
                ways[-1][0].extend(self._references(ring))
        building = ways[0][0]
        if len(ways) > 1:
            building = self._new("relation")
            for way, role in ways:
                SubElement(building, "member", type="way", ref=way.attrib["id"], role=role)
            SubElement(building, "tag", k="type", v="multipolygon")
        SubElement(building, "tag", k="building", v="yes")

    def write(self, path: Path) -> None:
        root = self._root
        for name, uses in self._uses.items():
            if not uses and (node := self._objects.get(name)) is not None and node.get("version"):
                node.set("action", "delete")
        root[:] = sorted(root, key=lambda element: _ORDER.get(element.tag, 0))
        root.attrib |= {"upload": "never", "generator": f"bldgx {__version__}"}
        ElementTree.indent(root)
        ElementTree.ElementTree(root).write(path, "UTF-8", xml_declaration=True)

    def _references(self, ring: shapely.LinearRing) -> list[Element]:
        """Return a ring's nodes. One that exists at the same place is used again."""
        numbers = []
        for x, y in shapely.get_coordinates(ring).tolist():
            if (place := _place(x, y)) not in self._nodes:
                node = self._new("node")
                node.attrib |= {"lat": f"{y:.7f}", "lon": f"{x:.7f}"}
                self._nodes[place] = node.attrib["id"]
            numbers.append(self._nodes[place])
        self._uses.update(f"node/{number}" for number in numbers)
        return [Element("nd", ref=number) for number, _ in itertools.groupby(numbers)]

    def _new(self, kind: str) -> Element:
        return SubElement(self._root, kind, id=next(self._numbers), action="modify", visible="true")


def _place(x: float, y: float) -> tuple[int, ...]:
    return tuple(np.rint(np.array([x, y]) * STEPS_PER_DEGREE).astype(int).tolist())
