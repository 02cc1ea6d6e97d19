"""The parts that a change adds to a building and takes from it. Coordinates are in metres."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array

# A part is at least this wide. It has the first of these m2, or the second if it is under this
# share of the largest part.
_NARROWEST_PART = 2.5
SMALLEST_PART, _SMALLEST_BESIDE, _LEAST_SHARE = 8.0, 16.0, 0.25
# Sides of a part that lie within the first distance of each other are one wall. Within the second
# of an old wall's line, they continue that wall.
_ONE_WALL, _FLUSH = 1.0, 0.5
# A gap or a strip that is narrower than this, between a part and an old wall, goes with the part.
_SLIVER = 1.2
# A part is squared if this share of its new walls lies within the angle of square to an old wall,
# and if that keeps this IoU. A round or slanted one is left as it is drawn.
_SQUARE_SHARE, _NEARLY_SQUARE, _LEAST_LIKENESS = 0.7, math.radians(12), 0.8
_HAIR = 1e-4


class Parts(NamedTuple):
    """Either may be empty."""

    added: shapely.Geometry
    removed: shapely.Geometry


# GEOS divides by zero at the tip of a spike of no width, and then copes.
@np.errstate(divide="ignore", invalid="ignore")
def changed_parts(outline: shapely.Geometry, old: shapely.Geometry, detail: str | None) -> Parts:
    """Return what ``update`` would add to the ``old`` outline of a changed row, and remove."""
    if detail == "grown":
        return Parts(shapely.union_all(added_parts(outline, old)), shapely.Polygon())
    if detail == "shrunk":
        return Parts(shapely.Polygon(), shapely.union_all(lost_parts(outline, old)))
    return Parts(outline - old, old - outline)


def wide_parts(shapes: Any, width: float = _NARROWEST_PART) -> Any:
    """Return the shapes without whatever is narrower than ``width``."""
    for distance in (-width / 2, width / 2):
        shapes = shapely.buffer(shapes, distance, join_style="mitre", mitre_limit=2)
    return shapes


def parts_beyond(shape: shapely.Geometry, other: shapely.Geometry) -> Array:
    """Return the parts of a shape outside the other that are large enough to be a change."""
    rest = shape - other
    parts = shapely.get_parts(shapely.get_parts(wide_parts(rest) & rest))
    areas = shapely.area(parts)
    return parts[
        areas >= np.clip(_LEAST_SHARE * areas.max(initial=0), SMALLEST_PART, _SMALLEST_BESIDE)
    ]


def added_parts(outline: shapely.Geometry, old: shapely.Geometry) -> list[shapely.Polygon]:
    """Return the parts that the outline has beyond the old one, squared to the old walls."""
    old = _without_spikes(old)
    ground = outline.envelope.buffer(4 * _SLIVER, join_style="mitre") - old
    return [_squared(part, old, ground) for part in parts_beyond(outline, old)]


def lost_parts(outline: shapely.Geometry, old: shapely.Geometry) -> list[shapely.Polygon]:
    """Return the parts of the old outline that the new one lacks, squared to the old walls."""
    old = _without_spikes(old)
    return [_squared(part, old, old) for part in parts_beyond(old, outline)]


def _without_spikes(shape: shapely.Geometry) -> shapely.Geometry:
    """Editing by hand leaves spikes of no width, which would cut a part in two."""
    clean = wide_parts(shape, 100 * _HAIR)
    return clean if shape.length - clean.length > _FLUSH and clean.area else shape


def _squared(
    part: shapely.Polygon, old: shapely.Geometry, room: shapely.Geometry
) -> shapely.Polygon:
    """Square a part to the old walls, and close the slivers beside it. It stays within ``room``."""
    square = part if (turn := _direction(part, old)) is None else _on_a_grid(part, old, room, turn)
    if (square & part).area < _LEAST_LIKENESS * (square | part).area:
        square = part
    rest = room - square
    slivers = shapely.get_parts(rest - wide_parts(rest, _SLIVER).buffer(_HAIR, join_style="mitre"))
    slivers = shapely.union_all(slivers[shapely.dwithin(slivers, square, _HAIR)])
    near = square.buffer(_SLIVER, join_style="mitre")
    whole = (square | (slivers & near).buffer(2 * _HAIR, join_style="mitre")) & room
    return _largest(wide_parts(whole, 100 * _HAIR)).simplify(10 * _HAIR) or square


def _direction(part: shapely.Polygon, old: shapely.Geometry) -> complex | None:
    """Return the direction of the old wall that the part's new walls are square to, if any."""
    starts, steps = _sides(part)
    middles = shapely.points((starts + steps / 2)[:, None].view(float))
    new, walls = steps[~shapely.dwithin(middles, old.boundary, 0.05)], _sides(old)[1]
    # Four times the angle is the same for all the walls of a rectangle.
    turns = np.abs(np.angle((new[:, None] / walls) ** 4)) / 4
    squares = np.abs(new) @ (turns < _NEARLY_SQUARE)
    if not (is_fit := squares >= max(_SQUARE_SHARE * np.abs(new).sum(), _HAIR)).any():
        return None
    wall = walls[(np.abs(walls) * is_fit).argmax()]
    return cmath.rect(1, cmath.phase(wall**4) / 4)


def _on_a_grid(
    part: shapely.Polygon, old: shapely.Geometry, room: shapely.Geometry, turn: complex
) -> shapely.Polygon:
    """Cut the ground along the part's straightened walls, and keep the cells that it fills."""
    starts, steps = _sides(old)
    walls = shapely.linestrings(np.stack([starts, starts + steps], axis=1)[..., None].view(float))
    is_near, origin = shapely.dwithin(walls, part, _SLIVER), starts[0]
    corners = (np.append(starts[is_near], (starts + steps)[is_near]) - origin) / turn
    xs, ys = (_lines(_moved(part, 1 / turn, -origin / turn), corners, axis) for axis in (1, 1j))
    cells = shapely.box(*np.meshgrid(xs[:-1], ys[:-1]), *np.meshgrid(xs[1:], ys[1:])).ravel()
    covered, free = (
        shapely.area(shapely.intersection(_moved(cells, turn, origin), shape))
        for shape in (part, room)
    )
    kept = shapely.union_all(cells[(2 * covered > free) & (covered > _HAIR)]).simplify(_HAIR)
    return _largest(_moved(kept, turn, origin) & room)


def _lines(part: shapely.Polygon, corners: Array, axis: complex) -> Array:
    """Return the places along an axis of the upright part's walls, and of its two ends."""
    starts, steps = (values / axis for values in _sides(part))
    is_across = np.abs(steps.imag) > 2 * np.abs(steps.real)
    places, lengths = (starts + steps / 2).real[is_across], np.abs(steps)[is_across]
    lines = []
    while len(places):
        is_same = np.abs(places - places[lengths.argmax()]) < _ONE_WALL
        lines.append(np.average(places[is_same], weights=lengths[is_same]))
        places, lengths = places[~is_same], lengths[~is_same]
    for end in (starts.real.min(), starts.real.max()):
        if np.abs(np.subtract(lines, end)).min(initial=np.inf) > _ONE_WALL:
            lines.append(end)
    old = np.append((corners / axis).real, np.inf)
    nearest = old[np.abs(old - np.array(lines)[:, None]).argmin(axis=1)]
    return np.unique(np.where(np.abs(nearest - lines) <= _FLUSH, nearest, lines))


def _sides(shape: shapely.Geometry) -> tuple[Array, Array]:
    """Return the start of each side and the step to its end, as complex numbers."""
    points, rings = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(shape)), return_index=True
    )
    starts = points @ (1, 1j)
    is_side = (np.diff(rings) == 0) & (np.diff(starts) != 0)
    return starts[:-1][is_side], np.diff(starts)[is_side]


def _moved(shapes: Any, turn: complex, step: complex) -> Any:
    return shapely.transform(shapes, lambda xy: (xy @ (1, 1j) * turn + step)[:, None].view(float))


def _largest(shape: shapely.Geometry) -> shapely.Polygon:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return max(
        parts[shapely.area(parts) > 0], key=lambda part: part.area, default=shapely.Polygon()
    )
