"""Buildings as KML or KMZ for Google Earth, extruded where they have a height."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from xml.sax.saxutils import escape

import pyarrow
import shapely
from pyarrow import types

from bldgx.core.buildings import STATUSES
from bldgx.core.locations import suffix
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.writing.blocks import as_text, blocks_of, in_degrees, rows_of

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# These are the line's and the fill's colours, as alpha, blue, green and red.
_COLOURS = {
    "block": ("ff009fe6", "b0e9b456"),
    "new": ("ff739e00", "b0739e00"),
    "gone": ("ff005ed5", "b0005ed5"),
    "changed": ("ff42e4f0", "b042e4f0"),
    "same": ("ffe9b456", "30e9b456"),
    "unseen": ("ffaaaaaa", "30aaaaaa"),
}
# A parser would turn a bare one of these white spaces into another.
_ENTITIES = {'"': "&quot;", "\r": "&#13;", "\n": "&#10;", "\t": "&#9;"}


def write_kml(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    if suffix(path) == ".kml":
        with path.open("w", encoding="utf-8") as file:
            file.writelines(_lines(layer, batches))
        return
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive,
        io.TextIOWrapper(archive.open("doc.kml", "w"), encoding="utf-8") as packed,
    ):
        packed.writelines(_lines(layer, batches))


def _lines(layer: Layer, batches: Iterable[FeatureBatch]) -> Iterator[str]:
    kinds = {field.name: _kind(field.type) for field in layer.schema}
    # Google Earth shows a balloon as a web page, so only numbers go into it, and no one's text.
    shown = [
        name for name, kind in kinds.items() if kind != "string" and re.fullmatch(r"\w+", name)
    ]
    balloon = "<br>".join(f"{name}: $[fields/{name}]" for name in shown) or "Building"
    yield '<?xml version="1.0" encoding="UTF-8"?>\n<kml xmlns="http://www.opengis.net/kml/2.2">\n'
    yield f"<Document><name>{_text(layer.name)}</name>\n"
    for style in ("block", *(STATUSES if "status" in kinds else ())):
        line, fill = _COLOURS[style]
        text = balloon if style == "block" else f"status: {style}<br>{balloon}"
        yield (
            f'<Style id="{style}"><LineStyle><color>{line}</color><width>1.5</width></LineStyle>'
            f"<PolyStyle><color>{fill}</color></PolyStyle>"
            f"<BalloonStyle><text>{escape(text)}</text></BalloonStyle></Style>\n"
        )
    yield '<Schema name="fields" id="fields">'
    yield from (
        f'<SimpleField name="{_text(name)}" type="{kind}"/>' for name, kind in kinds.items()
    )
    yield "</Schema>\n"
    for blocks in blocks_of(in_degrees(batch, layer.crs) for batch in batches):
        for polygon, row, height in zip(
            blocks.polygons, rows_of(blocks), blocks.heights.tolist(), strict=True
        ):
            values = "".join(
                f'<SimpleData name="{_text(name)}">'
                f"{_text(int(value) if isinstance(value, bool) else value)}</SimpleData>"
                for name, value in row.items()
                if value is not None
            )
            status = row["status"] if row.get("status") in STATUSES else None
            yield (
                f"<Placemark>{f'<name>{status}</name>' if status else ''}"
                f"<styleUrl>#{status or 'block'}</styleUrl>"
                '<ExtendedData><SchemaData schemaUrl="#fields">'
                f"{values}</SchemaData></ExtendedData>{_polygon(polygon, height)}</Placemark>\n"
            )
    yield "</Document></kml>\n"


def _polygon(polygon: shapely.Polygon, height: float) -> str:
    raised = "<extrude>1</extrude><altitudeMode>relativeToGround</altitudeMode>" * (height > 0)
    up, rings = f",{height:.2f}" if height > 0 else "", []
    for index, ring in enumerate(shapely.get_rings(polygon)):
        side = "innerBoundaryIs" if index else "outerBoundaryIs"
        points = " ".join(f"{x:.9f},{y:.9f}{up}" for x, y in shapely.get_coordinates(ring).tolist())
        rings.append(
            f"<{side}><LinearRing><coordinates>{points}</coordinates></LinearRing></{side}>"
        )
    return f"<Polygon>{raised}{''.join(rings)}</Polygon>"


def _kind(kind: pyarrow.DataType) -> str:
    if types.is_boolean(kind):
        return "bool"
    if types.is_floating(kind):
        return "double"
    # KML's whole numbers have 31 bits and a sign, so wider ones are kept as text.
    fits = types.is_integer(kind) and kind.bit_width + types.is_unsigned_integer(kind) <= 32
    return "int" if fits else "string"


def _text(value: object) -> str:
    """A character that XML cannot hold is spelt as in JSON."""
    spelt = _NOT_IN_XML.sub(lambda found: f"\\u{ord(found[0]):04x}", as_text(value))
    return escape(spelt, _ENTITIES)
