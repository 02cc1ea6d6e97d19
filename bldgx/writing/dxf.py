"""Buildings as closed polylines in DXF release 12, which every CAD program opens."""

import re
from collections.abc import Iterable
from pathlib import Path

import shapely

from bldgx.core.buildings import STATUSES
from bldgx.core.tables import FeatureBatch, Layer
from bldgx.reading import crs as crs_tools
from bldgx.writing.blocks import blocks_of, metric_code, rows_of

_APPLICATION = "BLDGX"
_LONGEST_TEXT = 250
# DXF is pairs of lines: a group code, and its value.
_START = (
    "0 SECTION 2 HEADER 9 $ACADVER 1 AC1009 0 ENDSEC "
    f"0 SECTION 2 TABLES 0 TABLE 2 APPID 70 1 0 APPID 2 {_APPLICATION} 70 0 0 ENDTAB 0 ENDSEC "
    "0 SECTION 2 ENTITIES "
).replace(" ", "\n")


def write_dxf(path: Path, layer: Layer, batches: Iterable[FeatureBatch]) -> None:
    """Write each ring at its ground level, with its height as the polyline's thickness.

    DXF cannot name a CRS, so that goes into a ``.prj`` file beside it. Degrees and Web Mercator
    are of no use for drawing, and become the UTM zone.
    """
    crs, unit = layer.crs, 1.0
    with path.open("w", encoding="ascii", newline="\r\n") as file:
        file.write(_START)
        for number, blocks in enumerate(blocks_of(batches)):
            if crs is not None and number == 0:
                own = crs_tools.parse(crs)
                if own.is_geographic or own.to_epsg() == 3857:
                    crs = f"EPSG:{metric_code(crs, blocks.polygons[0])}"
                unit = crs_tools.parse(crs).axis_info[0].unit_conversion_factor
            polygons = crs_tools.reproject(blocks.polygons, layer.crs, crs)
            levels = (blocks.grounds / unit).tolist(), (blocks.heights / unit).tolist()
            for polygon, row, ground, height in zip(
                polygons, rows_of(blocks), *levels, strict=True
            ):
                thickness = f"39\n{height:.3f}\n" if height > 0 else ""
                notes = "".join(
                    f"1000\n{_text(f'{k}={v}')}\n" for k, v in row.items() if v is not None
                )
                for index, ring in enumerate(shapely.get_rings(polygon)):
                    on = f"8\n{'COURTYARDS' if index else _layer_of(row)}\n"
                    file.write(
                        f"0\nPOLYLINE\n{on}66\n1\n10\n0\n20\n0\n30\n{ground:.3f}\n{thickness}70\n1\n"
                    )
                    file.write(f"1001\n{_APPLICATION}\n{notes}" if notes else "")
                    file.writelines(
                        f"0\nVERTEX\n{on}10\n{x:.4f}\n20\n{y:.4f}\n30\n{ground:.3f}\n"
                        for x, y in shapely.get_coordinates(ring)[:-1].tolist()
                    )
                    file.write(f"0\nSEQEND\n{on}")
        file.write("0\nENDSEC\n0\nEOF\n")
    if crs is not None:
        described = crs_tools.parse(crs)
        path.with_suffix(".prj").write_text(described.to_wkt("WKT1_ESRI"), encoding="utf-8")


def _layer_of(row: dict[str, object]) -> str:
    """Changes get a layer for each status, since a drawing shows no attributes."""
    return str(row["status"]).upper() if row.get("status") in STATUSES else "BUILDINGS"


def _text(text: str) -> str:
    """Escape all but printable ASCII, so that no value can end its line and start another."""
    escaped = re.sub(r"[^ -\[\]_-~]", lambda found: f"\\U+{min(ord(found[0]), 0xFFFD):04X}", text)
    return re.sub(r"\\(U(\+\w{0,3})?)?$", "", escaped[:_LONGEST_TEXT])
