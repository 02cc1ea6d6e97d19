"""Builds polygons from traced arcs. Each arc is drawn once, even if two buildings share it."""

import cmath
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import chain
from typing import NamedTuple

import numpy as np
import shapely

from bldgx.core.arrays import Array
from bldgx.core.box import Box
from bldgx.core.channels import USUAL_PIXEL_SIZE
from bldgx.footprints.ground_scale import GroundPixel, GroundScale, from_square, to_square
from bldgx.footprints.outlines.checks import pairs_within
from bldgx.footprints.outlines.corners import arc_corners, ring_corners
from bldgx.footprints.outlines.polylines import (
    Polyline,
    main_direction,
    make_polylines,
    off_square,
    refined,
    simplified_lines,
)
from bldgx.footprints.outlines.short_edges import SHORTEST_EDGE
from bldgx.footprints.outlines.spans import Spans, as_xy
from bldgx.footprints.outlines.trace import BACKGROUND, BEYOND, HOUSE_RING, Arc, Ring
from bldgx.footprints.outlines.walls import FitProblem, Wall, fit_walls
from bldgx.footprints.probability_map import REACH

# A junction may slide this many pixels along the edge of the probability map to meet its wall.
_FARTHEST_SLIDE = 4.0
# A building adopts the main direction of a larger neighbour if theirs differ by less than this. The
# first limit is for nearby buildings, and the second for touching ones.
_NEAR_TURN, _TOUCHING_TURN = math.radians(7), math.radians(12)
# A direction from the relief is surer than one from the border, so those limits shrink by this.
_SURER = 1 / 3
# Adopting a direction may move the end of a wall by about this many pixels at most, so that the
# outline of a large building stays on its roof.
_NEAR_SWING, _TOUCHING_SWING = 1.5, 10.0
# Buildings within this many pixels are neighbours. Such buildings are always in the same cluster.
_NEIGHBOURLY = 2 * REACH - 3
# The gradients around a round building agree less than this, and their mean is only noise.
_WEAKEST_VOTE = 0.1
# The neighbours together have up to this weight in a building's direction, against its own 1.
_NEIGHBOURS_SAY = 0.5


class Style(IntEnum):
    """How closely an arc follows its pixels. An arc that fails a check gets the next style."""

    REGULAR = 0
    CLOSE = 1
    CLOSER = 2
    CLOSEST = 3
    SIMPLIFIED = 4
    DETAILED = 5
    RAW = 6


# These are the Douglas-Peucker tolerances of the styles that simplify the trace, in pixels.
_TOLERANCES = {Style.SIMPLIFIED: 0.7, Style.DETAILED: 0.45}
# The penalty is the squared error, in pixels, that an extra wall must save. It is this factor times
# the square of the arc's blur, within the limits, so a vague border gets fewer walls.
_BLUR_PENALTY = 4.0
_PENALTY_LIMITS = (20.0, 220.0)
# The penalty is multiplied by the usual pixel size over the actual one, within these limits.
_FINENESS_LIMITS = (0.6, 1.7)
_PENALTY_SHARES = {Style.REGULAR: 1.0, Style.CLOSE: 0.5, Style.CLOSER: 0.22, Style.CLOSEST: 0.07}
# For an arc that is longer than a house's ring, the penalty grows with this power of its length, so
# that a large building gets long walls.
_PENALTY_GROWTH = 0.75
# A corner may lie this many pixels from the traced border. One that is further away is cut off.
_FARTHEST_CORNERS = {Style.REGULAR: 8.0, Style.CLOSE: 8.0, Style.CLOSER: 6.0, Style.CLOSEST: 3.5}


class Stroke(NamedTuple):
    """A drawn arc.

    ``vertices`` leaves out the junctions at the arc's ends. ``walls`` holds the first and last wall
    of an open arc that was drawn with fitted walls.
    """

    vertices: list[complex]
    walls: tuple[Wall, Wall] | None = None


class Drawing:
    """The polygons of a set of labels, and the style in which each of their arcs is drawn.

    Each label's polygon is clipped to its box in ``frames``. The labels count from 1, and
    only those in the same one of the ``groups`` can be neighbours.
    """

    def __init__(
        self,
        rings: dict[int, list[Ring]],
        frames: dict[int, Box],
        scale: GroundScale,
        style: Style,
        groups: list[list[int]],
    ):
        self._rings, self._frames, self._scale = rings, frames, scale
        self.arcs = {
            label: [arc for ring in rings[label] for arc, _ in ring.arcs] for label in rings
        }
        self.styles = {arc: style for arcs in self.arcs.values() for arc in arcs}
        self._strokes: dict[Arc, Stroke] = {}
        self._drawn: dict[int, list[list[complex]]] = {}
        fitted = [arc for arc in self.styles if style < Style.SIMPLIFIED and arc.outside != BEYOND]
        self._pixels = {arc: self.pixel_at(arc) for arc in fitted}
        self._lines = self._make_polylines(fitted) if fitted else {}
        self._directions = self._find_directions(groups) if fitted else {}

    def draw(self) -> dict[int, shapely.Polygon]:
        """Return every label's polygon. The caller must check that the polygons are valid."""
        return self._redraw(list(self.arcs))

    def draw_closer(self, arcs: Iterable[Arc]) -> dict[int, shapely.Polygon]:
        """Redraw each arc in its next style, and return the polygons that changed."""
        labels = set()
        for arc in arcs:
            self.styles[arc] = Style(self.styles[arc] + 1)
            del self._strokes[arc]
            labels |= {side for side in (arc.inside, arc.outside) if side > BACKGROUND}
        return self._redraw(sorted(labels))

    def pixel_at(self, arc: Arc) -> GroundPixel:
        return self._scale(int(arc.ends[0].imag), int(arc.ends[0].real))

    def _redraw(self, labels: list[int]) -> dict[int, shapely.Polygon]:
        arcs = list(dict.fromkeys(arc for label in labels for arc in self.arcs[label]))
        self._make_strokes([arc for arc in arcs if arc not in self._strokes])
        junctions = self._place_junctions([arc for arc in arcs if not arc.closed])
        changed = []
        for label in labels:
            vertices = [self._vertices(ring, junctions) for ring in self._rings[label]]
            if vertices != self._drawn.get(label):
                self._drawn[label] = vertices
                changed.append(label)
        return self._polygons(changed)

    def _make_polylines(self, arcs: list[Arc]) -> dict[Arc, Polyline]:
        spans = Spans([len(arc.points) for arc in arcs])
        points = np.concatenate([arc.points for arc in arcs])
        skews = spans.spread(np.array([self._pixels[arc].skew for arc in arcs]))
        square = to_square(points - spans.spread(points[spans.starts]), skews)
        return dict(zip(arcs, make_polylines(square, spans), strict=True))

    def _find_directions(self, groups: list[list[int]]) -> dict[int, complex]:
        """Return each label's main direction, which is a larger neighbour's if that is similar."""
        labels, outer = list(self._rings), [rings[0] for rings in self._rings.values()]
        traces, near = np.array([ring.sample for ring in outer]), defaultdict(list)
        for group in groups:
            places = np.array(group) - 1
            for first, second in places[pairs_within(traces[places], _NEIGHBOURLY)].tolist():
                near[first].append(second)
                near[second].append(first)
        votes, lengths = self._votes(outer), shapely.length(traces).round(3).tolist()
        directions: dict[int, complex] = {}
        for index in sorted(range(len(labels)), key=lambda index: -round(outer[index].area, 3)):
            lines = [self._lines[arc] for arc in self.arcs[labels[index]] if arc in self._lines]
            if votes[index]:
                close = sorted(near[index])
                around = sum(votes[p] * lengths[p] for p in close) / (
                    lengths[index] + sum(lengths[p] for p in close)
                )
                direction = refined(cmath.phase(votes[index] + _NEIGHBOURS_SAY * around) / 4, lines)
            else:
                direction = main_direction(lines) if lines else 1
            offers = [
                (rank, other)
                for place in near[index]
                if (other := labels[place]) in directions
                and (rank := _rank_of_neighbour(outer[index], direction, other, directions[other]))
            ]
            directions[labels[index]] = directions[min(offers)[1]] if offers else direction
        return directions

    def _votes(self, rings: list[Ring]) -> list[complex]:
        """Return each ring's mean direction, with its angle times four, or 0 if that is unknown.

        Multiplying by four makes all the walls of a rectangle agree. The length of the result,
        up to 1, says how well they do.
        """
        known = [index for index, ring in enumerate(rings) if ring.tangents is not None]
        votes = np.zeros(len(rings), complex)
        if known:
            tangents = [np.asarray(rings[index].tangents) for index in known]
            spans = Spans(list(map(len, tangents)))
            skews = np.array([self.pixel_at(rings[index].arcs[0][0]).skew for index in known])
            square = to_square(np.concatenate(tangents), spans.spread(skews))
            x, y = square.real, square.imag
            cosine, sine, power = x * x - y * y, 2 * x * y, x * x + y * y + 1
            total = spans.sum((cosine * cosine - sine * sine) / power) + 2j * spans.sum(
                cosine * sine / power
            )
            votes[known] = (total / spans.sum(power)).round(6)
        return np.where(np.abs(votes) < _WEAKEST_VOTE, 0, votes).tolist()

    def _make_strokes(self, arcs: list[Arc]) -> None:
        fits, traces = {}, {}
        for arc in arcs:
            style = self.styles[arc]
            if style == Style.RAW or arc.outside == BEYOND:
                self._strokes[arc] = _along_pixels(arc)
            elif style in _TOLERANCES:
                traces[arc] = _with_ends(arc)
            else:
                fits[arc] = FitProblem(
                    self._lines[arc],
                    self._directions[arc.inside],
                    _penalty(arc, self._pixels[arc]) * _PENALTY_SHARES[style],
                    _FARTHEST_CORNERS[style],
                )
        for (arc, fit), walls in zip(fits.items(), fit_walls(list(fits.values())), strict=True):
            self._strokes[arc] = _along_walls(arc, fit, walls, self._pixels[arc].skew)
        tolerances = np.array([_TOLERANCES[self.styles[arc]] for arc in traces])
        lines = simplified_lines(list(traces.values()), tolerances) if traces else []
        for arc, line in zip(traces, lines, strict=True):
            points = line.tolist()
            if self.styles[arc] == Style.SIMPLIFIED:
                points = _without_steps(points, SHORTEST_EDGE / math.sqrt(self.pixel_at(arc).area))
            self._strokes[arc] = Stroke(points[0 if arc.closed else 1 : -1])

    def _place_junctions(self, arcs: list[Arc]) -> dict[complex, complex]:
        """Map each junction to its drawn position.

        A junction on the edge of the probability map slides along that edge to meet its wall.
        """
        junctions = {end: end for arc in arcs for end in arc.ends}
        for arc in arcs:
            for end, wall in zip(arc.ends, self._strokes[arc].walls or (), strict=False):
                junctions[end] = _onto_edge(wall, end, self._frames[arc.inside])
        return junctions

    def _vertices(self, ring: Ring, junctions: dict[complex, complex]) -> list[complex]:
        vertices: list[complex] = []
        for arc, forwards in ring.arcs:
            if not arc.closed:
                vertices.append(junctions[arc.ends[0 if forwards else 1]])
            vertices += self._strokes[arc].vertices[:: 1 if forwards else -1]
        return [vertex for index, vertex in enumerate(vertices) if vertex != vertices[index - 1]]

    def _polygons(self, labels: Sequence[int]) -> dict[int, shapely.Polygon]:
        polygons = dict.fromkeys(labels, shapely.Polygon())
        whole = [label for label in labels if min(map(len, self._drawn[label])) >= 3]
        if whole:
            rings = [ring for label in whole for ring in self._drawn[label]]
            of_ring = Spans(list(map(len, rings)))
            of_label = Spans([len(self._drawn[label]) for label in whole])
            frames = of_ring.spread(of_label.spread(np.array([self._frames[n] for n in whole])))
            xy = as_xy(np.array(list(chain(*rings)))).clip(frames[:, [1, 0]], frames[:, [3, 2]])
            closed = shapely.linearrings(xy, indices=of_ring.owner)
            polygons.update(
                zip(whole, shapely.polygons(closed, indices=of_label.owner), strict=True)
            )
        return polygons


def _rank_of_neighbour(
    ring: Ring, direction: complex, neighbour: int, theirs: complex
) -> tuple[bool, float] | None:
    """Return a sort key for a neighbour, or None if its direction is too different to adopt.

    Touching neighbours sort first, and then those whose direction differs least.
    """
    touches, turn = neighbour in ring.touched, abs(off_square(theirs, direction))
    most, swing = (_TOUCHING_TURN, _TOUCHING_SWING) if touches else (_NEAR_TURN, _NEAR_SWING)
    most *= 1 if ring.tangents is None else _SURER
    return (not touches, turn) if turn < most and turn**2 * ring.area < swing**2 else None


def _penalty(arc: Arc, pixel: GroundPixel) -> float:
    penalty = min(max(_BLUR_PENALTY * arc.blur**2, _PENALTY_LIMITS[0]), _PENALTY_LIMITS[1])
    # With finer pixels, the same small step in a wall spans more of them, so the penalty rises.
    fineness = round(USUAL_PIXEL_SIZE / math.sqrt(pixel.area), 2)
    penalty *= min(max(fineness, _FINENESS_LIMITS[0]), _FINENESS_LIMITS[1])
    return penalty * max(len(arc.points) / HOUSE_RING, 1) ** _PENALTY_GROWTH


def _onto_edge(wall: Wall, end: complex, frame: Box) -> complex:
    upright, level = end.real in (frame.left, frame.right), end.imag in (frame.top, frame.bottom)
    along = 1j if upright else 1
    sine = (along / wall.direction).imag
    if upright == level or abs(sine) < 1e-6:
        return end
    slide = ((wall.centre - end) / wall.direction).imag / sine
    return end + along * min(max(slide, -_FARTHEST_SLIDE), _FARTHEST_SLIDE)


def _along_pixels(arc: Arc) -> Stroke:
    steps = np.diff(arc.corners)
    turns = arc.corners[1:-1][steps[1:] != steps[:-1]].tolist()
    return Stroke([arc.ends[0], *turns] if arc.closed and steps[0] != steps[-1] else turns)


def _with_ends(arc: Arc) -> Array:
    ends = (arc.points[:0], arc.points[:1]) if arc.closed else (arc.corners[:1], arc.corners[-1:])
    return np.concatenate([ends[0], arc.points, ends[1]])


def _without_steps(line: list[complex], shortest: float) -> list[complex]:
    """The step of a fine pixel is too short for an edge, so its middle stands for both its ends."""
    kept, last = line[:1], line[-1]
    for point in line[1:-1]:
        if abs(point - last) < shortest:
            continue
        if abs(point - kept[-1]) >= shortest:
            kept.append(point)
        elif len(kept) > 1:
            kept[-1] = (kept[-1] + point) / 2
    return [*kept, last]


def _along_walls(arc: Arc, fit: FitProblem, walls: list[Wall], skew: complex) -> Stroke:
    origin = arc.points.item(0)

    def placed(wall: Wall) -> Wall:
        direction = from_square(wall.direction, skew)
        centre = origin + from_square(wall.centre, skew)
        return wall._replace(centre=centre, direction=direction / abs(direction))

    if arc.closed:
        corners, ends = ring_corners(fit, walls), None
    else:
        corners, first, last = arc_corners(fit, walls)
        ends = placed(first), placed(last)
    return Stroke([origin + from_square(corner, skew) for corner in corners], ends)
