"""Finds round buildings and curved walls by fitting circles to the points of a border.

Points are complex numbers, in coordinates where pixels are square on the ground.
"""

import cmath
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bldgx.core.arrays import Array
from bldgx.footprints.outlines.spans import Spans

# Two consecutive chords can lie on one curve only if the turn between them is under _GENTLE_TURN
# and neither is _CHORD_RATIO times as long as the other.
_GENTLE_TURN = math.radians(55)
_CHORD_RATIO = 3.0
# A side of the drawn polygon may lie this many pixels from its circle.
_SAG = 0.25
# A building is drawn as a circle only if its radius is at least this many pixels.
_SMALLEST_TANK = 5.0
# A curved wall needs at least this radius in pixels, and this many points. Blur rounds every
# corner, so a tighter or shorter bend is no evidence of one.
_SMALLEST_BEND = 12.0
_SHORTEST_BEND = 26


class Circle(NamedTuple):
    """A fitted circle. ``error`` is the root mean square distance of the points from it."""

    centre: complex
    radius: float
    error: float

    def sides(self, angle: float) -> int:
        """Return how many straight sides it takes to draw an arc of ``angle`` radians."""
        return math.ceil(abs(angle) / 2 / math.sqrt(_SAG / self.radius))

    def tangents(self, points: Array) -> Iterator[tuple[int, int, complex, complex]]:
        """Yield short tangent walls that approximate the part of the circle along ``points``.

        Each is the start and stop index of its points, its centre and its unit direction.
        """
        spokes = points - self.centre
        angle = float(np.angle(spokes[1:] / spokes[:-1]).sum())
        count = min(self.sides(angle), len(points))
        for index in range(count):
            spoke = cmath.rect(1, cmath.phase(spokes[0]) + angle * (index + 0.5) / count)
            start, stop = (len(points) * end // count for end in (index, index + 1))
            centre = self.centre + spoke * (self.radius - _SAG / 4)
            yield start, stop, centre, spoke * 1j * math.copysign(1, angle)


Bends = dict[tuple[int, int], Circle]
"""The circles that fit parts of a line, keyed by the numbers of the part's first and last break."""


def _fit_circles(points: Array, spans: Spans) -> tuple[Array, Array, Array]:
    """Fit a circle to each span by least squares, and return the centres, radii and errors."""
    mean = spans.sum(points) / spans.lengths
    local = points - spans.spread(mean)
    x, y = local.real, local.imag
    squares = x * x + y * y
    spread, xx, xy = spans.sum(squares), spans.sum(x * x), spans.sum(x * y)
    yy, skew_x, skew_y = spread - xx, spans.sum(x * squares), spans.sum(y * squares)
    determinant = np.maximum(2 * (xx * yy - xy * xy), 1e-9)
    right, down = (
        (yy * skew_x - xy * skew_y) / determinant,
        (xx * skew_y - xy * skew_x) / determinant,
    )
    distances = np.sqrt((x - spans.spread(right)) ** 2 + (y - spans.spread(down)) ** 2)
    radius = spans.sum(distances) / spans.lengths
    variance = spread / spans.lengths + right**2 + down**2 - radius**2
    return mean + right + down * 1j, radius, np.sqrt(np.maximum(variance, 0))


def signed_area(points: Array) -> float:
    """Return a ring's area, which is positive if it turns from the real to the imaginary axis."""
    local = points - points[0]
    return float((local[:-1].conj() * local[1:]).imag.sum() / 2)


def round_corners(ring: Array) -> list[complex]:
    """Return the corners of a regular polygon if the ring is a circle, or else an empty list."""
    radii = np.abs(ring - ring.sum() / len(ring))
    if radii.min() < max(0.8 * radii.max(), _SMALLEST_TANK):
        return []
    circle = Circle(*(part.item() for part in _fit_circles(ring, Spans([len(ring)]))))
    if circle.error > min(0.045 * circle.radius, 0.3 + 0.012 * circle.radius):
        return []
    count = 4 * circle.sides(math.pi / 2)
    turning = math.copysign(2 * math.pi / count, signed_area(ring))
    # Enlarge the radius slightly, so that the polygon has the same area as the circle.
    radius = circle.radius * math.sqrt(turning / math.sin(turning))
    return [circle.centre + cmath.rect(radius, turning * index) for index in range(count)]


def find_bends(points: Array, breaks: Array, lines: Spans) -> list[Bends]:
    """Return the circular arcs in each line.

    ``breaks`` holds the indices into ``points`` where a wall may end, and ``lines`` groups those
    breaks by line.
    """
    bends: list[Bends] = [{} for _ in lines.lengths]
    inner = breaks.copy()
    inner[lines.stops - 1] -= 1
    sides = _turns(np.diff(points[inner]))
    sides[lines.starts] = sides[lines.stops - 1] = 0
    changes = np.flatnonzero(np.diff(sides))
    turning = sides[changes[:-1] + 1] != 0
    # The chord at either end may be a short straight wall and not part of the curve, so each
    # candidate is also tried without its first chord, its last chord, and both.
    firsts = changes[:-1][turning, None] + np.array([1, 1, 0, 0])
    lasts = changes[1:][turning, None] + np.array([0, 1, 0, 1])
    tried = (lasts - firsts > 2) & (breaks[lasts] - breaks[firsts] >= _SHORTEST_BEND)
    if not tried.any():
        return bends
    firsts, lasts = firsts[tried], lasts[tried]
    arcs = Spans(breaks[lasts] - breaks[firsts])
    centre, radius, error = _fit_circles(points[arcs.spread(breaks[firsts]) + arcs.place], arcs)
    close = np.zeros_like(tried)
    close[tried] = (error < np.minimum(0.1 + radius / 150, 0.5)) & (radius >= _SMALLEST_BEND)
    close &= close[:, :1] | ~tried[:, :1]
    for index in np.flatnonzero(close[tried]).tolist():
        key = lines.place.item(firsts[index]), lines.place.item(lasts[index])
        circle = Circle(centre.item(index), radius.item(index), error.item(index))
        bends[lines.owner[firsts[index]]][key] = circle
    return bends


def _turns(chords: Array) -> Array:
    """Return the sign of the turn at each break, or 0 if its chords cannot lie on one curve."""
    lengths, turn = np.abs(chords), np.angle(chords[1:] * chords[:-1].conj())
    before, after = lengths[:-1], lengths[1:]
    alike = (before < _CHORD_RATIO * after) & (after < _CHORD_RATIO * before)
    wide = before + after > 1.5 * _SMALLEST_BEND * np.abs(turn)
    sides = np.zeros(len(chords) + 1, int)
    sides[1:-1] = np.where(turn < 0, -1, 1) * (alike & wide & (np.abs(turn) < _GENTLE_TURN))
    return sides
