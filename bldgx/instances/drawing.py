"""Polygons from shared arcs, each arc drawn once in one of several styles."""

import cmath
import math
from collections import defaultdict
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import shapely

from bldgx.arrays import Array
from bldgx.instances.corners import arc_corners, ring_corners
from bldgx.instances.trace import BEYOND, Arc, Ring
from bldgx.instances.walls import Run, Wall, main_direction, off_square, simplified_indices

_SIMPLIFY_TOLERANCE = 0.7
_SHORTEST_ARC = 7  # pixel sides; junctions nearer than this become one
_SAME_ROW = math.radians(7)
_STAY_PUT = 0.05

Points = TypeVar("Points", complex, Array)


class Style(IntEnum):
    """From the boldest to the one that cannot fail."""

    REGULAR = 0
    CLOSE = 1
    CLOSER = 2
    SIMPLIFIED = 3
    RAW = 4


# Squared pixels of error that one more wall must save: more where the evidence is vague.
_PRICE_OF_BLUR = 4.5
_PRICE_LIMITS = (20.0, 220.0)
_PRICE_SHARES = {Style.REGULAR: 1.0, Style.CLOSE: 0.4, Style.CLOSER: 0.1}


class Stroke(NamedTuple):
    """An arc's vertices without its junctions, and the walls that lead to those."""

    vertices: list[complex]
    walls: tuple[Wall, Wall] | None = None


class Drawing:
    """Fitting happens in square ground pixels: ``metres`` maps (column, row) to the ground."""

    def __init__(
        self, rings: dict[int, list[Ring]], shape: tuple[int, ...], metres: Array, style: Style
    ):
        self._rings = rings
        self._size = complex(shape[1], shape[0])
        (a, b), (c, d) = metres.tolist()
        column, row = complex(a, c), complex(b, d)
        # The shear and aspect of a pixel, as the z + k * conj(z) that makes it square.
        self._skew = (
            (column + 1j * row) / (column - 1j * row)
            if a * d > b * c
            else (((column - 1j * row) / (column + 1j * row)).conjugate())
        )
        self.arcs = {
            label: [arc for ring in own for arc, _ in ring] for label, own in rings.items()
        }
        self.styles = {arc: style for arcs in self.arcs.values() for arc in arcs}
        self._strokes: dict[tuple[Arc, Style], Stroke] = {}
        self._junctions: dict[complex, complex] = {}
        self._drawn: dict[int, tuple[list[list[complex]], shapely.Polygon]] = {}

    def polygons(self) -> dict[int, shapely.Polygon]:
        """In the current styles. They need not be valid; an unchanged one is the same object."""
        self._place_junctions()
        for label, rings in self._rings.items():
            vertices = list(map(self._vertices, rings))
            if label not in self._drawn or self._drawn[label][0] != vertices:
                self._drawn[label] = vertices, self._polygon(vertices)
        return {label: polygon for label, (_, polygon) in self._drawn.items()}

    def _to_ground(self, points: Points) -> Points:
        return points + self._skew * points.conjugate()

    def _to_pixels(self, points: Points) -> Points:
        return (points - self._skew * points.conjugate()) / (1 - abs(self._skew) ** 2)

    @cached_property
    def _runs(self) -> dict[Arc, Run]:
        return {
            arc: Run(self._to_ground(arc.points)) for arc in self.styles if arc.outside != BEYOND
        }

    @cached_property
    def _directions(self) -> dict[int, complex]:
        """The longest borders first; a neighbour that nearly agrees joins their row."""
        directions: dict[int, complex] = {}
        for label in sorted(self.arcs, key=lambda n: -sum(len(a.points) for a in self.arcs[n])):
            arcs = [arc for arc in self.arcs[label] if arc in self._runs]
            own = main_direction([self._runs[arc] for arc in arcs]) if arcs else 1
            rows = [directions[n] for a in arcs for n in (a.inside, a.outside) if n in directions]
            nearest = min(rows, key=lambda row: abs(off_square(row, own)), default=own)
            directions[label] = nearest if abs(off_square(nearest, own)) < _SAME_ROW else own
        return directions

    def _stroke(self, arc: Arc) -> Stroke:
        key = (arc, self.styles[arc])
        if key not in self._strokes:
            self._strokes[key] = self._draw(*key)
        return self._strokes[key]

    def _draw(self, arc: Arc, style: Style) -> Stroke:
        if style == Style.RAW or arc.outside == BEYOND:
            steps = np.diff(arc.corners)
            turns = arc.corners[1:-1][steps[1:] != steps[:-1]].tolist()
            return Stroke([arc.ends[0], *turns] if arc.closed and steps[0] != steps[-1] else turns)
        if style == Style.SIMPLIFIED:
            ends = (
                (arc.points[:0], arc.points[:1])
                if arc.closed
                else (arc.corners[:1], arc.corners[-1:])
            )
            line = np.concatenate([ends[0], arc.points, ends[1]])
            kept = line[simplified_indices(line, _SIMPLIFY_TOLERANCE)].tolist()
            return Stroke(kept[0 if arc.closed else 1 : -1])
        if self._is_collapsed(arc):
            return Stroke([])
        owner = next(label for label in self._directions if label in (arc.inside, arc.outside))
        price = min(max(_PRICE_OF_BLUR * arc.blur**2, _PRICE_LIMITS[0]), _PRICE_LIMITS[1])
        fit = self._runs[arc], self._directions[owner], price * _PRICE_SHARES[style]
        if arc.closed:
            return Stroke([self._to_pixels(corner) for corner in ring_corners(*fit)])
        corners, first, last = arc_corners(*fit)
        return Stroke([self._to_pixels(corner) for corner in corners], (first, last))

    def _is_collapsed(self, arc: Arc) -> bool:
        fitted = self.styles[arc] < Style.CLOSER and arc.outside != BEYOND
        return fitted and not arc.closed and len(arc.points) < _SHORTEST_ARC

    def _place_junctions(self) -> None:
        """Each junction goes where the walls that meet in it come nearest to crossing."""
        meeting: dict[complex, list[tuple[Arc, int]]] = defaultdict(list)
        for arc in self.styles:
            if not arc.closed:
                for side, end in enumerate(arc.ends):
                    meeting[end].append((arc, side))
        groups = {end: [end] for end in meeting}
        pinned = {
            end
            for end, arcs in meeting.items()
            if any(self.styles[a] == Style.RAW for a, _ in arcs)
        }
        for arc in filter(self._is_collapsed, self.styles):
            first, second = (groups[end] for end in arc.ends)
            if first is not second and pinned.isdisjoint(arc.ends):
                first += second
                groups.update(dict.fromkeys(second, first))
        self._junctions = {end: end for end in pinned}
        for end, group in groups.items():
            if end not in self._junctions:
                strokes = [(self._stroke(arc), side) for own in group for arc, side in meeting[own]]
                walls = [stroke.walls[side] for stroke, side in strokes if stroke.walls]
                self._junctions.update(dict.fromkeys(group, self._junction(group, walls)))

    def _junction(self, ends: list[complex], walls: list[Wall]) -> complex:
        start = self._to_ground(sum(ends) / len(ends))
        total, elongation, pull = _STAY_PUT * 2, 0j, 0j
        for wall in walls:
            weight, normal = min(wall.stop - wall.start, 20) / 10, wall.direction * 1j
            total += weight
            elongation += weight * normal**2
            pull += 2 * weight * normal * ((wall.centre - start) / normal).real
        shift = (total * pull - elongation * pull.conjugate()) / (total**2 - abs(elongation) ** 2)
        shift = cmath.rect(min(abs(shift), 3), cmath.phase(shift))
        place = self._to_pixels(start + shift)
        # A junction on the scene's edge may only slide along it.
        x = next((end.real for end in ends if end.real in (0, self._size.real)), place.real)
        y = next((end.imag for end in ends if end.imag in (0, self._size.imag)), place.imag)
        return complex(x, y)

    def _vertices(self, ring: Ring) -> list[complex]:
        vertices: list[complex] = []
        for arc, forwards in ring:
            if not arc.closed:
                vertices.append(self._junctions[arc.ends[0 if forwards else 1]])
            vertices += self._stroke(arc).vertices[:: 1 if forwards else -1]
        return [vertex for index, vertex in enumerate(vertices) if vertex != vertices[index - 1]]

    def _polygon(self, rings: list[list[complex]]) -> shapely.Polygon:
        if min(map(len, rings)) < 3:
            return shapely.Polygon()
        size = (self._size.real, self._size.imag)
        shell, *holes = (
            np.minimum(np.maximum(np.array(ring).view(float).reshape(-1, 2), 0), size)
            for ring in rings
        )
        return shapely.polygons(shell, list(map(shapely.linearrings, holes)) or None)
