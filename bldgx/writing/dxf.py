"""Buildings as closed polylines in DXF release 12, which every CAD program opens."""

import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import shapely

from bldgx.core.tables import FeatureBatch, Layer
from bldgx.errors import InputError
from bldgx.reading import crs as crs_tools
from bldgx.writing.blocks import (
    CHOSEN_SCALE,
    Blocks,
    as_text,
    attribute_texts,
    blocks_of,
    flat_rings,
    in_true_size,
    metric_code,
    scale_errors,
    statuses_of,
)

_APPLICATION = "BLDGX"
_LONGEST_TEXT = 250
_MOST_EXTENDED_DATA = 16_383  # bytes on one entity
_UNPRINTABLE = re.compile(r"[^ -\[\]_-~]")
_CHARACTER = re.compile(r"\\U\+D[89AB]..\\U\+....|\\U\+....|.")
# DXF is pairs of lines: a group code, and its value.
_START = (
    "0 SECTION 2 HEADER 9 $ACADVER 1 AC1009 0 ENDSEC "
    f"0 SECTION 2 TABLES 0 TABLE 2 APPID 70 1 0 APPID 2 {_APPLICATION} 70 0 0 ENDTAB 0 ENDSEC "
    "0 SECTION 2 ENTITIES "
).replace(" ", "\n")


def write_dxf(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Write each ring at its ground level, with its height as the polyline's thickness.

    DXF cannot name a CRS, so that goes into a ``.prj`` file beside it. Degrees, Web Mercator and
    other distorted maps are of no use for drawing, and become the UTM zone.
    """
    crs, unit = layer.crs, 1.0
    with path.open("w", encoding="ascii", newline="\r\n") as file:
        file.write(_START)
        for number, blocks in enumerate(blocks_of(batches)):
            polygons = blocks.polygons
            if crs is not None and number == 0:
                crs = _drawing_crs(crs, polygons[0])
                unit = crs_tools.metres_in_unit(crs)
            if layer.crs and crs and crs_tools.is_on_earth(crs):
                polygons = in_true_size(polygons, layer.crs, crs)
            levels = (blocks.grounds / unit).tolist(), (blocks.heights / unit).tolist()
            for rings, groups, status, ground, height in zip(
                flat_rings(polygons),
                attribute_texts(blocks, _speller),
                statuses_of(blocks),
                *levels,
                strict=True,
            ):
                level = f"30\n{ground:.3f}\n"
                thickness = f"39\n{height:.3f}\n" if height > 0 else ""
                notes = _extended_data(groups, blocks)
                # Changes get a layer for each status, since a drawing shows no attributes.
                on = f"8\n{(status or 'buildings').upper()}\n"
                for ring in rings:
                    vertices = f"0\nVERTEX\n{on}10\n%.4f\n20\n%.4f\n{level}" * (len(ring) // 2 - 1)
                    file.write(
                        f"0\nPOLYLINE\n{on}66\n1\n10\n0\n20\n0\n{level}{thickness}70\n1\n"
                        f"{notes}{vertices % ring[:-2]}0\nSEQEND\n{on}"
                    )
                    on = "8\nCOURTYARDS\n"
        file.write("0\nENDSEC\n0\nEOF\n")
    if crs is not None:
        described = crs_tools.parse(crs)
        path.with_suffix(".prj").write_text(described.to_wkt("WKT1_ESRI"), encoding="utf-8")


def _drawing_crs(crs: str, first: shapely.Polygon) -> str:
    if not crs_tools.is_on_earth(crs):
        return crs
    described, corner = crs_tools.parse(crs), shapely.get_coordinates(first)[:1]
    is_unfit = described.is_geographic or described.to_epsg() == 3857
    if is_unfit or scale_errors(corner, crs, crs_tools.metres_in_unit(crs))[0] > CHOSEN_SCALE:
        return f"EPSG:{metric_code(crs, first)}"
    return crs


def _extended_data(groups: tuple[str, ...], blocks: Blocks) -> str:
    text = "".join(groups)
    if len(text) > _MOST_EXTENDED_DATA:
        longest = blocks.attributes.column_names[groups.index(max(groups, key=len))]
        raise InputError(
            "A DXF drawing holds 16 kB of attributes for each building, and one has more, most of "
            f"it in the field {longest}; shorten or remove that field, or use .gpkg."
        )
    return text and f"1001\n{_APPLICATION}\n{text}"


def _speller(name: str) -> Callable[[object], str]:
    return partial(_groups, _escaped(name).replace("=", "\\U+003D"))


def _groups(name: str, value: object) -> str:
    """One group for NAME=VALUE or, if that is too long, several between braces."""
    text = f"{name}={value if isinstance(value, float) else _escaped(as_text(value))}"
    if len(text) <= _LONGEST_TEXT:
        return f"1000\n{text}\n"
    parts = [""]
    for character in _CHARACTER.findall(text):
        if len(parts[-1]) + len(character) > _LONGEST_TEXT:
            parts.append("")
        parts[-1] += character
    return "1002\n{\n" + "".join(f"1000\n{part}\n" for part in parts) + "1002\n}\n"


def _escaped(text: str) -> str:
    """Escape all but printable ASCII, so that no value can end its line and start another."""
    return _UNPRINTABLE.sub(_escapes, text)


def _escapes(found: re.Match[str]) -> str:
    """An escape has 16 bits, so a character beyond those takes two, as in UTF-16."""
    units = found[0].encode("utf-16-be").hex(" ", 2).upper().split()
    return "".join(f"\\U+{unit}" for unit in units)
