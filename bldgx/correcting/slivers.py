"""Finds and mends the thin parts and gaps that cutting and joining leave. Lengths are in pixels."""

import numpy as np
import shapely
from shapely import ops

from bldgx.core.arrays import Array
from bldgx.footprints.outlines.fitting import fit_between

# Anything thinner than this comes from rounding.
HAIR = 1e-3
# A part is a wedge if its mean width is under the first figure, in widths of a strip. A piece is
# its end if it hangs on by a strip, and its area is under the second, in those widths squared.
_WEDGE, _WEDGE_END = 0.75, 6.0


def grown(shape: shapely.Geometry, distance: float) -> shapely.Geometry:
    # GEOS divides by zero at the tip of a spike of no width, and then copes.
    with np.errstate(divide="ignore", invalid="ignore"):
        return shapely.buffer(shape, distance, join_style="mitre")


def closed(shape: shapely.Geometry, width: float) -> shapely.Geometry:
    """Fill the gaps, slits and holes that are narrower than ``width``."""
    return grown(grown(shape, width / 2), -width / 2).simplify(HAIR)


def thin_parts(shape: shapely.Geometry, width: float, beside: shapely.Geometry) -> Array:
    """Return the parts narrower than ``width`` that touch ``beside``, each a hair larger."""
    parts = shapely.get_parts(shape - grown(grown(shape, -width / 2), width / 2 + HAIR / 100))
    return grown(parts[shapely.dwithin(parts, beside, HAIR)], HAIR / 50)


def clean_parts(shape: shapely.Geometry, source: shapely.Geometry) -> list[shapely.Polygon]:
    """Return a shape's polygons without spikes and slits of no width, the largest first.

    The corners that the shape has from ``source`` are exactly those again.
    """
    clean = grown(grown(grown(shape, HAIR), -2 * HAIR), HAIR).simplify(HAIR)
    snapped = shapely.remove_repeated_points(shapely.snap(clean, source, HAIR), HAIR)
    parts = shapely.get_parts(snapped if snapped.is_valid else clean)
    return sorted(parts[shapely.area(parts) > 0], key=lambda part: -part.area)


def fitted(shape: shapely.Polygon, neighbours: Array, width: float) -> shapely.Polygon:
    """Fit a shape between its neighbours, without the spikes that they squeeze out of it."""
    fit = fit_between(shape, neighbours)
    if fit.is_empty or fit is shape:
        return fit
    spikes = thin_parts(fit, width, fit)
    parts = clean_parts(fit - shapely.union_all(spikes), fit) if len(spikes) else []
    return parts[0] if len(parts) == 1 else fit


def cut(outline: shapely.Geometry, blade: shapely.Geometry, width: float) -> list[shapely.Polygon]:
    """Return the parts, the largest first. A strip under ``width`` goes to the part beside it."""
    parts = list((source := ops.split(outline, blade)).geoms)
    was_thin = shapely.union_all(thin_parts(outline, width, outline))
    is_mended = False
    for index in sorted(range(len(parts)), key=lambda index: parts[index].area):
        for strip in _strips(parts[index], blade, width):
            contacts = shapely.area(shapely.intersection(parts, strip))
            contacts[index] = 0
            if not contacts.any() or (strip & was_thin).area > 0.9 * strip.area:
                continue
            joined = parts[other := contacts.argmax()] | (strip & outline)
            # A strip that would only stick out of the other part stays where it is.
            spikes = shapely.union_all(thin_parts(joined, width / 2, strip)) - was_thin
            if (spikes & strip).area < 0.02 * strip.area + HAIR * strip.length:
                parts[index], parts[other], is_mended = parts[index] - strip, joined, True
    if is_mended:
        parts = [piece for part in parts for piece in clean_parts(part, source)]
    return sorted(parts, key=lambda part: -part.area)


def _strips(part: shapely.Geometry, blade: shapely.Geometry, width: float) -> Array:
    """Return the thin parts along a cut, with the wide ends of those that are wedges."""
    thin = thin_parts(part, width, blade)
    pieces = shapely.get_parts(part - shapely.union_all(thin))
    areas = shapely.area(pieces)
    is_end = areas < min(_WEDGE_END * width**2, areas.max(initial=0))
    is_end |= 2 * part.area < _WEDGE * width * part.length
    return shapely.get_parts(shapely.union_all([*thin, *grown(pieces[is_end], HAIR / 50)]))
