"""One page for a client: the figures in plain words, a map, the method and the sources."""

import html
from importlib.resources import files
from string import Template
from typing import Any

import numpy as np

from bldgx.core.account import listed_counts
from bldgx.core.privacy import file_name, shown_value
from bldgx.core.version import __version__
from bldgx.counting.census import Census
from bldgx.counting.checked_sample import Tally
from bldgx.counting.statement_map import Map
from bldgx.counting.survey import FEWEST_CELLS
from bldgx.counting.zones import Zones
from bldgx.reading import crs as crs_tools
from bldgx.reading.vectors.columns import is_text
from bldgx.results import Count

_MOST_ROWS = 200
_MOST_NAMES = 6
_AS_FOUND = {
    "buildings": "Buildings found",
    "area_m2": "Roof area, m²",
    "zone_km2": "Zone, km²",
    "per_km2": "Buildings per km²",
}
_ESTIMATED = {"estimate": "Estimate", "low": "From", "high": "To", "buildings": "Found"}
# Names must not cover each other on a phone. These are its map's width, a letter's and a line's
# height, in pixels.
_PHONE, _LETTER, _LINE = 340, 7.8, 18
_LONGEST_LABEL = 24
_TALLEST_MAP = 36  # em


def render_statement(
    count: Count, census: Census, zones: Zones | None, checked: Tally | None, drawn: Map | None
) -> str:
    """Every text that comes from a file is escaped, and the page runs no script."""
    page = Template(files(__package__).joinpath("statement.html").read_text(encoding="utf-8"))
    cautions = _cautions(count, census, checked) + (_zone_cautions(zones) if zones else [])
    return page.substitute(
        headline=html.escape(_headline(count)),
        cautions="".join(f"<li>{html.escape(text)}</li>" for text in cautions),
        figures=_paragraphs(_figures(count, checked)),
        map=_figure(drawn, zones, checked) if drawn else "",
        zones=_zone_table(zones) if zones and len(zones.shapes) else "",
        method=_paragraphs(_method(count, checked, zones)),
        sources="".join(
            f"<tr><th>{name}</th><td>{html.escape(text)}</td></tr>"
            for name, text in _sources(census).items()
        ),
    )


def _paragraphs(texts: list[str]) -> str:
    return "\n".join(f"<p>{html.escape(text)}</p>" for text in texts)


def _headline(count: Count) -> str:
    if count.estimate is None:
        return f"{count.buildings:,} buildings were found, with {count.area_m2:,.0f} m² of roof."
    if count.low == count.high and not count.more_cells:
        return f"The area has {count.estimate:,} buildings. All of it was checked."
    return (
        f"The sampled area has about {count.estimate:,} buildings. With 95% confidence, the true "
        f"number lies between {count.low:,} and {count.high:,}."
    )


def _cautions(count: Count, census: Census, checked: Tally | None) -> list[str]:
    """Return what the client must know to read the headline. The analyst gets the warnings."""
    texts = [
        "This counts roofs as seen from above, and not homes, households or people. One roof may "
        "cover several homes or none, and a roof that trees hide may be missed."
    ]
    if checked is None:
        texts.append(
            "This count is unchecked. Where houses touch, an automatic count can be far too low, "
            "and nothing here shows by how much."
        )
    else:
        if checked.found_total != count.buildings:
            texts.append(
                f"The estimate covers only the part of the map in which {checked.found_total:,} "
                f"of the {count.buildings:,} buildings were found."
            )
        if len(checked.cells) < FEWEST_CELLS and count.more_cells:
            texts.append(f"Only {count.cells} squares were checked, so the range is wide.")
        if checked.matches.is_same.all():
            texts.append("The check changed nothing that had been found, which is rare.")
    if skipped := census.layer.account("").skipped:
        texts.append(f"Some records of the file are not counted: {listed_counts(skipped)}.")
    if not crs_tools.is_on_earth(census.layer.crs):
        texts.append("The buildings have no known place on Earth, so their areas may be wrong.")
    return texts


def _zone_cautions(zones: Zones) -> list[str]:
    name = file_name(zones.name or "")
    texts = {
        f"Of the buildings that were found, {zones.outside:,} lie in no zone of {name}.": (
            zones.outside
        ),
        "Some zones overlap, so together they have more buildings than the total.": zones.twice,
        f"The imagery leaves out some or all of {zones.beyond_imagery:,} of the zones, and "
        "nothing is counted beyond it.": zones.beyond_imagery,
        f"The sample leaves out some or all of {zones.beyond_sample:,} of the zones, and "
        "nothing is estimated beyond it.": zones.beyond_sample,
    }
    return [text for text, number in texts.items() if number]


def _figures(count: Count, checked: Tally | None) -> list[str]:
    if checked is None:
        return []
    texts = [
        f"{count.buildings:,} buildings were found automatically, with {count.area_m2:,.0f} m² of "
        f"roof. In {count.cells:,} squares, {checked.found.sum():,} had been found, and a check "
        f"counted {checked.true.sum():,}. The estimate corrects the whole count by those errors."
    ]
    right, recalled = (
        ("stand on a true roof", "have an outline of their own")
        if checked.is_dotted
        else ("are right", "have a right outline")
    )
    if count.precision is not None:
        texts.append(
            f"About {count.precision:.0%} of the outlines that were found {right} "
            f"({count.precision_low:.0%} to {count.precision_high:.0%})."
        )
    if count.recall is not None:
        texts.append(
            f"About {count.recall:.0%} of the true buildings {recalled} "
            f"({count.recall_low:.0%} to {count.recall_high:.0%})."
        )
    return texts


def _method(count: Count, checked: Tally | None, zones: Zones | None) -> list[str]:
    texts = ["Each outline counts as one building, in the zone or square that holds its middle."]
    if checked is None:
        return texts
    texts += [
        f"{count.cells:,} squares of {checked.size:,.0f} m were drawn at random, with a greater "
        "chance where more roofs had been found, and were checked against the imagery. Each "
        "square's error, divided by its chance of being drawn, was added to the count.",
        "Each true roof was marked with a dot. An outline that covers several has counted only one."
        if checked.is_dotted
        else "An outline is right if it shares more than half of the ground that it and a true "
        "building cover together.",
        "The ranges allow for the luck of the draw. They do not allow for mistakes in the "
        "checking, or for buildings that the imagery does not show.",
    ]
    if zones is not None and count.more_cells:
        texts.append(
            "A zone's estimate rests on the squares within it, and on the others where it has few. "
            "Its range is therefore wider, and the ranges do not add up to that of the total."
        )
    if count.more_cells:
        texts.append(f"Checking about {count.more_cells:,} more squares would halve the range.")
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


def _naming_fields(zones: Zones) -> list[str]:
    """Return up to two of the zones' own fields, and first the one that names them best."""
    table = zones.table
    fields = table.column_names[: table.column_names.index("buildings")]
    if zones.name is None:
        return sorted(fields, key="grid_crs".__eq__)
    texts = [name for name in fields if is_text(table[name].type)]

    def unfitness(name: str) -> tuple[bool, bool]:
        is_name = any(word in name.lower() for word in ("name", "nom", "naam", "label"))
        return len(table[name].unique()) < len(table) / 2 + 1, not is_name

    return sorted(texts, key=unfitness)[:2] or fields[:1]


def _zone_names(zones: Zones, shown: list[int]) -> list[list[str]]:
    """Return the words that stand for each of these zones. Zones without a field are numbered."""
    if not (fields := _naming_fields(zones)):
        return [[f"Zone {index + 1}"] for index in shown]

    def word(field: str, value: object) -> str:
        text = f"{value:.12g}" if isinstance(value, float) else str(value)
        return "(no name)" if value is None else shown_value(field, text)

    rows = zones.table.select(fields).take(shown).to_pylist()
    return [[word(*pair) for pair in row.items()] for row in rows]


def _fullest(zones: Zones) -> list[int]:
    counts = zones.table["estimate" if "estimate" in zones.table.column_names else "buildings"]
    return list(np.argsort(-counts.fill_null(-1).to_numpy(), kind="stable")[:_MOST_ROWS])


def _zone_table(zones: Zones) -> str:
    table, shown = zones.table, _fullest(zones)
    headings = _ESTIMATED if "estimate" in table.column_names else _AS_FOUND

    def figure(name: str, row: dict[str, Any]) -> str:
        if row[name] is None:
            return "not seen" if row["buildings"] is None else "not sampled"
        return f"{row[name]:,.{3 if name == 'zone_km2' else 0}f}"

    def line(words: list[str], row: dict[str, Any]) -> str:
        title = html.escape(words[0]) + "".join(
            f" <small>{html.escape(word)}</small>" for word in words[1:]
        )
        cells = (
            f'<td class="{"absent" if row[name] is None else "number"}">{figure(name, row)}</td>'
            for name in headings
        )
        return f"<tr><td>{title}</td>{''.join(cells)}</tr>\n"

    rows = table.select(list(headings)).take(shown).to_pylist()
    body = "".join(map(line, _zone_names(zones, shown), rows))
    if zones.outside_estimate is not None:
        body += line(
            ["In no zone"], {**zones.outside_estimate._asdict(), "buildings": zones.outside}
        )
    head = "<th>Zone</th>" if zones.name else "<th>West and south</th>"
    head += "".join(f'<th class="over">{title}</th>' for title in headings.values())
    notes = ["With 95% confidence, a zone's true number lies within its range."]
    notes *= headings is _ESTIMATED
    notes += [f"These are the {_MOST_ROWS} fullest of {len(table):,} zones."] * (
        len(table) > _MOST_ROWS
    )
    grid = f'<div class="wide"><table id="zones"><tr>{head}</tr>\n{body}</table></div>'
    return f"<h2>By zone</h2>{grid}{_paragraphs(notes)}"


def _figure(drawn: Map, zones: Zones | None, checked: Tally | None) -> str:
    legend = [
        "Found buildings are outlined in yellow." if drawn.has_imagery else "Buildings are dark."
    ]
    legend += ["Zones have blue borders."] * (zones is not None)
    legend += ["The checked squares are pink."] * (checked is not None)
    widest = _TALLEST_MAP * drawn.width / drawn.height
    labels = _labels(drawn, zones) if zones and len(drawn.places) else ""
    return (
        f'<figure><div class="map" style="max-width: {widest:.1f}em">'
        f'<img alt="A map of the buildings, with north up" src="{drawn.address}">{labels}</div>'
        f"<figcaption>{' '.join(legend)}</figcaption></figure>"
    )


def _labels(drawn: Map, zones: Zones) -> str:
    """The fullest zones are named first. A name moves by a line to be free, or is left out."""
    shown, taken, spans = _fullest(zones), np.empty((0, 3)), []
    width = min(_PHONE, 16 * _TALLEST_MAP * drawn.width / drawn.height)
    height = width * drawn.height / drawn.width
    places = drawn.places[shown] * (width, height)
    for (name, *_), (x, y) in zip(_zone_names(zones, shown), places, strict=True):
        name = name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…"
        half = (len(name) + 1) * _LETTER / 2
        x = max(min(x, width - half), half)
        for top in y + np.array([0, 1, -1]) * _LINE:
            is_hit = (abs(taken[:, 0] - x) < taken[:, 2] + half) & (abs(taken[:, 1] - top) < _LINE)
            if 0 <= top <= height and not is_hit.any():
                taken = np.vstack([taken, (x, top, half)])
                place = f"left: {x / width:.1%}; top: {top / height:.1%}"
                spans.append(f'<span style="{place}">{html.escape(name)}</span>')
                break
    return "".join(spans)
