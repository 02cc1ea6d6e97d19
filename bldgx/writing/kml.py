"""Buildings as KML or KMZ for Google Earth, extruded where they have a height."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import pyarrow
from pyarrow import types

from bldgx.core.buildings import STATUSES
from bldgx.core.locations import suffix
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.writing.blocks import (
    as_text,
    attribute_texts,
    blocks_of,
    flat_rings,
    in_degrees,
    statuses_of,
)

_NOT_IN_XML = (*range(0x20), *range(0xD800, 0xE000), 0xFFFE, 0xFFFF)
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
_ENTITIES = {"\r": "&#13;", "\n": "&#10;", "\t": "&#9;"}
_ENTITIES |= {'"': "&quot;", "&": "&amp;", "<": "&lt;", ">": "&gt;"}
_SPELLINGS = {code: f"\\u{code:04x}" for code in _NOT_IN_XML} | str.maketrans(_ENTITIES)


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
            f"<BalloonStyle><text>{_text(text)}</text></BalloonStyle></Style>\n"
        )
    yield '<Schema name="fields" id="fields">'
    yield from (
        f'<SimpleField name="{_text(name)}" type="{kind}"/>' for name, kind in kinds.items()
    )
    yield "</Schema>\n"
    for blocks in blocks_of(in_degrees(batch, layer.crs) for batch in batches):
        for rings, values, status, height in zip(
            flat_rings(blocks.polygons),
            attribute_texts(blocks, _speller),
            statuses_of(blocks),
            blocks.heights.tolist(),
            strict=True,
        ):
            yield (
                f"<Placemark>{f'<name>{status}</name>' if status else ''}"
                f"<styleUrl>#{status or 'block'}</styleUrl>"
                '<ExtendedData><SchemaData schemaUrl="#fields">'
                f"{''.join(values)}</SchemaData></ExtendedData>"
                f"{_polygon(rings, height)}</Placemark>\n"
            )
    yield "</Document></kml>\n"


def _speller(name: str) -> Callable[[object], str]:
    start = f'<SimpleData name="{_text(name)}">'

    def spell(value: object) -> str:
        # Multiplying by 1 turns a truth value into a number.
        return (
            f"{start}{value * 1 if isinstance(value, (int, float)) else _text(value)}</SimpleData>"
        )

    return spell


def _polygon(rings: list[tuple[float, ...]], height: float) -> str:
    raised = "<extrude>1</extrude><altitudeMode>relativeToGround</altitudeMode>" * (height > 0)
    point, sides = "%.9f,%.9f" + (f",{height:.2f}" if height > 0 else ""), []
    for index, ring in enumerate(rings):
        side = "innerBoundaryIs" if index else "outerBoundaryIs"
        points = " ".join([point] * (len(ring) // 2)) % ring
        sides.append(
            f"<{side}><LinearRing><coordinates>{points}</coordinates></LinearRing></{side}>"
        )
    return f"<Polygon>{raised}{''.join(sides)}</Polygon>"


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
    return as_text(value).translate(_SPELLINGS)
