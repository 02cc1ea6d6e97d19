"""Makes outlines that were drawn one by one meet in shared walls, and never overlap.

Walls that face each other across a contact move onto one line, and so do the fronts beside them
where those nearly run on. What still overlaps is taken from the smaller building.
"""

import math
from collections import defaultdict
from itertools import groupby, product

import numpy as np
import shapely

from bldgx.footprints.outlines.checks import overlapping
from bldgx.footprints.outlines.spans import as_xy

# In pixels.
_WIDEST_GAP = 3.5
_SHORTEST_CONTACT = 3.0
_LARGEST_STEP = 1.0
_SAME_POINT = 1e-6
_THINNEST = 0.6

_NEARLY_PARALLEL = math.sin(math.radians(20))
_LONG_CONTACT = 0.6  # of the shorter wall
_LEAST_KEPT = 0.6

Side = tuple[int, int, int]
"""A wall: its building's label, its ring, and the index of its first vertex."""
Line = tuple[complex, complex]
"""A point and a unit direction."""


def join_walls(
    polygons: dict[int, shapely.Polygon], touched: dict[int, frozenset[int]]
) -> dict[int, shapely.Polygon]:
    """The polygons that change, which the caller must check. ``touched`` goes by their pixels."""
    pairs = {(a, b) for a, own in touched.items() for b in own if a < b} | overlapping(polygons)
    labels = sorted({label for pair in pairs for label in pair})
    walls = _Walls({label: _rings(polygons[label]) for label in labels})
    for first, second in sorted(pairs):
        walls.join(first, second, touching=second in touched[first])
    return walls.moved()


class _Walls:
    def __init__(self, rings: dict[int, list[list[complex]]]) -> None:
        self._rings = rings
        self._ends = {
            (label, number, index): (point, ring[(index + 1) % len(ring)])
            for label, own in rings.items()
            for number, ring in enumerate(own)
            for index, point in enumerate(ring)
        }
        self._sides = {label: list(own) for label, own in groupby(self._ends, lambda side: side[0])}
        self._groups: dict[Side, list[Side]] = {}

    def join(self, first: int, second: int, *, touching: bool) -> None:
        for a, b in product(self._sides[first], self._sides[second]):
            if self._face(a, b, touching=touching) and self._unite(a, b, _WIDEST_GAP):
                for step in (1, -1):
                    self._unite(self._beside(a, step), self._beside(b, -step), _LARGEST_STEP / 2)

    def moved(self) -> dict[int, shapely.Polygon]:
        lines = {side: self._line(group) for side, group in self._groups.items()}
        polygons = {}
        for label in sorted({side[0] for side in lines}):
            rings: dict[int, list[complex]] = defaultdict(list)
            for side in self._sides[label]:
                before = self._beside(side, -1)
                corner = self._ends[side][0]
                if side in lines or before in lines:
                    first, second = (lines.get(own) or self._line([own]) for own in (before, side))
                    corner = _crossing(corner, first, second, side in lines)
                rings[side[1]].append(corner)
            shell, *holes = (as_xy(np.array(ring)) for ring in rings.values())
            polygons[label] = shapely.Polygon(shell, holes)
        return polygons

    def _beside(self, side: Side, step: int) -> Side:
        label, ring, index = side
        return label, ring, (index + step) % len(self._rings[label][ring])

    def _face(self, a: Side, b: Side, *, touching: bool) -> bool:
        (p, q), (r, s) = self._ends[a], self._ends[b]
        turn = (s - r) / (q - p)
        if turn.real >= 0 or abs(turn.imag) > _NEARLY_PARALLEL * abs(turn):
            return False
        along = (q - p) / abs(q - p)
        start, stop = (s - p) / along, (r - p) / along
        low, high = max(start.real, 0), min(stop.real, abs(q - p))
        if high - low < _SHORTEST_CONTACT:
            return False
        slope = (stop - start).imag / (stop - start).real
        gaps = [start.imag + slope * (at - start.real) for at in (low, high)]
        # Turning a wall costs its square corners, which only a long contact is worth.
        is_long = high - low > _LONG_CONTACT * min(abs(q - p), abs(s - r))
        is_parallel = abs(slope) < 1e-3
        # The inside of a ring lies to the left of its walls.
        return (
            (is_parallel or (is_long and touching))
            and max(map(abs, gaps)) < _WIDEST_GAP
            and (touching or max(gaps) > 0)
        )

    def _unite(self, a: Side, b: Side, farthest: float) -> bool:
        """Unless a wall would move too far, or two walls of one building would become one."""
        first, second = (self._groups.get(side, [side]) for side in (a, b))
        if first is second:
            return True
        group = first + second
        point, direction = self._line(group)
        ends = [end for side in group for end in self._ends[side]]
        if len({side[0] for side in group}) < len(group):
            return False
        if max(abs(((end - point) / direction).imag) for end in ends) > farthest:
            return False
        self._groups.update(dict.fromkeys(group, group))
        return True

    def _line(self, group: list[Side]) -> Line:
        """Along the longest wall, through the middle of them all."""
        ends = [self._ends[side] for side in group]
        lengths = [abs(stop - start) for start, stop in ends]
        start, stop = ends[lengths.index(max(lengths))]
        middle = sum(((p + q) / 2 - start) * n for (p, q), n in zip(ends, lengths, strict=True))
        return start + middle / sum(lengths), (stop - start) / max(lengths)


def _rings(polygon: shapely.Polygon) -> list[list[complex]]:
    rings = shapely.get_rings(shapely.orient_polygons(shapely.remove_repeated_points(polygon)))
    return [shapely.get_coordinates(ring).view(complex)[:-1, 0].tolist() for ring in rings]


def _crossing(old: complex, before: Line, after: Line, after_moved: bool) -> complex:
    (point, direction), (other, its_direction) = (before, after) if after_moved else (after, before)
    sine = (direction / its_direction).imag
    if abs(sine) < _NEARLY_PARALLEL:
        return other + its_direction * ((old - other) / its_direction).real
    # Along the wall that stays, so that a corner on the map's edge stays exactly on it.
    return point - direction * ((point - other) / its_direction).imag / sine


def take_apart(polygons: dict[int, shapely.Polygon]) -> None:
    """In place: no two overlap, and where two meet, both have the same vertices."""
    labels, shapes = list(polygons), np.array(list(polygons.values()))
    near = shapely.STRtree(shapes).query(shapes, "dwithin", _SAME_POINT).T.tolist()
    pairs = sorted((labels[a], labels[b]) for a, b in near if a < b)
    for first, second in pairs:
        _share_vertices(polygons, first, second)
        if shapely.relate_pattern(polygons[first], polygons[second], "T********"):
            small, large = sorted((first, second), key=lambda label: polygons[label].area)
            rest = _without(polygons[small], polygons[large])
            if rest.area > _LEAST_KEPT * polygons[small].area:
                polygons[small] = rest
            else:
                polygons[large] = _without(polygons[large], polygons[small])
    for first, second in pairs:
        _share_vertices(polygons, first, second)


def _share_vertices(polygons: dict[int, shapely.Polygon], first: int, second: int) -> None:
    for own, other in ((second, first), (first, second)):
        snapped = shapely.snap(polygons[own], polygons[other], _SAME_POINT)
        if snapped.is_valid:
            polygons[own] = snapped


def _without(polygon: shapely.Polygon, other: shapely.Polygon) -> shapely.Polygon:
    """The largest part that remains, less any sliver."""
    rest = _largest(polygon - other)
    opened = rest.buffer(-_THINNEST, join_style="mitre").buffer(_THINNEST, join_style="mitre")
    opened = _largest(shapely.snap(opened, rest, _SAME_POINT))
    is_sound = opened.is_valid and not opened.is_empty and rest.buffer(_SAME_POINT).covers(opened)
    return opened if is_sound and opened.area < rest.area - _SAME_POINT else rest


def _largest(geometry: shapely.Geometry) -> shapely.Polygon:
    parts = [part for part in shapely.get_parts(geometry) if part.geom_type == "Polygon"]
    return max(parts, key=lambda part: part.area, default=shapely.Polygon())
