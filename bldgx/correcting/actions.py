"""What removing, splitting and merging do to outlines. Coordinates are the scene's pixels."""

import cmath
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.correcting.dividing import longest_wall
from bldgx.correcting.slivers import HAIR, closed, cut, fitted
from bldgx.errors import InputError
from bldgx.footprints.outlines.fitting import squared
from bldgx.footprints.outlines.polylines import off_square
from bldgx.footprints.vectorizer import Vectorizer

# No mark leaves a building under this many m2, or a strip of one under this many metres wide.
SMALLEST_PART, NARROWEST_PART = 2.0, 1.0
SPIKE = 0.5  # metres wide at most
# A line splits the buildings that it crosses for this share of their width, or else the best one.
_CROSSED, _BARELY_CROSSED = 0.7, 0.25
_NEARLY_SQUARE = math.radians(10)
# A merge fills any gap under the first figure, in metres, and bridges one up to the second.
_SLIT, _WIDEST_GAP = 2.0, 4.0


class Outcome(NamedTuple):
    """``changed`` gives outlines, by their index, a new shape or None.

    ``added`` holds new shapes, each with the index of the outline that it was a part of, if any.
    ``click`` lies in the building that an ``add`` has drawn.
    """

    changed: dict[int, shapely.Geometry | None]
    added: list[tuple[shapely.Geometry, int | None]]
    click: shapely.Point | None = None


def remove(point: shapely.Point, outlines: Array) -> Outcome:
    found = np.flatnonzero(shapely.intersects(outlines, point))
    if not len(found):
        raise InputError("There is no building at this point; click inside one.")
    return Outcome({int(found[shapely.area(outlines[found]).argmin()]): None}, [])


def split(line: shapely.LineString, outlines: Array, pixel_size: float) -> Outcome:
    """Cut along the line, which is lengthened to reach both sides of each building it crosses."""
    cuts = {}
    for index in np.flatnonzero(shapely.intersects(outlines, line)).tolist():
        outline = outlines[index]
        # The line may miss a corner that it only clipped before it was squared.
        if (blade := _blade(line, outline, SPIKE / pixel_size)).is_empty:
            continue
        parts = cut(outline, blade, NARROWEST_PART / pixel_size)
        is_cut = len(parts) > shapely.get_num_geometries(outline)
        if is_cut and parts[-1].area * pixel_size**2 >= SMALLEST_PART:
            cuts[index] = (line & outline).length / (blade & outline).length, parts
    best = max((share for share, _ in cuts.values()), default=0)
    if best < _BARELY_CROSSED:
        raise InputError("This line cuts no building in two; draw it from one side to the other.")
    outcome = Outcome({}, [])
    for index, (share, (largest, *others)) in cuts.items():
        if share >= min(_CROSSED, best):
            outcome.changed[index] = largest
            outcome.added.extend((part, index) for part in others)
    return outcome


def _blade(line: shapely.LineString, outline: shapely.Geometry, reach: float) -> shapely.Geometry:
    """Return the line with its segments squared to the outline, and its ends just beyond it.

    It is moved onto an inner corner that it misses by less than ``reach``.
    """
    points = shapely.get_coordinates(line.simplify(1.0)).view(complex).ravel().tolist()
    border = shapely.get_parts(outline)[0].exterior
    main = longest_wall(outline)
    steps = [b - a for a, b in pairwise(points) if a != b]
    turns = [off_square(step, main) for step in steps]
    steps = [
        s * cmath.rect(1, -t * (abs(t) < _NEARLY_SQUARE)) for s, t in zip(steps, turns, strict=True)
    ]
    path = np.cumsum([0, *steps])
    path += np.mean(points) - path.mean()
    if not steps:
        return line
    path[0] -= steps[0] / abs(steps[0]) * outline.length
    path[-1] += steps[-1] / abs(steps[-1]) * outline.length
    long = shapely.LineString(path.view(float).reshape(-1, 2))
    corners = shapely.points(border.coords)
    inner = corners[shapely.contains(border.convex_hull.buffer(-HAIR), corners)]
    if (misses := shapely.distance(inner, long)).min(initial=reach) < reach:
        start, stop = np.array(shapely.shortest_line(long, inner[misses.argmin()]).coords)
        long = shapely.transform(long, lambda xy: xy + stop - start)
    # Only the crossings that were drawn count, so the other wing of a building is left whole.
    chords = shapely.get_parts(long & shapely.Polygon(border).buffer(0.01))
    distances = shapely.distance(chords, line & outline)
    return shapely.union_all(chords[distances <= distances.min(initial=np.inf) + 2])


def merge(
    line: shapely.LineString, outlines: Array, vectorizer: Vectorizer, pixel_size: float
) -> Outcome:
    """Join the outlines that the line passes through. The largest keeps its id."""
    crossed = np.flatnonzero(shapely.intersects(outlines, line))
    if len(crossed) < 2:
        raise InputError("This line passes through fewer than two buildings; draw it through all.")
    union = shapely.union_all(outlines[crossed])
    for gap in (_SLIT, _WIDEST_GAP):
        shape = closed(union, gap / pixel_size).simplify(0.01)
        if isinstance(shape, shapely.Polygon):
            break
    else:
        raise InputError(f"These buildings are over {_WIDEST_GAP:g} m apart, too far to be one.")
    shape = _without_new_holes(shape, outlines[crossed], _WIDEST_GAP / pixel_size)
    sides = np.hypot(*np.diff(shapely.get_coordinates(shape.exterior), axis=0).T)
    if not isinstance(closed(union, 10 * HAIR), shapely.Polygon) or sides.min() * pixel_size < 0.5:
        shape = squared(np.array([shape]), vectorizer.scale, vectorizer.kind)[0] or shape
    shape = fitted(shape, np.delete(outlines, crossed), SPIKE / pixel_size)
    if shape.area < 0.7 * union.area:
        raise InputError("Another building lies between these; draw the line through it too.")
    largest = int(crossed[shapely.area(outlines[crossed]).argmax()])
    return Outcome(dict.fromkeys(crossed.tolist()) | {largest: shape}, [])


def _without_new_holes(shape: shapely.Polygon, parts: Array, width: float) -> shapely.Polygon:
    """Fill the narrow holes between the parts. A courtyard within one of them stays."""
    covers = shapely.polygons(shapely.get_exterior_ring(shapely.get_parts(parts)))
    holes = [
        hole.exterior
        for hole in map(shapely.Polygon, shape.interiors)
        if hole.buffer(-width / 2) or shapely.contains(covers, hole.point_on_surface()).any()
    ]
    return shapely.Polygon(shape.exterior, holes)
