"""Outlines that are valid, follow the evidence and never overlap."""

from collections.abc import Sequence

import shapely

from bldgx.instances.checks import Checks, overlapping
from bldgx.instances.drawing import Drawing, Style
from bldgx.instances.scale import Scale
from bldgx.instances.trace import BACKGROUND, Arc, Plot, Ring, trace
from bldgx.settings import Outline

_STYLES = {"regular": Style.REGULAR, "simplified": Style.SIMPLIFIED, "raw": Style.RAW}
_SMALLEST_COURTYARD = 28  # pixel sides around it


def outline(
    plots: Sequence[Plot], threshold: float, scale: Scale, kind: Outline
) -> list[shapely.Polygon]:
    """One for each box, in the scene's pixels. A building that fails a check is drawn closer."""
    rings: dict[int, list[Ring]] = {}
    plot_of: dict[int, Plot] = {}
    for plot in plots:
        if plot.boxes:
            rings.update(traced := trace(plot, threshold, len(rings) + 1))
            plot_of.update(dict.fromkeys(traced, plot))
    if kind != "raw":
        rings = {n: own[:1] + list(filter(_is_courtyard, own[1:])) for n, own in rings.items()}
    frames = {label: plot.surface.box for label, plot in plot_of.items()}
    drawing = Drawing(rings, frames, scale, _STYLES[kind])
    polygons = drawing.draw()
    if kind == "raw":
        return list(map(_mended, polygons.values()))
    checks, unsettled = Checks(plot_of, rings), set(polygons)
    while True:
        raw = {n for n in unsettled if all(drawing.styles[a] == Style.RAW for a in drawing.arcs[n])}
        polygons.update({label: _mended(polygons[label]) for label in raw})
        failed = checks.straying({label: polygons[label] for label in sorted(unsettled - raw)})
        sound = {label: polygon for label, polygon in polygons.items() if label not in failed}
        failed |= overlapping(sound, unsettled - failed)
        bolder = {arc for label in failed for arc in _boldest(drawing, label)}
        if not bolder:
            return list(polygons.values())
        polygons.update(changed := drawing.draw_closer(bolder))
        unsettled = failed | changed.keys()


def _boldest(drawing: Drawing, label: int) -> list[Arc]:
    boldest = min(drawing.styles[arc] for arc in drawing.arcs[label])
    return [arc for arc in drawing.arcs[label] if drawing.styles[arc] == boldest < Style.RAW]


def _is_courtyard(ring: Ring) -> bool:
    arc = ring.arcs[0][0]
    return not (arc.closed and arc.outside == BACKGROUND and len(arc.points) < _SMALLEST_COURTYARD)


def _mended(polygon: shapely.Polygon) -> shapely.Polygon:
    """A ring that touches itself at a pixel's corner becomes a shell and a hole."""
    if shapely.is_valid(polygon):
        return polygon
    parts = shapely.get_parts(shapely.make_valid(polygon, method="structure", keep_collapsed=False))
    return parts[shapely.area(parts).argmax()]
