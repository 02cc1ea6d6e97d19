"""Removes the edges that are too short to be walls, from all the outlines that share them.

A short edge is closed by moving one of the walls at its ends parallel to itself, so corners stay
square, and whatever stands on that wall moves with it. Points are complex numbers.
"""

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise, permutations

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.footprints.outlines.spans import Rings, polygon_of, rings_of

# This many metres are still 30 cm after OpenStreetMap has rounded both ends to seven decimals.
SHORTEST_EDGE = 0.32
# Two edges are in line if the sine of their angle is under this.
_IN_LINE = 1e-4
# A wall's ends may slide this many times as far as the end of the short edge does.
_FARTHEST_SLIDE = 3.0
# Turning a wall costs this many times the area that it sweeps, since it bends a corner.
_TURN_COST = 20.0
_NEAR = 2.0  # metres between the bounds of outlines that a move could make overlap
_SAME_CORNER = 1e-3  # metres
_HAIR = 1e-5  # metres
_ROUNDING = 1e-7  # m2 of overlap

Move = dict[complex, complex]
"""The new place of each vertex that moves."""
Allows = Callable[[int, Move, shapely.Polygon], bool]
"""Says whether a move may give this new shape to (a part of) the outline with this index."""
_Queued = tuple[float, float, float, float, float, int]
"""An edge's length, the x and y of both its ends, and its polygon."""


def without_short_edges(
    outlines: Array,
    metres: Array,
    fixed: Array | None = None,
    *,
    old: Array | None = None,
    allows: Allows | None = None,
) -> Array:
    """Return the outlines with no edge under ``SHORTEST_EDGE``, valid and without new overlaps.

    Outlines that have a vertex in common keep it in common. One that needs no change is returned
    as it is, and one that is too small for three such edges becomes empty.

    Args:
        outlines: Valid polygons or multipolygons in any coordinates, or None.
        metres: The 2 x 2 matrix from steps in those coordinates to metres, or one for each outline.
        fixed: Neighbours that must not change.
        old: The user's outlines that these were cut from. An edge of theirs stays, however short.
        allows: A further limit on the moves.
    """
    parts, owners = shapely.get_parts(outlines, return_index=True)
    matrices = np.broadcast_to(metres, (len(outlines), 2, 2))[owners]
    if not (short := have_short_edges(parts, matrices)).any():
        return outlines
    xy = shapely.get_coordinates(parts)
    mesh = _Mesh(
        parts,
        matrices,
        shapely.get_parts(fixed),
        set() if old is None else _corners_of(old, xy, _SAME_CORNER / np.abs(matrices).max()),
        lambda part, move, shape: allows is None or allows(owners.item(part), move, shape),
    )
    mesh.mend(np.flatnonzero(short).tolist())
    result = outlines.copy()
    for owner in {owners.item(part) for part in mesh.changed}:
        start, stop = owners.searchsorted((owner, owner + 1))
        left = list(filter(None, mesh.shapes[start:stop])) or [shapely.Polygon()]
        result[owner] = shapely.MultiPolygon(left) if len(left) > 1 else left[0]
    return result


def have_short_edges(polygons: Array, matrices: Array) -> Array:
    """Return which polygons have a short edge, given each one's matrix from steps to metres."""
    rings, of_ring = shapely.get_rings(polygons, return_index=True)
    xy, of_point = shapely.get_coordinates(rings, return_index=True)
    steps = (matrices[of_ring[of_point[1:]]] * np.diff(xy, axis=0)[:, None]).sum(axis=2)
    short = (np.hypot(*steps.T) < SHORTEST_EDGE) & (np.diff(of_point) == 0)
    return np.bincount(of_ring[of_point[1:][short]], minlength=len(polygons)) > 0


def _corners_of(shapes: Array, xy: Array, tolerance: float) -> set[complex]:
    """Return the points that are vertices of these shapes, but for rounding."""
    corners = shapely.STRtree(shapely.points(shapely.get_coordinates(shapes)))
    found = corners.query(shapely.points(xy), "dwithin", tolerance)[0]
    return set(xy[found].view(complex).ravel().tolist())


class _Mesh:
    """Polygons that are joined by their common vertices. ``shapes`` lists the fixed ones last."""

    def __init__(
        self, parts: Array, matrices: Array, fixed: Array, old: set[complex], allows: Allows
    ) -> None:
        self.shapes, self.changed, self._allows = np.append(parts, fixed), set[int](), allows
        self._axes = (matrices[:, 0] + 1j * matrices[:, 1]).tolist()
        self._rings = rings_of(parts)
        self._holders: dict[complex, tuple[int, ...]] = defaultdict(tuple)
        for part in range(len(parts)):
            self._hold(part)
        self._old = old
        self._pinned = old | set(shapely.get_coordinates(fixed).view(complex).ravel().tolist())
        self._tree = shapely.STRtree(self.shapes)
        margins = _NEAR / np.abs(matrices).max(axis=1)
        self._reaches = shapely.box(*(shapely.bounds(parts) + np.hstack([-margins, margins])).T)

    def _hold(self, part: int) -> None:
        for ring in self._rings[part]:
            for point in ring:
                self._holders[point] += (part,)

    def mend(self, parts: list[int]) -> None:
        """Take the shortest edge first, so that the order of the polygons does not matter.

        This ends, since each move either removes a vertex, or a short edge without making another.
        """
        for part in parts:
            if any(p == q for ring in self._rings[part] for p, q in _edges(ring)):
                self._redraw({part: _moved(self._rings[part], {})}, {})
        queue = sorted(edge for part in parts for edge in self._short(part))
        while queue:
            length, *xy, part = heapq.heappop(queue)
            a, b = complex(*xy[:2]), complex(*xy[2:])
            if b not in self._links(a) or (length > _SAME_CORNER and self._old >= {a, b}):
                continue
            for move, may_vanish in self._moves(part, a, b):
                drawn = {n: _moved(self._rings[n], move) for n in self._holders_of(move)}
                if (may_vanish or all(drawn.values())) and self._redraw(drawn, move):
                    points = {*move.values(), *self._share_walls(move.get(a, a))}
                    for holder in self._holders_of(points):
                        for edge in self._short(holder, points):
                            heapq.heappush(queue, edge)
                    break

    def _holders_of(self, points: Iterable[complex]) -> set[int]:
        return {part for point in points for part in self._holders[point]}

    def _share_walls(self, point: complex) -> list[complex]:
        """Where a slit has closed, give both its sides the same vertices, and return those."""
        for near, far in permutations(self._links(point), 2):
            if (
                _in_line(near - point, far - point)
                and 0 < ((near - point) / (far - point)).real < 1
            ):
                parts = set(self._holders[point]).intersection(self._holders[far])
                drawn = {n: _inserted(self._rings[n], near, {point, far}) for n in parts}
                return [near, *self._share_walls(near)] if self._redraw(drawn, {}) else []
        return []

    def _length(self, part: int, step: complex) -> float:
        across, down = self._axes[part]
        return float(abs(across * step.real + down * step.imag))

    def _short(self, part: int, at: set[complex] | None = None) -> list[_Queued]:
        return [
            (round(length, 6), *min(ends := (_xy(p), _xy(q))), *max(ends), part)
            for ring in self._rings[part]
            for p, q in _edges(ring)
            if (at is None or p in at or q in at)
            and 0 < (length := self._length(part, q - p)) < SHORTEST_EDGE
        ]

    def _links(self, point: complex) -> list[complex]:
        """Return the vertices that share an edge with this one, in a fixed order."""
        links = set()
        for part in self._holders[point]:
            for ring in self._rings[part]:
                if point in ring:
                    index = ring.index(point)
                    links |= {ring[index - 1], ring[(index + 1) % len(ring)]}
        return sorted(links, key=_xy)

    def _moves(self, part: int, a: complex, b: complex) -> Iterator[tuple[Move, bool]]:
        """Yield the ways to be rid of an edge, the best first, and whether a polygon may vanish.

        An edge that cannot be closed is lengthened. Moving one of the user's corners comes last.
        """
        closing = sorted([*self._shifts(a, b, b), *self._shifts(b, a, a)], key=self._cost)
        for move in filter(self._pinned.isdisjoint, closing):
            yield self._without_idle(move, a, b), False
        step = (b - a) * 1.01 * SHORTEST_EDGE / self._length(part, b - a)
        longer = [*self._shifts(a, b, b - step), *self._shifts(b, a, a + step)]
        # These must leave no short edge behind, or two of them could undo each other for ever.
        longer = sorted((move for move in longer if self._is_final(part, move)), key=self._cost)
        yield from ((move, False) for move in longer if self._pinned.isdisjoint(move))
        yield from ((move, False) for move in closing + longer if not self._pinned.isdisjoint(move))
        yield from ((move, True) for move in closing)

    def _shifts(self, end: complex, other: complex, goal: complex) -> Iterator[Move]:
        """Yield the moves that bring an end of an edge to a goal: with a wall, and alone."""
        walls: list[complex] = []
        for link in self._links(end):
            if not any(_in_line(link - end, known) for known in (other - end, *walls)):
                walls.append(link - end)
                if move := self._with_wall(end, goal, link - end):
                    # After rounding, both ends of a minute edge can seem to lie on this wall.
                    move.pop(other, None)
                    yield move
        yield {end: goal}

    def _with_wall(self, start: complex, goal: complex, wall: complex) -> Move | None:
        """Move a whole straight wall. Each vertex on it slides along the wall that meets it."""
        move, waiting, offset = {}, [start], goal - start
        while waiting:
            point, rail = waiting.pop(), 0j
            for link in self._links(point):
                if not _in_line(link - point, wall):
                    rail = max(
                        rail, (link - point) / abs(link - point), key=lambda r: _sine(r, wall)
                    )
                elif link not in move:
                    waiting.append(link)
            slide = rail * _cross(offset, wall) / _cross(rail, wall) if rail else offset
            if point != start and abs(slide) > _FARTHEST_SLIDE * abs(offset):
                return None
            move[point] = goal if point == start else point + slide
        return move

    def _cost(self, move: Move) -> float:
        cost = 0.0
        for point, moved in move.items():
            for link in self._links(point):
                edge, new = link - point, move.get(link, link) - moved
                cost += abs(_cross(moved - point, edge)) + _TURN_COST * abs(_cross(new, edge))
        return cost

    def _is_final(self, part: int, move: Move) -> bool:
        return all(
            self._length(part, move.get(link, link) - moved) >= SHORTEST_EDGE
            for point, moved in move.items()
            for link in self._links(point)
        )

    def _without_idle(self, move: Move, a: complex, b: complex) -> Move:
        """A closed step leaves a vertex in a straight wall, which goes unless a wall meets it."""
        merged = move.get(a, a)
        links = {move.get(link, link) for link in self._links(a) + self._links(b)} - {merged}
        if len(links) != 2 or merged in self._pinned or not _in_line(*(p - merged for p in links)):
            return move
        return move | dict.fromkeys((a, b), min(links, key=_xy))

    def _redraw(self, drawn: dict[int, Rings], move: Move) -> bool:
        """Give polygons new rings, if they are allowed, valid and clear of the others."""
        shapes = {part: polygon_of(rings) for part, rings in drawn.items()}
        is_sound = all(self._is_sound(n, s) and self._allows(n, move, s) for n, s in shapes.items())
        if not is_sound or self._overlaps_more(shapes):
            return False
        for part, rings in drawn.items():
            for point in chain(*self._rings[part]):
                self._holders[point] = tuple(n for n in self._holders[point] if n != part)
            self._rings[part], self.shapes[part] = rings, shapes[part]
            self._hold(part)
        self.changed.update(drawn)
        return True

    def _is_sound(self, part: int, shape: shapely.Polygon) -> bool:
        """A new spike or slit of no width may be valid here, and invalid after rounding."""
        hair = _HAIR / self._length(part, 1)
        return bool(shape.is_valid) and (
            shapely.minimum_clearance(shape) > hair
            or shapely.minimum_clearance(self.shapes[part]) <= hair
        )

    def _overlaps_more(self, shapes: dict[int, shapely.Polygon]) -> bool:
        for part, shape in shapes.items():
            near = self._tree.query(self._reaches[part]).tolist()
            near = [n for n in near if n > part or n not in shapes]
            others = np.array([shapes.get(n, self.shapes[n]) for n in near], object)
            if (meets := shapely.relate_pattern(shape, others, "T********")).any():
                now = shapely.area(shapely.intersection(shape, others[meets]))
                before = shapely.intersection(self.shapes[part], self.shapes[near][meets])
                if (
                    (now - shapely.area(before)) * abs(_cross(*self._axes[part])) > _ROUNDING
                ).any():
                    return True
        return False


def _moved(rings: Rings, move: Move) -> Rings:
    """Return the rings that are left after a move, or none if the outer one is gone."""
    moved = [[q for p, q in _edges([move.get(p, p) for p in ring]) if p != q] for ring in rings]
    return [ring for ring in moved if len(ring) > 2] if len(moved[0]) > 2 else []


def _inserted(rings: Rings, point: complex, ends: set[complex]) -> Rings:
    return [
        list(chain(*((point, q) if {p, q} == ends else (q,) for p, q in _edges(ring))))
        for ring in rings
    ]


def _edges(ring: list[complex]) -> Iterator[tuple[complex, complex]]:
    return pairwise([ring[-1], *ring])


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def _cross(first: complex, second: complex) -> float:
    return first.real * second.imag - first.imag * second.real


def _sine(unit: complex, wall: complex) -> float:
    return abs(_cross(unit, wall))


def _in_line(first: complex, second: complex) -> bool:
    return abs(_cross(first, second)) <= _IN_LINE * abs(first) * abs(second)
