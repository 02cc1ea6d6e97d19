"""What each kind of mark does to the outlines around it. Coordinates are the scene's pixels."""

import cmath
import math
from itertools import pairwise
from typing import NamedTuple

import cv2
import numpy as np
import shapely
from shapely import ops

from bldgx.core.arrays import Array
from bldgx.correcting.segmenter import Segment
from bldgx.errors import InputError
from bldgx.footprints.outlines.fitting import fit_between, outline_labels, squared
from bldgx.footprints.outlines.polylines import off_square
from bldgx.footprints.probability_map import ProbabilityMap
from bldgx.footprints.vectorizer import Vectorizer
from bldgx.reading.vectors.shapes import Shapes

# An outline is a fragment of the new building, and gives way to it, if this share of it lies there.
_SWALLOWED = 0.7
# A box also takes its building out of any outline that covers this share of the building.
_INTRUDING = 0.2
# What is left of an outline stays if it is this wide and this large, in metres and m2.
_NARROWEST_REST, _SMALLEST_REST = 2.4, 12.0
# It is only the ground between houses if its mean probability is under the first figure, and it
# fills less than the second of its rectangle. A compact part may be a house that the model misses.
_OPEN_GROUND, _COMPACT = 0.2, 0.65
_SMALLEST_PART = 2.0  # m2
_LEAST_SIDE = 4.0  # metres, of the square that stands in where nothing is seen at a point
# A line splits the buildings that it crosses for this share of their width, or else the best one.
_CROSSED, _BARELY_CROSSED = 0.7, 0.25
_NEARLY_SQUARE = math.radians(10)
_WIDEST_GAP = 4.0  # metres between two parts that can be merged


class Outcome(NamedTuple):
    """``changed`` gives outlines, by their index, a new shape or None.

    ``added`` holds new shapes, each with the index of the outline that it was a part of, if any.
    """

    changed: dict[int, shapely.Geometry | None]
    added: list[tuple[shapely.Geometry, int | None]]


def remove(point: shapely.Point, outlines: Array) -> Outcome:
    found = np.flatnonzero(shapely.intersects(outlines, point))
    if not len(found):
        raise InputError("There is no building at this point; click inside one.")
    return Outcome({int(found[shapely.area(outlines[found]).argmin()]): None}, [])


def add(
    mark: shapely.Geometry,
    outlines: Array,
    is_settled: Array,
    segment: Segment,
    seen: ProbabilityMap,
    vectorizer: Vectorizer,
    pixel_size: float,
) -> Outcome:
    """Draw the segmented building. ``is_settled`` marks the outlines known to be right.

    ``seen`` holds the model's probabilities over the segment's box.
    """
    box, centre, missing = segment.box, mark.centroid, seen.missing
    numbers = Shapes(outlines).burn(box)
    mask = _marked_part(segment, mark, ~missing, pixel_size)
    shared = np.bincount(numbers[mask], minlength=len(outlines) + 1)[1:]
    is_marked = shapely.intersects(outlines, centre)
    is_host = shared > _SWALLOWED * shapely.area(outlines)
    if not isinstance(mark, shapely.Point):
        is_marked &= shared > _INTRUDING * mask.sum()
        is_host |= shared > _INTRUDING * mask.sum()
    is_host = is_marked | (is_host & ~is_settled)
    # The neighbours are outlined too, so that the new building takes its direction from theirs.
    labels = np.where(np.append(True, is_host)[numbers], mask * (len(outlines) + 1), numbers)
    drawn = (labels > len(outlines)).view(np.uint8)
    near = np.unique(labels[cv2.dilate(drawn, np.ones((5, 5), np.uint8)) > 0])
    labels = np.searchsorted(near := np.union1d(near, 0), labels) * np.isin(labels, near)
    level = np.where(labels > 0, segment.probability.clip(128), segment.probability.clip(max=127))
    probabilities = ProbabilityMap(box, level, 0 * level, missing)
    shape = outline_labels(probabilities, labels, len(near), vectorizer.scale, vectorizer.kind)[
        len(near) - 2
    ]
    shape = fit_between(shape, outlines[~is_host]) if drawn.any() and shape else shapely.Polygon()
    if shape.area * pixel_size**2 < _SMALLEST_PART:
        raise InputError("There is no room for a building here; remove its neighbour first.")

    outcome, heir = Outcome({}, []), None
    hosts = sorted(np.flatnonzero(is_host).tolist(), key=lambda index: -shared[index])
    for index in hosts:
        rests = [
            rest for rest in _rests(outlines[index], shape, pixel_size) if not _is_yard(rest, seen)
        ]
        # The id of an outline stays with the largest part of it.
        if heir is None and not (rests and rests[0].area > shared[index]):
            heir, outcome.changed[index] = index, shape
        else:
            outcome.changed[index] = rests.pop(0) if rests else None
        outcome.added.extend((rest, index) for rest in rests)
    if heir is None:
        outcome.added.append((shape, hosts[0] if hosts else None))
    return outcome


def _marked_part(
    segment: Segment, mark: shapely.Geometry, valid: Array, pixel_size: float
) -> Array:
    """Return the connected pixels of the segment that the mark points at."""
    box, mask = segment.box, (segment.probability > 127) & valid
    is_point = isinstance(mark, shapely.Point)
    inside = mark.buffer(_LEAST_SIDE / 2 / pixel_size, cap_style="square") if is_point else mark
    wanted = (Shapes(np.array([inside])).burn(box) > 0) & valid
    count, parts = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)
    shares = np.bincount(parts[wanted & mask], minlength=count)
    if shares.max() < 0.2 * wanted.sum():
        return wanted
    if is_point and (under := parts[int(mark.y) - box.top, int(mark.x) - box.left]):
        return parts == under
    return parts == shares.argmax()


def _rests(
    host: shapely.Geometry, house: shapely.Polygon, pixel_size: float
) -> list[shapely.Polygon]:
    """Return what is left of an outline without a house, less slivers, the largest part first."""
    rest, half = host - house, _NARROWEST_REST / 2 / pixel_size
    opened = rest.buffer(-half, join_style="mitre").buffer(half + 1e-6, join_style="mitre")
    slivers = shapely.get_parts(rest - opened)
    rest -= shapely.union_all(slivers[shapely.dwithin(slivers, house, 1e-3)]).buffer(
        2e-6, join_style="mitre"
    )
    parts = [part.simplify(1e-3) for part in shapely.get_parts(rest)]
    large = [part for part in parts if part.area * pixel_size**2 >= _SMALLEST_REST]
    return sorted(large, key=lambda part: -part.area)


def _is_yard(rest: shapely.Polygon, seen: ProbabilityMap) -> bool:
    inside = (Shapes(np.array([rest])).burn(seen.box) > 0) & ~seen.missing
    return bool(
        inside.sum() > 0.8 * rest.area
        and seen.building[inside].mean() < _OPEN_GROUND * 255
        and rest.area < _COMPACT * rest.oriented_envelope.area
    )


def split(line: shapely.LineString, outlines: Array, pixel_size: float) -> Outcome:
    """Cut along the line, which is lengthened to reach both sides of each building it crosses."""
    cuts = {}
    for index in np.flatnonzero(shapely.intersects(outlines, line)).tolist():
        outline = outlines[index]
        blade = _blade(line, outline)
        parts = sorted(ops.split(outline, blade).geoms, key=lambda part: -part.area)
        is_cut = len(parts) > shapely.get_num_geometries(outline)
        if is_cut and parts[-1].area * pixel_size**2 >= _SMALLEST_PART:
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


def _blade(line: shapely.LineString, outline: shapely.Geometry) -> shapely.Geometry:
    """Return the line with its segments squared to the outline, and its ends just beyond it."""
    points = shapely.get_coordinates(line.simplify(1.0)).view(complex).ravel().tolist()
    border = shapely.get_parts(outline)[0].exterior
    walls = np.diff(shapely.get_coordinates(border).view(complex).ravel())
    main = complex(walls[np.abs(walls).argmax()])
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
    for gap in (0.01 * pixel_size, _WIDEST_GAP / 4, _WIDEST_GAP):
        half = gap / 2 / pixel_size
        shape = (
            union.buffer(half, join_style="mitre").buffer(-half, join_style="mitre").simplify(0.01)
        )
        if isinstance(shape, shapely.Polygon):
            break
    else:
        raise InputError(f"These buildings are over {_WIDEST_GAP:g} m apart, too far to be one.")
    sides = np.hypot(*np.diff(shapely.get_coordinates(shape.exterior), axis=0).T)
    if gap >= _WIDEST_GAP / 4 or sides.min() * pixel_size < 0.5 or shape.interiors:
        shape = squared(np.array([shape]), vectorizer.scale, vectorizer.kind)[0] or shape
    shape = fit_between(shape, np.delete(outlines, crossed))
    if shape.area < 0.7 * union.area:
        raise InputError("Another building lies between these; draw the line through it too.")
    largest = int(crossed[shapely.area(outlines[crossed]).argmax()])
    return Outcome(dict.fromkeys(crossed.tolist()) | {largest: shape}, [])
