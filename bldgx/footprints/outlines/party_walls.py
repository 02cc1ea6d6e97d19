"""Makes separately drawn outlines meet in shared walls (party walls) and removes their overlaps.

Where two buildings touch, the walls that face each other are moved onto one line. The adjoining
facades are aligned too if they are nearly in line already. Any overlap that remains is cut from one
of the buildings, usually the smaller.
"""

import math
from collections import defaultdict
from itertools import groupby, product

import numpy as np
import shapely

from bldgx.footprints.outlines.checks import overlapping, pairs_within
from bldgx.footprints.outlines.spans import Rings, polygon_of, rings_of

# These five distances are in pixels. Two facing walls are joined if the gap between them is under
# _WIDEST_GAP and they run side by side for at least _SHORTEST_CONTACT.
_WIDEST_GAP = 3.5
_SHORTEST_CONTACT = 3.0
# Adjoining facades are aligned if each moves by at most half of this.
_LARGEST_STEP = 1.0
_SAME_POINT = 1e-6
# After an overlap is cut away, slivers narrower than twice this are removed.
_THINNEST = 0.6

_NEARLY_PARALLEL = math.sin(math.radians(20))
# Walls that are not parallel are joined only if their contact exceeds this share of the shorter.
_LONG_CONTACT = 0.6
# The smaller building gives up an overlap only if it keeps more than this share of its area.
_LEAST_KEPT = 0.6

Side = tuple[int, int, int]
"""A wall, given as its building's label, its ring's index and its first vertex's index."""
Line = tuple[complex, complex]
"""A line, given as a point on it and a unit direction."""


def join_walls(
    polygons: dict[int, shapely.Polygon],
    touched: dict[int, frozenset[int]],
    fixed: frozenset[int] = frozenset(),
) -> dict[int, shapely.Polygon]:
    """Move facing walls onto shared lines, and return the polygons that changed.

    ``touched`` maps each label to the labels whose pixels touch its own. The caller must check the
    returned polygons, which may be invalid. The labels in ``fixed`` do not move.
    """
    pairs = {(a, b) for a in touched for b in touched[a] if a < b} | overlapping(polygons)
    pairs = {pair for pair in pairs if not fixed.issuperset(pair)}
    labels = sorted({label for pair in pairs for label in pair})
    walls = _Walls(dict(zip(labels, _rings([polygons[n] for n in labels]), strict=True)), fixed)
    for first, second in sorted(pairs):
        walls.join(first, second, touching=second in touched[first])
    return walls.moved()


class _Walls:
    def __init__(self, rings: dict[int, Rings], fixed: frozenset[int]) -> None:
        self._rings, self._fixed = rings, fixed
        self._ends = {
            (label, number, index): (point, ring[(index + 1) % len(ring)])
            for label, label_rings in rings.items()
            for number, ring in enumerate(label_rings)
            for index, point in enumerate(ring)
        }
        self._sides = {
            label: list(sides) for label, sides in groupby(self._ends, lambda side: side[0])
        }
        self._groups: dict[Side, list[Side]] = {}

    def join(self, first: int, second: int, *, touching: bool) -> None:
        """Group the facing walls of two buildings, and the facades that adjoin those walls."""
        for a, b in product(self._sides[first], self._sides[second]):
            if self._face(a, b, touching=touching) and self._unite(a, b, _WIDEST_GAP):
                for step in (1, -1):
                    self._unite(self._beside(a, step), self._beside(b, -step), _LARGEST_STEP / 2)

    def moved(self) -> dict[int, shapely.Polygon]:
        """Return the polygons that have grouped walls, with each wall on its group's line."""
        lines = {side: self._line(group) for side, group in self._groups.items()}
        polygons = {}
        for label in sorted({side[0] for side in lines} - self._fixed):
            rings: dict[int, list[complex]] = defaultdict(list)
            for side in self._sides[label]:
                before = self._beside(side, -1)
                corner = self._ends[side][0]
                if side in lines or before in lines:
                    first, second = (
                        lines.get(wall) or self._line([wall]) for wall in (before, side)
                    )
                    corner = _crossing(corner, first, second, side in lines)
                rings[side[1]].append(corner)
            polygons[label] = polygon_of(list(rings.values()))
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
        # Rotating a wall makes its corners oblique, which only a long contact justifies.
        is_long = high - low > _LONG_CONTACT * min(abs(q - p), abs(s - r))
        is_parallel = abs(slope) < 1e-3
        # The inside of a ring lies to the left of its walls.
        return (
            (is_parallel or (is_long and touching))
            and max(map(abs, gaps)) < _WIDEST_GAP
            and (touching or max(gaps) > 0)
        )

    def _unite(self, a: Side, b: Side, farthest: float) -> bool:
        """Merge the groups of two walls, and return whether the walls are now in one group.

        The merge is refused if a wall would move more than ``farthest`` pixels, or if two walls of
        the same building would be in the group.
        """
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
        """Return the line parallel to the longest wall, through the centroid of all the walls.

        If some of the walls are fixed, only those count.
        """
        fixed = [side for side in group if side[0] in self._fixed]
        ends = [self._ends[side] for side in fixed or group]
        lengths = [abs(stop - start) for start, stop in ends]
        start, stop = ends[lengths.index(max(lengths))]
        middle = sum(((p + q) / 2 - start) * n for (p, q), n in zip(ends, lengths, strict=True))
        return start + middle / sum(lengths), (stop - start) / max(lengths)


def _rings(polygons: list[shapely.Polygon]) -> list[Rings]:
    return rings_of(
        shapely.orient_polygons(shapely.remove_repeated_points(np.array(polygons, object)))
    )


def _crossing(old: complex, before: Line, after: Line, after_moved: bool) -> complex:
    (point, direction), (other, its_direction) = (before, after) if after_moved else (after, before)
    sine = (direction / its_direction).imag
    if abs(sine) < _NEARLY_PARALLEL:
        return other + its_direction * ((old - other) / its_direction).real
    # Measure along the wall that has not moved, so that a corner on the edge of the probability map
    # stays exactly on that edge.
    return point - direction * ((point - other) / its_direction).imag / sine


def take_apart(polygons: dict[int, shapely.Polygon]) -> None:
    """Remove overlaps in place, and give polygons the same vertices where they meet."""
    labels, shapes = list(polygons), np.array(list(polygons.values()))
    near = pairs_within(shapes, _SAME_POINT)
    pairs = sorted((labels[a], labels[b]) for a, b in near)
    for first, second in pairs:
        _share_vertices(polygons, first, second)
        if shapely.relate_pattern(polygons[first], polygons[second], "T********"):
            small, large = sorted((first, second), key=lambda label: polygons[label].area)
            rest = without(polygons[small], polygons[large])
            lost = polygons[small].area - rest.area
            is_kept = rest.area > _LEAST_KEPT * polygons[small].area
            if is_kept and lost < 2 * (polygons[small] & polygons[large]).area + 1:
                polygons[small] = rest
                continue
            # The cut may run through a neck, and take a whole wing with it.
            other = without(polygons[large], polygons[small])
            if polygons[large].area - other.area < lost:
                polygons[large] = other
            else:
                polygons[small] = rest
    for first, second in pairs:
        _share_vertices(polygons, first, second)


def _share_vertices(polygons: dict[int, shapely.Polygon], first: int, second: int) -> None:
    for label, other in ((second, first), (first, second)):
        snapped = shapely.snap(polygons[label], polygons[other], _SAME_POINT)
        if snapped.is_valid:
            polygons[label] = snapped


def without(polygon: shapely.Polygon, other: shapely.Polygon) -> shapely.Polygon:
    """Subtract ``other``, and return the largest remaining part with its slivers removed."""
    rest = _largest(polygon - other)
    opened = rest.buffer(-_THINNEST, join_style="mitre").buffer(_THINNEST, join_style="mitre")
    opened = _largest(shapely.snap(opened, rest, _SAME_POINT))
    is_thinner = 0 < opened.area < rest.area - _SAME_POINT and opened.is_valid
    return opened if is_thinner and rest.buffer(_SAME_POINT).covers(opened) else rest


def _largest(geometry: shapely.Geometry) -> shapely.Polygon:
    if isinstance(geometry, shapely.Polygon):
        return geometry
    parts = [part for part in shapely.get_parts(geometry) if part.geom_type == "Polygon"]
    return max(parts, key=lambda part: part.area, default=shapely.Polygon())
