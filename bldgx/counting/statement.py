"""One page for a client: the figures in plain words, a map, the method and the sources."""

import base64
import html
from importlib.resources import files
from string import Template

import cv2
import numpy as np
import pyarrow
import shapely

from bldgx.core.arrays import Array
from bldgx.core.privacy import file_name, shown_value, without_folders
from bldgx.core.version import __version__
from bldgx.counting.census import Census, metric_crs
from bldgx.counting.planes import is_true_at
from bldgx.counting.zones import Zones
from bldgx.reading import crs as crs_tools
from bldgx.results import Count
from bldgx.review.backdrop import encode, paint_outlines
from bldgx.writing.blocks import CHOSEN_SCALE

_MAP_SIDE = 1100
_MOST_OUTLINES = 30_000
_MOST_ROWS = 200
_MOST_NAMES = 6
_HEADINGS = {
    "buildings": "Buildings found",
    "area_m2": "Roof area, m²",
    "zone_km2": "Zone, km²",
    "per_km2": "Buildings per km²",
}


def render_statement(
    count: Count, census: Census, zones: Zones | None, cells: tuple[Array, str | None] | None
) -> str:
    """Every text that comes from a file is escaped, and the page runs no script."""
    page = Template(files(__package__).joinpath("statement.html").read_text(encoding="utf-8"))
    drawn = ["Buildings are dark."]
    drawn += ["Zones have blue borders."] * (zones is not None)
    drawn += ["The checked cells are orange."] * (cells is not None)
    names = [account.name for account in count.inputs]
    notes = [without_folders(warning, names) for warning in count.warnings]
    return page.substitute(
        figures=_paragraphs(_figures(count)),
        map=_map(census, zones, cells),
        legend=" ".join(drawn),
        zones=_zone_table(zones.table) if zones else "",
        method=_paragraphs(_method(count)),
        sources="".join(
            f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>"
            for name, text in _sources(census).items()
        ),
        notes="<h2>Cautions</h2>" + _paragraphs(notes) if notes else "",
    )


def _paragraphs(texts: list[str]) -> str:
    return "\n".join(f"<p>{html.escape(text)}</p>" for text in texts)


def _figures(count: Count) -> list[str]:
    found = f"{count.buildings:,} buildings were found, with {count.area_m2:,.0f} m² of roof."
    if count.estimate is None:
        return [
            found,
            "This count is unchecked. Where houses touch, an automatic count can be far too low, "
            "and nothing here shows by how much.",
        ]
    texts = [
        f"The sampled area has about {count.estimate:,} buildings. With 95% confidence, the true "
        f"number lies between {count.low:,} and {count.high:,}.",
        f"{found} The estimate corrects the count in the sampled area by the errors seen in "
        f"{count.cells} checked cells.",
    ]
    if count.precision is not None:
        texts.append(
            f"About {count.precision:.0%} of the outlines that were found are right "
            f"({count.precision_low:.0%} to {count.precision_high:.0%})."
        )
    if count.recall is not None:
        texts.append(
            f"About {count.recall:.0%} of the true buildings have a right outline "
            f"({count.recall_low:.0%} to {count.recall_high:.0%})."
        )
    return texts


def _method(count: Count) -> list[str]:
    texts = ["Each outline counts as one building, in the zone or cell that holds its middle."]
    if count.estimate is not None:
        texts += [
            f"{count.cells} cells were drawn at random, with a greater chance where more buildings "
            "had been found, and the buildings in them were checked against the imagery. Each "
            "cell's "
            "error, divided by its chance of being drawn, was added to the count.",
            "An outline is right if it shares more than half of the ground that it and a true "
            "building cover together. The ranges allow for the luck of the draw. They do not allow "
            "for mistakes in the checking, or for buildings that the imagery does not show.",
        ]
    if count.more_cells:
        texts.append(f"Checking about {count.more_cells:,} more cells would halve the range.")
    return texts


def _sources(census: Census) -> dict[str, str]:
    layer = census.layer

    def distinct(field: str) -> str:
        values = (
            layer.attributes[field].drop_null().unique().to_pylist()
            if field in layer.attributes.column_names
            else []
        )
        names = sorted({shown_value(field, str(value)) for value in values})
        more = f", and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
        return ", ".join(names[:_MOST_NAMES]) + more or "not recorded"

    return {
        "Buildings": file_name(layer.name),
        "Model": file_name(layer.metadata.get("bldgx_model", "not recorded")),
        "Imagery": distinct("source"),
        "Date of the imagery": distinct("image_date"),
        "Counted with": f"bldgx {__version__}",
    }


def _zone_table(table: pyarrow.Table) -> str:
    attributes = table.column_names[: table.column_names.index("buildings")]
    names = ([n for n in attributes if "string" in str(table[n].type)] or attributes)[:2] + list(
        _HEADINGS
    )
    rows = table.select(names).sort_by([("buildings", "descending")])[:_MOST_ROWS].to_pylist()

    def cell(name: str, value: object) -> str:
        if name in _HEADINGS and value is None:
            return '<td class="number">not seen</td>'
        if name in _HEADINGS:
            return f'<td class="number">{value:,.{3 if name == "zone_km2" else 0}f}</td>'
        text = "(no name)" if value is None else shown_value(name, str(value))
        return f"<td>{html.escape(text)}</td>"

    head = "".join(f"<th>{html.escape(_HEADINGS.get(name, name))}</th>" for name in names)
    body = "".join(f"<tr>{''.join(cell(*pair) for pair in row.items())}</tr>\n" for row in rows)
    cut = f"<p>These are the {_MOST_ROWS} fullest of {len(table):,} zones.</p>" * (
        len(table) > _MOST_ROWS
    )
    return f"<h2>By zone</h2><table><tr>{head}</tr>\n{body}</table>{cut}"


def _map(census: Census, zones: Zones | None, cells: tuple[Array, str | None] | None) -> str:
    layer = census.layer
    if not len(census.rows):
        return ""
    crs = metric_crs(layer.crs, shapely.Point(census.points[0]))
    if not is_true_at(census.points, layer.crs, crs):
        # The mean of unit vectors is the middle on either side of the antimeridian.
        longitudes, latitudes = census.points_in(crs_tools.WGS84).T
        middle = np.angle(np.exp(1j * np.radians(longitudes)).sum(), deg=True)
        crs = crs_tools.centred_on(middle, latitudes.mean(), crs_tools.WGS84)
    points = census.points_in(crs)
    margin = 40 + 0.03 * np.ptp(points, axis=0).max()
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    scale = _MAP_SIDE / (high - low).max()
    picture = np.full((*np.ceil((high - low)[::-1] * scale).astype(int), 3), 250, np.uint8)

    def to_pixels(xy: Array) -> Array:
        return (xy - (low[0], high[1])) * (scale, -scale)

    def placed(shapes: Array, source_crs: str | None) -> Array:
        return shapely.transform(crs_tools.reproject(shapes, source_crs, crs), to_pixels)

    columns, rows = to_pixels(points).astype(int).T
    picture[rows, columns] = 70
    if len(points) <= _MOST_OUTLINES:
        for polygon in shapely.get_parts(placed(layer.shapes(census.rows), layer.crs)):
            rings = [
                np.rint(shapely.get_coordinates(ring) * 16 - 8).astype(np.int32)
                for ring in shapely.get_rings(polygon)
            ]
            cv2.fillPoly(picture, rings, (90, 90, 90), cv2.LINE_AA, 4)
    if zones is not None and len(zones.shapes) <= _MOST_OUTLINES:
        paint_outlines(picture, placed(zones.shapes, zones.crs), (0, 114, 178))
    if cells is not None:
        paint_outlines(picture, placed(*cells), (230, 120, 0), 2)
    # No scale holds all over a map of several continents.
    if is_true_at(census.points, layer.crs, crs, CHOSEN_SCALE):
        _paint_scale(picture, scale / crs_tools.metres_in_unit(crs))
    data = base64.b64encode(encode(picture, ".png")).decode()
    return f'<img alt="A map of the buildings, with north up" src="data:image/png;base64,{data}">'


def _paint_scale(picture: Array, scale: float) -> None:
    """``scale`` is in pixels for each metre."""
    metres, bottom = 10 ** int(np.log10(picture.shape[1] / scale / 3)), len(picture) - 12
    cv2.line(picture, (12, bottom), (12 + round(metres * scale), bottom), (0, 0, 0), 3)
    cv2.putText(
        picture,
        f"{metres:,} m",
        (12, bottom - 8),
        cv2.FONT_HERSHEY_SIMPLEX,
        0.55,
        (0, 0, 0),
        1,
        cv2.LINE_AA,
    )
