"""The parts that a change adds to a building and takes from it. Coordinates are in metres."""

import cmath
from typing import Any, NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array

# A part is at least this wide. It also has this many m2, and this share of the largest part.
_NARROWEST_PART = 2.5
SMALLEST_PART, _LEAST_SHARE = 8.0, 0.25
# Sides of a part that lie within the first distance of each other are one wall. Within the second
# of an old wall's line, they continue that wall.
_ONE_WALL, _FLUSH = 1.0, 0.5
# A gap or a strip that is narrower than this, between a part and an old wall, goes with the part.
_SLIVER = 1.2
# A part is left as it is drawn if squaring keeps less than this IoU.
_LEAST_LIKENESS = 0.7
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
    return parts[areas >= max(SMALLEST_PART, _LEAST_SHARE * areas.max(initial=0))]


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
    """Redraw a part with walls that are square to the old ones. It stays within ``room``."""
    starts, steps = _sides(old)
    walls = shapely.linestrings(np.stack([starts, starts + steps], axis=1)[..., None].view(float))
    contacts = shapely.length(shapely.intersection(walls, part.buffer(_SLIVER)))
    # Four times the angle is the same for all the walls of a rectangle.
    directions = (steps / np.abs(steps)) ** 4
    main = directions[(contacts * np.abs(steps) + _HAIR * np.abs(steps)).argmax()]
    turn, origin = cmath.rect(1, cmath.phase(main) / 4), starts[0]

    upright, corners = (
        _moved(part, 1 / turn, -origin / turn),
        (starts[contacts > 0] - origin) / turn,
    )
    corners = np.append(corners, ((starts + steps)[contacts > 0] - origin) / turn)
    xs, ys = (_lines(upright, corners, axis) for axis in (1, 1j))
    left, bottom = np.meshgrid(xs[:-1], ys[:-1])
    cells = _moved(shapely.box(left, bottom, *np.meshgrid(xs[1:], ys[1:])).ravel(), turn, origin)
    covered, free = (shapely.area(shapely.intersection(cells, shape)) for shape in (part, room))
    square = shapely.union_all(
        cells[(2 * covered > free) & (covered > _HAIR)], grid_size=_HAIR / 100
    )
    square = _largest(square.simplify(_HAIR) & room)
    if (square & part).area < _LEAST_LIKENESS * (square | part).area:
        square = part

    rest = room - square
    slivers = shapely.get_parts(rest - wide_parts(rest, _SLIVER).buffer(_HAIR, join_style="mitre"))
    slivers = shapely.union_all(slivers[shapely.dwithin(slivers, square, _HAIR)])
    near = square.buffer(_SLIVER, join_style="mitre")
    whole = (square | (slivers & near).buffer(2 * _HAIR, join_style="mitre")) & room
    return _largest(wide_parts(whole, 100 * _HAIR)).simplify(10 * _HAIR) or square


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
