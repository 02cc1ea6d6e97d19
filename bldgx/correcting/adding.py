"""What an ``add`` does to the outlines around it. Coordinates are the scene's pixels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.correcting.actions import NARROWEST_PART, SMALLEST_PART, SPIKE, Outcome
from bldgx.correcting.dividing import wall_between
from bldgx.correcting.slivers import HAIR, clean_parts, fitted, thin_parts
from bldgx.errors import InputError
from bldgx.footprints.outlines.fitting import outline_labels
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
_LEAST_SIDE = 4.0  # metres, of the square that stands in where nothing is seen at a point
# Two clicks in one outline that are nearer than this many metres mean the same house.
_SAME_HOUSE = 1.5
# A wall is sought if the new building comes within this share of the way to the earlier click.
_CROWDED = 0.25
# A click lies this many pixels inside its building, so that no rounding can put it outside.
_INSIDE = 10 * HAIR
_MARKED_ALREADY = (
    "An earlier add marks this building; drag a box to draw it anew, or split it with a line."
)


class Around(NamedTuple):
    """The outlines near a mark, those known to be right, and the earlier click in each, or None."""

    outlines: Array
    is_settled: Array
    clicks: Array


@dataclass(frozen=True)
class Sight:
    """What is seen around a mark, all over the box of ``seen``.

    Attributes:
        marked: The uint8 probability that a pixel belongs to the marked building.
        read: Gives the colours and both probabilities.
    """

    marked: Array
    read: Callable[[], Array]
    seen: ProbabilityMap
    vectorizer: Vectorizer
    pixel_size: float

    def burn(self, shape: shapely.Geometry) -> Array:
        return (Shapes(np.array([shape])).burn(self.seen.box) > 0) & ~self.seen.missing

    def square(self, point: shapely.Point, side: float) -> Array:
        return self.burn(point.buffer(side / 2 / self.pixel_size, cap_style="square"))


def add(mark: shapely.Geometry, around: Around, sight: Sight) -> Outcome:
    """Draw the marked building. A click ends inside it, and every earlier click in another.

    Only a box may take in an earlier click, whose building it then replaces.
    """
    is_point, mask = isinstance(mark, shapely.Point), _marked_part(mark, sight)
    is_under = shapely.intersects(around.outlines, mark.centroid)
    rivals, side = np.flatnonzero(is_under & shapely.is_geometry(around.clicks)), None
    if is_point and len(rivals):
        side = _own_side(mark, mask, around.outlines[rivals[0]], around.clicks[rivals[0]], sight)
    for attempt in _attempts(mark, mask, around.clicks[rivals], sight):
        if outcome := _outcome(mark, attempt, side, around, sight):
            return outcome
    if is_point and len(rivals):
        raise InputError(_MARKED_ALREADY)
    raise InputError("There is no room for a building here; remove its neighbour first.")


def _marked_part(mark: shapely.Geometry, sight: Sight) -> Array:
    """Return the connected pixels that the mark points at."""
    box, mask = sight.seen.box, (sight.marked > 127) & ~sight.seen.missing
    is_point = isinstance(mark, shapely.Point)
    wanted = sight.square(mark, _LEAST_SIDE) if is_point else sight.burn(mark)
    count, parts = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)
    shares = np.bincount(parts[wanted & mask], minlength=count)
    if shares.max() < 0.2 * wanted.sum():
        return wanted
    if is_point and (under := parts[int(mark.y) - box.top, int(mark.x) - box.left]):
        return parts == under
    return parts == shares.argmax()


def _own_side(
    click: shapely.Point, mask: Array, host: shapely.Geometry, earlier: shapely.Point, sight: Sight
) -> shapely.Polygon | None:
    """Return the ground that is the click's, if its pixels crowd the earlier click in its host."""
    apart = click.distance(earlier) * sight.pixel_size
    if apart < _SAME_HOUSE:
        raise InputError(_MARKED_ALREADY)
    if not (mask & sight.square(earlier, 2 * _CROWDED * apart)).any():
        return None
    wall = wall_between(earlier, click, host, mask | sight.burn(host), sight.read(), sight.seen.box)
    if not wall.is_seen:
        raise InputError(_MARKED_ALREADY)
    return wall.side


def _attempts(mark: shapely.Geometry, mask: Array, earlier: Array, sight: Sight) -> Iterator[Array]:
    """Yield the pixels as they are, and then with more around a click that they fail to hold."""
    yield mask
    is_point = isinstance(mark, shapely.Point)
    for anchor in [mark] if is_point else earlier:
        yield mask | sight.square(anchor, _LEAST_SIDE / 2)
        yield mask | sight.square(anchor, _LEAST_SIDE)
    if is_point:
        yield sight.square(mark, _LEAST_SIDE)


def _outcome(
    mark: shapely.Geometry, mask: Array, side: shapely.Polygon | None, around: Around, sight: Sight
) -> Outcome | None:
    """Draw a building over these pixels, or return None if a click would be left without one."""
    (outlines, is_settled, clicks), is_point = around, isinstance(mark, shapely.Point)
    numbers = Shapes(outlines).burn(sight.seen.box)
    mask = mask if side is None else mask & sight.burn(side)
    shared = np.bincount(numbers[mask], minlength=len(outlines) + 1)[1:]
    is_marked = shapely.intersects(outlines, mark.centroid)
    is_host = shared > _SWALLOWED * shapely.area(outlines)
    if not is_point:
        is_marked &= shared > _INTRUDING * mask.sum()
        is_host |= shared > _INTRUDING * mask.sum()
    is_host = is_marked | (is_host & ~is_settled)
    neighbours = outlines[~is_host]
    if side is not None:
        neighbours = np.append(neighbours, outlines[is_host & shapely.is_geometry(clicks)] - side)
    shape = _outline(mask, np.where(np.append(True, is_host)[numbers], 0, numbers), sight)
    shape = shape and fitted(shape, neighbours, SPIKE / sight.pixel_size)
    if not shape or shape.area * sight.pixel_size**2 < SMALLEST_PART:
        return None
    if is_point and not _holds(shape, mark):
        return None
    point = mark if is_point else shapely.maximum_inscribed_circle(shape).interpolate(0)
    outcome, heir = Outcome({}, [], point), None
    hosts = sorted(np.flatnonzero(is_host).tolist(), key=lambda index: -shared[index])
    for index in hosts:
        click = clicks[index] if is_point or not _holds(shape, clicks[index]) else None
        rests = _rests(outlines[index], shape, click, sight)
        if click is not None and not any(_holds(rest, click) for rest in rests):
            return None
        # The id of an outline stays with the largest part of it.
        if heir is None and not (rests and rests[0].area > shared[index]):
            heir, outcome.changed[index] = index, shape
        else:
            outcome.changed[index] = rests.pop(0) if rests else None
        outcome.added.extend((rest, index) for rest in rests)
    if heir is None:
        outcome.added.append((shape, hosts[0] if hosts else None))
    return outcome


def _holds(shape: shapely.Polygon, click: shapely.Point | None) -> bool:
    return shape.contains(click) and shape.boundary.distance(click) > _INSIDE


def _outline(mask: Array, neighbours: Array, sight: Sight) -> shapely.Polygon | None:
    """Outline the pixels that no neighbour has. ``neighbours`` numbers theirs."""
    drawn, own = mask & (neighbours == 0), neighbours.max() + 1
    if not drawn.any():
        return None
    # The neighbours are outlined too, so that the new building takes its direction from theirs.
    labels = np.where(drawn, own, neighbours)
    near = np.unique(labels[cv2.dilate(drawn.view(np.uint8), np.ones((5, 5), np.uint8)) > 0])
    labels = np.searchsorted(near := np.union1d(near, 0), labels) * np.isin(labels, near)
    level = np.where(labels > 0, sight.marked.clip(128), sight.marked.clip(max=127))
    probabilities = ProbabilityMap(sight.seen.box, level, 0 * level, sight.seen.missing)
    scale, kind = sight.vectorizer.scale, sight.vectorizer.kind
    return outline_labels(probabilities, labels, len(near), scale, kind)[len(near) - 2]


def _rests(
    host: shapely.Geometry, house: shapely.Polygon, click: shapely.Point | None, sight: Sight
) -> list[shapely.Polygon]:
    """Return what stays of an outline without a house, the largest part first.

    The part that holds an earlier click is a building, and may be smaller than the others.
    """

    def parts(narrowest: float, smallest: float) -> list[shapely.Polygon]:
        slivers = thin_parts(rest := host - house, narrowest / sight.pixel_size, house)
        found = clean_parts(rest - shapely.union_all(slivers), rest)
        return [part for part in found if part.area * sight.pixel_size**2 >= smallest]

    found = parts(_NARROWEST_REST, _SMALLEST_REST)
    rests = [rest for rest in found if _holds(rest, click) or not _is_yard(rest, sight)]
    if click is None or any(_holds(rest, click) for rest in rests):
        return rests
    wanted = shapely.union_all([click, *rests])
    return [rest for rest in parts(NARROWEST_PART, SMALLEST_PART) if rest.intersects(wanted)]


def _is_yard(rest: shapely.Polygon, sight: Sight) -> bool:
    inside = sight.burn(rest)
    return bool(
        inside.sum() > 0.8 * rest.area
        and sight.seen.building[inside].mean() < _OPEN_GROUND * 255
        and rest.area < _COMPACT * rest.oriented_envelope.area
    )
