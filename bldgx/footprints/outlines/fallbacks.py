"""Draws outlines, and falls back to styles closer to the pixels for those that fail a check."""

from collections.abc import Sequence

import numpy as np
import shapely

from bldgx.core.box import Box
from bldgx.footprints.ground_scale import GroundScale
from bldgx.footprints.outlines.checks import OutlineChecks, overlapping
from bldgx.footprints.outlines.drawing import Drawing, Style
from bldgx.footprints.outlines.party_walls import join_walls, take_apart
from bldgx.footprints.outlines.short_edges import Move, have_short_edges, without_short_edges
from bldgx.footprints.outlines.spans import Spans
from bldgx.footprints.outlines.trace import Arc, LabelMap, Ring, trace
from bldgx.settings import Outline

_STYLES = {"regular": Style.REGULAR, "simplified": Style.SIMPLIFIED, "raw": Style.RAW}
# A hole with a perimeter of fewer pixels is filled, unless it touches another building.
_SMALLEST_COURTYARD = 28


def draw_outlines(
    label_maps: Sequence[LabelMap],
    threshold: float,
    scale: GroundScale,
    kind: Outline,
    *,
    is_sharp: bool = False,
) -> list[shapely.Polygon]:
    """Return one valid polygon for each label, in the scene's pixel coordinates.

    A polygon is redrawn until it passes the checks or follows its pixels exactly. No two of a map's
    polygons overlap, and only a raw one has short edges. No map's result depends on another map.
    Where a border ``is_sharp``, as one that was measured is, its small steps are kept.
    """
    if not (label_maps := [label_map for label_map in label_maps if label_map.boxes]):
        return []
    rings = trace(label_maps, threshold, apart=kind == "regular")
    maps = Spans([len(label_map.boxes) for label_map in label_maps])
    label_map_of = {label: label_maps[n] for label, n in enumerate(maps.owner.tolist(), 1)}
    groups = [labels.tolist() for labels in maps.cut(np.array(list(rings))) if len(labels) > 1]
    if kind != "raw":
        rings = {n: [shell, *filter(_is_courtyard, holes)] for n, (shell, *holes) in rings.items()}
    frames = {label: label_map.probabilities.box for label, label_map in label_map_of.items()}
    style = Style.CLOSE if is_sharp and kind == "regular" else _STYLES[kind]
    drawing = Drawing(rings, frames, scale, style, groups)
    polygons = drawing.draw()
    if kind == "raw":
        return list(map(_repaired, polygons.values()))
    checks, unsettled = OutlineChecks(label_map_of, rings), set(polygons)
    while True:
        raw = {n for n in unsettled if all(drawing.styles[a] == Style.RAW for a in drawing.arcs[n])}
        polygons.update({label: _repaired(polygons[label]) for label in raw})
        failed = checks.straying({label: polygons[label] for label in sorted(unsettled - raw)})
        for group in groups if kind == "simplified" else ():
            failed.update(*overlapping({n: polygons[n] for n in group if n not in failed}))
        to_redraw = {arc for label in failed for arc in _most_regular(drawing, label)}
        if not to_redraw:
            break
        polygons.update(changed := drawing.draw_closer(to_redraw))
        unsettled = failed | changed.keys()
    if kind == "regular":
        touched = {n: frozenset[int]().union(*(ring.touched for ring in rings[n])) for n in rings}
        joined = {
            n: _within(shape, frames[n])
            for group in groups
            for n, shape in join_walls(
                {n: polygons[n] for n in group}, {n: touched[n] for n in group}
            ).items()
        }
        refused = checks.straying(joined)
        polygons.update({label: shape for label, shape in joined.items() if label not in refused})
        for group in groups:
            take_apart(together := {n: polygons[n] for n in group})
            polygons.update(together)
    outlines = np.array(list(polygons.values()))
    metres = np.array([drawing.pixel_at(drawing.arcs[label][0]).metres for label in polygons])
    for place in np.flatnonzero(maps.sum(have_short_edges(outlines, metres))):
        where = slice(maps.starts[place], maps.stops[place])

        def allows(index: int, move: Move, _: shapely.Polygon, first: int = where.start) -> bool:
            return checks.allows(first + index + 1, move)

        outlines[where] = without_short_edges(outlines[where], metres[where], allows=allows)
    return list(outlines)


def _within(polygon: shapely.Polygon, frame: Box) -> shapely.Polygon:
    low, high = (frame.left, frame.top), (frame.right, frame.bottom)
    return shapely.transform(polygon, lambda xy: xy.clip(low, high))


def _most_regular(drawing: Drawing, label: int) -> list[Arc]:
    most_regular = min(drawing.styles[arc] for arc in drawing.arcs[label])
    return [arc for arc in drawing.arcs[label] if drawing.styles[arc] == most_regular < Style.RAW]


def _is_courtyard(ring: Ring) -> bool:
    arc = ring.arcs[0][0]
    return bool(ring.touched) or not arc.closed or len(arc.points) >= _SMALLEST_COURTYARD


def _repaired(polygon: shapely.Polygon) -> shapely.Polygon:
    """Return a valid polygon: a ring that touches itself at a corner becomes a shell and a hole."""
    if shapely.is_valid(polygon):
        return polygon
    parts = shapely.get_parts(shapely.make_valid(polygon, method="structure", keep_collapsed=False))
    return parts[shapely.area(parts).argmax()]
